"""Track-before-detect, by dynamic programming (Barniv, 1985): a moving source gathers score as a still one does.

S(c) <- max(0, kept max(S(c), S(n) - cost) + z(c) - chance), for a cell c, its neighbours n, and the map's score z.
"""

import numpy as np

from ...geometry.vectors import lengths
from ..constants import Tuned
from ..model import Model
from ..state import State


def track_before_detect(model: Model, state: State) -> None:
    region, grid, cells = model.region, model.grid, model.sizes.cells
    before, now = state.paths[state.frame % 2, :cells], state.paths[(state.frame + 1) % 2, :cells]
    chance = Tuned.CHANCE_SCORE * model.sizes.search_chance
    variance = 0.0 if state.reviews else state.unexplained_variance(model)
    mean, mean_square = state.map_sums.sum(axis=0) / cells
    spread = np.sqrt(max(Tuned.WIDENED_VARIANCE * variance, Tuned.SIDE_LOBE_VARIANCE * (mean_square - mean**2)))
    scores = (state.map[:cells] - mean) / spread if variance else np.zeros(cells, np.float32)

    # Most cells fall far short of chance, and no path could lift them.
    best_before, hopeful = before.copy(), np.flatnonzero(scores > 0)
    best_before[hopeful] = np.maximum(before[hopeful], before[grid.neighbours[hopeful].T].max(axis=0) - Tuned.STEP_COST)
    now[:] = np.maximum(Tuned.PATH_KEPT * best_before + scores - chance, 0)

    # The last birth has used up the paths around it, and no path leads through a known source.
    alive = np.flatnonzero(now)
    points, (*proposed, squared_radius) = grid.cells[alive], state.last_proposal
    used_up = alive[lengths(points - proposed) ** 2 < squared_radius]
    now[used_up] = np.maximum(scores[used_up] - chance, 0)
    for predicted in state.sources["predicted"][state.slots[:-1]]:
        now[alive[lengths(points - predicted) < max(region.head, Tuned.TAKEN_CELLS * region.cell_size)]] = 0

    blocks = np.pad(now * (scores > chance), (0, len(state.map) - cells)).reshape(len(state.best_cells), -1)
    best, best_cells = blocks.max(axis=1), blocks.argmax(axis=1) + np.arange(0, blocks.size, blocks.shape[1])
    state.best_cells[:] = np.column_stack([best, best_cells * (best > 0)])
