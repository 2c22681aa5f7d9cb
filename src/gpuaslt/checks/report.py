"""What the checks have found. Each fault is said once, in the frame in which it was noticed."""

import logging
from collections.abc import Hashable, Iterable

import numpy as np

from .._types import Ints
from ..results import Fault

log = logging.getLogger(__name__)

AT_ONCE = -1  # in the place of a frame's number
MOST_LISTED = 16  # channels in a message


class Report:
    def __init__(self, microphones: int) -> None:
        self.names: Ints = np.arange(microphones)  # each microphone's channel in the user's stream
        self.frame = AT_ONCE  # that is being judged, which may lie ahead of the one whose results are due
        self.faults: list[Fault] = []  # that have been given out
        self._waiting: list[tuple[int, Fault]] = []
        self._said: set[tuple[str, Hashable]] = set()

    def has(self, kind: str, subject: Hashable = None) -> bool:
        return (kind, subject) in self._said

    def say(self, kind: str, message: str, channels: Iterable[int] = (), at_once: bool = False) -> None:
        """A fault of the whole input, of which one of each kind is enough. `channels` are the stream's."""
        if not self.has(kind):
            self._said.add((kind, None))
            self._waiting.append((AT_ONCE if at_once else self.frame, Fault(kind, tuple(map(int, channels)), message)))

    def say_of(self, microphones: Iterable[int], kind: str, text: str, at_once: bool = False) -> None:
        """A fault of some microphones. Those of them that have not had it before are named in front of the text."""
        if new := [int(one) for one in microphones if not self.has(kind, int(one))]:
            self._said.update((kind, one) for one in new)
            fault = Fault(kind, tuple(self.names[new].tolist()), f"{listed(self.names[new])}: {text}")
            self._waiting.append((AT_ONCE if at_once else self.frame, fault))

    def take(self, frame: int, unless: str = "") -> list[Fault]:
        """The faults that are due by this frame, which are also logged. Those of the kind `unless` are dropped."""
        if not self._waiting:
            return []
        due = [fault for at, fault in sorted(self._waiting, key=lambda one: one[0]) if at <= frame]
        self._waiting = [one for one in self._waiting if one[0] > frame]
        due = [fault for fault in due if fault.kind != unless]
        for fault in due:
            log.warning("%s", fault.message)
        self.faults += due
        return due


def listed(channels: Ints) -> str:
    more = f" and {len(channels) - MOST_LISTED} more" * (len(channels) > MOST_LISTED)
    return f"channel{'s' * (len(channels) > 1)} {', '.join(map(str, channels[:MOST_LISTED]))}{more}"
