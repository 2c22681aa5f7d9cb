"""What the user may set of the default method and of its tracker."""

from dataclasses import dataclass

from ..io.read.options import number

USUAL_THRESHOLD = 6.0  # the option's value at which the constants hold, the same as in the other methods


@dataclass(frozen=True)
class Finding:
    threshold: float = number(USUAL_THRESHOLD, 1.0, 1000.0)  # the track score that a source needs grows with it


@dataclass(frozen=True)
class Tracking:
    """A particle filter with Langevin's model of motion."""

    speed: float | None = number(None, 1e-3, 100.0)  # m/s, the standard deviation of velocity; None to suit the region
    damping: float = number(0.5, 1e-3, 1000.0)  # 1/s, how fast velocity is forgotten
    hold_s: float = number(3.0, 0.0, 3600.0)  # how long a silent track is kept
    particles: int = number(128, 32, 100_000)
