"""Root-MUSIC, made wideband by interpolation: sources are the roots of the noise subspace's polynomial."""

import numpy as np
from scipy.linalg import eigh

from ..arrays import Floats, highest
from ..response.frontend import Setup, Sound
from .line import Interpolation, LineMethod, LineOptions, diagonal_sums

LOADING = 0.1  # of the noise's mean power: interpolation leaves almost none in some dimensions


class RootMusic(LineMethod):
    def __init__(self, setup: Setup, options: LineOptions) -> None:
        super().__init__(setup, options)
        self._interpolation = Interpolation(setup, self.spacing_m)

    def bearings(self, sound: Sound, spectra: Floats) -> Floats:
        noise, reach = self._interpolation.noise(sound), self._interpolation.phase
        noise += (LOADING * noise.trace() / len(noise) + 1e-12) * np.eye(len(noise))
        subspace = eigh(self._interpolation.covariance(sound, spectra), noise)[1][:, : -self.sources]
        roots = np.roots(diagonal_sums(subspace @ subspace.conj().T))
        roots = roots[(abs(roots) <= 1) & (abs(np.angle(roots)) < 1.1 * reach)]
        return np.angle(roots[highest(abs(roots), self.sources)]) / reach
