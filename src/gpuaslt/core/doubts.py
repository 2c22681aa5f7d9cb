"""What the decisions check again: whether a source lies on a side lobe, and whether it is electrical."""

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


# Whether sound with no delay between the channels is real.
#
# Noise that enters through the wires is the same in every channel, so its cross-spectra are real numbers. A source
# straight ahead of a flat array is nearly so, but any echo, and the smallest delay, gives them an imaginary part that
# is the same from one frame to the next. This is the test of the imaginary part of coherency, of Nolte and others
# (2004). Another source's sound leaks into them, so only the frames count in which the source is nearly alone.


@dataclass(slots=True)
class ImaginaryPart:
    """Fading sums for one source, over the frames in which its sound had no delay."""

    imaginary: float = 0.0
    variance: float = 0.0
    real: float = 0.0
    trusted_s: float = 0.0  # for so much more of such sound, it counts as real
    withheld: float = 0.0  # of its LLR, lately
    dominates: bool = False  # whether most of its last sound had no delay

    def withhold(self, report: Source, others_presence: float, elapsed_s: float) -> float:
        """Take a frame's report. Gives the part of its LLR that may be electrical."""
        kept = math.exp(-elapsed_s / Tuned.IMAGINARY_S)
        if report.llr:
            self.dominates = 2 * report.undelayed_llr > report.llr
        if self.dominates and others_presence < Tuned.ALONE_SHARE * report.llr:
            self.imaginary = kept * self.imaginary + report.imaginary_product
            self.variance = kept**2 * self.variance + report.imaginary_variance
            self.real = kept * self.real + report.real_product
            is_real = abs(self.imaginary) > max(
                Tuned.SURELY_IMAGINARY * math.sqrt(self.variance), Tuned.LEAST_PHASE**2 * self.real
            )
            self.trusted_s = Tuned.IMAGINARY_S if is_real else self.trusted_s - elapsed_s
        withheld = report.undelayed_llr if self.trusted_s <= 0 else 0.0
        self.withheld = kept * self.withheld + withheld
        return withheld
