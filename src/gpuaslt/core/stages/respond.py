"""The steered response at each particle: the sum over the pairs of their widened windows, at the particle's delays."""

import numpy as np

from ..model import Model
from ..region import delays_of
from ..state import WIDENED_WINDOW, State


def respond(model: Model, state: State) -> None:
    sizes = model.sizes
    for entry, slot in state.living():
        delays = delays_of(model, state.particles[slot, :3].T) - state.steerings[slot]["delay"]
        places = delays / sizes.lag_m + sizes.lags / 2
        nearest = np.floor(np.clip(places + 0.5, 1, sizes.lags - 2))
        at = nearest.astype(np.intp) + np.arange(sizes.pair_count) * sizes.lags
        before, middle, after = (state.windows[entry, WIDENED_WINDOW].take(at + shift) for shift in (-1, 0, 1))
        # A parabola, since straight lines would draw a small array's peak to whole lags.
        part = places - nearest
        values = middle + part / 2 * (after - before + part * (before + after - 2 * middle))
        state.responses[entry] = (values * (abs(part) < 1)).sum(axis=1)
