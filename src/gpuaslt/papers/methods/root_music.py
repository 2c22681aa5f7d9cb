"""Root-MUSIC, made wideband by interpolation: sources are the roots of the noise subspace's polynomial."""

import numpy as np
from scipy.linalg import eigh

from ..._types import Floats
from ...errors import InputError
from ...geometry.vectors import highest
from ..response.frontend import FrameSpectra, SearchSetup
from .line import LineMethod, LineOptions

CENTRE, LOWEST = 0.5, 0.2  # of the aliasing frequency: where the bins are interpolated to, and the first that is used
RIDGE = 1e-4  # of the interpolation's mean diagonal, which keeps its gain bounded
LOADING = 0.1  # of the noise's mean power: interpolation leaves almost none in some dimensions


class RootMusic(LineMethod):
    def __init__(self, setup: SearchSetup, options: LineOptions) -> None:
        super().__init__(setup, options)
        self._interpolation = Interpolation(setup, self.spacing_m)

    def bearings(self, frame: FrameSpectra, spectra: Floats) -> Floats:
        noise, reach = self._interpolation.noise(frame), self._interpolation.phase
        noise += (LOADING * noise.trace() / len(noise) + 1e-12) * np.eye(len(noise))
        subspace = eigh(self._interpolation.covariance(frame, spectra), noise)[1][:, : -self.sources]
        roots = np.roots(diagonal_sums(subspace @ subspace.conj().T))
        roots = roots[(abs(roots) <= 1) & (abs(np.angle(roots)) < 1.1 * reach)]
        return np.angle(roots[highest(abs(roots), self.sources)]) / reach


class Interpolation:
    """Least-squares matrices that turn each bin's spectra into what the line would hear at one common frequency."""

    def __init__(self, setup: SearchSetup, spacing_m: float) -> None:
        analysis, count = setup.analysis, len(setup.array)
        phases = analysis.wavenumbers * spacing_m  # from one microphone to the next, for a source on the line
        heard = (analysis.frequencies >= analysis.band_hz[0]) & (analysis.frequencies <= analysis.band_hz[1])
        top = min(np.pi, phases[heard].max())
        self._bins = np.flatnonzero(heard & (phases >= LOWEST * top) & (phases <= top))
        if not len(self._bins):
            raise InputError(
                f"this method needs frequencies below the line's aliasing limit of "
                f"{analysis.speed_of_sound / 2 / spacing_m:.0f} Hz"
            )
        self.phase = max(CENTRE * top, phases[self._bins[0]])
        steps = np.outer(np.arange(count) - (count - 1) / 2, np.linspace(-1, 1, 8 * count))
        own = np.exp(1j * phases[self._bins, None, None] * steps)
        gram = own @ own.conj().mT + RIDGE * steps.size * np.eye(count)
        # The line is symmetric about its centre, which makes them real.
        self._matrices = np.linalg.solve(gram, own @ np.exp(-1j * self.phase * steps).T).real.mT.astype(np.complex64)
        self._colours = (self._matrices @ self._matrices.mT).real

    def covariance(self, frame: FrameSpectra, spectra: Floats) -> Floats:
        scaled = spectra[..., self._bins] * np.sqrt(frame.weights[:, None, self._bins])
        moved = (self._matrices @ scaled.T).transpose(1, 0, 2).reshape(spectra.shape[1], -1)
        return (moved @ moved.conj().T).astype(complex)

    def noise(self, frame: FrameSpectra) -> Floats:
        """The covariance that white noise has after the interpolation."""
        return np.tensordot(frame.weights[:, self._bins].sum(axis=0), self._colours, 1).astype(float)


def diagonal_sums(matrix: Floats) -> Floats:
    """The coefficients, highest power first, of a^H M a as a polynomial in z, where a = (1, z, z^2, ...)."""
    return np.array([matrix.trace(offset) for offset in range(len(matrix) - 1, -len(matrix), -1)])
