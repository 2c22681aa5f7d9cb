"""GCC-PHAT (Knapp and Carter, 1976) near a source's predicted delays: R(tau) = Re sum_b C_b exp(i k_b tau).

C is the steered cross-spectrum of the sound that no other source claims. A second copy is widened, as in Grondin and
Michaud's maximum sliding window (2019): each lag takes the highest value within the pair's slack, less what chance
gains by that, so that a misplaced microphone does not hide the peak.
"""

import numpy as np

from ..constants import Gcc, Pooled
from ..lags import correlations, diffuse_put_back, shared_sum
from ..model import Model
from ..state import State


def gcc_phat(model: Model, state: State) -> None:
    slacks = model.pairs["slack"]
    for entry, slot in state.living():
        put_back = diffuse_put_back(model, state, slot, state.owned_weights(entry)[Pooled.POOLED_ONSETS])
        state.gccs[entry, Gcc.FRAME_GCC] = own = correlations(model, shared_sum(state, entry) + put_back)
        widened = own.copy()
        for shift in range(slacks.max()):
            rows = widened[slacks > shift]
            rows[:, 1:] = np.maximum(rows[:, 1:], rows[:, :-1])
            rows[:, :-1] = np.maximum(rows[:, :-1], rows[:, 1:])
            widened[slacks > shift] = rows
        state.steerings[slot]["chance"] = chance = (widened - own).mean(axis=1)
        state.gccs[entry, Gcc.WIDENED_GCC] = widened - chance[:, None]
