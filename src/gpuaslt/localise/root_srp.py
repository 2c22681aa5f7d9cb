"""Root-SRP-PHAT: at one frequency the response is a polynomial, and its peaks are among its derivative's roots."""

import numpy as np

from ..arrays import Floats, highest
from ..response.frontend import Setup, Sound
from .line import Interpolation, LineMethod, LineOptions, diagonal_sums


class RootSrp(LineMethod):
    def __init__(self, setup: Setup, options: LineOptions) -> None:
        super().__init__(setup, options)
        self._interpolation = Interpolation(setup, self.spacing_m)

    def bearings(self, sound: Sound, spectra: Floats) -> Floats:
        sums, reach = diagonal_sums(self._interpolation.covariance(sound, spectra)), self._interpolation.phase
        powers = len(sums) // 2 - np.arange(len(sums))
        roots = np.roots(sums * powers)
        phases = np.angle(roots[abs(abs(roots) - 1) < 1e-3])
        terms = (np.exp(1j * np.outer(phases, powers)) * sums).real
        peaks = np.flatnonzero((terms @ powers**2 > 0) & (abs(phases) < 1.1 * reach))
        return phases[peaks[highest(terms[peaks].sum(axis=1), self.sources)]] / reach
