"""A particle filter a track, weighted by the response itself, so that range converges where no frame can give it.

It is a Gaussian particle filter: each frame's particles are drawn afresh, around the Kalman estimate, and their
weighted mean and covariance are carried on. With no resampling, a talker who stands still for minutes keeps a
healthy cloud, however thin it grows.
"""

from dataclasses import dataclass

import numpy as np

from ..._types import Floats, Observation
from ...core.options import Tracking
from ...geometry.space import FIXED_COVARIANCE
from ...io.read.options import number
from .association import AssociatingTracker, TableOptions
from .bank import TAILS, GaussianBank, positive_definite, whitened_cloud
from .motion import Motion
from .tracker import TrackerSetup

PROPOSAL_WIDENING = 1.5  # of the observation's covariance, so that the particles cover its tails


class ParticleBank(GaussianBank):
    def __init__(self, context: TrackerSetup, motion: Motion, particles: int) -> None:
        super().__init__(context.space, motion, context.rng)
        self._cloud = whitened_cloud(context.rng, particles // 2, 3)

    def _posterior(
        self, means: Floats, covariances: Floats, observations: list[Observation], doubt: Floats, smear: Floats
    ) -> tuple[Floats, Floats]:
        means, covariances = super()._posterior(means, covariances, observations, doubt * PROPOSAL_WIDENING, smear)
        offsets = self._cloud @ np.linalg.cholesky(positive_definite(covariances) + FIXED_COVARIANCE).mT
        particles = means[..., None, :] + offsets
        misses = particles - np.array([one.point for one in observations])[:, None, None]
        information = np.linalg.inv(positive_definite(np.array([one.covariance for one in observations])))[:, None]
        squares = np.vecdot(misses @ information, misses)
        if response := observations[0].response:
            sharpness = np.array([one.sharpness for one in observations])[:, None, None]
            log_weights = sharpness * response(particles.reshape(-1, 3)).reshape(squares.shape)
        else:
            log_weights = -(TAILS + 3) / 2 * np.log1p(squares / TAILS)
        # The proposal has used the observation's Gaussian already: take that out again.
        log_weights = (log_weights + squares / (2 * PROPOSAL_WIDENING)) / doubt[:, None, None]
        log_weights /= 1 + (smear * information).sum(axis=(-2, -1))[..., None]
        log_weights -= log_weights.max(axis=-1, keepdims=True)
        # Tempered where a few particles would take all the weight.
        weights = np.exp(log_weights / np.maximum(log_weights.std(axis=-1, keepdims=True), 1))[..., None]
        weights /= weights.sum(axis=-2, keepdims=True)
        shift = (weights * offsets).sum(axis=-2)
        offsets -= shift[..., None, :]
        return means + shift, 0.9 * (weights * offsets).mT @ offsets + 0.1 * covariances


class Particle(AssociatingTracker):
    @dataclass(frozen=True)
    class Options(TableOptions):
        particles: int = number(Tracking.particles, 32, 100_000)

    def __init__(self, context: TrackerSetup, options: Options) -> None:
        super().__init__(context, options, ParticleBank(context, Motion(options, context.space), options.particles))
