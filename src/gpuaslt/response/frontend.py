"""From runs of audio frames to whitened spectra on the device, several frames a launch."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..audio.health import Health
from ..backends.protocol import Backend, Buffer
from ..geometry.array import MicArray
from ..geometry.space import Space
from .analysis import Analysis
from .weights import BinWeights

INSPECT_EVERY = 16  # frames. No batch crosses an inspection, so results cannot depend on the batching.


@dataclass(frozen=True)
class Setup:
    """All that a method is built from."""

    backend: Backend
    array: MicArray
    space: Space
    analysis: Analysis
    rng: np.random.Generator
    max_sources: int


@dataclass(frozen=True, eq=False, slots=True)
class Sound:
    """One frame. A method may change its spectra."""

    spectra: Buffer  # (snapshots, channels, 2, bins), whitened
    device_weights: Buffer  # (snapshots, bins)
    weights: Floats  # the same, on the host
    power: Floats  # (snapshots, bins), the mean over channels
    noise: Floats  # (bins,)

    def steadiness(self) -> Floats:
        """(snapshots,) the share of the weight that lies in bins within 6 dB of the noise."""
        return np.vecdot(self.weights, self.power <= 4 * self.noise)

    def rise(self) -> Floats:
        """(snapshots,) the power over the noise floor, as a mean over the band. Steady sound gives up to about 2."""
        return np.mean(self.power / (self.noise + 1e-30 + 1e-10 * self.power.max()), axis=1, where=self.weights > 0)


class Frontend:
    def __init__(self, setup: Setup, whiten: bool = True) -> None:
        self._backend, self._analysis, self._whiten = setup.backend, setup.analysis, whiten
        analysis, channels = setup.analysis, len(setup.array)
        frame_bytes = 4 * channels * analysis.frame_length * analysis.snapshots
        self.batch = int(np.clip(setup.backend.batch_bytes // frame_bytes, 1, INSPECT_EVERY))
        self.health = Health(channels)
        self._window = np.hanning(analysis.frame_length + 1)[:-1].astype(np.float32)
        self._spectra = setup.backend.zeros(self.batch * analysis.snapshots, channels, 2, analysis.bins)
        self._device_weights = setup.backend.zeros(self.batch * analysis.snapshots, analysis.bins)
        self._weights = BinWeights(analysis, setup.array.positions)
        self._frames = 0

    def sounds(self, run: Floats) -> Iterator[Sound]:
        """One Sound for each of the run's frames, of which there are at most `batch`."""
        span, step = self._analysis.span, self._analysis.step
        while len(run) >= span:
            if self._frames % INSPECT_EVERY == 0:
                self.health.inspect(run[:span])
            count = min((len(run) - span) // step + 1, INSPECT_EVERY - self._frames % INSPECT_EVERY)
            self._frames += count
            yield from self._batch(run[: span + (count - 1) * step], count)
            run = run[count * step :]

    def _batch(self, audio: Floats, count: int) -> Iterator[Sound]:
        snapshots = self._analysis.snapshots
        spectra = self._spectra[: count * snapshots]
        if self.health.dead.any():
            audio = np.where(self.health.dead, np.float32(0), audio)
        power = self._transform(audio, spectra)
        if not power.max() < 1e32:
            power = self._transform(self.health.mended(audio), spectra)
        rows = [slice(start, start + snapshots) for start in range(0, len(power), snapshots)]
        weighed = [self._weights.update(power[row]) for row in rows]
        self._backend.upload(self._device_weights[: len(power)], np.concatenate([weights for weights, _ in weighed]))
        for row, (weights, noise) in zip(rows, weighed):
            yield Sound(spectra[row], self._device_weights[row], weights, power[row], noise)

    def _transform(self, audio: Floats, spectra: Buffer) -> Floats:
        self._backend.transform(audio, self._window, self._analysis.hop, spectra)
        return self._backend.whiten(spectra, self._whiten)
