"""The bands of IEC 61260, and the A-weighting of IEC 61672, as weights of a transform's bins."""

from dataclasses import dataclass

import numpy as np

from .._types import Floats, Ints
from ..errors import InputError

THIRDS = {"third-octave": 1, "octave": 3}  # of an octave, in a band
NOMINAL = (1, 1.25, 1.6, 2, 2.5, 3.15, 4, 5, 6.3, 8)  # the names of a decade's thirds


@dataclass(frozen=True, eq=False)
class Bands:
    nominal_hz: Floats
    edges_hz: Floats  # (bands, 2)

    @classmethod
    def within(cls, band_hz: tuple[float, float], kind: str | None, sample_rate: float) -> "Bands":
        """Those whose names lie in the band, and that the audio holds whole. With no `kind`, the band itself."""
        low, high = band_hz
        if kind is None:
            return cls(np.array([np.sqrt(max(low, 1) * high)]), np.array([band_hz]))
        numbers = np.arange(12, 58, THIRDS[kind])
        nominal = (np.take(NOMINAL, numbers % 10) * 10.0 ** (numbers // 10)).round(1)
        edges = 10 ** ((numbers[:, None] + np.array([-0.5, 0.5]) * THIRDS[kind]) / 10)
        chosen = (nominal >= low) & (nominal <= high) & (edges[:, 1] <= sample_rate / 2)
        if not chosen.any():
            raise InputError(f"this audio has no whole {kind} band with its middle from {low:g} to {high:g} Hz")
        return cls(nominal[chosen], edges[chosen])

    def bins(self, bin_hz: float, length: int) -> Ints:
        first, last = np.rint(self.edges_hz[[0, -1], [0, 1]] / bin_hz).astype(int)
        return np.arange(max(first, 1), min(last + 1, length // 2))

    def shares(self, bins: Ints, bin_hz: float) -> Floats:
        """(bands, bins): how much of each bin lies in each band."""
        lows, highs = self.edges_hz.T[..., None] / bin_hz
        return (np.minimum(bins + 0.5, highs) - np.maximum(bins - 0.5, lows)).clip(0)


def a_weights(hertz: Floats) -> Floats:
    """Of power."""
    squares = hertz**2
    poles = (squares + 20.6**2) ** 2 * (squares + 107.7**2) * (squares + 737.9**2) * (squares + 12194**2) ** 2
    return 10**0.2 * (12194 * hertz**2) ** 4 / poles


def runs(bins: Ints, ratio: float) -> list[Ints]:
    """Split evenly on a scale of octaves, so that no run's last bin is above `ratio` times its first."""
    count = max(int(np.ceil(np.log(bins[-1] / bins[0]) / np.log(ratio))), 1)
    ends = np.searchsorted(bins, np.geomspace(bins[0], bins[-1], count + 1)[1:-1])
    return [run for run in np.split(bins, ends) if len(run)]
