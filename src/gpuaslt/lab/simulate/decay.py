"""Wall coefficients that give a reverberation time, by Johansson's prediction of the energy decay (thesis, part III).

Sound that arrives after a path of length r from the direction u has met each pair of walls r |u| / L times. The mean
of its energy over all directions is the decay. The thesis takes |u| as linear in the angles, to get a closed form; here
the mean is taken numerically, with |u| itself.
"""

import numpy as np
from scipy.optimize import brentq

from ..._types import Floats
from ...errors import InputError

FITTED_DB = (-5.0, -35.0)  # the stretch of the decay that gives T60, as for ISO 3382's T30
OCTANT_TICKS = 24


def decay_rates(size: Floats, reflection: Floats) -> Floats:
    """The loss of energy, in nepers a metre, in directions spread evenly over an octant."""
    ticks = (np.arange(OCTANT_TICKS) + 0.5) / OCTANT_TICKS
    z, turn = (grid.ravel() for grid in np.meshgrid(ticks, ticks * np.pi / 2))
    directions = np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
    return directions @ (-np.log(np.maximum(reflection.reshape(3, 2).prod(axis=1), 1e-12)) / size)


def remaining_db(rates: Floats, paths_m: Floats) -> Floats:
    """The energy still to come after each path length: Schroeder's integral of the predicted decay."""
    return 10 * np.log10(np.exp(-np.outer(paths_m, rates)) @ (1 / rates) / (1 / rates).sum() + 1e-300)


def path_to(rates: Floats, level_db: float) -> float:
    return float(brentq(lambda path: remaining_db(rates, np.array([path]))[0] - level_db, 0, -level_db / rates.min()))


def fitted_t60(times: Floats, levels_db: Floats) -> float:
    fitted = (levels_db <= FITTED_DB[0]) & (levels_db >= FITTED_DB[1])
    return float(-60 / np.polyfit(times[fitted], levels_db[fitted], 1)[0])


def reflection_for(size: Floats, t60_s: float, ratios: Floats, speed_of_sound: float) -> Floats:
    """(6,) coefficients, for the walls at low and high x, y and z, whose absorptions are in the given ratios."""

    def reflection(absorption: float) -> Floats:
        return np.sqrt(1 - absorption * ratios / ratios.max())

    def excess_s(absorption: float) -> float:
        rates = decay_rates(size, reflection(absorption))
        paths = np.linspace(0, path_to(rates, FITTED_DB[1]), 100)
        return fitted_t60(paths / speed_of_sound, remaining_db(rates, paths)) - t60_s

    if not t60_s:
        return np.zeros(6)
    if excess_s(0.9999) > 0 or excess_s(1e-5) < 0:
        raise InputError(
            f"these walls cannot give a T60 of {t60_s:g} s in this room; they give from "
            f"{excess_s(0.9999) + t60_s:.2g} s up. For no reflections at all, give 0"
        )
    return reflection(brentq(excess_s, 1e-5, 0.9999, xtol=1e-6))
