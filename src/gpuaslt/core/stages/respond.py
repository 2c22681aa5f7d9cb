"""Steered response power, SRP-PHAT (DiBiase, 2000), at each particle: P(x) = sum_p R_p(tau_p(x)).

R_p is pair p's widened GCC, and tau_p(x) is its delay for the point x.
"""

import numpy as np

from ..constants import Gcc
from ..matrix import parabola
from ..model import Model
from ..region import delays_of
from ..state import State


def respond(model: Model, state: State) -> None:
    sizes = model.sizes
    for entry, slot in state.living():
        delays = delays_of(model, state.particles[slot, :3].T) - state.steerings[slot]["delay"]
        places = delays / sizes.lag_m + sizes.lags / 2
        nearest = np.floor(np.clip(places + 0.5, 1, sizes.lags - 2))
        at = nearest.astype(np.intp) + np.arange(sizes.pair_count) * sizes.lags
        before, middle, after = (state.gccs[entry, Gcc.WIDENED_GCC].take(at + shift) for shift in (-1, 0, 1))
        # A parabola, since straight lines would draw a small array's peak to whole lags.
        part = places - nearest
        values = parabola(before, middle, after, part)
        state.responses[entry] = (values * (abs(part) < 1)).sum(axis=1)
