"""Ambisonics as virtual microphones, by the analysis of directional audio coding (Pulkki, 2007).

Each bin is taken as one plane wave. Its direction d is that of the energy vector, the sum of g Re(X_p X_q^*) over the
couplings g of the channels. A microphone at m in free air would hear it as A exp(i k m . d), for the bin's level A.
"""

import numpy as np

from ..background import power_of
from ..matrix import phasors
from ..model import Model
from ..state import State


def encode(model: Model, state: State) -> None:
    sizes, couplings = model.sizes, model.couplings
    if not sizes.couplings:
        return
    values = state.spectra[: sizes.audio_snapshots, : sizes.channels]
    power = model.microphones[: sizes.inputs, 3] @ power_of(values[:, : sizes.inputs])
    products = (values[:, couplings["first"]] * values[:, couplings["second"]].conj()).real
    vectors = couplings["towards"].T @ (products / (power[:, None] + np.float32(1e-30)))  # (snapshots, 3, bins)
    wavenumbers = 2 * np.pi * sizes.turns_per_m * np.arange(sizes.bins)
    vectors *= wavenumbers / np.sqrt((vectors**2).sum(axis=1, keepdims=True) + 1e-12)
    values[:] = phasors(model.microphones[:, :3] @ vectors) * np.sqrt(power[:, None])
