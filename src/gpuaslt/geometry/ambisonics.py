"""Ambisonics: channels that hear a direction by the real spherical harmonics, with no delays between them.

AmbiX (Nachbar and others, 2011) has them in the order ACN, scaled as SN3D. FuMa (Malham, 2003) has its own order, and
scales each to a peak of 1, but W to 1 / sqrt(2). The core hears them through virtual microphones:
core/stages/spectra.py.
"""

import math
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._types import Floats, Ints
from ..errors import InputError, option_named
from .steering import Steering
from .vectors import spiral

HIGHEST_ORDERS = {"ambix": 7, "fuma": 3}
FUMA_ACN = (0, 3, 1, 2, 6, 7, 5, 8, 4, 12, 13, 11, 14, 10, 15, 9)  # of W X Y Z, R S T U V, K L M N O P Q
FUMA_SQUARED_GAINS = (1 / 2, 1, 1, 1, 1, *[4 / 3] * 4, 1, 45 / 32, 45 / 32, 9 / 5, 9 / 5, 8 / 5, 8 / 5)  # against SN3D
LEAST_VIRTUAL = 12  # microphones
RADIUS_M = 0.05  # of their open ball: a smaller one blurs two talkers, and a larger one parts a talker's own bins
FIRST_ORDER_RAD = 0.05  # by which a room's first reflections pull a direction, at order 1


@dataclass(frozen=True, eq=False)
class Ambisonics(Steering):
    convention: str
    order: int = 1
    follows_audio: bool = True  # whether the order is yet to be taken from the number of channels
    facing: Floats = field(default_factory=lambda: np.eye(3))

    @classmethod
    def named(cls, name: str) -> "Ambisonics | None":
        """As in ambix, or ambix-3 for an order that is known. Letter case and hyphens do not matter."""
        if not (match := re.fullmatch(r"(ambix|fuma)[-_ ]?(\d{1,3})?", name.lower())):
            return None
        return cls(match[1]).of_channels((int(match[2]) + 1) ** 2) if match[2] else cls(match[1])

    def of_channels(self, count: int) -> "Ambisonics":
        counts = [(order + 1) ** 2 for order in range(1, HIGHEST_ORDERS[self.convention] + 1)]
        if count not in counts:
            raise InputError(
                f"{count} channel{'s fit' if count != 1 else ' fits'} no order of {self.convention}, which has "
                f"{', '.join(map(str, counts[:-1]))} or {counts[-1]}. Mixed orders are not read; if the first "
                f"channels are a whole order, name them, as with {option_named('channels', '0-3')}"
            )
        return replace(self, order=counts.index(count) + 1, follows_audio=False)

    @property
    def description(self) -> str:  # type: ignore[override]
        order = "whose order follows from the channels" if self.follows_audio else f"of order {self.order}"
        return f"Ambisonics {order}, as {'FuMa' if self.convention == 'fuma' else 'AmbiX (ACN, SN3D)'}"

    @property
    def error_rad(self) -> float:  # type: ignore[override]
        return FIRST_ORDER_RAD / self.order

    @property
    def positions(self) -> Floats:
        return self.searched.positions[: len(self._acn)]

    @cached_property
    def searched(self) -> Steering:
        return Steering(RADIUS_M * spiral(max(len(self._acn), LEAST_VIRTUAL)))

    @cached_property
    def diffuse_levels(self) -> Floats:
        """(channels,): the root of each one's power in diffuse sound."""
        return self._gains / np.sqrt(2 * np.sqrt(self._acn).astype(int) + 1)

    def paths(self, points: Floats, far: bool = True) -> Floats:
        return np.zeros((*points.shape[:-1], len(self._acn)))

    def amplitudes(self, point: Floats, far: bool = True) -> Floats:
        """(..., channels), with their signs."""
        return harmonics(point @ self.facing, self.order)[..., self._acn] * self._gains

    def responses(self, directions: Floats, wavenumbers: Floats) -> Floats:
        gains = self.amplitudes(directions).astype(np.complex64)
        return np.broadcast_to(gains, (len(wavenumbers), *gains.shape))

    def diffuse(self, wavenumbers: Floats) -> Floats:
        powers = self.diffuse_levels**2
        return np.tile(np.diag(powers / powers.mean()), (len(wavenumbers), 1, 1))

    def couplings(self) -> tuple[Ints, Floats]:
        """(terms, 2) channels of one order and of the next, sorted by the second; and (terms, 3) vectors, which are
        the means over the sphere of the direction times both channels' gains, over their `diffuse_levels`."""
        heights, weights = np.polynomial.legendre.leggauss(self.order + 2)
        turns = np.linspace(0, 2 * np.pi, 2 * self.order + 3, endpoint=False)[:, None]
        level = np.sqrt(1 - heights**2)
        points = np.stack(np.broadcast_arrays(level * np.cos(turns), level * np.sin(turns), heights), axis=-1)
        beams = self.amplitudes(points) / self.diffuse_levels
        moments = np.einsum("thp,thq,thi,h->pqi", beams, beams, points, weights / 2 / len(turns))
        pairs = np.argwhere(np.tril(abs(moments).max(axis=2) > 1e-6))[:, ::-1]
        return pairs, moments[pairs[:, 0], pairs[:, 1]]

    def subset(self, kept: Ints) -> Self:
        if len(kept) < len(self._acn):
            raise InputError(
                f"Ambisonics needs all of an order's channels; for a lower order, use {option_named('channels', '0-3')}"
            )
        return self

    def turned(self, turn: Floats) -> Self:
        return replace(self, facing=turn @ self.facing)

    @cached_property
    def _acn(self) -> Ints:
        count = (self.order + 1) ** 2
        return np.array(FUMA_ACN[:count] if self.convention == "fuma" else range(count))

    @cached_property
    def _gains(self) -> Floats:
        return np.sqrt(FUMA_SQUARED_GAINS[: len(self._acn)]) if self.convention == "fuma" else np.ones(len(self._acn))


def harmonics(directions: Floats, order: int) -> Floats:
    """(..., channels) in AmbiX, by the recurrence of the associated Legendre functions, without Condon's sign."""
    x, y, z = np.moveaxis(directions, -1, 0)
    values = np.empty((*z.shape, (order + 1) ** 2))
    for degree in range(order + 1):
        around = (x + 1j * y) ** degree
        before, legendre = 0.0, math.prod(range(1, 2 * degree, 2))
        for own in range(degree, order + 1):
            scale = math.sqrt((2 - (degree == 0)) * math.factorial(own - degree) / math.factorial(own + degree))
            values[..., own * own + own - degree] = scale * legendre * around.imag
            values[..., own * own + own + degree] = scale * legendre * around.real
            before, legendre = legendre, ((2 * own + 1) * z * legendre - (own + degree) * before) / (own + 1 - degree)
    return values
