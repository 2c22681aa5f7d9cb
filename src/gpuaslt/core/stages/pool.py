"""Adds what a source owns of this frame to its pool of cross-spectra, and makes the pool's windows."""

from ..cross import DIFFUSE_SHARE
from ..lags import correlations, shared_sum
from ..matrix import phasors
from ..model import Model
from ..state import POOL_WINDOW, State

WHITENED_DIFFUSE = 0.8  # of diffuse sound's coherence, that is left after whitening: about pi / 4


def pool(model: Model, state: State) -> None:
    wavenumbers, (trust, diffuse, _) = model.band_wavenumbers, model.pair_weights.swapaxes(0, 1)
    for entry, slot in state.living():
        source, steerings, weight = state.sources[slot], state.steerings[slot][:, None], state.pooled_weights[slot, 2]
        if not source["pools"]:
            continue
        # The pool is kept steered to the source's last aim, so it is first turned to the present one.
        turns = phasors((steerings["delay"] - steerings["pool_delay"]) * wavenumbers)
        state.pools[slot] = state.pools[slot] * turns * source["pool_kept"] + shared_sum(state, entry)
        steerings["pool_delay"] = steerings["delay"]
        # Steering took a usual share of diffuse sound off the onsets. The pool knows its own, from its coherence.
        put_back = (DIFFUSE_SHARE - WHITENED_DIFFUSE * (1 - source["coherence"])) * diffuse * trust * weight
        cross = state.pools[slot] + phasors(steerings["delay"] * wavenumbers) * put_back * steerings["hearing"]
        state.windows[entry, POOL_WINDOW] = correlations(model, cross)
