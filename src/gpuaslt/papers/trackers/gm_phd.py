"""Vo and Ma's Gaussian-mixture PHD filter, with a label on each component, and births where detections fall."""

from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from ..._types import Estimate, Floats, Observation
from ...core.constants import Fixed
from ...geometry.space import FIXED_VARIANCE, RADIAL_VARIANCE
from ...io.read.options import number
from ..response.frontend import FrameSpectra
from .association import PERSISTENT_SHARE
from .bank import mixed
from .motion import RADIANS_PER_M, UPRIGHT
from .tracker import MOST, Evidence, Tracker, TrackerSetup

SURVIVAL_PER_S = 0.9  # the share of the talkers that are still there a second later
BIRTH_WEIGHT = 0.03  # of a component born at the clearest detection
PRUNED, MERGED = 1e-7, 9.0  # a weight, and a squared distance in standard deviations
MOST_COMPONENTS = 100  # ten for each of the usual most sources
CONFIRMED_WEIGHT = 1.2  # expected sources: more than one detection can give


@dataclass(eq=False)
class _Label:
    noise: Floats
    id: int = 0
    silent_s: float = 0.0


class GmPhd(Tracker):
    @dataclass(frozen=True)
    class Options:
        speed: float = number(0.35, 1e-3, 100.0)  # m/s, of a Langevin model
        damping: float = number(1.0, 1e-3, 1000.0)  # 1/s
        detection: float = number(0.25, 0.01, 0.99)  # the probability that a talker is detected in a frame
        clutter: float = number(1.0, 1e-6, 1000.0)  # false detections in a frame
        hold_s: float = number(3.0, 0.0, 3600.0)

    def __init__(self, context: TrackerSetup, options: Options) -> None:
        self._context, self._space, self._options = context, context.space, options
        self._speeds = options.speed * (
            np.full(3, RADIANS_PER_M) if context.space.far else UPRIGHT * context.space.free
        )
        self._weights, self._means, self._covariances = np.zeros(0), np.zeros((0, 6)), np.zeros((0, 6, 6))
        self._labels: list[_Label] = []
        self._ids, self._evidence = count(1), Evidence()

    def predict(self, elapsed_s: float, frame: FrameSpectra | None) -> list[Estimate]:
        self._evidence.wait(elapsed_s)
        for label in set(self._labels):
            label.silent_s += elapsed_s
        damping = self._options.damping
        kept = np.exp(-damping * elapsed_s)
        reach = (1 - kept) / damping
        motion = np.kron([[1, reach], [0, kept]], np.eye(3))
        spread = [[max(2 * (elapsed_s - reach) / damping - reach**2, 0), damping * reach**2], [0, 1 - kept**2]]
        spread[1][0] = spread[0][1]
        self._weights = self._weights * SURVIVAL_PER_S**elapsed_s
        self._weights[[label.silent_s - min(elapsed_s, 0.1) > self._options.hold_s for label in self._labels]] = 0
        self._means = self._means @ motion.T
        self._means[:, :3] = self._space.confine(self._means[:, :3])
        self._covariances = motion @ self._covariances @ motion.T + np.kron(spread, np.diag(self._speeds**2))
        self._covariances += FIXED_VARIANCE * np.eye(6)
        return self._estimates()

    def update(self, observations: list[Observation]) -> list[Estimate]:
        parts = [(self._weights * (1 - self._options.detection), self._means, self._covariances)]
        labels = list(self._labels)
        for observation, evidence in zip(observations, self._evidence.weigh(observations)):
            weights, means, covariances = self._corrected(observation)
            if len(weights) and weights.max() > 0.5 and evidence:
                heard = self._labels[weights.argmax()]
                heard.silent_s, heard.noise = 0.0, 0.9 * heard.noise + 0.1 * observation.covariance
            born = np.diag(np.append(np.zeros(3), self._speeds**2) + FIXED_VARIANCE)
            born[:3, :3] = observation.covariance
            parts += [
                (weights, means, covariances),
                (
                    np.array([BIRTH_WEIGHT * evidence / MOST * (1 - weights.sum())]),
                    np.append(observation.point, np.zeros(3))[None],
                    born[None],
                ),
            ]
            labels += [*self._labels, _Label(observation.covariance)]
        self._reduce(labels, *map(np.concatenate, zip(*parts)))
        for label, weight in self._totals().items():
            if (
                not label.id
                and weight > CONFIRMED_WEIGHT
                and (sum(other.id > 0 for other in set(self._labels)) < self._context.max_sources)
            ):
                label.id = next(self._ids)
        return self._estimates()

    def _corrected(self, observation: Observation) -> tuple[Floats, Floats, Floats]:
        # A dimension that is not searched gets a density of one.
        fixed = (
            np.outer(observation.point, observation.point) * (1 - RADIAL_VARIANCE)
            if self._space.far
            else np.diag(~self._space.free * 1.0)
        ) / (2 * np.pi)
        totals = self._covariances[:, :3, :3] + observation.covariance + fixed
        misses, inverses = observation.point - self._means[:, :3], np.linalg.inv(totals)
        squares = np.vecdot(misses, (inverses @ misses[..., None])[..., 0])
        weights = (
            self._options.detection * self._weights * np.exp(-squares / 2) / np.sqrt(np.linalg.det(2 * np.pi * totals))
        )
        gains = self._covariances[:, :, :3] @ inverses
        return (
            weights / (self._options.clutter / self._space.measure + weights.sum()),
            self._means + (gains @ misses[..., None])[..., 0],
            self._covariances - gains @ self._covariances[:, :3],
        )

    def _reduce(self, labels: list[_Label], weights: Floats, means: Floats, covariances: Floats) -> None:
        """Prune, and merge into the heaviest."""
        leading = np.zeros(len(weights), bool)  # the heaviest component of each track
        leading[list({labels[row]: row for row in np.argsort(weights) if labels[row].id}.values())] = True
        left, merged = np.flatnonzero(weights > PRUNED), list[Any]()
        while len(left) and len(merged) < MOST_COMPONENTS:
            heaviest = left[weights[left].argmax()]
            apart = means[left, :3] - means[heaviest, :3]
            near = np.vecdot(apart, np.linalg.solve(covariances[left, :3, :3], apart[..., None])[..., 0]) < MERGED
            # Two known talkers stay two, however close their wide components come.
            owner = next((row for row in (heaviest, *left[near]) if labels[row].id), heaviest)
            near &= ~leading[left] | (left == owner)
            members, left, label = left[near], left[~near], labels[owner]
            label.silent_s = min(label.silent_s, labels[heaviest].silent_s)
            total = weights[members].sum()
            merged.append((total, *mixed(weights[members] / total, means[members], covariances[members]), label))
        self._weights, self._labels = np.array([part[0] for part in merged]), [part[3] for part in merged]
        self._means = np.reshape([part[1] for part in merged], (-1, 6))
        self._covariances = np.reshape([(part[2] + part[2].T) / 2 for part in merged], (-1, 6, 6))

    def _totals(self) -> dict[_Label, float]:
        totals = dict.fromkeys(self._labels, 0.0)
        for label, weight in zip(self._labels, self._weights):
            totals[label] += weight
        return totals

    def _estimates(self) -> list[Estimate]:
        """Each label's heaviest component."""
        rows = {self._labels[row]: row for row in np.argsort(self._weights) if self._weights[row]}
        return [
            Estimate(
                label.id,
                self._space.confine(self._means[row, :3]),
                self._means[row, 3:],
                self._covariances[row, :3, :3] + PERSISTENT_SHARE * label.noise,
                label.silent_s <= Fixed.ACTIVE_S,
            )
            for label, row in rows.items()
            if label.id
        ]
