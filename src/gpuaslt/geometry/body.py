"""Microphones on a solid body, round which sound has to go.

The core searches by delays. So for each direction, the channels' delays are taken from the responses, as GCC-PHAT
would find them. They are then fitted as free air, plus a polynomial of the direction, which interpolates them.
"""

from functools import cached_property

import numpy as np

from .._types import Floats
from .steering import Steering
from .vectors import spiral

# The powers of x, y and z in each term. On the sphere, those of degree 3 and 4 span all up to degree 4.
POWERS = np.array(
    [(x, y, degree - x - y) for degree in (3, 4) for x in range(degree + 1) for y in range(degree + 1 - x)]
)
TOP_WAVENUMBER = 2 * np.pi * 8000 / 343  # up to which delays are fitted: most sound in air is faint beyond
LAGS_PER_CYCLE = 12  # of the top frequency
SMOOTHING = 1e-4  # draws the fit toward free air where there are no directions
OUTLIER_RAD = 0.5  # of phase at the top frequency. Deep in a shadow, a peak may be a cycle off
DIFFUSE_DIRECTIONS = 400


def curve_terms(directions: Floats) -> Floats:
    """(..., terms)"""
    powers = directions[..., None] ** np.arange(5, dtype=directions.dtype)
    return powers[..., 0, POWERS[:, 0]] * powers[..., 1, POWERS[:, 1]] * powers[..., 2, POWERS[:, 2]]


def curve_gradients(direction: Floats) -> Floats:
    """(terms, 3), in all three axes."""
    lowered = np.maximum(POWERS[:, None] - np.eye(3, dtype=int), 0)
    return POWERS * (direction**lowered).prod(axis=2)


class Body(Steering):
    """A kind of body gives its `responses`, and a sample of them."""

    def _sample(self) -> tuple[Floats, Floats, Floats, float]:
        """Directions, wavenumbers, the responses at those, and the longest delay that there may be, in metres."""
        raise NotImplementedError

    @cached_property
    def _fit(self) -> tuple[Floats, Floats]:
        directions, wavenumbers, responses, longest_m = self._sample()
        paths = _paths_by_phat(responses, wavenumbers, longest_m)
        outlier_m = OUTLIER_RAD / wavenumbers[-1]
        # Free air may have any constant delays, which are those of the channels' own electronics.
        straight = _fitted(np.column_stack([-directions, np.ones(len(directions))]), paths, np.inf)[:, :3]
        return straight, _fitted(curve_terms(directions), paths + directions @ straight.T, outlier_m)

    @property
    def positions(self) -> Floats:
        return self._fit[0]

    @property
    def curves(self) -> Floats:
        return self._fit[1]

    def paths(self, points: Floats, far: bool = True) -> Floats:
        return super().paths(points) + curve_terms(points) @ self.curves.T

    def diffuse(self, wavenumbers: Floats) -> Floats:
        count, parts = len(self.positions), []
        for part in np.array_split(wavenumbers, -(-len(wavenumbers) * count // 2**12)):
            responses = self.responses(spiral(DIFFUSE_DIRECTIONS), part)
            covariances = (responses.mT @ responses.conj()).real
            levels = np.sqrt(covariances.diagonal(0, 1, 2)) + 1e-12
            parts.append(covariances / levels[:, None] / levels[..., None])
        return np.concatenate(parts)


def _paths_by_phat(responses: Floats, wavenumbers: Floats, longest_m: float) -> Floats:
    """(directions, channels), with a mean of zero. Each channel is held against that direction's loudest."""
    loudest = (abs(responses) ** 2).sum(axis=0).argmax(axis=1)
    cross = responses * np.take_along_axis(responses, loudest[None, :, None], 2).conj()
    # High bins count for more, as they do in the core, whose bins are evenly spaced.
    weights = np.gradient(wavenumbers) * wavenumbers**0.33
    cross = (cross * weights[:, None, None] / (abs(cross) + 1e-30)).astype(np.complex64)
    step_m = 2 * np.pi / wavenumbers[-1] / LAGS_PER_CYCLE
    lags_m = step_m * np.arange(-round(longest_m / step_m) - 2, round(longest_m / step_m) + 3)
    waves = np.exp(1j * np.outer(wavenumbers, lags_m)).astype(np.complex64)
    paths = np.empty(responses.shape[1:])
    for channel in range(responses.shape[2]):
        gccs = (cross[..., channel].T @ waves).real
        peaks = gccs[:, 1:-1].argmax(axis=1) + 1
        before, top, after = np.take_along_axis(gccs, peaks[:, None] + [-1, 0, 1], 1).T
        between = (after - before) / np.maximum(4 * top - 2 * before - 2 * after, 1e-12)
        paths[:, channel] = lags_m[peaks] + step_m * between.clip(-1, 1)
    return paths - paths.mean(axis=1, keepdims=True)


def _fitted(terms: Floats, values: Floats, outlier: float) -> Floats:
    """(channels, terms), for (directions, channels) values, by least squares with Cauchy's weights."""
    weights = np.ones_like(values)
    for _ in range(4):
        weighted = terms.T * weights.T[:, None] / len(terms)
        normal = weighted @ terms + SMOOTHING * np.eye(terms.shape[1])
        found = np.linalg.solve(normal, weighted @ values.T[..., None])[..., 0]
        weights = 1 / (1 + ((values - terms @ found.T) / outlier) ** 2)
    return found
