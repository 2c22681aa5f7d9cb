"""Microphones on a rigid sphere (Rayleigh, 1904; Duda and Martens, 1998).

At an angle t from the source, the pressure is the sum over n of (2n + 1) i^(n-1) P_n(cos t) / ((ka)^2 h_n'(ka)), for
the radius a, Legendre's polynomials P_n, and the spherical Hankel functions h_n of the second kind.
"""

from typing import Self

import numpy as np

from .._types import Floats, Ints
from ..errors import InputError
from .body import TOP_WAVENUMBER, Body
from .vectors import lengths, spiral, unit

ROUND_WITHIN = 0.1  # of the radius, by which a microphone may be off the sphere
LARGEST_RADIUS_M, MOST_MICROPHONES = 1.0, 256
FITTED_KA = 6.0, 30.0  # the least and the most of the wavenumber times the radius, up to which delays are fitted
MOST_KA = 200.0  # above which the responses are only their delays
DIRECTIONS, FREQUENCIES = 300, 48  # that delays are fitted to


class Ball(Body):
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
