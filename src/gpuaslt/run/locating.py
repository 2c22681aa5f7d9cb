"""One call from a recording, or from many, to who spoke when and where."""

import inspect
import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ..audio.channels import ChannelMap
from ..engine.instrumented import InstrumentedEngine
from ..errors import InputError, OutputError, as_argument
from ..geometry.array import for_channels
from ..geometry.box import Box
from ..io.read.options import check_known, checked_flag
from ..io.read.recording import Recording
from ..io.write.result import Result
from ..io.write.voices import collected
from ..options import Options
from ..results.columns import Columns, FrameTable, joined_tracks, joined_turns, track_columns, turn_columns
from ..results.frames import Frame, TrackAudio
from . import calls
from .settings import EngineSettings
from .side_by_side import side_by_side
from .steps import Made, Part, Steps, columns_of
from .tracking import Following, Tracking

log = logging.getLogger(__name__)


@dataclass
class Unmade:
    """A Result that is made when it is asked for."""

    make: Callable[[], Result]
    parts: Sequence[Part]

    @cached_property
    def result(self) -> Result:
        return self.make()


class Results(Sequence[Result]):
    """Many recordings' results, as `locate_all` gives them.

    What `locate_all` found: a Result for each recording. Asking for one that was refused raises its InputError.

    errors
        Those InputErrors, by the recordings' numbers.
    """

    def __init__(self, results: dict[int, Unmade], errors: dict[int, InputError]) -> None:
        self._results, self.errors = results, errors

    def __len__(self) -> int:
        return len(self._results) + len(self.errors)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(number := range(len(self))[index], range):
            return [self[one] for one in number]
        if number in self.errors:
            raise self.errors[number]
        return self._results[number].result

    def table(self) -> Columns:
        """The columns of Result.table for all recordings, and `recording`, which counts from 0."""
        return joined_tracks(columns_of(self._parts(), FrameTable.track_columns, track_columns), "recording")

    def turns(self) -> Columns:
        """The turns as columns: recording, source, start, end, the place as in `table`, and confidence."""
        return joined_turns(columns_of(self._parts(), FrameTable.turn_columns, turn_columns), "recording")

    def __repr__(self) -> str:
        return f"{len(self)} recordings" + f", of which {len(self.errors)} were refused" * bool(self.errors)

    def _parts(self) -> list[tuple[int, Part]]:
        return [(number, part) for number, found in self._results.items() for part in found.parts]


OPTIONS = [one.name for one in fields(Options) if one.kw_only and one.name != "region"]


def locate(
    audio: calls.Audio,
    sample_rate: float | None = None,
    *,
    array: calls.Microphones | None = None,
    room: Sequence[float] | None = None,
    region: Box | Sequence[Sequence[float]] | None = None,
    units: str | None = None,
    body: str | None = None,
    hindsight: bool = False,
    progress: bool = True,
    **options: Any,
) -> Result:
    """Find and follow the sound sources in a recording.

        result = gpuaslt.locate("meeting.wav", array="respeaker-usb-4")
        for turn in result.turns():
            print(turn.source, turn.start, turn.end, turn.azimuth_deg)

    audio
        An array of shape (samples, channels), of floats or integers. Or the name of an audio file, of a folder with a
        mono file for each channel, or a list of such files.
    sample_rate
        In Hz. An array of samples needs it; a file usually has its own.
    array
        The microphones, in the order of the channels: their (microphones, 3) positions in metres, the name of a
        geometry file, the name of a preset (`gpuaslt array` lists them), or a MicArray. It may also be a SOFA file
        of measured responses, or "ambix" or "fuma" for Ambisonics.
    room
        Three lengths in metres, as in (5, 4, 3), from the origin of the microphones' coordinates. Sources are then
        given as positions, which takes microphones spread around the room. With no room or region, they are directions.
    region
        In place of a room: two opposite corners, or a Box. Give both the same height to search a plane.
    units
        Of the microphones' positions, if they are not metres: "cm", "mm", "in" or "ft".
    body
        "sphere", if the microphones lie on a solid ball.
    hindsight
        Whether to use the whole recording for each frame. That finds more in noise and overlap, and takes longer.
    progress
        Whether to show progress on standard error, when the work takes more than two seconds.
    options
        Any other argument of Engine. The usual ones are channels=[1, 2, 3, 4] for a file with more channels than
        microphones, ignore_mics, band=(300, 8000), max_sources, backend, separate=True for each source's audio, and
        reference=[5] for a channel that carries what the device plays.

    Returns a Result, with turns(), table(), plot() and save(). Raises InputError, whose message names the cause.
    """
    with calls.naming_arguments():
        _check_names(options)
        microphones, box = calls.array_of(array, units, body, audio), calls.region_of(room, region)
        with calls.recording_of(audio, sample_rate, stays_on_a_gpu=True) as recording:
            if options.get("channels") is None:
                microphones = for_channels(microphones, recording.channels)
            # The whole length shows whether the axes are swapped, which one block may not.
            ChannelMap(microphones, options.get("channels"), (), options.get("reference")).columns(
                recording.channels, recording.samples
            )
            seconds = recording.samples and recording.samples / recording.sample_rate
            settings = EngineSettings(microphones, {"region": box, "wording": as_argument, **options})
            reopen = calls.reopener(audio, sample_rate) if checked_flag("hindsight", hindsight) else None
            with Tracking(settings, recording, reopen) as run, closing(calls.Progress(seconds, progress)) as shown:
                run.progress = shown.show
                frames = collected(run)
                last_audio, samples = run.last_audio, run.engine.received
    heard = _Heard(frames, recording.sample_rate, samples, last_audio)
    return _result(heard, settings, audio, array)


def locate_all(
    recordings: Iterable[calls.Audio] | ArrayLike,
    sample_rate: float | None = None,
    *,
    array: calls.Microphones | None = None,
    room: Sequence[float] | None = None,
    region: Box | Sequence[Sequence[float]] | None = None,
    units: str | None = None,
    body: str | None = None,
    hindsight: bool = False,
    progress: bool = True,
    **options: Any,
) -> Results:
    """Find and follow the sound sources in many recordings of one array, side by side.

    recordings
        A list of whatever `locate` takes, of any lengths; one array of (recordings, samples, channels); or a folder.

    The other arguments are those of `locate`. Returns Results: results[3] is a Result, or raises the InputError for
    which that recording was refused, and table() and turns() have the columns of all.
    """
    with calls.naming_arguments():
        _check_names(options)
        each, results = calls.each_recording(recordings), dict[int, Unmade]()
        microphones = calls.array_of(array, units, body, each[0] if each else [])
        settings = EngineSettings(microphones, {"region": calls.region_of(room, region), **options})

        reopen = partial(calls.reopener, sample_rate=sample_rate) if checked_flag("hindsight", hindsight) else None

        def follow(number: int, recording: Recording, engine: InstrumentedEngine) -> Steps:
            if number and hasattr(recordings, "shape"):
                engine.trust_the_layout()
            run, parts = Following(engine, recording, reopen(each[number]) if reopen else None), list[Part]()
            yield from run.giving(parts.append)
            heard = _Heard([], recording.sample_rate, engine.received, run.last_audio)

            def make() -> Result:
                frames = collected(frame for part in parts for frame in part.frames())
                return _result(heard._replace(frames=frames), settings, each[number], array)

            results[number] = Unmade(make, parts)
            if engine.audio_latency_s:  # its audio may have to go to a file
                parts[:] = [Made(results[number].result.frames)]
            shown.show(len(results))

        with closing(calls.Progress(len(each), progress, "recordings")) as shown:
            openers = [partial(calls.recording_of, one, sample_rate, stays_on_a_gpu=True) for one in each]
            grouped = settings.changed(wording=as_argument, hindsight=bool(reopen))
            failures = side_by_side(grouped, openers, follow, any(map(calls.paths_of, each)))
    if unwritten := next((one for one in failures.values() if isinstance(one, OutputError)), None):
        raise unwritten
    errors = {
        number: InputError(error.worded(as_argument))
        for number, error in sorted(failures.items())
        if isinstance(error, InputError)
    }
    for number, error in errors.items():
        log.warning("recording %d is refused: %s", number, error)
    return Results(results, errors)


def _check_names(options: Iterable[str]) -> None:
    own = [name for name in inspect.signature(locate).parameters if name != "options"]
    for option in options:
        check_known(option, [*own, *OPTIONS], "argument")


class _Heard(NamedTuple):
    frames: list[Frame]
    sample_rate: float
    samples: int
    last_audio: list[TrackAudio]


def _result(heard: _Heard, settings: EngineSettings, audio: calls.Audio, array: calls.Microphones | None) -> Result:
    name = next((path.name for path in calls.paths_of(audio)), "")
    files = calls.files_of(audio, array, settings.arguments.get("poses"))
    return Result(heard.frames, settings.microphones, settings.region, *heard[1:], name, files)
