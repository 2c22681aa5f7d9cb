"""The SRP-PHAT map (DiBiase, 2000) of the unexplained sound on a coarse grid: P(c) = sum_p R_p(tau_p(c)).

Each R_p is widened to the delays within a cell, as in the volumetric SRP of Cobos, Marti and Lopez (2011).
"""

import numpy as np

from ..model import Model
from ..state import State


def sweep(model: Model, state: State) -> None:
    if not state.reviews and not state.unexplained_variance(model):
        return
    blocks = state.map.reshape(len(state.map_sums), -1)
    blocks[:] = 0
    for row, lags in zip(state.coarse[1:], model.grid.cell_lags.swapaxes(0, 1)):
        blocks += row.take(lags, mode="wrap")
    in_grid = blocks * (np.arange(blocks.size) < model.sizes.cells).reshape(blocks.shape)
    state.map_sums[:] = np.column_stack([in_grid.sum(axis=1), (in_grid**2).sum(axis=1)])
