"""Several tracks from detections: optimal assignment, births with probation, and deaths after a time."""

from dataclasses import dataclass

import numpy as np

from ..._types import Estimate, Floats, Ints, Observation
from ...core.constants import Fixed
from ...core.options import Tracking
from ...core.table import Entry, TrackTable
from ...io.read.options import number
from ..response.frontend import FrameSpectra
from .bank import GaussianBank
from .motion import Motion, MotionOptions
from .tracker import CONFIRMING, FADING_PER_S, Evidence, Tracker, TrackerSetup, held_s

CLEAR, CLUTTER = 9.0, 1.2  # below this significance, each unit less makes a false peak this many nats likelier
COVERED = 30.0  # squared standard deviations within which an observation starts no second track
NEW_SOURCES = 0.3  # expected in a frame, false ones included
# Of an observation's covariance: reflections bias a still talker alike in every frame, and a small array the most.
PERSISTENT_SHARE, PERSISTENT_SHARE_FAR = 0.3, 0.8


@dataclass(frozen=True)
class TableOptions(MotionOptions):
    hold_s: float = number(Tracking.hold_s, 0.0, 3600.0)  # how long a silent track is kept


@dataclass(eq=False, kw_only=True)
class _Record(Entry):
    information: Floats  # a running mean of the observations' inverse covariances
    strength: float
    hits: int = 1
    unsupported_s: float = 0.0  # since it last gained evidence


class AssociatingTracker(Tracker):
    Options = TableOptions

    def __init__(self, context: TrackerSetup, options: TableOptions, bank: GaussianBank) -> None:
        self._context, self._hold_s, self._bank = context, options.hold_s, bank
        self._table, self._evidence = TrackTable[_Record](context.max_sources), Evidence()
        self._stranger = np.log(NEW_SOURCES / context.space.measure)

    @property
    def _records(self) -> list[_Record]:
        """One for each row of the bank."""
        return self._table.entries

    def predict(self, elapsed_s: float, frame: FrameSpectra | None) -> list[Estimate]:
        self._evidence.wait(elapsed_s)
        for record in self._records:
            record.silent_s += elapsed_s
            record.unsupported_s += elapsed_s
            record.track_score -= 0 if record.id else FADING_PER_S * elapsed_s
        self._keep([row for row, record in enumerate(self._records) if self._lives_on(record, elapsed_s)])
        self._bank.predict(elapsed_s)
        ranked = sorted(zip(self._records, self._estimates()), key=lambda pair: (not pair[0].id, -pair[0].strength))
        return [estimate for _, estimate in ranked]

    def update(self, observations: list[Observation]) -> list[Estimate]:
        evidence = self._evidence.weigh(observations)
        explained = self._assign(observations, evidence) if observations and self._records else np.zeros(0)
        for column, observation in enumerate(observations):
            if evidence[column] and column not in explained and len(self._records) < 2 * self._context.max_sources + 2:
                self._bank.add(observation)
                self._records.append(
                    _Record(
                        evidence[column], information=np.linalg.inv(observation.covariance), strength=observation.score
                    )
                )
        self._confirm()
        return self._estimates(with_bias=True)

    def _assign(self, observations: list[Observation], evidence: list[float]) -> Ints:
        """Correct the tracks. Return the observations that are no news: those used, and those that a track covers."""
        covariances = np.array([one.covariance for one in observations])
        points = np.array([one.point for one in observations])
        densities, squares = self._bank.fit(points, covariances)
        confirmed, blurs = np.array([record.id > 0 for record in self._records]), [one.blur for one in observations]
        blurred = (
            (self._bank.distances(points)[confirmed] < blurs).any(axis=0) if any(blurs) else np.zeros(len(blurs), bool)
        )
        chance_level = np.logaddexp(densities[..., 0], densities[..., 1]) - self._stranger
        chance_level -= CLUTTER * np.maximum(CLEAR - np.array([one.significance for one in observations]), 0)
        # A track on probation is not to take over from a confirmed one that explains the observation nearly as well.
        gains = np.where(chance_level > 0, chance_level + 3.0 * confirmed[:, None], 0)
        from scipy.optimize import linear_sum_assignment  # slow to import, and the default never comes here

        rows, columns = linear_sum_assignment(gains, maximize=True)
        rows, columns = (indices[gains[rows, columns] > 0] for indices in (rows, columns))
        if len(rows):
            self._bank.correct(
                rows, [observations[column] for column in columns], densities[rows, columns], squares[rows, columns]
            )
        for row, column, information in zip(rows, columns, np.linalg.inv(covariances[columns])):
            record, observation = self._records[row], observations[column]
            record.hits, record.silent_s = record.hits + 1, 0.0
            record.track_score += evidence[column] if record.id or not blurred[column] else 0
            record.unsupported_s *= not evidence[column]
            record.strength += 0.5 * (observation.score - record.strength)
            record.information += (information - record.information) / min(record.hits, 20)
        return np.append(columns, np.flatnonzero(blurred | (squares[confirmed, :, 0] < COVERED).any(axis=0)))

    def _confirm(self) -> None:
        before = list(self._records)
        for record in self._table.candidates:
            if record.track_score >= CONFIRMING:
                self._table.confirm(record)
        if len(self._records) < len(before):
            self._bank.keep([before.index(record) for record in self._records])

    def _lives_on(self, record: _Record, elapsed_s: float) -> bool:
        if not record.id:
            return record.track_score > 0
        return max(record.silent_s, record.unsupported_s / 1.5) - min(elapsed_s, 0.1) <= held_s(
            self._hold_s, record.track_score
        )

    def _keep(self, rows: list[int]) -> None:
        if len(rows) < len(self._records):
            self._table.entries = [self._records[row] for row in rows]
            self._bank.keep(rows)

    def _estimates(self, with_bias: bool = False) -> list[Estimate]:
        if not self._records:
            return []
        means, covariances = self._bank.moments()
        if with_bias:
            share = PERSISTENT_SHARE_FAR if self._context.space.far else PERSISTENT_SHARE
            covariances += share * np.linalg.inv([record.information for record in self._records])
        points = self._context.space.confine(
            self._context.space.fold(means[:, :3]) if self._context.space.far else means[:, :3]
        )
        return [
            Estimate(record.id, point, mean[3:], covariance, record.silent_s <= Fixed.ACTIVE_S)
            for record, point, mean, covariance in zip(self._records, points, means, covariances)
        ]


class Kalman(AssociatingTracker):
    """A Kalman filter a track, on detections alone."""

    def __init__(self, context: TrackerSetup, options: TableOptions) -> None:
        super().__init__(context, options, GaussianBank(context.space, Motion(options, context.space), context.rng))
