"""One number for each talker: sources that stand at one place, and never speak at once, are one."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from ...engine.turn_finder import MeanPlace, detections_of
from ...results.frames import Frame, Track, TrackAudio, Turn

SAME_M, SAME_RAD = 0.4, 0.15  # within which two sources' mean places are one
MOST_SOURCES = 256  # that are compared
STEADY_SHARE = 0.25  # of a source's frames. While somebody speaks, a fan's evidence swings too
AT_ONCE_FRAMES = 8  # in which two sources are both active, from which they are two


@dataclass(slots=True)
class _Source:
    place: MeanPlace = field(default_factory=MeanPlace)
    frames: int = 0
    steady_frames: int = 0
    beside: dict[int, int] = field(default_factory=dict)  # the frames in which each other one was active too


class Talkers:
    def __init__(self) -> None:
        self._sources, self._same_as, self._numbers = dict[int, _Source](), dict[int, int](), dict[int, int]()

    def learn(self, frame: Frame) -> None:
        active = [one for one in frame.tracks if one.active and one.source <= MOST_SOURCES]
        for track in active:
            own = self._sources.setdefault(track.source, _Source())
            own.place.add(track)
            own.frames, own.steady_frames = own.frames + 1, own.steady_frames + track.steady
            for other in active:
                own.beside[other.source] = own.beside.get(other.source, 0) + 1

    def conclude(self) -> None:
        """Each source joins the first that has spoken more and may be the same."""
        kept: dict[int, Turn] = {}
        for number, own in sorted(self._sources.items(), key=lambda item: -item[1].frames):
            mean = own.place.as_turn(number, 0, 0)
            alike = [other for other, theirs in kept.items() if _are_near(mean, theirs)]
            if same := next((other for other in alike if own.beside.get(other, 0) < AT_ONCE_FRAMES), 0):
                self._same_as[number] = same
            else:
                kept[number] = mean

    def numbered(self, frame: Frame) -> Frame:
        """With the talkers' numbers, which count from 1 in the order in which they first speak."""
        for track in frame.tracks:
            # Whoever spoke last in the first pass is still active as the second begins, but is not heard.
            if track.active and detections_of(track, frame):
                self._numbers.setdefault(self._same_as.get(track.source, track.source), len(self._numbers) + 1)
        tracks = [
            replace(one, source=number, steady=self._is_steady(one))
            for one in frame.tracks
            if (number := self._number_of(one.source))
        ]
        return replace(frame, tracks=tracks, audio=tuple(self.numbered_audio(frame.audio)))

    def numbered_audio(self, pieces: Iterable[TrackAudio]) -> list[TrackAudio]:
        return [replace(one, source=number) for one in pieces if (number := self._number_of(one.source))]

    def _is_steady(self, track: Track) -> bool:
        """A source that was often so in the first pass is so throughout."""
        own = self._sources.get(track.source)
        return track.steady or bool(own and own.steady_frames > STEADY_SHARE * own.frames)

    def _number_of(self, source: int) -> int:
        """0 for one who has not yet spoken."""
        return self._numbers.get(self._same_as.get(source, source), 0)


def _are_near(one: Turn, other: Turn) -> bool:
    if one.position and other.position:
        return math.dist(one.position, other.position) < SAME_M
    return math.dist(one.direction, other.direction) < SAME_RAD
