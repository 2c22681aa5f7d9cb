"""The echo's estimate, on a device. NumpyEchoes says what each method does."""

import numpy as np

from .._types import Floats
from ..audio.store import KernelStore
from ..core.transform import SCRATCH_GROUPS, local_points, transform_floats, twiddles
from ..devices.backend import KernelBackend
from ..devices.records import declared_in, one_of, struct_definitions, zeros_of
from ..devices.sequence import Axes, Call, bind_sequence
from ..limits import LARGEST_SAMPLE
from .kalman import Echo, Job, Level, Plan, Sizes

CALLS = [Call(f"echo_{name}", {}) for name in ("collect", "spectra", "filter", "suppress", "samples", "subtract")]
MOST_PERIODS = 16  # in a launch
CPU_PARTS = 4  # of the bins, which cores can share


class KernelEchoes:
    def __init__(self, backend: KernelBackend, plan: Plan, heard: KernelStore, played: KernelStore) -> None:
        sizes, streams, lanes = plan.sizes, heard.spans.shape[0], backend.shape.lanes
        channels, local = sizes.mics + sizes.references, local_points(backend, sizes.bins)
        transforms = -(-Echo.PERIOD * np.array([channels, sizes.mics]) // lanes)
        if not (local or backend.fuses):
            transforms = transforms.clip(max=-(-SCRATCH_GROUPS // streams))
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
