"""Lehmann and Johansson's PF-VAD: one talker, particles weighted by the beam's power while a voice is active.

The paper is told where the talker starts. Here the first clear detection says so, and again after a long loss.
"""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy.special import erfcinv

from ..._types import Estimate, Floats, Observation
from ...audio.analysis import Analysis
from ...core.constants import Fixed
from ...errors import InputError
from ...geometry.space import FIXED_COVARIANCE
from ...io.read.options import choice, number
from ..response.frontend import FrameSpectra
from ..response.pairs import PairResponse
from .motion import RADIANS_PER_M, Motion, MotionOptions
from .tracker import Evidence, Tracker, TrackerSetup

BANDS = 8  # the paper's D
FALSE_ALARMS = 0.03  # the paper's share of noise that is taken for speech
NOISE_MEMORY_S = 1.0  # of pauses, over which the noise is averaged
HANGOVER_S = 0.1  # after speech, in which a word's tail is not yet taken for noise
LOUDEST_S = 2.0  # in which the loudest level fades. In the paper it never does, so one loud vowel mutes the rest.
FLOOR_MARGIN = 2.0  # the mean of noise lies this far above its minimum, at most


@dataclass(frozen=True, slots=True)
class Activity:
    """Each from 0 to 1."""

    snr: float
    speech: float
    binary: float


class VoiceDetector:
    """The paper learns the noise from a silent start. Here the noise floor bounds it, so that any start will do."""

    def __init__(self, analysis: Analysis, band_hz: tuple[float, float]) -> None:
        bands = np.floor((analysis.frequencies - band_hz[0]) / (band_hz[1] - band_hz[0]) * BANDS)
        self._bands = (bands == np.arange(BANDS)[:, None]) * analysis.frequencies / band_hz[1]
        self._bands = self._bands[self._bands.any(axis=1)]
        self._step_s = analysis.hop / analysis.sample_rate
        self._rate = -math.expm1(-self._step_s / NOISE_MEMORY_S)
        self._noise, self._variances = np.full(len(self._bands), np.inf), np.full(len(self._bands), 0.1)
        self._loudest, self._quiet_s = 1e-30, np.inf

    def hear(self, frame: FrameSpectra) -> list[Activity]:
        """For each snapshot."""
        floor = self._bands @ frame.noise + 1e-30
        return [self._decide(power, floor) for power in frame.power @ self._bands.T]

    def _decide(self, power: Floats, floor: Floats) -> Activity:
        self._noise = np.clip(self._noise, floor, FLOOR_MARGIN * floor)
        ratios = power / self._noise - 1
        speaking = ratios.mean() > (np.sqrt(2 * self._variances) * erfcinv(2 * FALSE_ALARMS)).mean()
        self._quiet_s = 0 if speaking else self._quiet_s + self._step_s
        if self._quiet_s > HANGOVER_S:
            self._noise += self._rate * (power - self._noise)
            self._variances += self._rate * (np.minimum(ratios**2, 1) - self._variances)
        gain = math.sqrt(max(ratios.mean(), 0))
        level = math.sqrt(self._noise.mean()) * gain
        self._loudest = max(self._loudest * math.exp(-self._step_s / LOUDEST_S), level)
        return Activity(2 / math.pi * math.atan(gain), level / self._loudest, float(self._quiet_s <= HANGOVER_S))


BAND_HZ = (300.0, 3000.0)  # where speech is strong, and its peaks are wide enough for particles
MOST_PAIRS = 500  # all of those of 32 microphones; more add time and little else
PAPER_FRAME_S = 0.016  # 256 samples at 16 kHz
DRIFT_M_S = 1.0  # a walking pace
RESAMPLE_BELOW = 0.75  # of the particles, as an effective number
CLEAR_EVIDENCE = 1.0  # of one detection, to start from it: well clear of chance


@dataclass(frozen=True)
class PfVadOptions(MotionOptions):
    vad: str = choice("snr", "speech", "binary", "none")
    particles: int = number(300, 8, 100_000)
    sharpness: float = number(2.0, 0.1, 100.0)  # the power to which the beam's power is raised
    peak_m: float = number(0.15, 0.001, 10.0)  # the width of a source's peak
    restart_s: float = number(1.0, 0.0, 1e9)  # of clear detections elsewhere, after which the filter starts there
    redrawn: float = number(0.1, 0.0, 1.0)  # the share of the particles that a detection near the cloud takes
    hold_s: float = number(3.0, 0.0, 3600.0)


class PfVad(Tracker):
    Options = PfVadOptions
    listens = True

    def __init__(self, context: TrackerSetup, options: PfVadOptions) -> None:
        if context.setup is None:
            raise InputError("pf-vad listens to the audio, so it cannot track detections alone")
        self._space, self._rng, self._options, analysis = context.space, context.rng, options, context.setup.analysis
        low = max(BAND_HZ[0], analysis.band_hz[0]) if analysis.band_hz[1] > 2 * BAND_HZ[0] else analysis.band_hz[0]
        high = min(max(BAND_HZ[1], 2 * low), analysis.band_hz[1])
        self._response = PairResponse.over(context.setup, MOST_PAIRS, analysis.bins_to(high))
        self._voice, self._motion = VoiceDetector(analysis, (low, high)), Motion(options, context.space)
        self._microphones, self._step_s = len(context.setup.array), analysis.step_s
        self._peak = options.peak_m * (RADIANS_PER_M if context.space.far else 1)
        self._peak_density = (2 * np.pi * self._peak**2) ** (-1 if context.space.far else -context.space.free.sum() / 2)
        self._evidence, self._ids, self._id = Evidence(), count(1), 0
        self._states, self._weights = np.zeros((0, self._motion.rows, 3)), np.zeros(0)
        self._silent_s = self._astray_s = 0.0

    def predict(self, elapsed_s: float, frame: FrameSpectra | None) -> list[Estimate]:
        assert frame is not None
        activities = self._voice.hear(frame)
        self._evidence.wait(elapsed_s)
        self._silent_s += elapsed_s
        if self._silent_s - elapsed_s > self._options.hold_s:
            self._id = 0
        if self._id:
            self._response.load(frame)
            # At the paper's rate. One step for a whole frame would leave one particle, with a velocity of chance.
            steps = max(round(self._step_s / PAPER_FRAME_S), len(activities))
            for step in range(steps):
                self._resample()
                self._advance(min(elapsed_s, 1.0) / steps)
                points = self._space.confine(self._space.fold(self._states[:, 0]))
                if not self._space.far:
                    self._states[:, 1][points != self._states[:, 0]] *= -1
                self._states[:, 0], row = points, step * len(activities) // steps
                self._weigh(frame, row, getattr(activities[row], self._options.vad, 1.0))
        return self._estimates()

    def update(self, observations: list[Observation]) -> list[Estimate]:
        clear = [
            one for one, evidence in zip(observations, self._evidence.weigh(observations)) if evidence >= CLEAR_EVIDENCE
        ]
        centre = self._weights @ self._states[:, 0]
        # In a pause, the cloud and the talker drift apart.
        drift = DRIFT_M_S * (self._silent_s - self._step_s) * (RADIANS_PER_M if self._space.far else 1)
        near = [
            one for one in observations if np.linalg.norm(one.point - centre) < 3 * self._peak + drift * (one in clear)
        ]
        if self._id and near:
            self._silent_s = self._astray_s = 0.0
            self._redraw(near[0].point)
        elif clear:
            self._astray_s += self._step_s
            if not self._id or self._astray_s > self._options.restart_s:
                self._start(clear[0].point)
        return self._estimates()

    def _start(self, point: Floats) -> None:
        particles = self._options.particles
        self._states = self._rng.standard_normal((particles, self._motion.rows, 3)) * self._motion.birth_std
        self._states[:, 0] = self._space.confine(point + self._rng.normal(0, self._peak / 3, (particles, 3)))
        self._weights, self._id = np.full(particles, 1 / particles), next(self._ids)
        self._silent_s = self._astray_s = 0.0

    def _redraw(self, point: Floats) -> None:
        """A cloud that has settled on a side lobe never leaves it. So its farthest particles go to the detection."""
        apart = np.linalg.norm(self._states[:, 0] - point, axis=1)
        farthest = np.argsort(-apart, kind="stable")[: round(self._options.redrawn * len(apart))]
        states = self._rng.standard_normal((len(farthest), self._motion.rows, 3)) * self._motion.birth_std
        states[:, 0] = self._space.confine(point + self._rng.normal(0, self._peak / 10, (len(farthest), 3)))
        self._states[farthest], self._weights[farthest] = states, 1 / len(self._weights)
        self._weights /= self._weights.sum()

    def _advance(self, elapsed_s: float) -> None:
        self._states = self._motion.advance(
            self._states, elapsed_s, self._rng.standard_normal((len(self._states), 2, 3))
        )

    def _weigh(self, frame: FrameSpectra, row: int, activity: float) -> None:
        """With no voice, the likelihood is flat, and the particles drift by the motion model alone."""
        coherence = self._response(self._states[:, 0], row).astype(float)
        coherence /= frame.weights[row, : self._response.layout.bins].sum() + 1e-9
        power = np.clip((1 + (self._microphones - 1) * coherence) / self._microphones, 1e-3, 1)
        likelihood = activity * self._peak_density * power**self._options.sharpness
        self._weights = self._weights * (likelihood + (1 - activity) / self._space.measure) + 1e-300
        self._weights /= self._weights.sum()

    def _resample(self) -> None:
        if 1 / (self._weights @ self._weights) < RESAMPLE_BELOW * len(self._weights):
            self._draw_by_weight()

    def _draw_by_weight(self) -> None:
        particles = len(self._weights)
        picks = np.searchsorted(np.cumsum(self._weights), (self._rng.random() + np.arange(particles)) / particles)
        self._states, self._weights = self._states.take(picks, 0, mode="clip"), np.full(particles, 1 / particles)

    def _estimates(self) -> list[Estimate]:
        if not self._id:
            return []
        mean = np.tensordot(self._weights, self._states, 1)
        offsets = self._states[:, 0] - mean[0]
        return [
            Estimate(
                self._id,
                self._space.confine(mean[0]),
                mean[1],
                offsets.T * self._weights @ offsets + FIXED_COVARIANCE,
                self._silent_s <= Fixed.ACTIVE_S,
            )
        ]
