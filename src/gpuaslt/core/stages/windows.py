"""This frame's windows, of the sound that no other source claims.

A second copy is widened: each lag takes the highest value within the pair's slack, less what chance gains by that, so
that a misplaced microphone does not hide the peak.
"""

import numpy as np

from ..lags import correlations, shared_sum
from ..model import Model
from ..state import FRAME_WINDOW, WIDENED_WINDOW, State


def windows(model: Model, state: State) -> None:
    slacks = model.pairs["slack"]
    for entry, slot in state.living():
        state.windows[entry, FRAME_WINDOW] = own = correlations(model, shared_sum(state, entry))
        widened = own.copy()
        for shift in range(slacks.max()):
            rows = widened[slacks > shift]
            rows[:, 1:] = np.maximum(rows[:, 1:], rows[:, :-1])
            rows[:, :-1] = np.maximum(rows[:, :-1], rows[:, 1:])
            widened[slacks > shift] = rows
        state.steerings[slot]["chance"] = chance = (widened - own).mean(axis=1)
        state.windows[entry, WIDENED_WINDOW] = widened - chance[:, None]
