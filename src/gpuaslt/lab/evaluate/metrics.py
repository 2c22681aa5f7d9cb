"""Error, track loss, OSPA and id switches. docs/laboratory.md defines each."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..._types import Floats
from ...errors import InputError
from ...geometry.vectors import lengths, unit
from .truth import Truth

GATE_M, GATE_DEG = 0.5, 10.0  # further off, an estimate could be of the next person
RESUMED = 0.6  # of the gate: a lost talker is found again within this, as in Johansson's 0.5 m and 0.3 m


@dataclass(frozen=True)
class Scores:
    unit: str
    frames: int
    median: float | None
    rmse: float | None
    recall: float | None
    precision: float | None
    track_loss: float | None
    losses: int
    ospa: float
    id_switches: int
    within_two_std: float | None


def score(
    truth: Truth,
    frames: Iterable[dict[str, Any]],
    field: str = "tracks",
    far: bool = False,
    gate: float | None = None,
    settle_s: float = 1.0,
) -> Scores:
    """With `far`, directions from the truth's centre are scored, in degrees."""
    tally = _Tally(len(truth.active), gate or (GATE_DEG if far else GATE_M))
    for frame in frames:
        if not settle_s <= frame["time"] < truth.seconds:
            continue
        step, estimates = truth.step_at(frame["time"]), frame[field]
        points, spreads = _points(estimates, truth, far)
        errors = lengths(points[:, None] - truth.points(far, step))
        tally.add(
            np.degrees(2 * np.arcsin(np.minimum(errors / 2, 1))) if far else errors,
            truth.active[:, step],
            [one.get("id") for one in estimates],
            spreads,
        )
    if not tally.ospa:
        raise InputError(f"no frame lies between {settle_s:g} s and the truth's end at {truth.seconds:g} s")
    return tally.scores("deg" if far else "m")


def _points(estimates: list[dict[str, Any]], truth: Truth, far: bool) -> tuple[Floats, Floats]:
    """(estimates, 3), and each one's standard deviation; NaN where it has none in the unit that is scored."""
    points = [
        one["position"]
        if not far
        else one["direction"]
        if one["position"] is None
        else unit(one["position"] - truth.centre)
        for one in estimates
    ]
    spreads = [
        np.nan
        if "std" not in one or far != (one["position"] is None)
        else one["std"][2]
        if far
        else np.linalg.norm(one["std"])
        for one in estimates
    ]
    return np.array(points, float).reshape(-1, 3), np.array(spreads)


class _Tally:
    def __init__(self, talkers: int, gate: float) -> None:
        self.gate, self.errors, self.covered, self.ospa = gate, list[float](), list[bool](), list[float]()
        self.ids: list[int | None] = [None] * talkers
        self.lost = np.ones(talkers, bool)
        self.speaking = self.estimates = self.matched = self.lost_frames = self.losses = self.switches = 0

    def add(self, errors: Floats, active: Floats, ids: list[int | None], spreads: Floats) -> None:
        """`errors` is (estimates, talkers)."""
        nearest = np.full(len(active), np.inf)
        for row, talker in zip(*linear_sum_assignment(np.minimum(errors, self.gate))):
            nearest[talker] = error = errors[row, talker]
            if error < self.gate and active[talker]:
                self.errors.append(error)
                self.covered += [] if np.isnan(spreads[row]) else [error <= 2 * spreads[row]]
        self._count_switches(errors, active, ids)
        matched = nearest < self.gate
        lost = np.where(active, nearest >= self.gate * np.where(self.lost, RESUMED, 1), self.lost)
        self.losses += int((lost & ~self.lost).sum())
        self.lost, self.lost_frames = lost, self.lost_frames + int((lost & active).sum())
        self.speaking, self.estimates = self.speaking + int(active.sum()), self.estimates + len(ids)
        self.matched += int(matched.sum())
        # A track that holds a pausing talker is neither right nor wrong.
        size = max(int(active.sum()), len(ids) - int((matched & ~active).sum()))
        hits = nearest[matched & active]
        self.ospa.append((hits.sum() + self.gate * (size - len(hits))) / max(size, 1))

    def _count_switches(self, errors: Floats, active: Floats, ids: list[int | None]) -> None:
        """As in CLEAR MOT, a talker keeps its track while that is within the gate, even if another comes nearer."""
        kept = np.reshape([[one == own for own in self.ids] for one in ids], errors.shape) * (errors < self.gate)
        for row, talker in zip(*linear_sum_assignment(np.minimum(errors, self.gate) - 2 * self.gate * kept)):
            if errors[row, talker] < self.gate and active[talker]:
                self.switches += self.ids[talker] not in (None, ids[row])
                self.ids[talker] = ids[row]

    def scores(self, unit: str) -> Scores:
        def ratio(part: float, whole: int) -> float | None:
            return round(float(part) / whole, 4) if whole else None

        errors = np.array(self.errors)
        return Scores(
            unit,
            len(self.ospa),
            round(float(np.median(errors)), 4) if len(errors) else None,
            round(float(np.sqrt(np.mean(errors**2))), 4) if len(errors) else None,
            ratio(len(errors), self.speaking),
            ratio(self.matched, self.estimates),
            ratio(self.lost_frames, self.speaking),
            self.losses,
            round(float(np.mean(self.ospa)), 4),
            int(self.switches),
            ratio(sum(self.covered), len(self.covered)),
        )
