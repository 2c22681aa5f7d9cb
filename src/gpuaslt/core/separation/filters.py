"""The separation's kernels, and their NumPy reference. The kernels' sources say what they do."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.special import softmax

from ..._types import Floats
from ...devices.backend import Backend, KernelBackend
from ...devices.sequence import Axes, Call, bind_sequence
from ..records import dtype_of, struct_definitions, zeros_of
from ..transform import SCRATCH_GROUPS, local_points, transform_floats, twiddles
from .plan import CONSTANTS, MOST_FRAMES, Plan
from .records import RECORDS, Batch, Sizes, Voiced

CALLS = [Call(name, {}) for name in ("analyse", "separate", "synthesise")]
GPU_COLUMNS = 16  # bins in a strip, as kernels/include/group.h has it


def filters_on(backend: Backend, plan: Plan) -> "KernelFilters | NumpyFilters":
    return backend.choose(lambda device: KernelFilters(device, plan), lambda _: NumpyFilters(plan))


class KernelFilters:
    def __init__(self, backend: KernelBackend, plan: Plan) -> None:
        mics, lanes, local = len(plan.mics), backend.shape.lanes, local_points(backend, plan.bins)
        columns, padding = lanes if lanes > 1 else GPU_COLUMNS, (0, plan.padded_mics - mics)
        strips, bits = plan.bins // columns, plan.bins.bit_length() - 1
        sizes = Sizes(mics, bits, plan.hop, plan.hops, plan.ring_length, plan.places, plan.turns_per_m)
        diffuse = np.pad(plan.diffuse, [(0, 0), padding, padding]).reshape(strips, columns, -1).mT

        # A plan for each number of frames. The rows come to about as many as the microphones' snapshots.
        snapshots = np.arange(MOST_FRAMES + 1) * plan.hops
        transforms = -(-snapshots * mics // lanes)
        if not (local or backend.fuses):
            transforms = transforms.clip(max=SCRATCH_GROUPS)
        plans = np.column_stack([transforms, np.full_like(snapshots, strips), transforms])
        # Each worker has room for a strip's likenesses, and for a transform that does not lie in local memory.
        likenesses = plan.places * plan.hops * 2 * columns
        transform = 0 if local else transform_floats(backend, plan.bins)
        scratch = max(likenesses, transform) if backend.fuses else max(likenesses * strips, transform * plans[-1, 0])

        self._arrays = {name: backend.zeros(count) for name, count in plan.array_floats.items()} | {
            "sizes": backend.holding(np.array([sizes], dtype_of(Sizes))),
            "batch": backend.holding(zeros_of(Batch, 1)),
            "voices": backend.holding(zeros_of(Voiced, MOST_FRAMES * plan.places)),
            "audio": backend.zeros(mics, plan.overlap + snapshots[-1] * plan.hop),
            "window": backend.holding(plan.window),
            "synthesis_window": backend.holding(plan.synthesis_window),
            "twiddles": twiddles(backend, plan.length),
            "diffuse": backend.holding(diffuse.copy()),
            "scratch": backend.zeros(scratch * (backend.most_workers if backend.fuses else 1)),
        }
        values = CONSTANTS | self._arrays | {"RECORDS": struct_definitions(*RECORDS), "LOCAL_POINTS": local}
        values |= {"SIDE": plan.padded_mics} | ({} if backend.fuses else {"MOST_HOPS": plan.hops})
        compiled_in = {f"sizes->{name}": size for name, size in sizes._asdict().items() if isinstance(size, int)}
        work = snapshots * plan.padded_mics**2 * plan.bins
        axes = Axes(strides={"scratch": scratch})
        self._kernels = bind_sequence(backend, CALLS, values, plans, work, axes, compiled_in)
        self._backend, self._length = backend, plan.length

    def run(self, batch: Floats, voices: Floats, audio: Floats) -> Floats:
        """Take a Batch, its frames' Voiced and its (mics, samples). Give the (rows, length) snapshots, windowed."""
        backend, rows = self._backend, int(batch["rows"][0])
        for name, values in ("batch", batch), ("voices", voices), ("audio", audio):
            backend.upload(self._arrays[name], values)
        self._kernels.run(int(batch["frames"][0]), range(len(CALLS)))
        samples = backend.download(self._arrays["rows"][: max(rows * self._length, 1)])
        return samples[: rows * self._length].reshape(rows, self._length)


class NumpyFilters:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._diffuse = plan, plan.diffuse
        self._window, self._synthesis_window = plan.window, plan.synthesis_window
        mics, bins = len(plan.mics), plan.bins
        self._ring = np.zeros((plan.ring_length, mics, bins), np.complex64)
        self._loading = CONSTANTS["LOADING"] / mics * np.eye(mics)
        self._shapes, self._covariances = np.zeros((2, plan.places, bins, mics, mics), np.complex64)
        self._counts, self._total = np.zeros((plan.places, bins), np.float32), np.zeros_like(self._shapes[0])
        self._masks = np.zeros((plan.places, plan.ring_length, bins), np.float32)

    def run(self, batch: Floats, voices: Floats, audio: Floats) -> Floats:
        plan, (batch,) = self._plan, batch
        windows = sliding_window_view(audio, plan.length, axis=1)[:, :: plan.hop].swapaxes(0, 1)
        spectra = np.zeros((batch["rows"], plan.bins), np.complex64)
        for frame, listed in enumerate(np.split(voices, batch["voice_counts"].cumsum())[: batch["frames"]]):
            first, own = (batch["first_snapshot"] + frame * plan.hops) % plan.ring_length, windows[frame * plan.hops :]
            new = slice(first, first + plan.hops)
            self._ring[new] = fft.rfft((own[: plan.hops] - own[: plan.hops, :, :1]) * self._window)[..., : plan.bins]
            self._learn(listed, new, batch["fades"][frame])
            for voice in listed[listed["wanted"] > 0]:
                spectra[voice["first_row"] :][: voice["wanted"]] = self._extract(voice)
        spectra[:, :2] = 0
        return fft.irfft(spectra, plan.length) * self._synthesis_window

    def _learn(self, listed: Floats, new: slice, fade: float) -> None:
        values = np.ascontiguousarray(self._ring[new].T)  # (bins, mics, hops)
        lengths = np.linalg.norm(values, axis=1)
        units = values / (lengths[:, None] + np.float32(1e-15))
        logarithms, distances = zip(*(self._resemble(voice, units, entry) for entry, voice in enumerate(listed)))
        self._total = fade * self._total + _products(units, lengths)
        for voice, share, distance in zip(listed, softmax(logarithms, axis=0) * (lengths > 0), distances):
            self._apportion(voice, fade * voice["known"], new, units, share, share / distance, lengths)

    def _resemble(self, voice: Floats, units: Floats, entry: int) -> tuple[Floats, Floats]:
        place, known, (bins, mics, _) = voice["place"], voice["known"], units.shape
        turns = np.outer(np.arange(bins), voice["paths"][:mics]) * self._plan.turns_per_m
        wave = (np.exp(-2j * np.pi * turns) * voice["amplitudes"][:mics]).astype(np.complex64)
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
        return CONSTANTS["TEMPER"] * logarithm + voice["log_prior"], distance

    def _apportion(
        self, voice: Floats, kept: float, new: slice, units: Floats, share: Floats, for_shape: Floats, lengths: Floats
    ) -> None:
        place = voice["place"]
        if not voice["known"]:
            self._masks[place] = 0.5
        self._masks[place, new], self._counts[place] = share.T, kept * self._counts[place] + share.sum(axis=1)
        self._shapes[place] = kept * self._shapes[place] + _products(units, for_shape * units.shape[1])
        self._covariances[place] = kept * self._covariances[place] + _products(units, share * lengths)

    def _extract(self, voice: Floats) -> Floats:
        place, scale = voice["place"], 1 / (self._total.trace(0, 1, 2).real[:, None, None] + np.float32(1e-30))
        own = self._covariances[place] * scale
        solved = np.linalg.solve(self._total * scale - own + self._loading.astype(np.float32), own)
        filters = solved[..., voice["reference"]].T / np.maximum(solved.trace(0, 1, 2).real + 1e-9, 1e-9)
        snapshots = (voice["first_wanted"] + np.arange(int(voice["wanted"]))) % self._plan.ring_length
        masks = np.sqrt(np.maximum(self._masks[place, snapshots], CONSTANTS["LEAST_MASK"]))
        return (self._ring[snapshots] * filters.conj()).sum(axis=1) * masks


def _products(units: Floats, weights: Floats) -> Floats:
    return (units * weights[:, None].astype(np.float32)) @ units.conj().mT
