"""When a source's archive is searched for a better place, so that a track born on a side lobe can leave it."""

import math
from dataclasses import dataclass

from .._types import Floats
from .constants import Archiving, Fixed, Tuned
from .records import Source


@dataclass(slots=True)
class Archive:
    """What the host knows of one. It is of one place, so it is begun anew when its source has moved off."""

    place: Floats | None = None
    llr: float = 0.0
    reviews: int = 0

    @property
    def order(self) -> int:
        """What the kernels are to do with it in the next frame."""
        if self.reviews >= Fixed.MOST_REVIEWS:
            return Archiving.LEAVE
        return Archiving.BEGIN if self.place is None else Archiving.GO_ON

    @property
    def is_due(self) -> bool:
        return self.reviews < Fixed.MOST_REVIEWS and self.llr >= Tuned.FIRST_REVIEW * 2**self.reviews

    def add(self, report: Source) -> None:
        if self.place is None:
            self.place = report.point
        self.llr += report.llr - report.steady_llr

    def note_review(self) -> None:
        self.reviews = int(math.log2(max(self.llr / Tuned.FIRST_REVIEW, 1))) + 1
