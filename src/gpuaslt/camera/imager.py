"""Audio in, and each frame's map of each band out."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Floats, Ints
from ..dsp.stft import power_of
from ..geometry.array import MicArray, hardware, has_microphones, steering_of
from ..geometry.lattice import Lattice
from .arrays import side_by_side
from .bands import Bands, a_weights
from .beams import Beams, BodyBeams
from .clean_sc import deconvolved
from .conventional import Conventional
from .snapshots import Snapshots

CACHED_VALUES = 2**17  # of the spectra and the matrices that a core takes at once


@dataclass(frozen=True, eq=False)
class Plan:
    array: MicArray  # about its centre, as the lattice is
    lattice: Lattice
    far: bool
    sample_rate: float
    speed_of_sound: float
    length: int  # of a transform
    bands: Bands
    step: float = math.inf  # samples from one frame to the next
    phat: bool = False
    deconvolve: bool = False
    is_a_weighted: bool = False

    @property
    def bin_hz(self) -> float:
        return self.sample_rate / self.length

    @cached_property
    def bins(self) -> Ints:
        return self.bands.bins(self.bin_hz, self.length)

    @cached_property
    def weights(self) -> Floats:
        """(bands, bins)"""
        shares = self.bands.shares(self.bins, self.bin_hz)
        if self.phat:
            return shares / shares.sum()
        return shares * a_weights(self.bins * self.bin_hz) if self.is_a_weighted else shares

    @property
    def needs_matrices(self) -> bool:
        """A piece costs as much to steer as two rows of the cross-spectral matrix do."""
        return self.deconvolve or 2 * self.step / self.length > len(self.array) / 2 + 1

    @cached_property
    def scales(self) -> Floats:
        """That make diffuse sound as loud in each channel of a body, and as in the first one of Ambisonics."""
        if not hardware(self.array).steering:
            return np.ones(len(self.array), np.float32)
        scales = steering_of(self.array).diffuse(np.zeros(1))[0].diagonal().real ** -0.5
        return (scales if has_microphones(self.array) else scales / scales[0]).astype(np.float32)

    def beams(self, xp: Any) -> Beams:
        wavenumber = 2 * np.pi * self.bin_hz / self.speed_of_sound
        if hardware(self.array).steering:
            return BodyBeams(xp, steering_of(self.array), self.scales, wavenumber, self.lattice)
        return Beams(xp, self.array.positions, self.far, wavenumber, self.lattice)


class Imager:
    """Maps are (recordings, frames, bands, points)."""

    def __init__(self, plan: Plan, beams: Beams) -> None:
        self._plan, self._beams, self._xp = plan, beams, beams.xp
        self._snapshots = Snapshots(beams.xp, plan.length, plan.bins, plan.step)
        self._sums: Any = None
        self._summed = 0
        self.matrices: Any = None  # of the last frame, as (recordings, bins, channels, channels)

    def push(self, samples: Floats) -> Iterator[Floats]:
        """(recordings, samples, channels), as finite float32, and multiplied by the plan's scales."""
        for spectra in self._snapshots.push(samples, not self._plan.needs_matrices):
            yield from self._take(spectra)

    def finish(self) -> Iterator[Floats]:
        for spectra in self._snapshots.finish(not self._plan.needs_matrices):
            yield from self._take(spectra)
        if self._summed:
            yield self._map_of_the_sums()

    def cleaned(self, matrices: Floats) -> Floats:
        return deconvolved(self._beams, matrices, self._plan.bins, self._plan.weights)

    @cached_property
    def _conventional(self) -> Conventional:
        return Conventional(self._beams, self._plan.bins, self._plan.weights, math.isfinite(self._plan.step))

    def _take(self, spectra: Floats) -> Iterator[Floats]:
        bins, recordings, pieces, channels = spectra.shape
        if self._plan.phat:
            powers = power_of(spectra) if self._beams.is_free_air else power_of(spectra).mean(axis=3, keepdims=True)
            spectra /= self._xp.sqrt(powers) + np.float32(1e-20)
        if not self._plan.needs_matrices:
            maps = self._conventional.of_spectra(spectra.reshape(bins, -1, self._snapshots.each_frame, channels))
            yield maps.reshape(recordings, -1, *maps.shape[1:])
            return
        if not self._summed:
            self._sums = self._xp.zeros((recordings, bins, channels, channels), np.complex64)

        def add(first: int) -> None:
            own = spectra[first : first + at_once].transpose(1, 0, 2, 3)
            self._sums[:, first : first + at_once] += own.transpose(0, 1, 3, 2) @ own.conj()

        at_once = max(CACHED_VALUES // (recordings * channels * (channels + pieces)), 1) if self._xp is np else bins
        with side_by_side(self._xp) as each:
            list(each(add, range(0, bins, at_once)))
        self._summed += pieces
        if self._summed == self._snapshots.each_frame:
            yield self._map_of_the_sums()

    def _map_of_the_sums(self) -> Floats:
        self._sums *= np.float32(1 / self._summed)
        self.matrices, self._summed = self._sums, 0
        map_of = self.cleaned if self._plan.deconvolve else self._conventional.of_matrices
        return self._xp.stack([self._xp.asarray(map_of(matrices)) for matrices in self.matrices])[:, None]
