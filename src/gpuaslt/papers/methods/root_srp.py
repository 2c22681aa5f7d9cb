"""Root-SRP-PHAT: at one frequency the response is a polynomial, and its peaks are among its derivative's roots.

The thesis interpolates every bin to one frequency on the same line, which loses the higher bins' resolution and all
that lies above the aliasing limit. Here they are interpolated to a longer line, so the polynomial has more terms.
"""

import numpy as np

from ..._types import Floats
from ...geometry.vectors import highest
from ..response.frontend import FrameSpectra, SearchSetup
from .line import LineMethod, LineOptions

PHASE = 0.8 * np.pi  # from term to term, for a source on the line; the rest of the turn eases the interpolation
MOST_PHASE = 50.0  # across the line, where the band ends unless aliasing is still further off: it bounds the degree


class RootSrp(LineMethod):
    def __init__(self, setup: SearchSetup, options: LineOptions) -> None:
        super().__init__(setup, options)
        phases = np.outer(np.arange(1, len(setup.array)), setup.analysis.wavenumbers * self.spacing_m)
        self._bins = np.count_nonzero(phases[-1] <= max(MOST_PHASE, np.pi * len(phases)))
        used = phases[:, : self._bins].ravel()
        reach = int(used.max() / PHASE) + 4
        self._powers, cosines = np.arange(reach, -reach - 1, -1), np.linspace(-1, 1, 6 * reach)
        # By least squares: the terms that give each lag's and bin's part of the response.
        terms = np.exp(1j * PHASE * np.outer(cosines, self._powers))
        self._matrix = (np.linalg.pinv(terms, 1e-3) @ np.exp(-1j * np.outer(cosines, used))).astype(np.complex64)

    def bearings(self, frame: FrameSpectra, spectra: Floats) -> Floats:
        spectra = spectra[..., : self._bins]
        weighted = spectra.conj() * frame.weights[:, None, : self._bins]
        by_lag = [np.einsum("smb,smb->b", spectra[:, lag:], weighted[:, :-lag]) for lag in range(1, spectra.shape[1])]
        sums, powers = (self._matrix @ np.concatenate(by_lag)).astype(complex), self._powers
        sums += sums[::-1].conj()
        roots = np.roots(sums * powers)
        # A source on the line itself peaks at an end of the range, where the slope need not be zero.
        phases = np.r_[np.angle(roots[abs(abs(roots) - 1) < 1e-3]), -PHASE, PHASE]
        terms = np.exp(1j * np.outer(phases, powers)) * sums
        tops = np.r_[terms[:-2].real @ powers**2 > 0, terms[-2:].imag @ powers * [1, -1] > 0]
        peaks = np.flatnonzero(tops & (abs(phases) <= PHASE))
        return phases[peaks[highest(terms[peaks].real.sum(axis=1), self.sources)]] / PHASE
