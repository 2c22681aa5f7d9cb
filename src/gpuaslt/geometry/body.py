"""Microphones on a solid body, round which sound has to go.

The core searches by delays. So for each direction, the channels' delays are taken from the responses, as GCC-PHAT
would find them. They are then fitted as free air, plus a polynomial of the direction, which interpolates them.
"""

from functools import cached_property
from typing import Self

import numpy as np

from .._types import Floats, Ints
from ..errors import InputError
from ..io.read.geometry.layout import Responses
from .coverage import Coverage
from .steering import Steering
from .vectors import lengths, spiral, unit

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


ROUND_WITHIN = 0.1  # of the radius, by which a microphone may be off the sphere
LARGEST_RADIUS_M, MOST_MICROPHONES = 1.0, 256
FITTED_KA = 6.0, 30.0  # the least and the most of the wavenumber times the radius, up to which delays are fitted
MOST_KA = 200.0  # above which the responses are only their delays
DIRECTIONS, FREQUENCIES = 300, 48  # that delays are fitted to


class Ball(Body):
    """Microphones on a rigid sphere (Rayleigh, 1904; Duda and Martens, 1998).

    At an angle t from the source, the pressure is the sum over n of (2n + 1) i^(n-1) P_n(cos t) / ((ka)^2 h_n'(ka)),
    for the radius a, Legendre's polynomials P_n, and the spherical Hankel functions h_n of the second kind.
    """

    def __init__(self, positions: Floats) -> None:
        """The positions are from the sphere's centre."""
        super().__init__(positions)
        self.radius_m = float(lengths(positions).mean())
        self.description = f"on a solid ball with a radius of {1000 * self.radius_m:.3g} mm"

    @classmethod
    def through(cls, positions: Floats) -> "Ball":
        """Of all spheres through the positions, the smallest."""
        offsets = positions - positions.mean(axis=0)
        squares = (offsets**2).sum(axis=1)
        offsets = offsets - np.linalg.lstsq(2 * offsets, squares - squares.mean(), rcond=0.02)[0]
        radii = lengths(offsets)
        if abs(radii / radii.mean() - 1).max() > ROUND_WITHIN:
            raise InputError(
                f"the microphones do not lie on a sphere: they are {1000 * radii.min():.3g} to "
                f"{1000 * radii.max():.3g} mm from the centre that fits best. For another body, give a SOFA file"
            )
        if radii.mean() > LARGEST_RADIUS_M or len(radii) > MOST_MICROPHONES:
            raise InputError(
                f"the limits of a ball are {LARGEST_RADIUS_M:g} m of radius, and {MOST_MICROPHONES} microphones"
            )
        return cls(offsets)

    def responses(self, directions: Floats, wavenumbers: Floats) -> Floats:
        from scipy.special import spherical_jn, spherical_yn

        sizes = np.clip(wavenumbers * self.radius_m, 1e-3, MOST_KA)[:, None]
        orders = np.arange(int(sizes.max() + 3 * sizes.max() ** (1 / 3)) + 4)
        with np.errstate(all="ignore"):  # the high orders of a low sound overflow, and add nothing
            slopes = spherical_jn(orders, sizes, True) - 1j * spherical_yn(orders, sizes, True)
            modes = np.nan_to_num((2 * orders + 1) * 1j ** (orders - 1) / (sizes**2 * slopes)).astype(np.complex64)
        cosines = directions @ unit(self._positions).T
        legendre = np.polynomial.legendre.legvander(cosines.ravel(), orders[-1]).astype(np.complex64)
        responses = (modes @ legendre.T).reshape(-1, *cosines.shape)
        if (beyond := wavenumbers * self.radius_m > MOST_KA).any():
            responses[beyond] = super().responses(directions, wavenumbers[beyond])
        return responses

    def subset(self, kept: Ints) -> Self:
        return self if len(kept) == len(self._positions) else super().subset(kept)

    def _sample(self) -> tuple[Floats, Floats, Floats, float]:
        top = np.clip(TOP_WAVENUMBER * self.radius_m, *FITTED_KA) / self.radius_m
        directions, wavenumbers = spiral(DIRECTIONS), np.linspace(0, top, FREQUENCIES + 1)[1:]
        return directions, wavenumbers, self.responses(directions, wavenumbers), 3.2 * self.radius_m


SPEED = 343.0  # of sound, in m/s, when the responses were measured
MOST_FITTED = 800  # directions that delays are fitted to
NEIGHBOURS = 3  # measured directions that another is interpolated from
LONGEST_DELAY_M = 3.0


class Measured(Body):
    """A body whose responses were measured from many directions, as a SOFA file has them.

    Between the measured directions and frequencies, the delays are taken off, what is left is interpolated, and the
    delays are put back. What all channels and directions share, such as the loudspeaker's own response, is left out.
    """

    coverage: Coverage

    def __init__(self, table: Responses, coverage: Coverage | None = None) -> None:
        self._table, self._wavenumbers = table, 2 * np.pi * table.hertz / SPEED
        self.coverage, self.top_wavenumber = coverage or Coverage.of(table.directions), float(self._wavenumbers[-1])
        self.description = f"measured from {len(table.directions)} directions, {self.coverage}"

    def responses(self, directions: Floats, wavenumbers: Floats) -> Floats:
        places = np.interp(wavenumbers, self._wavenumbers, np.arange(len(self._wavenumbers)))
        below = np.minimum(places.astype(int), len(self._wavenumbers) - 2)
        share = (places - below).astype(np.float32)[:, None, None]
        gains = self._gains[below] * (1 - share) + self._gains[below + 1] * share

        squared_angles = np.maximum(2 - 2 * directions @ self._table.directions.T, 1e-9)
        nearest = np.argpartition(squared_angles, NEIGHBOURS, axis=1)[:, :NEIGHBOURS]
        weights = 1 / np.take_along_axis(squared_angles, nearest, 1)
        weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
        between = sum(gains[:, own] * weight[:, None] for own, weight in zip(nearest.T, weights.T))
        return between * super().responses(directions, wavenumbers)

    def subset(self, kept: Ints) -> Self:
        if len(kept) == self._table.values.shape[2]:
            return self
        return type(self)(self._table._replace(values=self._table.values[..., kept]), self.coverage)

    def turned(self, turn: Floats) -> Self:
        return type(self)(self._table._replace(directions=self._table.directions @ turn.T), self.coverage.turned(turn))

    @cached_property
    def _gains(self) -> Floats:
        """(wavenumbers, directions, channels): the responses without their delays."""
        gains = self._table.values * super().responses(self._table.directions, self._wavenumbers).conj()
        shared = (gains * abs(gains)).sum(axis=2, keepdims=True)
        levels = np.sqrt((abs(gains) ** 2).mean(axis=(1, 2), keepdims=True))
        return (gains * np.exp(-1j * np.angle(shared)) / (levels + 1e-30)).astype(np.complex64)

    def _sample(self) -> tuple[Floats, Floats, Floats, float]:
        """A file that reaches far beyond hearing is taken to be for such sound."""
        directions, _, values = self._table
        top = max(min(TOP_WAVENUMBER, 0.95 * self.top_wavenumber), self.top_wavenumber / 8)
        bins = (self._wavenumbers > 0) & (self._wavenumbers <= max(top, self._wavenumbers[3]))
        chosen = np.sort(np.random.default_rng(0).permutation(len(directions))[:MOST_FITTED])
        unambiguous_m = np.pi / np.median(np.diff(self._wavenumbers[bins]))
        longest_m = min(unambiguous_m, LONGEST_DELAY_M * TOP_WAVENUMBER / top)
        return directions[chosen], self._wavenumbers[bins], values[bins][:, chosen], longest_m
