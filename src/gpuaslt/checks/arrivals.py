"""When a sound reached each microphone of a small set, and what explains those times.

Times are in metres of path. They come from the pairs' peaks alone, and count only if the pairs agree on them. That
fails for several talkers at once, or a faint one, but not for a wrong array, which is thus told apart from both.

One source is fitted to the times by least squares, under the errors that a healthy array has. If too much is left over,
the fit is tried again for each exchange of two channels, and for each group of channels that could be late together.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Flags, Floats
from ..geometry.array import USUAL_POSITION_ERROR_M, spacings
from ..geometry.pairing import all_pairs
from ..geometry.space import Volume
from ..geometry.vectors import lengths, unit
from ..setup import Setup

COMPACT_M = 0.2  # a set with a smaller radius sees a plane wave
AGREEMENT, LEAST_AGREEMENT_M, MOST_AGREEMENT_M = 0.04, 0.002, 0.02  # of the radius, within which pairs agree
AGREEING = 0.85  # the share of the pairs that must
FLAT = 0.15  # a set thinner than this share of its width is taken as flat, and so cannot be seen to be smaller

# The errors of a healthy array's times.
LEAST_ERROR_M, ERROR_SHARE = 0.0012, 0.03  # from reflections: a share of the radius, or of the way to the next
USUAL_WAVELENGTHS = 14.0  # the distance of a source whose wave's curve counts as such an error
NEAR_RADII = np.geomspace(0.5, 32, 25)  # the distances that are tried for a nearer one
NEAR_FREEDOM, NEAR_DB = 3, 2.0  # it must fit with so many times to spare, or be this much louder where it is nearest
MOUNTING_ERROR_M, MOUNTING_REACH_M = 0.02, 0.57  # of a tape measure and of a wall behind, and over what they are alike
ON_A_BODY = 6.0  # times the usual error, where sound has to go round a solid body

# The misfit is a sum of squared standard deviations.
TOO_MUCH = 30.0  # beyond twice the degrees of freedom
EXPLAINED, ALIKE = 6.0, 4.0  # the factor by which a cause must lessen it; and within which two causes do equally well
LARGER, SMALLER, SPREAD_SCALE = 1.07, 0.8, 0.05  # diffuse sound shortens a compact set's delays, but never the reverse
SURE_SCALE = 3.0  # standard deviations by which a spread set's scale must be off
SHADOW_DB, MOST_DETOUR = 3.0, 1.7  # by which high sound is fainter behind a body; and by which its way round is longer
STARTS, STEPS = 600, 10  # points from which a source is sought, and Gauss-Newton steps from the best


@dataclass(frozen=True)
class Fit:
    kind: str  # fine, body, size, order, late, or unclear for one of the last two
    places: tuple[int, ...] = ()  # in the set: those that are exchanged, or late, if the sound can say which
    amount: float = 1.0  # the scale of the delays, or how late they are, in metres


class _Solved(NamedTuple):
    """Each has a value for each cause that was tried."""

    misfits: Floats
    scales: Floats
    late_m: Floats


class Neighbourhood:
    def __init__(self, positions: Floats, setup: Setup) -> None:
        self._positions, self.pairs, count = positions, all_pairs(len(positions)), len(positions)
        self._sample_m = setup.analysis.speed_of_sound / setup.analysis.sample_rate
        offsets = positions - positions.mean(axis=0)
        self.radius_m = radius = float(np.sqrt((offsets**2).sum(axis=1).mean()))
        self.volume = setup.space if isinstance(setup.space, Volume) and radius > COMPACT_M else None
        basis, sizes, _ = np.linalg.svd(offsets, full_matrices=False)
        kept = sizes > FLAT * sizes[0]
        self._axes, thin = basis[:, kept] * sizes[kept], basis[:, ~kept] * sizes[~kept]
        self._thickness = float(lengths(thin).max()) / radius
        self._freedom = count - 1 - (int(self.volume.free.sum()) + 1 if self.volume else int(kept.sum()))

        stated = max(setup.position_error_m - USUAL_POSITION_ERROR_M, 0)
        if self.volume:
            apart = spacings(positions)
            own = np.clip(2 * ERROR_SHARE * np.sort(apart, axis=1)[:, 1], LEAST_ERROR_M, MOUNTING_ERROR_M / 2)
            shared = (MOUNTING_ERROR_M + stated) ** 2 * np.exp(-((apart / MOUNTING_REACH_M) ** 2) / 2)
        else:
            curved = min(radius**2 / (4 * USUAL_WAVELENGTHS * setup.analysis.wavelength_m), radius / 8)
            own, shared = np.full(count, np.hypot(max(LEAST_ERROR_M, ERROR_SHARE * radius), curved)), thin @ thin.T
        # A large common error takes the place of the unknown time at which the sound set out.
        covariance = np.diag(own**2 + stated**2) + shared + (100 * radius) ** 2
        self._whitening = np.linalg.inv(np.linalg.cholesky(covariance))

    def judge(
        self, delays_m: Floats, levels_db: Floats, on_a_body: Flags, knows_the_body: bool
    ) -> tuple[Flags, dict[int, Fit]]:
        """From each look's path differences of the pairs, and its microphones' levels of low and high sound.

        Gives the looks that are fine, and by their numbers what is wrong in others. The rest are in doubt.
        """
        times, agree = self._times(delays_m)
        are_fine, fits, looks = np.zeros(len(times), bool), {}, np.flatnonzero(agree)
        if not len(looks) or (self.volume and self._freedom < 2):
            return are_fine, {}
        times, levels_db = times[looks], levels_db[looks]
        misfits, scales, _ = self._solve(times, np.zeros(times.shape))
        limit = TOO_MUCH + 2 * self._freedom
        is_shadowed = (scales > 1) & _is_shadowed(times, levels_db[..., 1] - levels_db[..., 0])
        is_a_body = (misfits < ON_A_BODY**2 * limit) & (scales < MOST_DETOUR) & (on_a_body[looks] | is_shadowed)
        is_a_body &= not self.volume
        are_fine[looks] = np.where(is_a_body, knows_the_body, (misfits <= limit) & ~self._is_off(scales))
        for row in np.flatnonzero(~are_fine[looks]):
            if (
                misfits[row] > limit
                and not self.volume
                and self._is_near(times[row], levels_db[row].mean(axis=1), limit)
            ):
                are_fine[looks[row]] = True
            elif is_a_body[row]:
                fits[looks[row]] = Fit("body", amount=float(scales[row]))
            elif fit := self._fault(times[row], misfits[row], float(scales[row]), limit):
                fits[looks[row]] = fit
        return are_fine, fits

    def _fault(self, times: Floats, misfit: float, scale: float, limit: float) -> Fit | None:
        if misfit > limit:
            return self._explain(times, misfit, limit)
        return Fit("size", amount=scale) if misfit < limit * max(scale, 1) ** 2 / 2 else None

    def _is_near(self, times: Floats, levels_db: Floats, limit: float) -> bool:
        """Whether a spherical wave fits. Given the mean path, the squared paths are linear in the source's place."""
        paths = times + self.radius_m * NEAR_RADII[:, None]
        paths = paths[paths.min(axis=1) > 0]
        squares, slopes = (self._axes**2).sum(axis=1), np.column_stack([-2 * self._axes, np.ones(len(times))])
        found = np.linalg.lstsq(slopes, (paths**2 - squares).T)[0].T
        fitted = np.sqrt(np.maximum(squares + found @ slopes.T, 1e-12))
        misfits = (((fitted - paths) @ self._whitening.T) ** 2).sum(axis=1)
        is_a_place = lengths(found[:, :-1]) ** 2 < LARGER**2 * found[:, -1]
        drops_db = 20 * np.log10(fitted)
        drops_db -= drops_db.mean(axis=1, keepdims=True)
        heard_share = -(drops_db @ levels_db) / ((drops_db**2).sum(axis=1) + 1e-12)
        is_louder = (np.ptp(drops_db, axis=1) > NEAR_DB) & (heard_share > 0.5)
        return bool(((misfits < limit / 2) & is_a_place & (is_louder | (self._freedom > NEAR_FREEDOM))).any())

    def _explain(self, times: Floats, misfit: float, limit: float) -> Fit | None:
        count, groups = len(times), self._late_groups
        orders = np.tile(np.arange(count), (len(self.pairs), 1))
        np.put_along_axis(orders, self.pairs, self.pairs[:, ::-1], 1)
        tried = self._solve(
            np.vstack([times[orders], np.tile(times, (len(groups), 1))]), np.vstack([np.zeros(orders.shape), groups])
        )
        is_late = np.arange(len(tried.misfits)) >= len(orders)
        # A channel is seldom early, and as a rule late by whole samples.
        samples, few = tried.late_m / self._sample_m, np.r_[np.zeros(len(orders)), groups.mean(axis=1)] < 0.5
        unusual = (abs(samples - samples.round()) * self._sample_m > 3 * LEAST_ERROR_M) * 1 + ((samples < 0) & few)
        costs = tried.misfits + is_late * (1 + ALIKE * unusual)
        good = (tried.misfits < min(misfit / EXPLAINED, limit / 2)) & ~self._is_off(tried.scales)
        good &= ~is_late | (abs(samples) > 0.7)
        if not good.any():
            return Fit("unclear") if misfit > 4 * limit and not self.volume else None
        best = np.flatnonzero(good & (costs < costs[good].min() + ALIKE))
        if len(best) > 1:
            return Fit("late" if is_late[best].all() else "unclear" if is_late[best].any() else "order")
        if is_late[best[0]]:
            return Fit("late", tuple(np.flatnonzero(groups[best[0] - len(orders)]).tolist()), tried.late_m[best[0]])
        return Fit("order", tuple(self.pairs[best[0]].tolist()))

    @cached_property
    def _late_groups(self) -> Floats:
        """(groups, microphones): each channel alone, each stereo pair, and all from some channel on, as on a card."""
        count = len(self._positions)
        spans = {(first, first + 1) for first in range(count)} | {
            (first, first + 2) for first in range(0, count - 1, 2)
        }
        spans |= {(first, count) for first in range(3, count - 2)}
        return np.array([(first <= np.arange(count)) & (np.arange(count) < end) for first, end in sorted(spans)], float)

    def _is_off(self, scale: Floats) -> Floats:
        if self.volume:
            return abs(scale - 1) > SPREAD_SCALE
        return (scale > LARGER + self._thickness) | (scale < SMALLER * (self._axes.shape[1] == 3))

    def _times(self, delays_m: Floats) -> tuple[Floats, Flags]:
        """For each look; and whether its pairs agree on them."""
        (first, second), count = self.pairs.T, len(self._positions)
        table = np.zeros((len(delays_m), count, count))
        table[:, first, second], table[:, second, first] = delays_m, -delays_m
        times, within = table.mean(axis=2), min(max(AGREEMENT * self.radius_m, LEAST_AGREEMENT_M), MOST_AGREEMENT_M)
        for _ in range(4):
            agreeing = abs(times[:, first] - times[:, second] - delays_m) < within
            if not len(split := np.flatnonzero(~agreeing.all(axis=1))):
                break
            votes = np.sort(table[split] + times[split, None])
            times[split] = (votes[..., count // 2] + votes[..., (count - 1) // 2]) / 2
        return times - times.mean(axis=1, keepdims=True), agreeing.mean(axis=1) >= AGREEING

    def _solve(self, times: Floats, groups: Floats) -> _Solved:
        """For each row of times, with that row's group late by whatever fits best."""
        lateness = (groups @ self._whitening.T)[..., None]
        if self.volume is None:
            slopes = np.dstack(
                [np.broadcast_to(self._whitening @ self._axes, (len(times), *self._axes.shape)), lateness]
            )
            found, misses, _ = _least_squares(slopes, times @ self._whitening.T)
            return _Solved((misses**2).sum(axis=1), lengths(found[:, :-1]), found[:, -1])

        volume, (starts, start_paths) = self.volume, self._starts
        whitened, along = times @ self._whitening.T, unit(lateness[..., 0])
        misfits = (start_paths**2).sum(axis=1) - 2 * whitened @ start_paths.T
        misfits -= (np.vecdot(whitened, along)[:, None] - along @ start_paths.T) ** 2
        points, scales, rows = starts[misfits.argmin(axis=1)], np.ones((len(times), 1)), np.arange(len(times))
        step, misses, spread = np.zeros((len(times), 5)), np.zeros(times.shape), np.zeros((len(times), 5, 5))
        for _ in range(STEPS):
            offsets = points[rows, None] - self._positions
            paths = lengths(offsets)
            by_place = self._whitening @ np.dstack([unit(offsets) * volume.free * scales[rows, None], paths])
            before = (times[rows] - scales[rows] * paths) @ self._whitening.T
            step[rows], misses[rows], spread[rows] = _least_squares(np.dstack([by_place, lateness[rows]]), before)
            points[rows] = volume.confine(points[rows] + step[rows, :3].clip(-0.5, 0.5))
            scales[rows] += step[rows, 3:4].clip(-0.1, 0.1)
            if not len(rows := rows[abs(step[rows, :4]).max(axis=1) >= 0.01]):
                break
        # A scale is believed only as far as the set can tell it from a move of the source.
        clear = abs(scales[:, 0] - 1) > SURE_SCALE * np.sqrt(spread[:, 3, 3])
        return _Solved((misses**2).sum(axis=1), np.where(clear, scales[:, 0], 1.0), step[:, 4])

    @cached_property
    def _starts(self) -> tuple[Floats, Floats]:
        """Points all over the region, and their whitened paths."""
        assert self.volume
        points = self.volume.grid(self.volume.spacing_for(STARTS))
        return points, lengths(points[:, None] - self._positions) @ self._whitening.T


def _least_squares(slopes: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
    """For each row: the unknowns, what they leave over, and their covariance."""
    spread = np.linalg.inv(slopes.mT @ slopes + 0.01 * np.eye(slopes.shape[2]))
    found = spread @ slopes.mT @ values[..., None]
    return found[..., 0], values - (slopes @ found)[..., 0], spread


def _is_shadowed(times: Floats, tilts_db: Floats) -> Flags:
    """For each row, whether high sound is fainter where it arrives later. In open air it is not."""
    slopes = np.vecdot(times, tilts_db - tilts_db.mean(axis=1, keepdims=True)) / (np.vecdot(times, times) + 1e-12)
    return -slopes * np.ptp(times, axis=1) > SHADOW_DB
