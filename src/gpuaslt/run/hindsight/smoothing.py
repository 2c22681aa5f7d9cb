"""Fixed-lag smoothing of each source's path and activity, over the frames before and after.

A source's place is a local linear regression (Cleveland, 1979) through the frames in which it was heard. It is active
from just before it is heard, and through pauses that end soon.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

from ...engine.turn_finder import detections_of
from ...results.frames import Frame, Track, Vector, angles_deg

LAG_S = 1.2  # of frames that are held back
LEAD_S = 0.15  # before a sound is first heard, in which it has as a rule begun
LONGEST_PAUSE_S = 0.7  # between two frames in which a source is heard, through which it stays active
HOLD_S = 3.0  # after which a silent track is no longer reported
WIDTH_S = 0.3  # of the regression's Gaussian window
MOVING = 0.1  # m/s, or radians a second, below which a track's own place is kept: it is pooled already
LEAST_M, LEAST_RAD = 0.03, 0.01  # added to each frame's doubt

Heard = tuple[float, Track]


class Smoother:
    def __init__(self) -> None:
        self._heard: dict[int, deque[Heard]] = {}  # by source
        self._waiting = deque[Frame]()

    def smoothed(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        waiting = self._waiting
        for frame in frames:
            waiting.append(frame)
            for track in frame.tracks:
                if track.active and detections_of(track, frame):
                    self._heard.setdefault(track.source, deque()).append((frame.time, track))
            while waiting[0].time < frame.time - LAG_S:
                yield self._smoothed(waiting.popleft())

    def finish(self) -> Iterator[Frame]:
        return map(self._smoothed, self._waiting)

    def _smoothed(self, frame: Frame) -> Frame:
        # Of two tracks of one talker, the active one counts.
        own = {one.source: one for one in sorted(frame.tracks, key=lambda one: one.active)}
        tracks = []
        for source, heard in list(self._heard.items()):
            while heard and heard[0][0] < frame.time - HOLD_S:
                heard.popleft()
            if not heard:
                del self._heard[source]
            elif track := _track_at(frame, own.get(source), heard):
                tracks.append(track)
        reported = {one.id for one in tracks}
        audio = tuple(one for one in frame.audio if one.id in reported or one.source in self._heard)
        return replace(frame, tracks=sorted(tracks, key=lambda one: one.id), audio=audio)


def _track_at(frame: Frame, own: Track | None, heard: deque[Heard]) -> Track | None:
    time = frame.time
    before = next((at for at, _ in reversed(heard) if at <= time), -math.inf)
    after = next((at for at, _ in heard if at >= time), math.inf)
    if after - time >= LEAD_S and after - before >= LONGEST_PAUSE_S:
        return own if time - before < HOLD_S else None
    nearest = min(heard, key=lambda one: abs(one[0] - time))[1]
    track = own if own and (own.active or own.id == nearest.id) else nearest
    if math.hypot(*nearest.velocity) < MOVING:
        return replace(nearest, id=track.id)
    place = _regressed(time, heard)
    offset = [value - centre for value, centre in zip(place, frame.centre)] if nearest.position else place
    x, y, z = (round(value / math.hypot(*offset), 5) for value in offset)
    azimuth_deg, elevation_deg = angles_deg(x, y, z)
    position = nearest.position and tuple(round(value, 4) for value in place)
    moved = replace(nearest, id=track.id, position=position, direction=(x, y, z))
    return replace(moved, azimuth_deg=azimuth_deg, elevation_deg=elevation_deg)


def _regressed(time: float, heard: Iterable[Heard]) -> Vector:
    rows = [(at - time, one) for at, one in heard if abs(at - time) < LAG_S]
    doubts = [
        math.hypot(*one.std) + LEAST_M if one.position else math.radians(one.std[2]) + LEAST_RAD for _, one in rows
    ]
    weights = [math.exp(-((lag / WIDTH_S) ** 2) / 2) / doubt**2 for (lag, _), doubt in zip(rows, doubts)]
    total = sum(weights)
    mean = sum(weight * lag for weight, (lag, _) in zip(weights, rows)) / total
    # The slope is damped, so that a few frames on one side do not fling the place off.
    spread = sum(weight * (lag - mean) ** 2 for weight, (lag, _) in zip(weights, rows)) + total * (WIDTH_S / 4) ** 2
    shares = [weight * (1 / total - mean * (lag - mean) / spread) for weight, (lag, _) in zip(weights, rows)]
    places = [one.position or one.direction for _, one in rows]
    return tuple(sum(share * place[axis] for share, place in zip(shares, places)) for axis in range(3))
