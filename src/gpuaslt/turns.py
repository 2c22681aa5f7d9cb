"""Who spoke when and where: each source's turns, from the frames."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ._types import Floats
from .core.constants import Fixed
from .results import Detection, Frame, Track, TrackAudio, Turn, angles_deg

LONGEST_PAUSE_S = 0.5  # within a turn: a breath, or a run of sounds too soft to be heard
LOOK_BACK_S = 2.0  # for the sound that came before a track was confirmed
NEAR_M, NEAR_RAD = 0.5, math.radians(15)  # within which an earlier detection is taken to be of the same source
# A silent talker's track is now and then stirred by another's reflections, but only faintly and briefly.
CLEAR, LASTING_S = 6.0, 1.2  # the significance of one detection, or else the length, that shows a turn to be real
BY_CHANCE, MOST_FROM_A_FRAME = 2.0, 8.0  # of a detection's significance
EVEN_EVIDENCE = 8.0  # at which a turn is as likely to be real as not
LONGEST_AUDIO_S = 300.0  # of a turn. A longer one, as of a machine, has none
DECAY_S = 0.1  # sources are heard by their onsets, and the last syllable goes on for about this long


class MeanPlace:
    """A running mean of tracks' or turns' places."""

    def __init__(self) -> None:
        self._sums, self._weight, self._is_far = [0.0] * 6, 0.0, False

    def add(self, item: Track | Turn, weight: float = 1.0) -> None:
        self._is_far, values = item.position is None, (item.position or (0, 0, 0)) + item.direction
        self._sums = [total + weight * value for total, value in zip(self._sums, values)]
        self._weight += weight

    def as_turn(self, source: int, start: float, end: float, confidence: float = 1.0) -> Turn:
        position = None if self._is_far else tuple(round(total / self._weight, 4) for total in self._sums[:3])
        x, y, z = (round(total / (math.hypot(*self._sums[3:]) or 1), 5) for total in self._sums[3:])
        return Turn(source, round(start, 3), round(end, 3), position, (x, y, z), *angles_deg(x, y, z), confidence)


@dataclass(slots=True)
class _OpenTurn:
    start: float
    first_active: float
    last_active: float
    place: MeanPlace
    is_real: bool = False
    evidence: float = 0.0  # the sum of its detections' significance, beyond chance

    @property
    def confidence(self) -> float:
        return round(self.evidence**2 / (self.evidence**2 + EVEN_EVIDENCE**2), 3)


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
        if frame.tracks:
            self._newest_id = max(self._newest_id, frame.tracks[-1].id)
        self._recent.append(frame)
        while self._recent[0].time < frame.time - LOOK_BACK_S:
            self._recent.popleft()
        over = [source for source, turn in self._open.items() if turn.last_active < frame.time]
        ends = {source: end for source in over if frame.time - (end := self._end(self._open[source])) > LONGEST_PAUSE_S}
        return self._close(ends) if ends else []

    def finish(self) -> list[Turn]:
        """At the end of the stream. Who is active in the last frame speaks until then."""
        last_s = self._recent[-1].time if self._recent else 0.0
        return self._close(
            {
                source: last_s if turn.last_active == last_s else min(self._end(turn), last_s)
                for source, turn in self._open.items()
            }
        )

    def start_of(self, source: int) -> float | None:
        """Of its open turn."""
        return self._open[source].start if source in self._open else None

    def _hear(self, track: Track, frame: Frame) -> None:
        turn, time = self._open.get(track.source), frame.time
        if turn is None:
            start = max(self._first_heard(track, time) - self._half_step_s, self._ended.get(track.source, 0.0))
            turn = self._open[track.source] = _OpenTurn(start, time, time, MeanPlace())
        turn.last_active = time
        turn.place.add(track)
        significance = max([0.0, *[one.significance for one in detections_of(track, frame)]])
        turn.evidence += min(max(significance - BY_CHANCE, 0), MOST_FROM_A_FRAME)
        if not turn.is_real:
            is_clear = significance >= CLEAR
            turn.is_real = is_clear or track.id > self._newest_id or time - turn.first_active > LASTING_S

    def _first_heard(self, track: Track, time: float) -> float:
        """A track takes a few frames to be confirmed. Its source was among the detections before that."""
        for frame in reversed(self._recent):
            if time - frame.time > LONGEST_PAUSE_S:
                break
            if detections_of(track, frame):
                time = frame.time
        return time

    def _end(self, turn: _OpenTurn) -> float:
        """A track stays active for a while after its last sound."""
        return max(turn.last_active - Fixed.ACTIVE_S + self._half_step_s, turn.first_active) + DECAY_S

    def _close(self, ends: dict[int, float]) -> list[Turn]:
        """Those sources' turns, if they are real."""
        closed = {source: self._open.pop(source) for source in ends}
        self._ended = {source: end for source, end in self._ended.items() if end > self._recent[0].time} if ends else {}
        self._ended |= {source: ends[source] for source, turn in closed.items() if turn.is_real}
        return [
            turn.place.as_turn(source, turn.start, ends[source], turn.confidence)
            for source, turn in closed.items()
            if turn.is_real
        ]


class TurnAudio:
    """Keeps each source's recent pieces of audio, and gives each turn its own."""

    def __init__(self, sample_rate: float) -> None:
        self._rate, self._pieces = sample_rate, dict[int, deque[TrackAudio]]()

    def add(self, pieces: Iterable[TrackAudio], finder: TurnFinder, time: float) -> None:
        """Before the finder has that frame, so that a turn that it ends is still open."""
        for piece in pieces:
            self._pieces.setdefault(piece.source, deque()).append(piece)
        for source, own in list(self._pieces.items()):
            start = finder.start_of(source)
            needed_s = time - LOOK_BACK_S if start is None or time - start > LONGEST_AUDIO_S + 1 else start
            while own and own[0].start + len(own[0].samples) < needed_s * self._rate:
                own.popleft()
            if not own:
                del self._pieces[source]

    def given(self, turn: Turn) -> Turn:
        if turn.end - turn.start > LONGEST_AUDIO_S:
            return turn
        first, end = round(turn.start * self._rate), round(turn.end * self._rate)
        return replace(turn, audio=joined(self._pieces.get(turn.source, ()), first, end))


def joined(pieces: Iterable[TrackAudio], first: int, end: int) -> Floats:
    """One source's samples between two numbers. Where a new track has looked back, the track before it counts."""
    samples, written = np.zeros(max(end - first, 0), np.float32), first
    for piece in pieces:
        start = max(written, piece.start)
        new = piece.samples[start - piece.start : max(end - piece.start, 0)]
        samples[start - first :][: len(new)] = new
        written = max(written, piece.start + len(piece.samples))
    return samples


class Turns:
    """Fills in each frame's `turns`. With a sample rate, they get their audio."""

    def __init__(self, sample_rate: float | None) -> None:
        self._finder, self._audio = TurnFinder(), TurnAudio(sample_rate) if sample_rate else None
        self.latest: Frame | None = None

    def add(self, frame: Frame) -> Frame:
        if self._audio:
            self._audio.add(frame.audio, self._finder, frame.time)
        self._give(frame, self._finder.add(frame))
        self.latest = frame
        return frame

    def finish(self, last: Frame, last_audio: Iterable[TrackAudio]) -> None:
        if self._audio:
            self._audio.add(last_audio, self._finder, last.time)
        self._give(last, self._finder.finish())

    def end(self) -> list[Turn]:
        """In the place of `finish`, where no frame follows: the open turns, without their audio."""
        return self._finder.finish()

    def _give(self, frame: Frame, turns: list[Turn]) -> None:
        frame.turns.extend(map(self._audio.given, turns) if self._audio else turns)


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
        return math.dist(track.position, detection.position) / NEAR_M
    return math.dist(track.direction, detection.direction) / NEAR_RAD
