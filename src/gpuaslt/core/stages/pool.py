"""Recursive averaging of a source's steered cross-spectra, C <- kept C + C_frame, and the GCC-PHAT of that pool.

Averaging before the correlation (Carter, Knapp and Nuttall, 1973) lets faint high bands add up, and they give range.
"""

from ..constants import Gcc, Pooled
from ..lags import correlations, diffuse_put_back, shared_sum
from ..matrix import phasors
from ..model import Model
from ..state import State


def pool(model: Model, state: State) -> None:
    wavenumbers = model.band_wavenumbers
    for entry, slot in state.living():
        source, steerings = state.sources[slot], state.steerings[slot][:, None]
        if not source["pools"]:
            continue
        # The pool is kept steered to the source's last prediction, so it is first turned to the present one.
        turns = phasors((steerings["delay"] - steerings["pool_delay"]) * wavenumbers)
        state.pools[slot] = state.pools[slot] * turns * source["pool_kept"] + shared_sum(state, entry)
        steerings["pool_delay"] = steerings["delay"]
        onsets = state.pooled_weights[slot, Pooled.POOLED_ONSETS]
        cross = state.pools[slot] + diffuse_put_back(model, state, slot, onsets)
        state.gccs[entry, Gcc.POOL_GCC] = correlations(model, cross)
