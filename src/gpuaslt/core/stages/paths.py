"""Sums the standardised maps along paths, so that a walker gathers evidence as a standing talker does.

A cell's score is the best of its own and its neighbours' a frame ago, faded, plus this frame's map.
"""

import numpy as np

from ...geometry.vectors import lengths
from ..model import Model
from ..state import State

WIDENED_VARIANCE = 0.5  # of the map by chance, against that of correlations which are not widened
SIDE_LOBE_VARIANCE = 0.25  # of the map's own variance, which is the least that chance is taken to have
STEP_COST = 0.7  # of score, for a step to another cell
PATH_KEPT = 0.75  # of a path's score, after a frame
CHANCE_SCORE = 1.5  # taken off each frame's score, since the best of several paths gains by chance


def paths(model: Model, state: State) -> None:
    region, grid, cells = model.region, model.grid, model.sizes.cells
    before, now = state.paths[state.frame % 2, :cells], state.paths[(state.frame + 1) % 2, :cells]
    variance = 0.0 if state.reviews else state.unexplained_variance(model)
    mean, mean_square = state.map_sums.sum(axis=0) / cells
    spread = np.sqrt(max(WIDENED_VARIANCE * variance, SIDE_LOBE_VARIANCE * (mean_square - mean**2)))
    scores = (state.map[:cells] - mean) / spread if variance else np.zeros(cells, np.float32)

    # Most cells fall far short of chance, and no path could lift them.
    best_before, hopeful = before.copy(), np.flatnonzero(scores > 0)
    best_before[hopeful] = np.maximum(before[hopeful], before[grid.neighbours[hopeful].T].max(axis=0) - STEP_COST)
    now[:] = np.maximum(PATH_KEPT * best_before + scores - CHANCE_SCORE, 0)

    # The last birth has used up the paths around it, and no path leads through a known source.
    alive = np.flatnonzero(now)
    points, (*proposed, squared_radius) = grid.cells[alive], state.last_proposal
    used_up = alive[lengths(points - proposed) ** 2 < squared_radius]
    now[used_up] = np.maximum(scores[used_up] - CHANCE_SCORE, 0)
    for aim in state.sources["aim"][state.slots[:-1]]:
        now[alive[lengths(points - aim) < max(region.head, 0.8 * region.cell_size)]] = 0

    blocks = np.pad(now * (scores > CHANCE_SCORE), (0, len(state.map) - cells)).reshape(len(state.best_cells), -1)
    best, best_cells = blocks.max(axis=1), blocks.argmax(axis=1) + np.arange(0, blocks.size, blocks.shape[1])
    state.best_cells[:] = np.column_stack([best, best_cells * (best > 0)])
