"""The separation's kernels, and their NumPy reference. The kernels' sources say what they do."""

from collections import defaultdict
from functools import partial

import numpy as np
from scipy import fft
from scipy.special import softmax

from ..._types import Floats, Ints
from ...audio.ring import Ring
from ...audio.store import KernelStore
from ...devices.backend import Backend, KernelBackend
from ...devices.records import one_of, struct_definitions, zeros_of
from ...devices.sequence import Axes, Call, bind_sequence
from ...dsp.fft_kernels import local_points, transform_floats, transform_groups, twiddles
from ...dsp.sizes import VECTOR, round_up
from ...dsp.stft import snapshots_of, spectra_of
from ...io.read.samples import as_float, without_invalid
from ...limits import LARGEST_SAMPLE
from .plan import CONSTANTS, MOST_FRAMES, Plan
from .records import RECORDS, Batch, Piece, Sizes, Voiced

CALLS = [Call(name, {}) for name in ("collect", "analyse", "separate", "synthesise", "overlap_add")]
GPU_COLUMNS = 16  # bins in a strip, as kernels/include/group.h has it
LEARNT = "shapes", "covariances", "counts"


def filters_on(backend: Backend, plan: Plan, ring: Ring) -> "KernelFilters | NumpyFilters":
    return backend.choose(lambda device: KernelFilters(device, plan, ring), lambda _: NumpyFilters(plan, ring))


class KernelFilters:
    def __init__(self, backend: KernelBackend, plan: Plan, ring: Ring) -> None:
        assert isinstance(ring.store, KernelStore)
        mics, lanes, local = len(plan.mics), backend.shape.lanes, local_points(backend, plan.bins)
        columns, padding = lanes if lanes > 1 else GPU_COLUMNS, (0, plan.padded_mics - mics)
        strips, bits = plan.bins // columns, plan.bins.bit_length() - 1
        streams, of_the_ring = ring.streams, (ring.streams, ring.channels, ring.span - ring.step, plan.row_samples)
        sizes = Sizes(mics, bits, plan.hop, plan.hops, plan.ring_length, plan.places, plan.turns_per_m, *of_the_ring)
        diffuse = np.pad(plan.diffuse, [(0, 0), padding, padding]).reshape(strips, columns, -1).mT

        # A plan for each number of frames. The rows come to about as many as the microphones' snapshots.
        snapshots = np.arange(MOST_FRAMES + 1) * plan.hops
        transforms = transform_groups(backend, plan.bins, streams, -(-snapshots * mics // lanes))
        plans = np.column_stack(np.broadcast_arrays(mics, transforms, strips, transforms, plan.outputs))
        # Each worker has room for a strip's likenesses, and for a transform that does not lie in local memory.
        likenesses = plan.places * plan.hops * 2 * columns
        transform = 0 if local else transform_floats(backend, plan.bins)
        scratch = max(likenesses, transform) if backend.fuses else max(likenesses * strips, transform * plans[-1, 1])

        strides = {name: round_up(count, VECTOR) for name, count in plan.array_floats.items()}
        self._arrays = {name: backend.zeros(streams, count) for name, count in strides.items()} | {
            "sizes": backend.holding(one_of(sizes)),
            "batch": backend.holding(zeros_of(Batch, streams)),
            "voices": backend.holding(zeros_of(Voiced, MOST_FRAMES, streams, plan.places)),
            "pieces": backend.holding(zeros_of(Piece, MOST_FRAMES, streams, plan.outputs)),
            "input": ring.store.audio,
            "columns": backend.holding(plan.mics.astype(np.int32)),
            "sound": backend.zeros(streams * plan.most_samples),
            "window": backend.holding(plan.window),
            "synthesis_window": backend.holding(plan.synthesis_window),
            "twiddles": twiddles(backend, plan.length),
            "diffuse": backend.holding(diffuse.copy()),
            "scratch": backend.zeros(scratch * (backend.most_workers if backend.fuses else streams)),
        }
        values = CONSTANTS | self._arrays | {"RECORDS": struct_definitions(*RECORDS), "LOCAL_POINTS": local}
        values |= {"SIDE": plan.padded_mics, "LARGEST_SAMPLE": LARGEST_SAMPLE}
        values |= {} if backend.fuses else {"MOST_HOPS": plan.hops}
        compiled_in = {
            f"sizes->{name}": getattr(sizes, name) for name in Sizes._fields[: Sizes._fields.index("turns_per_m")]
        }
        work = snapshots * plan.padded_mics**2 * plan.bins
        strides |= {"scratch": scratch, "batch": 1, "voices": plan.places, "pieces": plan.outputs}
        self._kernels = bind_sequence(backend, CALLS, values, plans, work, Axes(streams, 1, strides), compiled_in)
        self._backend = backend

    def run(self, batch: Floats, voices: Floats, pieces: Floats) -> Floats:
        """Take each stream's Batch, and for (frames, streams) the Voiced and the Pieces. Give all pieces' samples."""
        for name, values in ("batch", batch), ("voices", voices), ("pieces", pieces):
            self._backend.upload(self._arrays[name], values)
        busy = np.flatnonzero(batch["frames"]).tolist()
        self._kernels.run(len(voices), range(len(CALLS)), streams=range(busy[0], busy[-1] + 1))
        return self._backend.download(self._arrays["sound"][: int(pieces["samples"].sum())])

    def restart(self, streams: Ints) -> None:
        for name in LEARNT:
            self._backend.memory.clear_rows(self._arrays[name], streams)


class NumpyFilters:
    def __init__(self, plan: Plan, ring: Ring) -> None:
        self._ring, self._streams = ring, defaultdict[int, _Filters](partial(_Filters, plan))

    def run(self, batch: Floats, voices: Floats, pieces: Floats) -> Floats:
        sound = np.zeros(pieces["samples"].sum(), np.float32)
        for stream in np.flatnonzero(batch["frames"]).tolist():
            own, frames = self._streams[stream], batch["frames"][stream]
            rows = own.filtered(batch[stream], voices[:frames, stream], own.collected(batch[stream], self._ring))
            own.overlap_add(pieces[:frames, stream], rows, sound)
        return sound

    def restart(self, streams: Ints) -> None:
        for stream in streams.tolist():
            self._streams.pop(stream, None)


class _Filters:
    """Of one stream."""

    def __init__(self, plan: Plan) -> None:
        self._history = np.zeros((len(plan.mics), plan.overlap), np.float32)
        self._tails = np.zeros((plan.outputs, plan.length), np.float32)
        self._plan, self._diffuse = plan, plan.diffuse
        self._window, self._synthesis_window = plan.window, plan.synthesis_window
        mics, bins = len(plan.mics), plan.bins
        self._ring = np.zeros((plan.ring_length, mics, bins), np.complex64)
        self._loading = CONSTANTS["LOADING"] / mics * np.eye(mics)
        self._shapes, self._covariances = np.zeros((2, plan.places, bins, mics, mics), np.complex64)
        self._counts, self._total = np.zeros((plan.places, bins), np.float32), np.zeros_like(self._shapes[0])
        self._masks = np.zeros((plan.places, plan.ring_length, bins), np.float32)

    def collected(self, batch: Floats, ring: Ring) -> Floats:
        """(mics, samples): the end of what has been heard, and then the batch's."""
        plan, count = self._plan, batch["frames"] * ring.step
        audio = np.pad(self._history * (1 - batch["is_fresh"]), [(0, 0), (0, count)]).astype(np.float32)
        back = min(ring.span - ring.step, plan.overlap) * batch["is_fresh"]
        samples = ring.store.read(batch["first_sample"] - back, back + np.clip(batch["samples"], 0, count))
        signed = without_invalid(as_float(samples[:, plan.mics])) * batch["signs"][: len(plan.mics)]
        audio[:, plan.overlap - back :][:, : len(signed)] = signed.T
        self._history = audio[:, count:]
        return audio

    def overlap_add(self, pieces: Floats, rows: Floats, sound: Floats) -> None:
        hop = self._plan.hop
        for frame, output in np.argwhere(pieces["samples"] + pieces["is_new"]):
            piece, tail = Piece._make(pieces[frame, output].item()), self._tails[output]
            tail *= not piece.is_new
            if not piece.snapshots:
                sound[piece.place :][: piece.samples] = tail[: piece.samples]
            for index, row in enumerate(rows[piece.first_row :][: piece.snapshots]):
                sound[piece.place + index * hop :][:hop], tail[:-hop] = np.split(tail + row, [hop])

    def filtered(self, batch: Floats, voices: Floats, audio: Floats) -> Floats:
        """The (rows, length) snapshots, windowed."""
        plan = self._plan
        windows = snapshots_of(audio.T, plan.length, plan.hop)
        spectra = np.zeros((batch["rows"], plan.bins), np.complex64)
        for frame, count in enumerate(batch["voice_counts"][: len(voices)]):
            listed = voices[frame, :count]
            first, own = (batch["first_snapshot"] + frame * plan.hops) % plan.ring_length, windows[frame * plan.hops :]
            new = slice(first, first + plan.hops)
            self._ring[new] = spectra_of(own[: plan.hops], self._window, plan.bins)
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
