"""From segments of audio to whitened spectra on the device, several frames a launch."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._types import Floats, Ints
from ...devices.backend import NumpyBackend
from ...formats.samples import without_invalid
from ...pipeline import PipelineSetup, Segment
from ...setup import Setup
from .operations import SUITE, Buffer, Operations, operations_on
from .weights import BinWeights


@dataclass(frozen=True, kw_only=True)
class SearchSetup(Setup):
    """All that one of the papers' methods is built from."""

    operations: Operations
    rng: np.random.Generator

    @classmethod
    def of(cls, setup: Setup) -> "SearchSetup":
        """On NumPy, if the setup's device gets these kernels wrong."""
        backend = setup.backend if setup.backend.passes(SUITE) else NumpyBackend()
        return cls(**vars(setup), operations=operations_on(backend), rng=setup.generators()[0])


@dataclass(frozen=True, eq=False, slots=True)
class FrameSpectra:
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
    def __init__(self, setup: SearchSetup, context: PipelineSetup, whiten: bool = True) -> None:
        self._operations, self._analysis, self._whiten = setup.operations, setup.analysis, whiten
        self.has_mended = False  # whether the last segment held a NaN or an absurd sample
        self._to_come: Iterator[FrameSpectra] = iter(())
        analysis, batch = setup.analysis, context.most_frames
        self._window = np.hanning(analysis.frame_length + 1)[:-1].astype(np.float32)
        self._spectra = setup.operations.zeros(batch * analysis.snapshots, len(setup.array), 2, analysis.bins)
        self._device_weights = setup.operations.zeros(batch * analysis.snapshots, analysis.bins)
        self._weights = BinWeights(analysis, setup.array.positions)

    def spectra_of(self, segment: Segment, index: int = 0) -> FrameSpectra:
        """Give every frame in turn. The first of a segment has all of it transformed."""
        if not index:
            self._to_come = iter(self._spectra_of_run(segment.samples, segment.status.signs))
        return next(self._to_come)

    def _spectra_of_run(self, audio: Floats, signs: Ints) -> list[FrameSpectra]:
        """One for each of the at most `batch` frames in `audio`, whose channels are multiplied by `signs`."""
        audio = audio if (signs == 1).all() else audio * signs.astype(np.float32)
        snapshots = self._analysis.snapshots
        spectra = self._spectra[: (len(audio) - self._analysis.frame_length) // self._analysis.hop + 1]
        power = self._transform(audio, spectra)
        self.has_mended = not power.max() < 1e32
        if self.has_mended:
            power = self._transform(without_invalid(audio), spectra)
        rows = [slice(start, start + snapshots) for start in range(0, len(power), snapshots)]
        weighed = [self._weights.update(power[row]) for row in rows]
        self._operations.upload(self._device_weights[: len(power)], np.concatenate([weights for weights, _ in weighed]))
        return [
            FrameSpectra(spectra[row], self._device_weights[row], weights, power[row], noise)
            for row, (weights, noise) in zip(rows, weighed)
        ]

    def _transform(self, audio: Floats, spectra: Buffer) -> Floats:
        self._operations.transform(audio, self._window, self._analysis.hop, spectra)
        return self._operations.whiten(spectra, self._whiten)
