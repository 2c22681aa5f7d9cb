"""Who spoke when and where: each source's turns, from the frames."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .._types import Floats, Ints
from ..audio.ring import LONE
from ..core.constants import Fixed
from ..results.columns import turn_of
from ..results.frames import Detection, Frame, Track, TrackAudio, Turn
from ..results.track_audio import Sounds, TurnAudio


class Turning:
    """Times are in ticks, to which a frame's is rounded."""

    TICK_S = 1e-5
    LONGEST_PAUSE = 50_000  # within a turn: a breath, or a run of sounds too soft to be heard
    LOOK_BACK = 200_000  # for the sound that came before a track was confirmed
    NEAR_M, NEAR_RAD = 0.5, math.radians(15)  # within which an earlier detection is taken to be of the same source
    # A silent talker's track is now and then stirred by another's reflections, but only faintly and briefly.
    CLEAR, LASTING = 6.0, 120_000  # the significance of one detection, or else the length, that shows a turn to be real
    BY_CHANCE, MOST_FROM_A_FRAME = 2.0, 8.0  # of a detection's significance
    EVEN_EVIDENCE = 8.0  # at which a turn is as likely to be real as not
    DECAY = 10_000  # sources are heard by their onsets, and the last syllable goes on for about this long
    ACTIVE = round(Fixed.ACTIVE_S / TICK_S)
    FIRST_HALF_STEP = 5_000
    # The focus goes to a talker who is still active after longer than an interjection, once its holder has paused.
    TAKES_THE_FLOOR, GIVES_WAY = 85_000, 20_000
    TALKER_SHARE = 0.125  # of a turn that is steady, below which it may get the focus
    FAN_SHARE = 0.5  # and above which it loses it


SCALES = np.repeat([1e3, 1e4, 1e2, 1e5, 1e3], [2, 3, 2, 3, 1])[:, None]  # of TURN_COLUMNS from `start` on


def describe(columns: Floats, positions: Floats, directions: Floats, evidence: Floats) -> None:
    """Fill in (TURN_COLUMNS from `start` on, turns), of which the first two hold ticks. The `evidence` of a turn is the
    sum of its detections' significance, beyond chance."""
    x, y, z = columns[7:10] = directions.T / (np.sqrt(np.vecdot(directions, directions)) + 1e-30)
    columns[:2] *= Turning.TICK_S
    columns[2:5], columns[10] = positions.T, evidence**2 / (evidence**2 + Turning.EVEN_EVIDENCE**2)
    columns[5], columns[6] = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
    columns[:] = np.rint(columns * SCALES) / SCALES + 0.0


class MeanPlace:
    """A running mean of tracks' or turns' places."""

    def __init__(self) -> None:
        self._sums, self._weight = [0.0] * 6, 0.0

    def add(self, item: Track | Turn, weight: float = 1.0) -> None:
        values = (item.position or (math.nan,) * 3) + item.direction
        self._sums = [total + weight * value for total, value in zip(self._sums, values)]
        self._weight += weight

    def as_turn(self, source: int, start_s: float, end_s: float, evidence: float = 1e9) -> Turn:
        columns, (positions, directions) = np.zeros((len(SCALES), 1)), np.reshape(self._sums, (2, 1, 3)) / self._weight
        columns[:2, 0] = round(start_s / Turning.TICK_S), round(end_s / Turning.TICK_S)
        describe(columns, positions, directions, np.array([evidence]))
        return turn_of([source, *columns[:, 0].tolist()])


@dataclass(slots=True)
class _OpenTurn:
    start: int
    first_active: int
    last_active: int
    place: MeanPlace
    is_real: bool = False
    evidence: float = 0.0
    frames: int = 0  # in which it was active
    steady_frames: int = 0


class TurnFinder:
    """Takes a stream's frames in order, and gives each turn once it is over. What it remembers is bounded.

    It is the reference of the kernel `turns`, and serves frames that have been changed since, or read from a file.
    """

    def __init__(self) -> None:
        self._open: dict[int, _OpenTurn] = {}  # by source
        self._recent = deque[tuple[int, Frame]]()
        self._ended: dict[int, int] = {}  # the last turn's end, of sources that spoke lately
        self._half_step, self._newest_id, self._time = Turning.FIRST_HALF_STEP, 0, 0
        self.focus: int | None = None

    @property
    def starts_s(self) -> dict[int, float]:
        """Of the open turns, by source."""
        return {source: turn.start * Turning.TICK_S for source, turn in self._open.items()}

    def add(self, frame: Frame) -> list[Turn]:
        before, self._time = self._time, (time := round(frame.time / Turning.TICK_S))
        if self._recent and not frame.gap_s:
            self._half_step = max((time - before) // 2, 1)
        for track in frame.tracks:
            if track.active:
                self._hear(track, frame)
        if frame.tracks:
            self._newest_id = max(self._newest_id, frame.tracks[-1].id)
        self._follow_the_floor()
        self._recent.append((time, frame))
        while self._recent[0][0] < time - Turning.LOOK_BACK:
            self._recent.popleft()
        silent = [(source, turn) for source, turn in self._open.items() if turn.last_active < time]
        return self._close([source for source, turn in silent if time - self._end(turn) > Turning.LONGEST_PAUSE])

    def finish(self) -> list[Turn]:
        """At the end of the stream. Who is active in the last frame speaks until then."""
        return self._close(list(self._open))

    def _hear(self, track: Track, frame: Frame) -> None:
        turn, time = self._open.get(track.source), self._time
        if turn is None:
            start = max(self._first_heard(track) - self._half_step, self._ended.get(track.source, 0))
            turn = self._open[track.source] = _OpenTurn(start, time, time, MeanPlace())
        turn.last_active, turn.frames, turn.steady_frames = time, turn.frames + 1, turn.steady_frames + track.steady
        turn.place.add(track)
        significance = max([0.0, *[one.significance for one in detections_of(track, frame)]])
        turn.evidence += min(max(significance - Turning.BY_CHANCE, 0), Turning.MOST_FROM_A_FRAME)
        is_clear, has_lasted = significance >= Turning.CLEAR, time - turn.first_active > Turning.LASTING
        turn.is_real = turn.is_real or is_clear or has_lasted or track.id > self._newest_id

    def _follow_the_floor(self) -> None:
        """Of several who might have it, the one who began last does."""
        holder = self._open.get(self.focus or 0)
        if holder and holder.steady_frames > Turning.FAN_SHARE * holder.frames:
            self.focus = None
        elif holder and self._time - holder.last_active < Turning.GIVES_WAY:
            return
        claims = [
            (turn.start, source)
            for source, turn in self._open.items()
            if turn.is_real
            and turn.steady_frames < Turning.TALKER_SHARE * turn.frames
            and turn.last_active == self._time
            if self._time - turn.start > Turning.TAKES_THE_FLOOR
        ]
        self.focus = max(claims)[1] if claims else self.focus

    def _first_heard(self, track: Track) -> int:
        """A track takes a few frames to be confirmed. Its source was among the detections before that."""
        first = self._time
        for time, frame in reversed(self._recent):
            if first - time > Turning.LONGEST_PAUSE:
                break
            if detections_of(track, frame):
                first = time
        return first

    def _end(self, turn: _OpenTurn) -> int:
        """A track stays active for a while after its last sound."""
        end = max(turn.last_active - Turning.ACTIVE + self._half_step, turn.first_active) + Turning.DECAY
        return self._time if turn.last_active == self._time else min(end, self._time)

    def _close(self, sources: list[int]) -> list[Turn]:
        """Those sources' turns, if they are real."""
        closed = []
        for source in sources:
            if (turn := self._open.pop(source)).is_real:
                self._ended = {
                    other: end for other, end in self._ended.items() if end > self._time - 2 * Turning.LOOK_BACK
                }
                self._ended[source] = end = self._end(turn)
                times_s = turn.start * Turning.TICK_S, end * Turning.TICK_S
                closed.append(turn.place.as_turn(source, *times_s, turn.evidence))
        return sorted(closed, key=lambda one: (one.start, one.source))


def open_turns(finders: dict[int, TurnFinder]) -> tuple[Ints, Ints, Floats]:
    """Their streams, sources and starts."""
    rows = [(stream, *turn) for stream, finder in finders.items() for turn in finder.starts_s.items()]
    streams, sources, starts_s = np.reshape(rows, (-1, 3)).T
    return streams.astype(int), sources.astype(int), starts_s


class Turns:
    """Fills in each frame's `turns`, and gives it with its `focus`. With a sample rate, they get their audio."""

    def __init__(self, sample_rate: float | None) -> None:
        self._finder, self._audio = TurnFinder(), TurnAudio(sample_rate) if sample_rate else None

    def add(self, frame: Frame) -> Frame:
        self._give(frame, frame.audio, self._finder.add(frame))
        return replace(frame, focus=self._finder.focus)

    def finish(self, last: Frame, last_audio: Iterable[TrackAudio]) -> None:
        self._give(last, last_audio, self._finder.finish())

    def _give(self, frame: Frame, pieces: Iterable[TrackAudio], turns: list[Turn]) -> None:
        if self._audio:
            self._audio.add([Sounds.of(list(pieces))], LONE, np.array([frame.time]))
            spans = np.array([(one.source, one.start, one.end) for one in turns]).reshape(-1, 3)
            samples_of = self._audio.of_turns(LONE, spans)
            turns = [replace(one, audio=samples_of(row)) for row, one in enumerate(turns)]
            self._audio.sweep(1, lambda: open_turns({0: self._finder}))
        frame.turns.extend(turns)


def detections_of(track: Track, frame: Frame) -> list[Detection]:
    """Those that are near the track, and nearer to it than to any other source's."""
    found = []
    for detection in frame.detections:
        # In plain loops, since this runs for each track of each frame.
        apart = _apart(track, detection)
        if apart < 1:
            for other in frame.tracks:
                if other.source != track.source and _apart(other, detection) <= apart:
                    break
            else:
                found.append(detection)
    return found


def _apart(track: Track, detection: Detection) -> float:
    """In units of what counts as near."""
    if track.position and detection.position:
        return math.dist(track.position, detection.position) / Turning.NEAR_M
    return math.dist(track.direction, detection.direction) / Turning.NEAR_RAD
