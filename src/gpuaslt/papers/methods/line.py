"""What Johansson's methods for a uniform line share (thesis, part IV). A bearing is the cosine of the angle to it."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ..._types import Estimate, Floats, Observation
from ...errors import InputError, option_named
from ...formats.options import number
from ...geometry.pairing import all_pairs
from ..response.chance import Chance
from ..response.frontend import FrameSpectra, SearchSetup
from ..response.pairs import lay_out
from .method import Method, sphere_of
from .pooling import Peak, PeakPool

MOST_MICROPHONES = 64  # the roots of a longer polynomial are slow, and lose precision
UNEVENNESS = 0.02  # of the spacing


@dataclass(frozen=True)
class LineOptions:
    threshold: float = number(6.0, 1.0, 1000.0)
    sources: int = number(1, 1, 8)


class LineMethod(Method):
    Options = LineOptions

    def __init__(self, setup: SearchSetup, options: LineOptions) -> None:
        symmetry, count = sphere_of(setup).symmetry, len(setup.array)
        if symmetry.line is None or symmetry.front is None or count > MOST_MICROPHONES:
            raise InputError(
                f"this method needs up to {MOST_MICROPHONES} microphones, evenly spaced on one line; "
                f"for any other array, use {option_named('method', 'auto')}"
            )
        self.line, self._front, self._operations = symmetry.line, symmetry.front, setup.operations
        self._along = (setup.array.positions - symmetry.centre) @ self.line
        self._order, self.spacing_m = np.argsort(self._along), float(np.ptp(self._along)) / (count - 1)
        gaps = np.diff(self._along[self._order])
        if abs(gaps - self.spacing_m).max() > UNEVENNESS * self.spacing_m:
            raise InputError(
                f"this method needs evenly spaced microphones, and these are {gaps.min():.3g} to "
                f"{gaps.max():.3g} m apart; use {option_named('method', 'auto')}"
            )
        self.sources, self._analysis = min(options.sources, count - 1), setup.analysis
        self.layout = lay_out(setup, all_pairs(count), directional=False)
        self._chance, self._pool = Chance(self.layout, setup.analysis), PeakPool(setup, options.threshold)

    @abstractmethod
    def bearings(self, frame: FrameSpectra, spectra: Floats) -> Floats:
        """Up to `self.sources` cosines, from (snapshots, microphones in line order, bins) complex spectra."""

    def locate(self, frame: FrameSpectra, hints: list[Estimate]) -> list[Observation]:
        parts = self._operations.download(frame.spectra)[:, self._order]
        spectra, count = parts[:, :, 0] + np.complex64(1j) * parts[:, :, 1], len(self._order)
        cosines = np.clip(self.bearings(frame, spectra), -1, 1) if parts.any() else np.zeros(0)
        if not len(cosines):
            return []
        phases = np.multiply.outer(np.outer(cosines, self._along[self._order]), self._analysis.wavenumbers)
        beams = (spectra[:, None] * np.exp(-1j * phases).astype(np.complex64)).sum(axis=2)
        scores = (np.vecdot(abs(beams) ** 2, frame.weights[:, None]) - count) / (count * (count - 1))
        levels, directions = self._chance.levels(frame.weights), self.directions(cosines).tolist()
        peaks = [
            Peak(snapshot, direction, score, chance.significance(score), score * chance.wavenumber**2)
            for snapshot, (row, chance) in enumerate(zip(scores.tolist(), levels))
            for direction, score in zip(directions, row)
        ]
        return self._pool.observations(peaks, levels, frame)

    def directions(self, cosines: Floats) -> Floats:
        return np.outer(cosines, self.line) + np.outer(np.sqrt(1 - cosines**2), self._front)
