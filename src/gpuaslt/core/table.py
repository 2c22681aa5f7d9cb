"""The track table: candidates on probation, tracks with ids that are never used again, and a limit on their number."""

from dataclasses import dataclass
from itertools import count
from typing import Generic, TypeVar

from .constants import Fixed


@dataclass(eq=False, slots=True)
class Entry:
    track_score: float = 0.0  # the log odds that it is a real source, summed over its frames
    id: int = 0  # 0 for a candidate
    source: int = 0  # the talker's number, once it is known
    silent_s: float = 0.0


AnEntry = TypeVar("AnEntry", bound=Entry)


class TrackTable(Generic[AnEntry]):
    def __init__(self, most_tracks: int) -> None:
        self.entries: list[AnEntry] = []
        self._most_tracks = most_tracks
        self._ids = count(1)

    @property
    def tracks(self) -> list[AnEntry]:
        return [one for one in self.entries if one.id]

    @property
    def candidates(self) -> list[AnEntry]:
        return [one for one in self.entries if not one.id]

    def make_background(self) -> None:
        """Turn every track into background. No id has been reported yet, so they start again from 1."""
        for one in self.tracks:
            one.id = Fixed.BACKGROUND_ID
        self._ids = count(1)

    def confirm(self, candidate: AnEntry) -> bool:
        """Make a candidate a track. In a full table it takes the place of the longest silent, if one is not active."""
        if len(tracks := self.tracks) >= self._most_tracks:
            quietest = max(tracks, key=lambda one: (one.id > 0, one.silent_s))
            if quietest.silent_s <= Fixed.ACTIVE_S or quietest.id == Fixed.BACKGROUND_ID:
                return False
            self.entries.remove(quietest)
        candidate.id = next(self._ids)
        return True

    def hand_over(self, old: AnEntry, new: AnEntry) -> None:
        """The same talker has been found again: `new` goes on as the track that `old` was."""
        new.id, new.source, new.track_score = old.id, old.source, max(old.track_score, new.track_score)
        self.entries.remove(old)
