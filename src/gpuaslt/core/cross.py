"""The pairs' cross-spectra at every bin, as kernels/core/cross.h has them."""

import numpy as np

from .._types import Floats
from .constants import Tuned
from .model import Model
from .state import State


def weighted_cross(model: Model, state: State) -> Floats:
    """(pairs, snapshots, bands, bins of a band) under the bins' weights. It is worked out once a frame."""
    if state.cross is None:
        sizes, weights = model.sizes, state.weights.astype(np.complex64)
        cross = np.zeros((sizes.pair_count, sizes.snapshots, sizes.bins), np.complex64)
        for snapshot in np.flatnonzero(weights.any(axis=1)):
            products = state.phases[snapshot, model.pairs["second"]].conj()
            products *= state.phases[snapshot, model.pairs["first"]]
            np.multiply(products, weights[snapshot], out=cross[:, snapshot])
        state.cross = cross.reshape(sizes.pair_count, sizes.snapshots, sizes.bands, sizes.band_bins)
    return state.cross


def shared_cross(model: Model, state: State, entry: int) -> Floats:
    """(pairs, bins), summed under one source's shares, less what diffuse sound gives, and times the pairs' trust."""
    shares, (trust, diffuse, _) = state.shares[entry], model.pair_weights.swapaxes(0, 1)[..., None]
    cross = weighted_cross(model, state)
    total = np.zeros_like(cross[:, 0])
    for snapshot in np.flatnonzero(shares.any(axis=1)):
        total += cross[:, snapshot] * shares[snapshot].repeat(cross.shape[-1]).reshape(cross.shape[2:])
    weights = (state.weights.reshape(cross.shape[1:]) * shares[..., None])[: model.sizes.audio_snapshots].sum(axis=0)
    return ((total - Tuned.DIFFUSE_SHARE * diffuse * weights) * trust).reshape(len(total), -1)
