"""From the utterances' peaks to the array: polarity, each place, the poses in shrinking windows, and the order."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation

from .._types import Flags, Floats, Ints
from ..checks.neighbours import find_inverted
from ..errors import InputError, option_named
from ..geometry.pairing import pair_lengths
from ..geometry.space import Volume
from ..geometry.vectors import lengths
from .model import SHIFT_M, TURN_RAD, Measured, Model
from .utterances import Peaks

GRID_POINTS, CELL_M = 12_000, 0.01  # of the first search for each place; and of the delays in it
WINDOWS_M = (0.15, 0.1, 0.07, 0.05, 0.035, 0.025, 0.018, 0.012, 0.012)  # in which a pair's peak is looked for, in turn
ON_BOARD = 0.25  # of that window, within a board, where the plan is nearly right
DELAY_M = 0.002  # the error of a clear peak, mostly from the wall behind a microphone
WELL_FITTED = 0.35  # of the pairs, that must have one of their highest peaks at an utterance's place
FEWEST_PLACES, APART_M = 8, 0.4  # a place adds three unknowns; nearer ones add nothing new
MOST_STRETCH = 0.08  # of the delays: more than any room's temperature explains
FLAT = 0.12  # of its width, the thickness of a nearly flat array
ORDER_LEAD = 1.3  # by which another order must raise the peaks of the channels that it moves
LEAST_LATE_M = 0.012  # less than this may as well be an error of position
LATE_LEAD = 2.0  # by which a delay must raise the peaks of the channels that it moves
WHAT_TO_RECORD = (
    "Record half a minute or more: one person says a few words, or claps, at each of twenty places all over the room, "
    "high and low, with a short pause between them, and with nothing else sounding"
)


@dataclass(frozen=True)
class Calibration:
    plan: Floats  # a row for each channel: the plan's, in the order that was found
    positions: Floats
    rows: Ints  # the plan's row for each channel
    inverted: Flags
    tied: bool  # whether the other half of the channels may just as well be the inverted ones
    boards: Ints
    pose_stds: Floats  # (boards, 6)
    sources: Floats  # of the utterances that fitted
    stretch: float
    before_m: float  # the median miss of the pairs' peaks
    after_m: float
    late_m: Floats  # for each channel, as a path


@dataclass(frozen=True)
class _Evidence:
    pairs: Ints
    delays_m: Floats  # (utterances, pairs, peaks)
    heights: Floats

    def of(self, kept: Flags) -> "_Evidence":
        return _Evidence(self.pairs, self.delays_m[kept], self.heights[kept])

    def on_time(self, late_m: Floats) -> "_Evidence":
        """As it would be, were no channel late."""
        return _Evidence(self.pairs, self.delays_m - (late_m[self.pairs] @ [1, -1])[:, None], self.heights)

    def support(self, delays_m: Floats, windows_m: Floats, pairs: Ints | slice = slice(None)) -> Floats:
        """Each peak's height, lowered by its distance from these (utterances, pairs) delays."""
        misses = (self.delays_m[:, pairs] - delays_m[..., None]) / windows_m[:, None]
        return self.heights[:, pairs] * np.exp(-0.5 * np.minimum(misses**2, 80))

    def near(self, model: Model, window_m: float) -> tuple[Measured, Floats]:
        """The peak that suits the model best, of each pair that has one; and the share of those, by utterance."""
        paths, (first, second) = model.paths_m(), self.pairs.T
        windows = _windows(model.on_board(self.pairs), window_m)
        support = self.support((paths[:, first] - paths[:, second]) * model.shrinks(self.pairs), windows)
        best = support.argmax(axis=2)[..., None]
        delays, heights, support = (
            np.take_along_axis(one, best, 2)[..., 0] for one in (self.delays_m, self.heights, support)
        )
        clarity = heights / (self.heights.max(axis=2) + 1e-9)
        sources, pairs = np.nonzero(support > 0.05 * heights)
        # A peak that is faint, or that others of its pair outdo, is more likely a reflection.
        worth = (clarity * np.sqrt(heights / np.median(heights[sources, pairs] if len(pairs) else 1)))[sources, pairs]
        stds = np.maximum(windows[pairs] / 5, DELAY_M * _windows(windows[pairs] < window_m, 1)) / worth.clip(0.05, 2)
        shares = (support > 0.4 * self.heights.max(axis=2)).mean(axis=1)
        return Measured(sources, self.pairs[pairs], delays[sources, pairs], stds), shares


def calibrate(
    plan: Floats, boards: Ints, volume: Volume, pairs: Ints, heard: list[Peaks], advance: Callable[[float], None]
) -> Calibration:
    """`advance` is told the share of the work that is done."""
    if len(heard) < FEWEST_PLACES:
        raise InputError(
            f"the recording holds {len(heard)} utterances, and {FEWEST_PLACES} are the fewest that will do. "
            + WHAT_TO_RECORD
        )
    inverted, tied = find_inverted(len(plan), pairs, sum(one.leans for one in heard) / np.sqrt(len(heard)))
    side, every = (inverted[pairs].sum(axis=1) == 1).astype(int), np.arange(len(pairs))
    evidence = _Evidence(
        pairs,
        np.array([one.delays_m[side, every] for one in heard]),
        np.array([one.heights[side, every] for one in heard]),
    )
    rows, late_m = np.arange(len(plan)), np.zeros(len(plan))
    for _ in range(5):
        guesses = _first_guesses(plan[rows], boards[rows], volume, evidence.on_time(late_m))
        model = Model.of(plan[rows], boards[rows], guesses, late_m)
        for done, window_m in enumerate(WINDOWS_M):
            model, _ = model.fitted(evidence.near(model, window_m)[0], 6)
            advance((done + 1) / (len(WINDOWS_M) + 1))
        if not np.array_equal(order := _better_order(model, evidence), np.arange(len(plan))):
            rows = rows[order]
        elif (more_m := _far_too_late(model, evidence)).any():
            late_m = late_m + more_m
        else:
            break
    model = _with_delays(model, evidence)
    kept = (evidence.near(model, WINDOWS_M[-1])[1] > WELL_FITTED) & volume.contains(model.sources, APART_M)
    _check_places(model.sources[kept], len(heard))
    measured = evidence.of(kept).near(model := replace(model, sources=model.sources[kept]), WINDOWS_M[-1])[0]
    model, stds = model.fitted(measured, 20)
    if abs(model.stretch - 1) > MOST_STRETCH:
        raise InputError(
            f"the sound fits only an array that is much {'larger' if model.stretch > 1 else 'smaller'} than the plan. "
            f"Check the plan's unit and spacing, the sample rate, and {option_named('speed_of_sound')}"
        )
    planned = Model.of(plan, boards, model.sources).fitted(measured, 20, move_boards=False)[0]
    before, after = (float(np.median(abs(one.misses_m(measured)))) for one in (planned, model))
    positions, sources = _nearest_to(plan[rows], model.positions, model.sources)
    return Calibration(
        plan[rows],
        positions,
        rows,
        inverted,
        bool(tied.any()),
        boards[rows],
        stds,
        sources,
        model.stretch,
        before,
        after,
        model.late_m,
    )


def _windows(on_board: Flags, window_m: float) -> Floats:
    return np.where(on_board, ON_BOARD * window_m, window_m)


def _one_side(plan: Floats, boards: Ints, grid: Floats) -> Floats:
    """A nearly flat array fits a talker's mirror image too, by bending. So start on the roomier side."""
    sizes, axes = np.linalg.svd(plan - plan.mean(axis=0), full_matrices=False)[1:]
    heights = (grid - plan.mean(axis=0)) @ axes[2]
    arms = Model.of(plan, boards, grid).arms
    upright = lengths(arms @ axes[2]) > FLAT * np.linalg.norm(arms)  # such boards tell the sides apart
    return grid if upright or sizes[2] > FLAT * sizes[1] else grid[heights * np.median(heights) >= 0]


def _first_guesses(plan: Floats, boards: Ints, volume: Volume, evidence: _Evidence) -> Floats:
    """Each utterance's highest point on a map whose peaks are as wide as the plan's error and the grid's cells."""
    spacing, (first, second) = volume.spacing_for(GRID_POINTS), evidence.pairs.T
    grid, length = _one_side(plan, boards, volume.grid(spacing)), pair_lengths(plan, evidence.pairs)
    widths = np.where(
        boards[first] == boards[second], length * (TURN_RAD + spacing / 4) + CELL_M / 2, 2 * SHIFT_M + spacing / 3
    )
    paths, reach = lengths(grid - plan[:, None]).astype(np.float32), int(length.max() / CELL_M) + 2
    cells = np.rint((paths[first] - paths[second]) / CELL_M).astype(np.int32) + reach
    cells += (2 * reach + 1) * np.arange(len(first), dtype=np.int32)[:, None]
    ticks, guesses = np.arange(-reach, reach + 1, dtype=np.float32) * CELL_M, []
    for delays, heights in zip(evidence.delays_m.astype(np.float32), evidence.heights):
        misses = (delays[..., None] - ticks) / widths[:, None, None].astype(np.float32)
        table = (heights[..., None] * np.maximum(1 - misses**2 / 4, 0)).max(axis=1)
        guesses.append(grid[table.take(cells).sum(axis=0).argmax()])
    return np.array(guesses)


def _better_order(model: Model, evidence: _Evidence) -> Ints:
    """For each channel, the channel whose place it belongs at. Only those that fit poorly where they are may move."""
    paths, pairs, order = model.paths_m(), evidence.pairs, np.arange(len(model.plan))

    def score(channel: int, place: int) -> float:
        own, side = np.nonzero(pairs == channel)
        others = pairs[own, 1 - side]
        delays = (paths[:, [place]] - paths[:, np.where(others == place, channel, others)]) * (1 - 2 * side)
        # A microphone on its own has drifted while it was misplaced. It goes back to the plan, with a wide window.
        alone = np.count_nonzero(model.boards == model.boards[place]) == 1
        windows = _windows(model.boards[others] == model.boards[place], 2 * SHIFT_M if alone else WINDOWS_M[-3])
        highest = evidence.heights[:, own].max(axis=2).sum()
        return float(evidence.support(delays, windows, own).max(axis=2).sum() / (highest + 1e-9))

    scores = np.array([score(channel, channel) for channel in order.tolist()])
    poor = np.argsort(scores)[:32]
    poor = poor[scores[poor] < scores.max() / ORDER_LEAD]
    if len(poor) > 1:
        loose = np.isin(np.arange(len(model.poses)), model.boards[poor]) & (np.bincount(model.boards) == 1)
        paths = replace(model, poses=model.poses * ~loose[:, None]).paths_m()
        table = np.array([[score(channel, place) for place in poor.tolist()] for channel in poor.tolist()])
        np.fill_diagonal(table, ORDER_LEAD * np.maximum(table.diagonal(), scores[poor]))
        order[poor] = poor[linear_sum_assignment(table, maximize=True)[1]]
    return order


def _far_too_late(model: Model, evidence: _Evidence) -> Floats:
    """For a channel that fits nowhere near its place: any delay by which its highest peaks all miss alike."""
    paths, pairs, late_m = model.paths_m(), evidence.pairs, np.zeros(len(model.plan))
    misses = evidence.delays_m[..., 0] - (paths[:, pairs[:, 0]] - paths[:, pairs[:, 1]])
    for channel in range(len(late_m)):
        own, side = np.nonzero(pairs == channel)
        ranked = np.sort((misses[:, own] * (1 - 2 * side)).ravel())
        near = np.searchsorted(ranked, ranked + WINDOWS_M[3]) - np.searchsorted(ranked, ranked - WINDOWS_M[3])
        on_time = np.count_nonzero(abs(ranked) < WINDOWS_M[3])
        if len(ranked) and near.max() > max(LATE_LEAD * on_time, WELL_FITTED * len(ranked)):
            late_m[channel] = ranked[near.argmax()]
    return late_m


def _with_delays(model: Model, evidence: _Evidence) -> Model:
    """Let every channel be a little late, and keep the delays that are then clear. Most channels are on time."""
    tried = model
    for window_m in WINDOWS_M[0], WINDOWS_M[3], WINDOWS_M[-1]:
        tried = tried.fitted(evidence.near(tried, window_m)[0], 6, try_delays=True)[0]
    late_m = tried.late_m - np.sort(tried.late_m)[(len(tried.late_m) - 1) // 2]
    tried = replace(tried, late_m=late_m * (abs(late_m) > LEAST_LATE_M))
    if not tried.late_m.any():
        return model
    tried = tried.fitted(evidence.near(tried, WINDOWS_M[-1])[0], 6)[0]
    before, after = (np.mean(abs(one.misses_m(evidence.near(one, WINDOWS_M[-3])[0]))) for one in (model, tried))
    fitted_before, fitted_after = (evidence.near(one, WINDOWS_M[-1])[1].mean() for one in (model, tried))
    return tried if after < 0.8 * before or fitted_after > 1.03 * fitted_before or model.late_m.any() else model


def _check_places(sources: Floats, utterances: int) -> None:
    places: list[Floats] = []
    for source in sources:
        places += [source] * all(lengths(source - place) > APART_M for place in places)
    if len(places) >= FEWEST_PLACES:
        return
    if 2 * len(sources) < utterances:
        raise InputError(
            f"only {len(sources)} of {utterances} utterances fit this array. The plan must be right to about 10 cm, "
            f"with most channels in order, and the talker within the region. {WHAT_TO_RECORD}"
        )
    raise InputError(
        f"the sound came from {len(places)} place{'s' * (len(places) != 1)}, and {FEWEST_PLACES} are the fewest that "
        f"will do. {WHAT_TO_RECORD}"
    )


def _nearest_to(plan: Floats, positions: Floats, sources: Floats) -> tuple[Floats, Floats]:
    """Turn and shift the whole fit, which no sound can tell, to lie as near to the plan as it can."""
    centre, planned = positions.mean(axis=0), plan.mean(axis=0)
    # The axes themselves count a little, which settles the turn about a line.
    turn = Rotation.align_vectors(
        *(np.vstack([one, 1e-3 * np.eye(3)]) for one in (plan - planned, positions - centre))
    )[0]
    return turn.apply(positions - centre) + planned, turn.apply(sources - centre) + planned
