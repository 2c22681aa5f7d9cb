"""The separation's three kernels, and their NumPy references. The kernels' sources say what they do."""

import numpy as np
from scipy.special import softmax

from ..._types import Floats
from ...devices.backend import Backend, KernelBackend
from ...devices.sequence import Call, bind_sequence
from ..transform import as_complex, transform, transform_on, zero_spectra
from .plan import AT, CONSTANTS, FIELDS, GROUP_BINS, STRIP_BINS, Plan


def filters_on(backend: Backend, plan: Plan) -> "KernelFilters | NumpyFilters":
    return backend.choose(lambda device: KernelFilters(device, plan), lambda _: NumpyFilters(plan))


class KernelFilters:
    def __init__(self, backend: KernelBackend, plan: Plan) -> None:
        self._backend, self._plan, self._window, mics, bins = backend, plan, plan.window, len(plan.mics), plan.bins
        rows, columns = np.tril_indices(mics)
        diffuse = plan.diffuse[:, rows, columns].reshape(-1, STRIP_BINS, len(rows)).mT
        self._buffers = buffers = {
            "voices": backend.zeros(AT.FIRST_VOICE + plan.places * AT.VOICE),
            "ring": backend.zeros(plan.ring, mics, 2, bins),
            "diffuse": backend.holding(np.stack([diffuse, 0 * diffuse], axis=2).copy()),
            "shapes": backend.zeros(plan.places, len(rows), 2, bins),
            "covariances": backend.zeros(plan.places, len(rows), 2, bins),
            "counts": backend.zeros(plan.places, bins),
            "total": backend.zeros(len(rows), 2, bins),
            "likeness": backend.zeros(plan.places, plan.hops, 2, bins),
            "masks": backend.zeros(plan.places, plan.ring, bins),
            "extracted": backend.zeros(plan.places * plan.ring, 2, bins),
        }
        sizes = {
            "mics": mics,
            "hops": plan.hops,
            "ring_length": plan.ring,
            "bins": bins,
            "turns_per_m": plan.turns_per_m,
        }
        values = CONSTANTS | FIELDS | sizes | buffers
        calls = [Call(name, {}) for name in ("resemble", "apportion", "extract")]
        plans = np.outer(range(plan.places + 1), [-(-bins // GROUP_BINS)] * len(calls))  # for each number of voices
        self._kernels = bind_sequence(backend, calls, values, plans, 8 * len(rows) * bins)

    def run(self, voices: Floats, audio: Floats, rows: int) -> Floats:
        """Take a frame's (samples, mics), and give the (rows, bins) spectra that `voices` asks for."""
        backend, plan, newest = self._backend, self._plan, int(voices[AT.NEWEST])
        backend.upload(self._buffers["voices"], voices)
        transform_on(backend, audio, self._window, plan.hop, self._buffers["ring"][newest : newest + plan.hops])
        self._kernels.run(int(voices[AT.VOICE_COUNT]), range(3))
        parts = backend.download(self._buffers["extracted"][: max(rows, 1)])[:rows]
        spectra = np.empty((rows, plan.bins), np.complex64)
        spectra.real, spectra.imag = parts[:, 0], parts[:, 1]
        return spectra


class NumpyFilters:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._window, self._diffuse = plan, plan.window, plan.diffuse
        mics, bins = len(plan.mics), plan.bins
        self._ring, self._loading = zero_spectra(plan.ring, mics, bins), CONSTANTS["LOADING"] / mics * np.eye(mics)
        self._shapes, self._covariances = np.zeros((2, plan.places, bins, mics, mics), np.complex64)
        self._counts, self._total = np.zeros((plan.places, bins), np.float32), np.zeros_like(self._shapes[0])
        self._masks = np.zeros((plan.places, plan.ring, bins), np.float32)

    def run(self, voices: Floats, audio: Floats, rows: int) -> Floats:
        plan, new = self._plan, slice(int(voices[AT.NEWEST]), int(voices[AT.NEWEST]) + self._plan.hops)
        transform(audio, self._window, plan.hop, self._ring[new])
        listed = voices[AT.FIRST_VOICE :].reshape(-1, AT.VOICE)[: int(voices[AT.VOICE_COUNT])]
        values = np.ascontiguousarray(as_complex(self._ring[new]).T)  # (bins, mics, hops)
        lengths = np.linalg.norm(values, axis=1)
        units = values / (lengths[:, None] + np.float32(1e-15))
        logarithms, distances = zip(*(self._resemble(voice, units, entry) for entry, voice in enumerate(listed)))
        self._total = voices[AT.FADE] * self._total + _products(units, lengths)
        for voice, share, distance in zip(listed, softmax(logarithms, axis=0) * (lengths > 0), distances):
            self._apportion(voice, voices[AT.FADE] * voice[AT.KNOWN], new, units, share, share / distance, lengths)
        wanted = [self._extract(voice) for voice in listed if voice[AT.WANTED]]
        return np.vstack([np.zeros((0, plan.bins), np.complex64), *wanted])

    def _resemble(self, voice: Floats, units: Floats, entry: int) -> tuple[Floats, Floats]:
        place, known, (bins, mics, _) = int(voice[AT.PLACE]), voice[AT.KNOWN], units.shape
        turns = np.outer(np.arange(bins), voice[AT.PATHS :][:mics]) * self._plan.turns_per_m
        wave = (np.exp(-2j * np.pi * turns) * voice[AT.AMPLITUDES :][:mics]).astype(np.complex64)
        prior = wave[:, :, None] * wave[:, None].conj() + self._diffuse * (1 - CONSTANTS["DIRECT"] * (entry > 0))
        shape = known * self._shapes[place] + CONSTANTS["PRIOR"] * prior
        shape /= (known * self._counts[place] + CONSTANTS["PRIOR"])[:, None, None]
        factor, divided = np.linalg.cholesky(shape + self._loading).astype(np.complex64), units.copy()
        pivots = factor.diagonal(0, 1, 2).real
        for row in range(mics):
            divided[:, row] /= pivots[:, row, None]
            divided[:, row + 1 :] -= factor[:, row + 1 :, row, None] * divided[:, None, row]
        distance = (abs(divided) ** 2).sum(axis=1) + np.float32(1e-9)
        logarithm = -2 * np.log(pivots).sum(axis=1, keepdims=True) - mics * np.log(distance)
        return CONSTANTS["TEMPER"] * logarithm + voice[AT.LOG_PRIOR], distance

    def _apportion(
        self, voice: Floats, kept: float, new: slice, units: Floats, share: Floats, for_shape: Floats, lengths: Floats
    ) -> None:
        place = int(voice[AT.PLACE])
        if not voice[AT.KNOWN]:
            self._masks[place] = 0.5
        self._masks[place, new], self._counts[place] = share.T, kept * self._counts[place] + share.sum(axis=1)
        self._shapes[place] = kept * self._shapes[place] + _products(units, for_shape * units.shape[1])
        self._covariances[place] = kept * self._covariances[place] + _products(units, share * lengths)

    def _extract(self, voice: Floats) -> Floats:
        place, scale = int(voice[AT.PLACE]), 1 / (self._total.trace(0, 1, 2).real[:, None, None] + np.float32(1e-30))
        own = self._covariances[place] * scale
        solved = np.linalg.solve(self._total * scale - own + self._loading.astype(np.float32), own)
        filters = solved[..., int(voice[AT.REFERENCE])].T / np.maximum(solved.trace(0, 1, 2).real + 1e-9, 1e-9)
        snapshots = (int(voice[AT.FROM]) + np.arange(int(voice[AT.WANTED]))) % self._plan.ring
        masks = np.sqrt(np.maximum(self._masks[place, snapshots], CONSTANTS["LEAST_MASK"]))
        return (as_complex(self._ring)[snapshots] * filters.conj()).sum(axis=1) * masks


def _products(units: Floats, weights: Floats) -> Floats:
    return (units * weights[:, None].astype(np.float32)) @ units.conj().mT
