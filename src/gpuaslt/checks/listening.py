"""Cross-spectra of the onsets, for the check of the wiring. At an onset the direct sound dominates, and gives true
delays. They are pooled for a word or so, and then the pairs' peaks are looked at."""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from .._types import Floats, Ints
from ..audio.analysis import SHORT_FRAME_S, Analysis
from ..audio.ring import Ring
from ..audio.store import KernelStore
from ..core.constants import History, kernel_constants
from ..core.onsets import OnsetWeights, Pace
from ..devices import sources
from ..devices.backend import KernelBackend
from ..devices.records import declared_in, one_of, struct_definitions, zeros_of
from ..dsp.fft_kernels import SCRATCH_GROUPS, local_points, transform_floats, twiddles
from ..dsp.sizes import VECTOR, power_of_two_from, round_up
from ..dsp.stft import hann, snapshots_of, spectra_of
from ..geometry.pairing import pair_lengths
from ..geometry.shape import aperture_m
from ..io.read.samples import as_float

TOP_SHARE = 4 / 3  # of the reference frequency: speech has little above 8 kHz
LOW_HZ, HIGH_HZ = 1200.0, 2500.0  # a small body casts a shadow above the second, and none below the first
OVERSAMPLING = 4  # lags to a cycle of the top bin, for a parabola to find a peak
COMPILED_IN = "channels", "probes", "bins", "bits", "lag_bits"  # on a GPU
MOST_GROUPS, WORKSPACE_BYTES = 2048, 2**27  # of a GPU, each of which has a workspace; and what these take in all
PART_PAIRS = 24  # that a GPU's work-group pools. With all of a large array's, the device would wait for that one


class Listening:
    PROBES = 5  # channels from which the weights are taken. Their median ignores one or two that are faulty
    LEAST_SHARE = 0.01  # of a snapshot's bins: fewer onsets than this are not worth transforming all channels for
    LOOK_ONSETS = 0.4  # the mass of the onsets in a look: the number of snapshots that their weight would fill
    HEARD_ONSETS, LOOK_FRAMES = 0.02, 3  # in so many frames at least: a click alone may be electrical
    SILENT_FRAMES = 4  # after which the pool is begun anew
    DROWSY_FRAMES, LONGEST_DOZE = 10, 7  # for each so many silent frames, one more is passed over at a time, up to this
    NEARLY_AS_HIGH = 0.6  # of the highest peak, which one within the pair's length must reach to be preferred
    ABSURD_SIZE = 1e15


class PeakPlane(IntEnum):
    HIGHEST, CHOSEN_HEIGHT, CHOSEN_LAG, PEAK_PLANES = range(4)


class Use(IntEnum):
    """Of a channel, by a part of the pairs. One of the parts that transform it also measures its levels."""

    UNUSED, TRANSFORMED, MEASURED = range(3)


class Sizes(NamedTuple):
    channels: int
    probes: int
    pairs: int
    bins: int
    bits: int  # of the number of complex values in a snapshot's transform, which is also the hop
    lag_bits: int
    snapshots: int
    step: int
    bin_share: float  # one over the number of bins that are used
    smoothing: float
    past_kept: float
    floor_period: int
    parts: int = 1
    part_pairs: int = 0


class Task(NamedTuple):
    """Some frames of one stream."""

    stream: int
    first_sample: int
    first_frame: int
    look_every: int  # a look waits for a frame whose number is a multiple of this
    frames: int  # afterwards, those that were taken
    skips: int  # 1 if they do not follow on from the last
    mass: float  # afterwards, that of the pool if it is ready for a look; else 0


class Listener(NamedTuple):
    mass: float
    heard: int  # frames with onsets, in the pool
    silent: int  # frames since the last of those
    dozes: int
    snapshots: int
    follows_on: int


class Looks(NamedTuple):
    peaks: Floats  # (looks, upward or downward, PeakPlane, pairs)
    levels: (
        Floats  # (looks, channels and their weight, 2): the sums of the logarithms of the low bins and the high ones
    )


class Plan:
    def __init__(self, analysis: Analysis, positions: Floats, pairs: Ints) -> None:
        # The papers' methods have longer frames than the checks want.
        rate, crossing_s = analysis.sample_rate, aperture_m(positions) / analysis.speed_of_sound
        wanted = max(2 ** round(np.log2(SHORT_FRAME_S * rate)), power_of_two_from(2 * crossing_s * rate))
        length = min(wanted, analysis.frame_length)
        (low_hz, high_hz), hertz = analysis.band_hz, np.arange(length // 2) * rate / length
        used = max(int(np.sum(hertz <= min(TOP_SHARE * analysis.reference_hz, high_hz))), 2)
        hertz, top_hz = hertz[: round_up(used, VECTOR)], hertz[used - 1]
        band = (hertz >= min(low_hz, top_hz)) & (hertz <= top_hz)
        self.bands = np.array([band, hertz < LOW_HZ, hertz > HIGH_HZ], np.float32)
        self.window, self.pairs = hann(length), pairs
        self.probes = np.unique(np.linspace(0, len(positions) - 1, Listening.PROBES).round().astype(int))
        self.lags = OVERSAMPLING * power_of_two_from(len(hertz))
        self.lags_per_m = self.lags * rate / length / analysis.speed_of_sound
        self.reaches = np.floor(pair_lengths(positions, pairs) * self.lags_per_m + 1)
        snapshots = (analysis.span - length) // (length // 2) + 1
        self.hop_s = analysis.step_s / snapshots
        counts = len(positions), len(self.probes), len(pairs), len(hertz)
        bits = length.bit_length() - 2, self.lags.bit_length() - 2
        sizes: Any = *counts, *bits, snapshots, analysis.step, 1 / band.sum(), *Pace.of(self.hop_s)
        self.sizes = Sizes(*sizes)


class KernelListener:
    def __init__(self, backend: KernelBackend, ring: Ring, plan: Plan) -> None:
        store = ring.store
        assert isinstance(store, KernelStore)
        streams, lanes = ring.streams, backend.shape.lanes
        part_pairs = PART_PAIRS if lanes == 1 else len(plan.pairs)
        uses = _uses(plan, part_pairs)
        sizes = plan.sizes._replace(parts=len(uses), part_pairs=part_pairs)
        self._backend, self._store, self._sizes = backend, store, sizes
        self._blocks, longest = -(-sizes.pairs // lanes), 1 << max(sizes.bits, sizes.lag_bits)
        is_local = local_points(backend, longest) > 0
        self._most_groups = MOST_GROUPS if is_local else SCRATCH_GROUPS if lanes == 1 else 4 * backend.cores
        scratch_parts = min(self._most_groups, streams * self._blocks) * (not is_local)
        tables = {"sizes": one_of(sizes), "window": plan.window, "bands": plan.bands, "tasks": zeros_of(Task, streams)}
        tables |= {"probes": plan.probes.astype("i4"), "pairs": np.ascontiguousarray(plan.pairs, "i4")}
        workspace = (2 * sizes.channels + 3) * sizes.bins
        self._listening_groups = min(self._most_groups, streams * sizes.parts, WORKSPACE_BYTES // (4 * workspace) + 1)
        tables |= {"all_uses": uses, "done": zeros_of(Task, streams)}
        tables["reaches"] = np.resize(plan.reaches, self._blocks * lanes).astype(np.float32)
        self._arrays = {name: backend.holding(values) for name, values in tables.items()} | {
            "listeners": backend.holding(zeros_of(Listener, streams, sizes.parts)),
            "histories": backend.zeros(streams, sizes.parts, History.HISTORY_PLANES, sizes.bins),
            "pools": backend.zeros(streams, sizes.pairs, 2, sizes.bins),
            "levels": backend.zeros(streams, sizes.channels + 1, 2),
            "peaks": backend.zeros(streams, 2, PeakPlane.PEAK_PLANES, self._blocks * lanes),
            "workspaces": backend.zeros(self._listening_groups, workspace),
            "scratch": backend.zeros(transform_floats(backend, longest) * scratch_parts + 1),
            "twiddles": twiddles(backend, len(plan.window)),
            "lag_twiddles": twiddles(backend, plan.lags),
        }
        values: dict[str, Any] = kernel_constants() | declared_in(Listening) | declared_in(PeakPlane) | self._arrays
        values |= {"RECORDS": struct_definitions(Sizes, Task, Listener), "audio": store.audio}
        values |= declared_in(Use) | {"are_shorts": 0, "count": 0}
        compiled_in = {f"sizes->{name}": getattr(sizes, name) for name in COMPILED_IN if lanes == 1}
        self._listen, self._look = backend.bound_side_by_side(
            [
                (
                    name,
                    values | {"LOCAL_POINTS": is_local << bits},
                    sources.with_fields(sources.program(name), compiled_in),
                )
                for name, bits in (("listen", sizes.bits), ("look", sizes.lag_bits))
            ]
        )

    def listen(self, tasks: Floats) -> Floats:
        """Each Task stops at the frame that makes its pool ready."""
        self._backend.upload(self._arrays["tasks"], tasks)
        groups = min(len(tasks) * self._sizes.parts, self._listening_groups)
        self._listen.again(groups, self._store.are_shorts, len(tasks))
        return self._backend.download(self._arrays["done"][: len(tasks)])

    def look(self, tasks: Floats) -> Looks:
        """At the pools of those that are ready."""
        backend = self._backend
        backend.upload(self._arrays["tasks"], tasks)
        self._look.again(min(len(tasks) * self._blocks, self._most_groups), len(tasks))
        peaks = backend.download(self._arrays["peaks"][: len(tasks)])[..., : self._sizes.pairs]
        return Looks(peaks, backend.download(self._arrays["levels"])[tasks["stream"]])

    def restart(self, streams: Ints) -> None:
        for name in "listeners", "histories":
            self._backend.memory.clear_rows(self._arrays[name], streams)


def _uses(plan: Plan, part_pairs: int) -> Ints:
    """(parts, channels and then their weight)"""
    parts = np.arange(len(plan.pairs)) // part_pairs
    uses = np.zeros((parts[-1] + 1, plan.sizes.channels + 1), np.int32)
    uses[parts[:, None], plan.pairs] = Use.TRANSFORMED
    uses[uses.argmax(axis=0), np.arange(uses.shape[1])] = Use.MEASURED
    return uses


class NumpyListener:
    """The reference of the kernels `listen` and `look`."""

    def __init__(self, ring: Ring, plan: Plan) -> None:
        self._ring, self._plan, sizes = ring, plan, plan.sizes
        self._listeners, self._weights = zeros_of(Listener, ring.streams), dict[int, OnsetWeights]()
        self._pools = np.zeros((ring.streams, sizes.pairs, sizes.bins), np.complex64)
        self._levels = np.zeros((ring.streams, sizes.channels + 1, 2))

    def listen(self, tasks: Floats) -> Floats:
        tasks, sizes = tasks.copy(), self._plan.sizes
        for task in tasks:
            listener = self._listeners[stream := int(task["stream"])]
            if stream not in self._weights:  # the probes' median swings as one microphone does
                self._weights[stream] = OnsetWeights(sizes.bins, self._plan.hop_s, 1)
            if task["skips"]:
                listener["dozes"] = 0
                self._weights[stream].skip()
            for index in range(task["frames"]):
                if listener["dozes"]:
                    listener["dozes"] -= 1
                    self._weights[stream].skip()
                    continue
                mass = self._hear(stream, task["first_sample"] + index * sizes.step)
                if _take_mass(listener, mass, (task["first_frame"] + index) % task["look_every"] == 0):
                    task["frames"], task["mass"] = index + 1, listener["mass"]
                    listener["mass"] = listener["heard"] = 0
                    break
        return tasks

    def look(self, tasks: Floats) -> Looks:
        correlations = fft.irfft(self._pools[tasks["stream"]], self._plan.lags, norm="forward") / 2
        peaks = [_peaks(np.fft.fftshift(sign * correlations, -1), self._plan.reaches) for sign in (1, -1)]
        return Looks(np.stack(peaks, axis=1), self._levels[tasks["stream"]])

    def restart(self, streams: Ints) -> None:
        self._listeners[streams] = 0
        for stream in streams.tolist():
            self._weights.pop(stream, None)

    def _hear(self, stream: int, first_sample: int) -> float:
        """Pool a frame's two snapshots with the most onsets, and give their mass."""
        plan, frame = self._plan, as_float(self._ring.frames_at(first_sample))
        snapshots = snapshots_of(frame, len(plan.window), len(plan.window) // 2)
        powers = np.sort(abs(self._spectra(snapshots[:, plan.probes])) ** 2, axis=1)[:, (len(plan.probes) - 1) // 2]
        weights = self._weights[stream].weigh(powers + np.float32(1e-30)) * plan.bands[0]
        shares = weights.sum(axis=1) * plan.sizes.bin_share
        wanted = [one for one in np.argsort(-shares, kind="stable")[:2] if shares[one] > Listening.LEAST_SHARE]
        if not self._listeners["mass"][stream]:
            self._pools[stream] = self._levels[stream] = 0
        for spectra, own in zip(self._spectra(snapshots[wanted]), weights[wanted]):
            sizes = abs(spectra) + np.float32(1e-15)
            self._levels[stream] += np.vstack([np.log(sizes), np.ones_like(own)]) @ (own * plan.bands[1:]).T
            first, second = (spectra / sizes)[plan.pairs.T]
            self._pools[stream] += first * second.conj() * (own * plan.sizes.bin_share)
        return float(shares[wanted].sum())

    def _spectra(self, snapshots: Floats) -> Floats:
        with np.errstate(all="ignore"):
            spectra = spectra_of(snapshots, self._plan.window, self._plan.sizes.bins)
            return np.where(abs(spectra) < Listening.ABSURD_SIZE, spectra, 0)


def _take_mass(listener: Floats, mass: float, may_look: bool) -> bool:
    """Says whether the pool is ready for a look."""
    is_heard, longest = mass > Listening.HEARD_ONSETS, Listening.DROWSY_FRAMES * Listening.LONGEST_DOZE
    listener["mass"], listener["heard"] = listener["mass"] + mass, listener["heard"] + is_heard
    listener["silent"] = 0 if is_heard else min(listener["silent"] + 1, longest)
    listener["dozes"] = listener["silent"] // Listening.DROWSY_FRAMES
    if listener["mass"] > Listening.LOOK_ONSETS and listener["heard"] >= Listening.LOOK_FRAMES:
        return may_look
    if listener["silent"] > Listening.SILENT_FRAMES:
        listener["mass"] = listener["heard"] = 0
    return False


def _peaks(correlations: Floats, reaches: Floats) -> Floats:
    """(looks, PeakPlane, pairs), from (looks, pairs, lags) with no lag in the middle. A parabola places each peak.

    Periodic sound has many peaks that are nearly as high. Of those, one that the pair's length allows is taken.
    """
    size = correlations.shape[2]
    lags = np.arange(size) - size // 2
    allowed = np.where(abs(lags) <= reaches[:, None], correlations, -math.inf)
    highest, best = correlations.max(axis=2), allowed.argmax(axis=2)
    is_preferred = (abs(lags[best]) < reaches) & (allowed.max(axis=2) > Listening.NEARLY_AS_HIGH * highest)
    at = np.where(is_preferred, best, correlations.argmax(axis=2))
    before, top, after = np.moveaxis(np.take_along_axis(correlations, (at[..., None] + [-1, 0, 1]) % size, 2), 2, 0)
    parts = (after - before) / (4 * top - 2 * before - 2 * after + 1e-12)
    return np.stack([highest, top, lags[at] + parts.clip(-0.49, 0.49)], axis=1)
