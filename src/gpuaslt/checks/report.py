"""What the checks have found. A fault is said in the frame in which it is noticed, and again if it ends and returns."""

import logging
import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._types import Ints
from ..results import Fault

log = logging.getLogger(__name__)

AT_ONCE = -1  # in the place of a frame's number
WHOLE = -1  # in the place of a microphone's number
MOST_LISTED = 16  # channels in a message
MOST_KEPT = 256  # faults that have been given out, of which the latest are kept
# These come and go with the sound, and end when they have not been seen for a while. That time doubles whenever one
# returns, so that a long stream repeats it only a few times.
PASSING = frozenset(
    {"clipping", "overflow", "static", "gaps", "invalid-samples", "electrical-noise", "no-delay", "poses"}
)
PASSING_S = 5.0

_Key = tuple[str, int]  # a kind of fault, and a microphone


class _Sighting(NamedTuple):
    frame: int
    kind: str
    microphones: list[int]
    text: str  # empty if the fault has ended
    channels: tuple[int, ...] = ()


class Report:
    def __init__(self, microphones: int, frame_s: float = 1.0) -> None:
        self.names: Ints = np.arange(microphones)  # each microphone's channel in the user's stream
        self.frame = AT_ONCE  # that is being judged, which may lie ahead of the one whose results are due
        self.faults: list[Fault] = []  # that have been given out
        self._waiting: list[_Sighting] = []
        self._seen: set[str] = set()
        self._last_frames: dict[_Key, float] = {}  # of the faults that hold
        self._times, self._passing_frames = Counter[_Key](), PASSING_S / frame_s

    @property
    def ongoing(self) -> list[str]:
        """The kinds of the faults that have been given out, and have not ended."""
        return list(dict.fromkeys(kind for kind, _ in self._last_frames))

    def has_seen(self, kind: str) -> bool:
        return kind in self._seen

    def say(self, kind: str, message: str, channels: Iterable[int] = (), at_once: bool = False) -> None:
        """A fault of the whole input, of which one of each kind is enough. `channels` are the stream's."""
        self._note(_Sighting(AT_ONCE if at_once else self.frame, kind, [WHOLE], message, tuple(map(int, channels))))

    def say_of(self, microphones: Iterable[int], kind: str, text: str, at_once: bool = False) -> None:
        """A fault of some microphones. Those of them for which it is new are named in front of the text."""
        if microphones := list(map(int, microphones)):
            self._note(_Sighting(AT_ONCE if at_once else self.frame, kind, microphones, text))

    def end(self, kind: str, microphones: Iterable[int] = (WHOLE,)) -> None:
        if self.has_seen(kind):
            self._waiting.append(_Sighting(self.frame, kind, list(map(int, microphones)), ""))

    def take(self, frame: int, unless: str = "") -> list[Fault]:
        """The faults that are new by this frame, which are also logged. Those of the kind `unless` are dropped."""
        if not self._waiting and not self._last_frames:
            return []
        self._last_frames = {key: last for key, last in self._last_frames.items() if last >= frame}
        due = sorted((one for one in self._waiting if one.frame <= frame), key=lambda one: one.frame)
        self._waiting = [one for one in self._waiting if one.frame > frame]
        new = [fault for one in due if one.kind != unless and (fault := self._apply(one, frame))]
        for fault in new:
            log.warning("%s", fault.message)
        self.faults = [*self.faults, *new][-MOST_KEPT:]
        return new

    def _note(self, sighting: _Sighting) -> None:
        self._seen.add(sighting.kind)
        self._waiting.append(sighting)

    def _apply(self, sighting: _Sighting, frame: int) -> Fault | None:
        kind, keys = sighting.kind, [(sighting.kind, one) for one in sighting.microphones]
        if not sighting.text:
            for key in keys:
                self._last_frames.pop(key, None)
            return None
        new = [key for key in keys if key not in self._last_frames]
        self._times.update(new)
        for key in keys:
            lasts = self._passing_frames * 2 ** (self._times[key] - 1) if kind in PASSING else math.inf
            self._last_frames[key] = frame + lasts
        if not new:
            return None
        if sighting.microphones == [WHOLE]:
            return Fault(kind, sighting.channels, sighting.text)
        channels = self.names[[microphone for _, microphone in new]]
        return Fault(kind, tuple(channels.tolist()), f"{listed(channels)}: {sighting.text}")


def listed(channels: Ints) -> str:
    more = f" and {len(channels) - MOST_LISTED} more" * (len(channels) > MOST_LISTED)
    return f"channel{'s' * (len(channels) > 1)} {', '.join(map(str, channels[:MOST_LISTED]))}{more}"
