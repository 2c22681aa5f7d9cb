"""The fixed tables that kernels work from. They are made once, and a device keeps a copy of each that it meets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import limits
from ..._types import Floats, Ints
from ...dsp.sizes import VECTOR, power_of_two_from, round_up
from ...errors import InputError, option_named
from ...geometry.directivity import Directivity

LONG_TRANSFORM = 4096  # points, from which it pays to sum neighbouring bins first
MOST_FOLD = 8  # bins that are summed to one
NO_CEILING = 1e30  # on what one pair adds to a score
ECHO_SHARE = 0.35  # of a snapshot's first peak, which its later ones must exceed


def transform_size(bins: int) -> int:
    """Points in a correlation: four to a cycle of the top bin, at least, which a cubic spline needs."""
    return 4 * power_of_two_from(bins)


def fold_for(size: int, reach: int) -> int:
    """How many bins may be summed to one, for lags within `reach`. What that folds in from far lags is 20 dB down."""
    return int(np.clip(power_of_two_from(size / reach / 12 + 1e-9) // 2, 1, MOST_FOLD))


@dataclass(frozen=True, eq=False)
class PairLayout:
    """Which pairs are correlated, and where each one's lags lie in a flat table.

    A pair's segment holds cubic B-spline coefficients, with lag zero in its middle. The lag of a source is its
    path to the first anchor less that to the second, times `lags_per_m`. Both ends of the table are zeros.
    """

    anchors: Floats  # (channels, 3) float32: microphones, or the centres of beams
    pairs: Ints  # (pairs, 2) int32
    starts: Ints  # (pairs + 1,) int32
    bins: int  # the lowest bins of the spectra that are used
    lags_per_m: float
    far: bool  # points are directions
    directivity: Directivity | None = None

    @classmethod
    def covering(
        cls,
        anchors: Floats,
        pairs: Ints,
        reach_m: Floats,
        bins: int,
        turns_per_bin_m: float,
        far: bool,
        directivity: Directivity | None = None,
        margin: int = 0,
    ) -> "PairLayout":
        """Room for each pair's path difference up to `reach_m`, and for a window of `margin` lags beyond it."""
        lags_per_m = turns_per_bin_m * transform_size(bins)
        sizes = np.ceil((reach_m * lags_per_m + margin + 3) * 2 / VECTOR) * VECTOR
        if sizes.sum() > limits.MAX_TABLE_ENTRIES or sizes.max() > 2**16:
            raise InputError(
                f"correlating {len(pairs)} pairs of this array takes {sizes.sum():.3g} lags, and the "
                f"limit is {limits.MAX_TABLE_ENTRIES:.3g}; use {option_named('method', 'auto')}, "
                f"or a narrower {option_named('band')}"
            )
        starts = round_up(margin + 1, VECTOR) + np.concatenate([[0], np.cumsum(sizes)])
        return cls(
            np.ascontiguousarray(anchors, np.float32),
            np.ascontiguousarray(pairs, np.int32),
            starts.astype(np.int32),
            bins,
            lags_per_m,
            far,
            directivity,
        )

    @cached_property
    def size(self) -> int:
        return transform_size(self.bins)

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def longest(self) -> int:
        return int(self.sizes.max())

    @cached_property
    def fold(self) -> int:
        return fold_for(self.size, self.longest // 2) if self.size >= LONG_TRANSFORM else 1

    @cached_property
    def length(self) -> int:
        return int(self.starts[-1] + self.starts[0])

    @cached_property
    def sharpen(self) -> Floats:
        """The gain per bin that undoes the B-spline's low-pass."""
        return (np.sinc(np.arange(self.bins) / self.size) ** -4).astype(np.float32)

    @cached_property
    def patterns(self) -> Floats:
        return np.zeros(1, np.float32) if self.directivity is None else self.directivity.patterns.astype(np.float32)

    def towards(self, points: Floats) -> Floats:
        """(points, anchors or 1, 3) vectors from the anchors to the points."""
        return points[:, None] if self.far else points[:, None] - self.anchors

    def paths(self, points: Floats) -> Floats:
        """(anchors, points) in metres; for directions, relative to the origin."""
        if self.far:
            return -self.anchors @ points.T
        return np.sqrt(sum((points[:, axis] - self.anchors[:, axis, None]) ** 2 for axis in range(3)))

    def lags(self, points: Floats) -> Floats:
        """(pairs, points)"""
        paths = self.paths(points) * self.lags_per_m
        return paths[self.pairs[:, 0]] - paths[self.pairs[:, 1]]

    def heard(self, points: Floats, point_gains: Floats | float = 1.0) -> Floats:
        """(pairs, points) flags: whether both anchors hear the point."""
        if self.directivity is None:
            return np.ones((len(self.pairs), len(points)), bool)
        gains = self.directivity.gains(self.towards(points)).T
        return gains[self.pairs[:, 0]] * gains[self.pairs[:, 1]] * point_gains >= self.directivity.least_gain


@dataclass(frozen=True, eq=False)
class ScanGrid:
    """A fixed grid, as the nearest entry of each pair's segment; entry 0 where the pair does not hear the point."""

    entries: Ints  # (pairs, points padded to a multiple of PADDING) uint16
    shares: Floats  # (points,) one over the number of pairs that hear it
    PADDING = 128


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A coarse and a fine grid of directions, as rows: the coarse ones first."""

    widths: Ints  # (2, pairs) int32: half the sliding window, coarse and fine
    entries: Ints  # (rows, pairs) int32 indices into the table; 0 where the pair does not hear the direction
    shares: Floats  # (rows,) float32
    matches: Ints  # int32 fine rows, for one coarse row after another
    match_bounds: Ints  # (coarse rows + 1,) int32
    frames: Floats  # (rows, 3, 3) float32: the direction and two tangents
    baselines: Floats  # (pairs, 3) float32: lag = baseline . direction
    first_spacing: float  # of the refinement's stencil, in radians
    refinements: int  # each halves the spacing
