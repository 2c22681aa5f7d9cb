"""Who spoke when and where: each source's turns, from the frames."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..core.constants import Fixed
from ..results import Detection, Frame, Track, Vector, angles_deg

LONGEST_PAUSE_S = 0.5  # within a turn: a breath, or a run of sounds too soft to be heard
LOOK_BACK_S = 2.0  # for the sound that came before a track was confirmed
NEAR_M, NEAR_DEG = 0.5, 15.0  # within which an earlier detection is taken to be of the same source
# A silent talker's track is now and then stirred by another's reflections, but only faintly and briefly.
CLEAR, LASTING_S = 6.0, 1.2  # the significance of one detection, or else the length, that shows a turn to be real
DECAY_S = 0.1  # sources are heard by their onsets, and the last syllable goes on for about this long


@dataclass(frozen=True, slots=True)
class Turn:
    """A stretch of time in which one source sounds, and its mean place meanwhile. Times are in seconds."""

    source: int
    start: float
    end: float
    position: Vector | None
    direction: Vector
    azimuth_deg: float
    elevation_deg: float


class MeanPlace:
    """A running mean of tracks' or turns' places."""

    def __init__(self) -> None:
        self._position, self._direction, self._weight, self._is_far = np.zeros(3), np.zeros(3), 0.0, False

    def add(self, item: Track | Turn, weight: float = 1.0) -> None:
        self._is_far = item.position is None
        self._position += np.multiply(item.position or (0, 0, 0), weight)
        self._direction += np.multiply(item.direction, weight)
        self._weight += weight

    def as_turn(self, source: int, start: float, end: float) -> Turn:
        position = None if self._is_far else tuple((self._position / self._weight).round(4).tolist())
        x, y, z = (self._direction / (np.linalg.norm(self._direction) or 1)).round(5).tolist()
        return Turn(source, round(start, 3), round(end, 3), position, (x, y, z), *angles_deg(x, y, z))


@dataclass(slots=True)
class _OpenTurn:
    start: float
    first_active: float
    last_active: float
    place: MeanPlace
    is_real: bool = False


class TurnFinder:
    """Takes a stream's frames in order, and gives each turn once it is over. What it remembers is bounded."""

    def __init__(self) -> None:
        self._open: dict[int, _OpenTurn] = {}  # by source
        self._recent = deque[Frame]()
        self._ended: dict[int, float] = {}  # the last turn's end, of sources that spoke lately
        self._half_step_s, self._newest_id = 0.05, 0

    def add(self, frame: Frame) -> list[Turn]:
        if self._recent and not frame.gap_s:
            self._half_step_s = (frame.time - self._recent[-1].time) / 2
        for track in frame.tracks:
            if track.active:
                self._hear(track, frame)
        self._newest_id = max([self._newest_id, *(track.id for track in frame.tracks)])
        self._recent.append(frame)
        while self._recent[0].time < frame.time - LOOK_BACK_S:
            self._recent.popleft()
        self._ended = {source: end for source, end in self._ended.items() if end > frame.time - LOOK_BACK_S}
        ends = {source: self._end(turn) for source, turn in self._open.items()}
        return self._close({source: end for source, end in ends.items() if frame.time - end > LONGEST_PAUSE_S})

    def finish(self) -> list[Turn]:
        """At the end of the stream. Who is active in the last frame speaks until then."""
        last_s = self._recent[-1].time if self._recent else 0.0
        return self._close(
            {
                source: last_s if turn.last_active == last_s else min(self._end(turn), last_s)
                for source, turn in self._open.items()
            }
        )

    def _hear(self, track: Track, frame: Frame) -> None:
        turn, time = self._open.get(track.source), frame.time
        if turn is None:
            start = max(self._first_heard(track, time) - self._half_step_s, self._ended.get(track.source, 0.0))
            turn = self._open[track.source] = _OpenTurn(start, time, time, MeanPlace())
        turn.last_active = time
        turn.place.add(track)
        if not turn.is_real:
            is_clear = any(one.significance >= CLEAR for one in _detections_of(track, frame))
            turn.is_real = is_clear or track.id > self._newest_id or time - turn.first_active > LASTING_S

    def _first_heard(self, track: Track, time: float) -> float:
        """A track takes a few frames to be confirmed. Its source was among the detections before that."""
        for frame in reversed(self._recent):
            if time - frame.time > LONGEST_PAUSE_S:
                break
            if _detections_of(track, frame):
                time = frame.time
        return time

    def _end(self, turn: _OpenTurn) -> float:
        """A track stays active for a while after its last sound."""
        return max(turn.last_active - Fixed.ACTIVE_S + self._half_step_s, turn.first_active) + DECAY_S

    def _close(self, ends: dict[int, float]) -> list[Turn]:
        """Those sources' turns, if they are real."""
        closed = {source: self._open.pop(source) for source in ends}
        self._ended |= {source: ends[source] for source, turn in closed.items() if turn.is_real}
        return [turn.place.as_turn(source, turn.start, ends[source]) for source, turn in closed.items() if turn.is_real]


def find_turns(frames: Iterable[Frame]) -> list[Turn]:
    """All of a recording's turns, in the order of their starts."""
    finder = TurnFinder()
    turns = [turn for frame in frames for turn in finder.add(frame)] + finder.finish()
    return sorted(turns, key=lambda turn: (turn.start, turn.source))


def _detections_of(track: Track, frame: Frame) -> list[Detection]:
    """Those that are near the track, and nearer to it than to any other source's."""
    others = [one for one in frame.tracks if one.source != track.source]
    return [
        detection
        for detection in frame.detections
        if _apart(track, detection) < min([1.0, *(_apart(other, detection) for other in others)])
    ]


def _apart(track: Track, detection: Detection) -> float:
    """In units of what counts as near."""
    if track.position and detection.position:
        return math.dist(track.position, detection.position) / NEAR_M
    return math.dist(track.direction, detection.direction) / math.radians(NEAR_DEG)
