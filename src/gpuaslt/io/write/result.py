"""A whole recording's results, as `locate` gives them."""

import os
from collections.abc import Sequence
from contextlib import closing
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from ..._types import Floats
from ...errors import InputError
from ...geometry.box import Box
from ...results.columns import Columns, joined_tracks, track_columns
from ...results.frames import Fault, Frame, TrackAudio, Turn
from ...results.track_audio import joined
from .figures import check_picture, save_figure
from .files import PICTURE_SUFFIXES, TextSink, check_outputs, check_text_output, replacing
from .formats import format_for, make_format
from .plots import TrackPlot
from .words import Summary, place_in_words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TURNS_SHOWN = 20
FRAMES_AT_ONCE = 256  # that are written


class Result:
    """What `locate` found in a recording.

    frames
        A list of Frame, about ten a second, each with its tracks and detections.
    warnings
        A list of Fault: what seemed wrong with the input, such as a dead microphone. Read these first.
    """

    def __init__(
        self,
        frames: list[Frame],
        microphones: Floats,
        region: Box | None,
        sample_rate: float,
        samples: int,
        last_audio: Sequence[TrackAudio],
        name: str,
        inputs: Sequence[Path],
    ) -> None:
        self.frames = frames
        self.warnings: list[Fault] = [fault for frame in frames for fault in frame.warnings]
        self._microphones, self._region, self._name, self._inputs = microphones, region, name, inputs
        self._seconds, self._samples, self._last_audio = samples / sample_rate, samples, last_audio

    def table(self) -> Columns:
        """The tracks as columns of NumPy arrays, with a row for each track in each frame. pandas.DataFrame takes it.

        The columns are time (s), source, id, active, x, y and z (m; NaN when only directions are found), azimuth_deg,
        elevation_deg, direction_x/y/z, velocity_x/y/z, std_1/2/3 and level_db. The std are the standard deviations of
        x, y and z in metres, or of the azimuth, the elevation and the whole angle in degrees.
        """
        return joined_tracks([track_columns(self.frames)], "")

    def turns(self) -> list[Turn]:
        """Who spoke when and where, in the order of their starts. pandas.DataFrame takes the list.

        Each Turn has source, start and end (s), position (m, or None), direction, azimuth_deg, elevation_deg, a
        confidence from 0 to 1, and with separate=True its audio.
        """
        return sorted(
            (turn for frame in self.frames for turn in frame.turns), key=lambda turn: (turn.start, turn.source)
        )

    def audio(self, source: int) -> Floats:
        """One source's own sound: mono float32, as long as the recording. It needs locate(..., separate=True)."""
        ids = {one.id for frame in self.frames for one in frame.tracks if one.source == source}
        pieces = [piece for frame in self.frames for piece in frame.audio] + list(self._last_audio)
        if not ids:
            raise InputError(f"there is no source {source!r}; turns() lists those that were found")
        if not pieces:
            raise InputError("the sources were not separated; call locate with separate=True")
        return joined((one for one in pieces if one.id in ids), 0, self._samples)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the tracks from above and against time, and give the Matplotlib figure.

        With a `path`, the picture is saved there. Without, a notebook shows it, and so does matplotlib.pyplot.show().
        """
        target = None if path is None else Path(path)
        check_picture(target)
        check_outputs([target], self._inputs)
        picture = TrackPlot(None, self._microphones, self._region, self._name)
        for frame in self.frames:
            picture.write(frame)
        figure = picture.draw(shown=target is None)
        if target:
            save_figure(figure, target)
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file, by its ending: .rttm for the turns, .csv, a picture such as .png, or else JSON Lines."""
        target = Path(path)
        if target.suffix.lower() in PICTURE_SUFFIXES:
            self.plot(target)
            return
        check_outputs([target], self._inputs)
        check_text_output(target)
        form = make_format(format_for(target), recording=self._name or target.name)
        with replacing(target) as scratch, closing(TextSink(scratch, form)) as sink:
            for first in range(0, len(self.frames), FRAMES_AT_ONCE):
                sink.write(self.frames[first : first + FRAMES_AT_ONCE])

    def __repr__(self) -> str:
        lines = [*self._summary(), *(f"warning: {fault.message}" for fault in self.warnings)]
        return "\n  ".join([self._heading(), *lines])

    def _repr_html_(self) -> str:
        turns = self.turns()
        rows = [
            f"<tr><td>{one.source}</td><td>{one.start:.2f}</td><td>{one.end:.2f}</td><td>{place_in_words(one)}</td></tr>"
            for one in turns[:TURNS_SHOWN]
        ]
        heads = "<tr><th>source</th><th>start (s)</th><th>end (s)</th><th>where</th></tr>"
        return "".join(
            [
                f"<p><b>{escape(self._heading())}</b></p>",
                *(f"<p><b>Warning:</b> {escape(fault.message)}</p>" for fault in self.warnings),
                f"<ul>{''.join(f'<li>{line}</li>' for line in self._summary())}</ul>",
                f"<table><thead>{heads}</thead><tbody>{''.join(rows)}</tbody></table>" * bool(turns),
                f"<p>The first {TURNS_SHOWN} of {len(turns)} turns.</p>" * (len(turns) > TURNS_SHOWN),
            ]
        )

    def _heading(self) -> str:
        count = len({one.source for frame in self.frames for one in frame.tracks if one.active})
        return f"{self._name or 'Audio'}: {self._seconds:.1f} s, {count or 'no'} source{'s' * (count != 1)}"

    def _summary(self) -> list[str]:
        summary = Summary()
        summary.count(self.turns())
        return summary.lines()
