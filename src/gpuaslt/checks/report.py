"""What the checks have found. A fault is said in the frame in which it is noticed, and again if it ends and returns."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._types import Flags, Ints
from ..audio.per_stream import forget
from ..errors import Wording, as_flag, worded
from ..results.frames import Fault

log = logging.getLogger(__name__)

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
    def __init__(
        self,
        microphones: int,
        frame_s: float = 1.0,
        wording: Wording = as_flag,
        on_a_note: Callable[[bool], None] = lambda waits: None,
    ) -> None:
        """`on_a_note` is told whenever something begins to wait to be given out, and when nothing does any more."""
        self._wording, self._on_a_note = wording, on_a_note
        self.names: Ints = np.arange(microphones)  # each microphone's channel in the user's stream
        self.frame = 0  # that is being judged, which may lie ahead of the one whose results are due
        self.is_logged = True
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

    def say(self, kind: str, message: str, channels: Iterable[int] = ()) -> None:
        """A fault of the whole input, of which one of each kind is enough. `channels` are the stream's."""
        self._note(_Sighting(self.frame, kind, [WHOLE], message, tuple(map(int, channels))))

    def say_of(self, microphones: Iterable[int], kind: str, text: str) -> None:
        """A fault of some microphones. Those of them for which it is new are named in front of the text."""
        if microphones := list(map(int, microphones)):
            self._note(_Sighting(self.frame, kind, microphones, text))

    def end(self, kind: str, microphones: Iterable[int] = (WHOLE,)) -> None:
        if self.has_seen(kind):
            self._note(_Sighting(self.frame, kind, list(map(int, microphones)), ""))

    def take(self, frame: int, unless: str = "") -> list[Fault]:
        """The faults that are new by this frame, which are also logged. Those of the kind `unless` are dropped."""
        if not self._waiting:
            return []
        self.expire(frame)
        due = sorted((one for one in self._waiting if one.frame <= frame), key=lambda one: one.frame)
        self._waiting = [one for one in self._waiting if one.frame > frame]
        self._on_a_note(bool(self._waiting))
        new = [fault for one in due if one.kind != unless and (fault := self._apply(one, frame))]
        for fault in new if self.is_logged else ():
            log.warning("%s", fault.message)
        self.faults = [*self.faults, *new][-MOST_KEPT:]
        return new

    def expire(self, frame: int) -> None:
        """End the passing faults that have not been seen for long enough."""
        self._last_frames = {key: last for key, last in self._last_frames.items() if last >= frame}

    def _note(self, sighting: _Sighting) -> None:
        self._seen.add(sighting.kind)
        self._waiting.append(sighting)
        self._on_a_note(True)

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
        text = worded(sighting.text, self._wording)
        if sighting.microphones == [WHOLE]:
            return Fault(kind, sighting.channels, text)
        channels = self.names[[microphone for _, microphone in new]]
        return Fault(kind, tuple(channels.tolist()), f"{listed(channels)}: {text}")


class Reports:
    """Of all streams. A stream's report is made when it is first wanted."""

    def __init__(self, streams: int, microphones: int, frame_s: float, wording: Wording) -> None:
        self.streams, self._make = streams, partial(Report, microphones, frame_s, wording)
        self.have_spoken = np.zeros(streams, bool)
        self.waiting: set[int] = set()  # the streams that have something to give out
        self._reports: dict[int, Report] = {}
        self._names = np.tile(np.arange(microphones), (streams, 1))
        self.next_frames: Ints = np.zeros(streams, int)  # of each stream, whose results are due

    def name_channels(self, streams: Ints, names: Ints) -> None:
        """Give each microphone's number in the user's stream."""
        self._names[streams] = names

    def of(self, stream: int) -> Report:
        if (stream := int(stream)) not in self._reports:
            on_a_note = partial(_note_waiting, self.waiting, self.have_spoken, stream)
            self._reports[stream] = self._make(on_a_note)
            self._reports[stream].names = self._names[stream]
        return self._reports[stream]

    def at(self, stream: int, frame: int) -> Report:
        """For what is seen in the frame of that number."""
        report = self.of(stream)
        report.frame = int(frame)
        return report

    def restart(self, streams: Ints) -> None:
        self.have_spoken[streams] = False
        self.waiting.difference_update(streams.tolist())
        forget(streams, self._reports)


def _note_waiting(waiting: set[int], have_spoken: Flags, stream: int, waits: bool) -> None:
    have_spoken[stream] = True
    (waiting.add if waits else waiting.discard)(stream)


def listed(channels: Ints) -> str:
    more = f" and {len(channels) - MOST_LISTED} more" * (len(channels) > MOST_LISTED)
    return f"channel{'s' * (len(channels) > 1)} {', '.join(map(str, channels[:MOST_LISTED]))}{more}"
