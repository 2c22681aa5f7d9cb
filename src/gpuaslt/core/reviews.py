"""When a source's archive is searched for a better place, so that a track born on a side lobe can leave it."""

import math
from dataclasses import dataclass

from .._types import Floats
from .records import BEGIN, GO_ON, Source

FIRST_REVIEW = 8.0  # the gain in an archive at which it is first reviewed. Each doubling brings another review
MOST_REVIEWS = 6


@dataclass(slots=True)
class Archive:
    """What the host knows of one. It is of one place, so it is begun anew when its source has walked off."""

    place: Floats | None = None
    gain: float = 0.0
    reviews: int = 0

    @property
    def order(self) -> int:
        """What the kernels are to do with it in the next frame."""
        if self.reviews >= MOST_REVIEWS:
            return 0
        return BEGIN if self.place is None else GO_ON

    @property
    def is_due(self) -> bool:
        return self.reviews < MOST_REVIEWS and self.gain >= FIRST_REVIEW * 2**self.reviews

    def add(self, report: Source) -> None:
        if self.place is None:
            self.place = report.point
        self.gain += report.gain - report.steady_gain

    def note_review(self) -> None:
        self.reviews = int(math.log2(max(self.gain / FIRST_REVIEW, 1))) + 1
