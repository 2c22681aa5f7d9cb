"""When a sound reached each microphone of a small set, and whether any one source could give those times.

Times are in metres of path. They come from the pairs' peaks alone, and count only if the pairs agree on them. That
fails for several talkers at once, or a faint one, but not for wrong geometry, which is thus told apart from both.
"""

from dataclasses import dataclass

import numpy as np

from .._types import Floats
from ..geometry.pairing import all_pairs
from ..geometry.space import Space, Volume
from ..geometry.vectors import lengths, unit

COMPACT_M = 0.2  # a set with a smaller radius sees a plane wave
AGREEMENT, LEAST_AGREEMENT_M, MOST_AGREEMENT_M = 0.04, 0.002, 0.02  # of the radius, within which pairs agree
AGREEING = 0.85  # the share of the pairs that must
MISFIT = 0.25  # of the radius: more than a near source, a wall or a tape measure moves one microphone's time
LARGER, SMALLER, SPREAD_SCALE = 1.07, 0.8, 0.05  # diffuse sound shortens a compact set's delays, but never the reverse
SURE_SCALE_M = 0.045  # three times the error of a time, with a tape measure
FLAT = 0.15  # a set thinner than this share of its width is taken as flat, and so cannot be seen to be smaller
STARTS, STEPS = 600, 10  # points from which a source is sought, and Gauss-Newton steps from the best


@dataclass(frozen=True)
class Fit:
    kind: str  # fine, order or size
    swapped: tuple[int, ...] = ()  # places in the set, where one exchange explains the times
    scale: float = 1.0


class Neighbourhood:
    def __init__(self, positions: Floats, space: Space) -> None:
        self._positions, self.pairs = positions, all_pairs(len(positions))
        offsets = positions - positions.mean(axis=0)
        self.radius_m = float(np.sqrt((offsets**2).sum(axis=1).mean()))
        self._volume = space if isinstance(space, Volume) and self.radius_m > COMPACT_M else None
        basis, sizes, _ = np.linalg.svd(offsets, full_matrices=False)
        kept = sizes > FLAT * sizes[0]
        self._basis, self._sizes = basis[:, kept], sizes[kept]
        # What is left out as flat still moves the times by this much.
        self._thickness_m = float(lengths(basis[:, ~kept] * sizes[~kept]).max())

    def judge(self, delays_m: Floats) -> Fit | None:
        """From each pair's path difference. None if the sound cannot say."""
        times = self._times(delays_m)
        if times is None or (self._volume and len(times) < 7):
            return None
        tolerance = MISFIT * self.radius_m / (2 if self._volume else 1) + self._thickness_m * (not self._volume)
        (misfit,), (scale,) = self._fit(times[None])
        if misfit > tolerance:
            orders = np.tile(np.arange(len(times)), (len(self.pairs), 1))
            np.put_along_axis(orders, self.pairs, self.pairs[:, ::-1], 1)
            misfits, scales = self._fit(times[orders])
            good = (misfits < tolerance / 2) & ~self._is_off(scales)
            if good.any():
                # In a symmetric array, several exchanges may do alike.
                best = self.pairs[good & (misfits < 2 * misfits[good].min() + LEAST_AGREEMENT_M)]
                return Fit("order", tuple(best[0].tolist()) if len(best) == 1 else ())
            return Fit("order") if misfit > 2 * tolerance and not self._volume else None
        if self._is_off(scale):
            return Fit("size", scale=float(scale)) if misfit < tolerance / 3 else None
        return Fit("fine")

    def _is_off(self, scale: Floats) -> Floats:
        if self._volume:
            return abs(scale - 1) > SPREAD_SCALE
        return (scale > LARGER + self._thickness_m / self.radius_m) | (scale < SMALLER * (len(self._sizes) == 3))

    def _times(self, delays_m: Floats) -> Floats | None:
        first, second = self.pairs.T
        table = np.zeros((len(self._positions),) * 2)
        table[first, second], table[second, first] = delays_m, -delays_m
        times, within = table.mean(axis=1), min(max(AGREEMENT * self.radius_m, LEAST_AGREEMENT_M), MOST_AGREEMENT_M)
        for _ in range(4):
            agreeing = abs(times[first] - times[second] - delays_m) < within
            if agreeing.all():
                break
            times = np.median(table + times, axis=1)
        return times - times.mean() if agreeing.mean() >= AGREEING else None

    def _fit(self, times: Floats) -> tuple[Floats, Floats]:
        """For each row, the worst miss of the source that fits best, and by how much the delays are scaled."""
        if self._volume is None:
            along = times @ self._basis
            return abs(times - along @ self._basis.T).max(axis=1), lengths(along / self._sizes)
        volume, starts = self._volume, self._volume.grid(self._volume.spacing_for(STARTS))
        paths = _centred(lengths(starts[:, None] - self._positions))
        points, scales = starts[((paths**2).sum(axis=1) - 2 * times @ paths.T).argmin(axis=1)], np.ones((len(times), 1))
        for _ in range(STEPS):
            offsets = points[:, None] - self._positions
            paths = _centred(lengths(offsets))
            slopes = np.dstack([_centred(unit(offsets) * volume.free) * scales[..., None], paths])
            misses, spread = times - scales * paths, np.linalg.inv(slopes.mT @ slopes + 1e-3 * np.eye(4))
            step = (spread @ slopes.mT @ misses[..., None])[..., 0]
            points, scales = volume.confine(points + step[:, :3].clip(-0.5, 0.5)), scales + step[:, 3:].clip(-0.1, 0.1)
            if abs(step).max() < 0.01:
                break
        # A scale is believed only as far as the set can tell it from a move of the source.
        clear = abs(scales[:, 0] - 1) > SURE_SCALE_M * np.sqrt(spread[:, 3, 3])
        return abs(misses).max(axis=1), np.where(clear, scales[:, 0], 1.0)


def _centred(values: Floats) -> Floats:
    return values - values.mean(axis=1, keepdims=True)
