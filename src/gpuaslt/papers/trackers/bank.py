"""Gaussian states for all tracks at once. Each track is a mixture of standing still and moving (an IMM filter)."""

import numpy as np

from ..._types import Floats, Ints, Observation
from ...geometry.space import FIXED_VARIANCE, RADIAL_VARIANCE, Space
from ...geometry.vectors import lengths
from .motion import Motion

SWITCHES_PER_S = np.array([0.05, 0.3])  # from still to moving, and back
SWAY_M = 0.002  # per root second, of someone who stands still
TAILS = 5.0  # degrees of freedom of Student's t: peaks stray further than a Gaussian would
LONGEST_STEP_S = 0.25  # a longer gap is crossed in steps, since the models are not linear
FORGETTING = 0.02  # at each observation, so that a poor start does not weigh for ever
SMEAR_S = 0.03  # of a frame's travel, by which a walker's detection is blurred


def whitened_cloud(rng: np.random.Generator, count: int, dimensions: int) -> Floats:
    """Normal points whose mean is exactly zero and whose covariance is exactly the identity."""
    half = np.linalg.qr(rng.standard_normal((count // 2, dimensions)))[0] * (count // 2) ** 0.5
    return np.vstack([half, -half])


def mixed(shares: Floats, means: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of mixtures whose components lie along the last axis of `shares`."""
    mean = (shares[..., None] * means).sum(axis=-2)
    apart = means - mean[..., None, :]
    return mean, (shares[..., None, None] * (covariances + apart[..., None] * apart[..., None, :])).sum(axis=-3)


def positive_definite(covariances: Floats) -> Floats:
    """Variances that differ by many orders, subtracted or rounded to float32, can leave one below zero."""
    variances, axes = np.linalg.eigh((covariances + covariances.mT) / 2)
    return axes * np.maximum(variances, FIXED_VARIANCE)[..., None, :] @ axes.mT


class GaussianBank:
    """Arrays are (tracks, 2, ...): still, then moving. Corrected as a Kalman filter."""

    def __init__(self, space: Space, motion: Motion, rng: np.random.Generator) -> None:
        self._space, self._motion, size = space, motion, 3 * motion.rows
        self.dimensions = 2 if space.far else int(space.free.sum())
        self._unit_density = -0.5 * (3 - self.dimensions) * np.log(2 * RADIAL_VARIANCE if space.far else 1.0)
        self._shares, self._means = np.zeros((0, 2)), np.zeros((0, 2, size))
        self._covariances = np.zeros((0, 2, size, size))
        cloud = whitened_cloud(rng, 64 if motion.curvilinear else 2 * (size + 6), size + 6)
        self._offsets, self._noise = cloud[:, :size], cloud[:, size:].reshape(-1, 2, 3)
        self._identity, self._jitter = np.eye(size), FIXED_VARIANCE * np.eye(size)
        self._birth = np.diag(motion.birth_std.ravel() ** 2)
        self._sway = np.diag(space.free * SWAY_M**2)
        self._unsearched = np.diag(~space.free * 1.0)

    def add(self, observation: Observation) -> None:
        size = self._means.shape[-1]
        means, covariances = np.zeros((1, 2, size)), np.tile(self._jitter, (1, 2, 1, 1))
        means[..., :3] = observation.point
        covariances[0, 1] += self._birth
        covariances[..., :3, :3] = positive_definite(observation.covariance)
        self._shares = np.vstack([self._shares, [0.7, 0.3]])
        self._means = np.concatenate([self._means, means])
        self._covariances = np.concatenate([self._covariances, covariances])

    def keep(self, rows: list[int]) -> None:
        self._shares, self._means, self._covariances = self._shares[rows], self._means[rows], self._covariances[rows]

    def moments(self) -> tuple[Floats, Floats]:
        """(tracks, 6) positions and velocities, and (tracks, 3, 3) covariances of the positions."""
        means, covariances = mixed(self._shares, self._means[..., :6], self._covariances[..., :6, :6])
        return means, covariances[:, :3, :3]

    def distances(self, points: Floats) -> Floats:
        """(tracks, points)"""
        return lengths((self._shares[..., None] * self._means[..., :3]).sum(axis=1)[:, None] - points)

    def predict(self, elapsed_s: float) -> None:
        steps = min(int(np.ceil(elapsed_s / LONGEST_STEP_S)), 40) if len(self._shares) else 0
        for _ in range(steps):
            self._mix(elapsed_s / steps)
            self._move(elapsed_s / steps)
        self._confine()

    def fit(self, points: Floats, covariances: Floats) -> tuple[Floats, Floats]:
        """(tracks, observations, 2): the log density of each observation with each mode, and its squared distance."""
        totals = (self._covariances[..., :3, :3] + self._smear())[:, None] + (covariances + self._unsearched)[:, None]
        misses = points[:, None] - self._means[:, None, :, :3]
        squares = np.vecdot(misses, np.linalg.solve(totals, misses[..., None])[..., 0])
        densities = (
            np.log(self._shares)[:, None]
            - 0.5 * np.log(np.linalg.det(totals))
            - self._unit_density
            - 0.92 * self.dimensions
            - (TAILS + self.dimensions) / 2 * np.log1p(squares / TAILS)
        )
        return densities, squares

    def correct(self, rows: Ints, observations: list[Observation], densities: Floats, squares: Floats) -> None:
        """`densities` and `squares` are each row's (2,) part of `fit`."""
        shares = np.exp(densities - densities.max(axis=1, keepdims=True)) + 1e-6
        self._shares[rows] = shares / shares.sum(axis=1, keepdims=True)
        means, covariances = self._means[rows], self._covariances[rows]
        covariances[:, 0] *= 1 + FORGETTING
        doubt = np.maximum((TAILS + squares.min(axis=1)) / (TAILS + self.dimensions), 1)
        prior = covariances[..., :3, :3]
        point, posterior = self._posterior(means[..., :3], prior, observations, doubt, self._smear()[rows])
        # The rest of the state follows the position by linear regression.
        gain = np.linalg.solve(prior, covariances[..., :3, :]).mT
        self._means[rows] = means + (gain @ (point - means[..., :3])[..., None])[..., 0]
        covariances = covariances + gain @ (posterior - prior) @ gain.mT
        self._covariances[rows] = positive_definite(covariances)
        if not self._space.far:  # directions are put back on the sphere by the next prediction
            self._confine()

    def _posterior(
        self, means: Floats, covariances: Floats, observations: list[Observation], doubt: Floats, smear: Floats
    ) -> tuple[Floats, Floats]:
        """Positions after the observations, whose covariances are multiplied by `doubt` and gain `smear`."""
        points = np.array([one.point for one in observations])[:, None]
        noise = (np.array([one.covariance for one in observations]) * doubt[:, None, None])[:, None] + smear
        gain = np.linalg.solve(covariances + noise, covariances).mT
        posterior = gain @ noise
        return means + (gain @ (points - means)[..., None])[..., 0], (posterior + posterior.mT) / 2

    def _smear(self) -> Floats:
        """A walker is heard from wherever they were when the frame was loudest."""
        travel = self._means[..., 3:6] * SMEAR_S
        return travel[..., None] * travel[..., None, :]

    def _mix(self, elapsed_s: float) -> None:
        leave = -np.expm1(-SWITCHES_PER_S * elapsed_s)
        flows = self._shares[:, None] * np.array([[1 - leave[0], leave[1]], [leave[0], 1 - leave[1]]])
        self._shares = flows.sum(axis=2)
        flows /= self._shares[..., None]
        self._means, self._covariances = mixed(flows, self._means[:, None], self._covariances[:, None])
        # Whoever sets off may do so in any direction.
        self._covariances[:, 1] += flows[:, 1, 0, None, None] * self._birth / 4

    def _move(self, elapsed_s: float) -> None:
        means, covariances = self._means, self._covariances
        means[:, 0, 3:] = covariances[:, 0, 3:] = covariances[:, 0, :, 3:] = 0
        covariances[:, 0, :3, :3] += self._sway * elapsed_s
        covariances += self._jitter
        states = means[:, 1, None] + self._offsets @ np.linalg.cholesky(covariances[:, 1]).mT
        states = self._motion.advance(states.reshape(*states.shape[:2], -1, 3), elapsed_s, self._noise)
        states = states.reshape(*states.shape[:2], -1)
        means[:, 1] = states.sum(axis=1) / states.shape[1]
        states -= means[:, 1, None]
        covariances[:, 1] = states.mT @ states / states.shape[1] + self._jitter

    def _confine(self) -> None:
        points, velocities = self._means[..., :3], self._means[..., 3:6]
        if self._space.far:
            points[...] = self._space.confine(self._space.fold(points))
            velocities -= np.vecdot(velocities, points)[..., None] * points
            radial = points[..., None] * points[..., None, :]
            onto = 0 * self._covariances + self._identity
            onto[..., :3, :3] -= radial
            onto[..., 3:6, 3:6] -= radial
            self._covariances = onto @ self._covariances @ onto.mT
            self._covariances[..., :3, :3] += RADIAL_VARIANCE * radial
            return
        for track, mode in zip(*np.nonzero((self._space.confine(points) != points) @ self._space.free)):
            points[track, mode] = self._space.pull_in(points[track, mode], self._covariances[track, mode, :3, :3])
            velocities[track, mode] *= 0.5
        points[...] = self._space.confine(points)
