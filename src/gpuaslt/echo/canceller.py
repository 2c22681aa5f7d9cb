"""Takes the echo of the references out of the ring, in place, for all streams at once.

A stream passes untouched until its reference first sounds. From then on, up to one window of it is withheld.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._types import Floats, Ints
from ..audio.ring import Ring
from ..audio.slabs import Slab
from ..audio.store import KernelStore, NumpyStore
from ..devices.backend import Backend, KernelBackend
from ..devices.records import declared_in, one_of, struct_definitions, zeros_of
from ..devices.sequence import Axes, Call, bind_sequence
from ..dsp.fft_kernels import local_points, transform_floats, transform_groups, twiddles
from ..errors import InputError, option_named
from ..limits import LARGEST_SAMPLE
from .kalman import Echo, Job, Level, NumpyEchoes, Plan, Sizes

SUITE = "gpuaslt.echo.self_test"
CALLS = [Call(f"echo_{name}", {}) for name in ("collect", "spectra", "filter", "suppress", "samples", "subtract")]
MOST_PERIODS = 16  # in a launch
CPU_PARTS = 4  # of the bins, which cores can share
Judge = Callable[[int, int, Floats], bool]  # takes a stream, a frame's number and the probes; says if that is enough


class KernelEchoes:
    """As NumpyEchoes, on a device."""

    def __init__(self, backend: KernelBackend, plan: Plan, heard: KernelStore, played: KernelStore) -> None:
        sizes, streams, lanes = plan.sizes, heard.spans.shape[0], backend.shape.lanes
        channels, local = sizes.mics + sizes.references, local_points(backend, sizes.bins)
        rows = Echo.PERIOD * np.array([channels, sizes.mics])
        transforms = transform_groups(backend, sizes.bins, streams, -(-rows // lanes))
        parts = CPU_PARTS if lanes > 1 else -(-sizes.bins // backend.shape.threads)
        plans = np.array([[channels + 1, transforms[0], parts, Echo.PERIOD, transforms[1], sizes.mics]])
        scratch = 0 if local else transform_floats(backend, sizes.bins) * (1 if backend.fuses else int(transforms[0]))

        self._backend, strides = backend, plan.array_floats
        self._arrays = arrays = {name: backend.zeros(streams, count) for name, count in strides.items()} | {
            "sizes": backend.holding(one_of(sizes)),
            "job": backend.holding(zeros_of(Job, MOST_PERIODS, streams)),
            "scratch": backend.zeros(scratch * (backend.most_workers if backend.fuses else streams) + 1),
            "twiddles": twiddles(backend, plan.length),
            "heard": heard.audio,
            "played": played.audio,
        }
        arrays |= {name: backend.holding(getattr(plan, name)) for name in ("window", "synthesis_window", "noise")}
        values = declared_in(Echo) | declared_in(Level) | arrays | {"RECORDS": struct_definitions(Job, Sizes)}
        values |= {"LOCAL_POINTS": local, "LARGEST_SAMPLE": LARGEST_SAMPLE}
        compiled_in = {f"sizes->{name}": getattr(sizes, name) for name in Sizes._fields[:-1]}
        axes = Axes(streams, MOST_PERIODS, strides | {"scratch": scratch}, ["job"])
        work = Echo.PERIOD * channels * plan.length
        self._kernels = bind_sequence(backend, CALLS, values, plans, work, axes, compiled_in)

    def run(self, jobs: Floats) -> None:
        busy = jobs["hops"][0].nonzero()[0]
        for first in range(0, len(jobs), MOST_PERIODS):
            self._backend.upload(self._arrays["job"], own := jobs[first : first + MOST_PERIODS])
            self._kernels.run(0, range(len(CALLS)), range(len(own)), range(busy[0], busy[-1] + 1))

    def probes_of(self, stream: int) -> Floats:
        return self._backend.download(self._arrays["probes"][stream : stream + 1]).reshape(2, -1)


class Canceller:
    def __init__(self, backend: Backend, plan: Plan, ring: Ring, judge: Judge | None = None) -> None:
        self._backend, self._plan, self._judge, self._frame = backend, plan, judge, (ring.span, ring.step)
        self._heard, self._played = ring.store, ring.make_store(plan.sizes.references, ring.channels)
        self.reach, self.withheld, self._ages, self._leads = np.zeros((4, ring.streams), int)
        self._waits, self._is_probed = np.zeros((2, ring.streams), bool)
        self._age_wrap = 2**29 // plan.probe_cycle * plan.probe_cycle  # which keeps an age within 32 bits
        self._lead = plan.length - plan.sizes.hop  # so that four windows cover the first samples too

    def compile(self) -> None:
        """Now, and not when a reference first sounds."""
        _ = self._echoes

    def expect(self, streams: Ints, have_references: bool) -> None:
        self._waits[streams] = have_references & (self.reach[streams] == 0)

    def restart(self, streams: Ints) -> None:
        """Their filters forget all, and wait for a sound again."""
        self._waits[streams] |= self.reach[streams] > 0
        self.reach[streams] = self._ages[streams] = self.withheld[streams] = 0

    def drop(self, streams: Ints) -> None:
        self.withheld[streams], self._leads[streams] = 0, self._lead

    def take(self, slab: Slab, spans: Floats) -> None:
        self._played.append(slab, spans)
        self.withheld += spans["rows"] * (self.reach > 0)
        if np.count_nonzero(self._waits):
            sounding = self._played.sounding_rows(Echo.SILENT) * self._waits
            if len(begun := sounding.nonzero()[0]):
                self.withheld[begun], self.reach[begun], self._waits[begun] = sounding[begun], self._plan.length - 1, 0
                self._leads[begun], self._is_probed[begun] = self._lead, bool(self._judge)
        self._cancel(spans, np.maximum(self.withheld + self._leads - self._lead, 0) // self._plan.sizes.hop)

    def release(self, spans: Floats, rows: Ints) -> None:
        self._cancel(spans, -(-(rows + self._leads) // self._plan.sizes.hop) * (rows > 0))

    def let_go(self) -> None:
        self._played.let_go()

    @cached_property
    def _echoes(self) -> KernelEchoes | NumpyEchoes:
        backend, heard, played = self._backend, self._heard, self._played
        if isinstance(heard, NumpyStore) and isinstance(played, NumpyStore):
            return NumpyEchoes(self._plan, heard, played)
        if not backend.passes(SUITE):
            cure = f"use another {option_named('backend')}, or {option_named('reference', 'none')}"
            raise InputError(f"the echo's kernels fail their self-test on {backend.device}; {cure}")
        assert isinstance(backend, KernelBackend) and isinstance(heard, KernelStore) and isinstance(played, KernelStore)
        return KernelEchoes(backend, self._plan, heard, played)

    def _cancel(self, spans: Floats, hops: Ints) -> None:
        if not np.count_nonzero(hops):
            return
        plan, hop, phases = self._plan, self._plan.sizes.hop, self._ages % Echo.PERIOD
        edges = np.arange(0, (phases + hops).max() + Echo.PERIOD, Echo.PERIOD)[:, None] - phases
        edges = np.minimum(np.maximum(edges, 0), hops)  # (periods + 1, streams): the hops that come before each
        done, jobs = edges[:-1] * hop, zeros_of(Job, len(edges) - 1, len(hops))
        rows = self.withheld + self._leads
        first_rows = spans["held"] + spans["rows"] - rows
        jobs["first_row"], jobs["rows"] = spans["first_sample"] + first_rows + done, rows - done
        jobs["hops"], jobs["age"], jobs["probed"] = edges[1:] - edges[:-1], self._ages + edges[:-1], -1
        jobs["lead"] = np.maximum(self._leads - done, 0)
        if is_probed := np.count_nonzero(self._is_probed):
            places = jobs["age"] % plan.probe_cycle
            np.copyto(jobs["probed"], places, where=self._is_probed & (places < plan.probe_hops))
        self._echoes.run(jobs)
        if is_probed:
            self._judge_probes(spans["first_frame"], first_rows, hops)
        self._ages += hops
        np.subtract(self._ages, self._age_wrap, out=self._ages, where=self._ages > 2 * self._age_wrap)
        self._leads = np.maximum(self._leads - hops * hop, 0)
        np.maximum(rows - hops * hop - self._leads, 0, out=self.withheld)

    def _judge_probes(self, first_frames: Ints, first_rows: Ints, hops: Ints) -> None:
        """Each one that has been filled, in the first frame that needs its last hop."""
        plan, (span, step) = self._plan, self._frame
        before_the_last = (plan.probe_hops - 1 - self._ages) % plan.probe_cycle
        frames = first_frames + (first_rows + before_the_last * plan.sizes.hop - span) // step + 1
        for stream in (self._is_probed & (before_the_last < hops)).nonzero()[0].tolist():
            assert self._judge
            self._is_probed[stream] = not self._judge(stream, frames[stream], self._echoes.probes_of(stream))
