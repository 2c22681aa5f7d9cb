"""Rigid boards, sources and a speed of sound; the delays that they give; and their robust fit to measured ones."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import aslinearoperator as as_operator
from scipy.spatial.transform import Rotation

from .._types import Flags, Floats, Ints
from ..geometry.array import BOARD_GAP_M, spacings
from ..geometry.pairing import candidate_pairs
from ..geometry.vectors import lengths, unit

# How far a careless plan is taken to be off. They also hold the fit in the plan's frame, which sound cannot.
SHIFT_M, TURN_RAD, SPEED_SHARE = 0.04, 0.07, 0.015
SHRINK_SHARE = 0.05  # by which diffuse sound may shorten the delays on a board
SOURCE_M = 1.0  # from its first guess, which keeps a source in place where the array cannot tell its range
LATE_M = 0.03  # by which a channel may be late, while that is being tried
PRIOR_CAUCHY = 3.0  # standard deviations, beyond which a board is taken to have been put down wrongly


@dataclass(frozen=True)
class Measured:
    """One path difference a row."""

    sources: Ints
    pairs: Ints  # (rows, 2)
    delays_m: Floats
    stds_m: Floats


@dataclass(frozen=True)
class Model:
    plan: Floats  # (microphones, 3)
    boards: Ints  # each microphone's
    poses: Floats  # (boards, 6): a shift, and a turn about the board's centre as a rotation vector
    sources: Floats  # (utterances, 3)
    late_m: Floats  # (microphones,): the path that sound covers while each channel is late
    stretch: float = 1.0  # of all delays: the speed of sound that was assumed, over the true one
    shrink: float = 1.0  # of delays within a board besides: diffuse sound draws them toward zero

    @classmethod
    def of(cls, plan: Floats, boards: Ints, sources: Floats, late_m: Floats | None = None) -> "Model":
        late_m = np.zeros(len(plan)) if late_m is None else late_m
        return cls(plan, boards, np.zeros((boards.max() + 1, 6)), sources, late_m)

    @property
    def centres(self) -> Floats:
        return (
            np.column_stack([np.bincount(self.boards, axis) for axis in self.plan.T])
            / np.bincount(self.boards)[:, None]
        )

    @property
    def arms(self) -> Floats:
        """From each microphone's board's centre to it."""
        return Rotation.from_rotvec(self.poses[self.boards, 3:]).apply(self.plan - self.centres[self.boards])

    @property
    def positions(self) -> Floats:
        return (self.centres + self.poses[:, :3])[self.boards] + self.arms

    def paths_m(self) -> Floats:
        """(utterances, microphones)"""
        return self.stretch * lengths(self.sources[:, None] - self.positions) + self.late_m

    def misses_m(self, measured: Measured) -> Floats:
        paths = self.paths_m()[measured.sources[:, None], measured.pairs]
        return (paths[:, 0] - paths[:, 1]) * self.shrinks(measured.pairs) - measured.delays_m

    def on_board(self, pairs: Ints) -> Flags:
        return self.boards[pairs[:, 0]] == self.boards[pairs[:, 1]]

    def shrinks(self, pairs: Ints) -> Floats:
        return np.where(self.on_board(pairs), self.shrink, 1.0)

    def fitted(
        self, measured: Measured, steps: int, move_boards: bool = True, try_delays: bool = False
    ) -> tuple["Model", Floats]:
        """The best model near this one, by Cauchy's loss; and the (boards, 6) standard deviations of its poses."""
        count = self.poses.size
        pose_stds = np.tile(np.repeat([SHIFT_M, TURN_RAD], 3), len(self.poses)) * (1 if move_boards else 1e-4)
        late_m = self.late_m if try_delays else np.zeros(0)
        stds = np.r_[pose_stds, SPEED_SHARE, SHRINK_SHARE, np.full(self.sources.size, SOURCE_M), 0 * late_m + LATE_M]
        usual = np.r_[np.zeros(count), 1, 1, self.sources.ravel(), late_m]
        start = np.r_[self.poses.ravel(), self.stretch, self.shrink, self.sources.ravel(), late_m]
        reach = np.r_[np.ones(len(measured.stds_m)), np.full(len(stds), PRIOR_CAUCHY)] ** 2

        def loss(squares: Floats) -> Floats:
            # Its curvature is left out: that makes each step one of reweighted least squares, which cannot stall.
            return np.stack([reach * np.log1p(squares / reach), 1 / (1 + squares / reach), 0 * squares])

        def model(values: Floats) -> Model:
            poses, scales, sources, late = np.split(values, [count, count + 2, count + 2 + self.sources.size])
            late = late if try_delays else self.late_m
            return Model(self.plan, self.boards, poses.reshape(-1, 6), sources.reshape(-1, 3), late, *scales.tolist())

        def misses(values: Floats) -> Floats:
            return np.r_[model(values).misses_m(measured) / measured.stds_m, (values - usual) / stds]

        def slopes(values: Floats) -> sparse.csr_array:
            by_delays = [self._slopes_by_delays(measured)] * try_delays
            return sparse.vstack(
                [sparse.hstack([model(values).slopes(measured), *by_delays]), sparse.diags_array(1 / stds)], "csr"
            )

        def information(values: Floats) -> Floats:
            rows = sparse.diags_array(loss(misses(values) ** 2)[1] ** 0.5) @ slopes(values)
            return (rows.T @ rows).toarray()

        # The solver works where the problem is round. Otherwise its inner iterations would run into thousands.
        whitening = np.linalg.inv(np.linalg.cholesky(information(start))).T
        found = least_squares(
            lambda steps_: misses(start + whitening @ steps_),
            np.zeros(len(start)),
            lambda steps_: as_operator(slopes(start + whitening @ steps_)) @ as_operator(whitening),
            loss=loss,
            x_scale=np.sqrt(len(reach)),
            max_nfev=steps,
            ftol=1e-4,
            tr_solver="lsmr",
        )
        best = start + whitening @ found.x
        return model(best), np.sqrt(np.linalg.inv(information(best)).diagonal()[:count]).reshape(-1, 6)

    def _slopes_by_delays(self, measured: Measured) -> sparse.coo_array:
        values, rows = np.outer(1 / measured.stds_m, [1, -1]), np.arange(len(measured.pairs)).repeat(2)
        return sparse.coo_array((values.ravel(), (rows, measured.pairs.ravel())), (len(values), len(self.plan)))

    def slopes(self, measured: Measured) -> sparse.csr_array:
        """Of each miss, in its standard deviations, by the poses, the stretch, the shrink and the sources."""
        offsets, count = self.positions[measured.pairs] - self.sources[measured.sources, None], self.poses.size
        shrinks, delays = self.shrinks(measured.pairs), lengths(offsets) @ [1, -1]
        by_scales = delays * shrinks, delays * self.stretch * self.on_board(measured.pairs)
        away = unit(offsets) * np.array([[1], [-1]]) * (self.stretch * shrinks)[:, None, None]
        by_pose = np.dstack([away, np.cross(self.arms[measured.pairs], away)]).reshape(-1, 12)
        values = np.column_stack([by_pose, *by_scales, -away.sum(axis=1)]) / measured.stds_m[:, None]
        columns = np.column_stack(
            [
                (6 * self.boards[measured.pairs][..., None] + np.arange(6)).reshape(-1, 12),
                np.tile([count, count + 1], (len(values), 1)),
                count + 2 + 3 * measured.sources[:, None] + np.arange(3),
            ]
        )
        rows = np.repeat(np.arange(len(values)), columns.shape[1])
        shape = len(values), count + 2 + self.sources.size
        return sparse.coo_array((values.ravel(), (rows, columns.ravel())), shape).tocsr()


def find_boards(positions: Floats) -> Ints:
    """Each microphone's board."""
    return connected_components(spacings(positions) < BOARD_GAP_M)[1]


def choose_links(positions: Floats, boards: Ints, count: int) -> Ints:
    """Up to `count` pairs, half of them within boards if there are so many. Among those, long ones are favoured."""
    pairs, length = candidate_pairs(positions)
    within = boards[pairs[:, 0]] == boards[pairs[:, 1]]
    lottery = np.random.default_rng(0).exponential(size=len(pairs)) / np.where(within, length, 1)
    turn = np.empty(len(pairs))
    for kind in within, ~within:
        turn[kind] = lottery[kind].argsort().argsort()
    return pairs[np.sort(np.argsort(turn, kind="stable")[:count])]
