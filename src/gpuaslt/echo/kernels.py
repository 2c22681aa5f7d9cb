"""The echo's estimate, on a device."""

from typing import Any

import numpy as np

from .._types import Floats, Ints
from ..core.transform import SCRATCH_GROUPS, local_points, transform_floats, twiddles
from ..devices.backend import KernelBackend
from ..devices.records import declared_in, struct_definitions, zeros_of
from .kalman import OVERLAP, Echo, Job, Plan

NAMES = "echo_spectra", "echo_filter", "echo_samples", "echo_overlap"


def planes_of(plan: Plan) -> int:
    """Of a stream's memory, each with a float for every bin."""
    return Echo.LEVEL_PLANES + 4 * plan.weights + 2 * plan.mics * (1 + plan.weights)


class KernelEchoes:
    def __init__(self, backend: KernelBackend, plan: Plan, streams: int, most_hops: int) -> None:
        self._backend, self._plan, channels, floats = backend, plan, plan.mics + plan.references, np.dtype(np.float32)
        is_local = bool(local_points(backend, plan.bins))
        self._most_groups = backend.most_groups if is_local else SCRATCH_GROUPS
        scratches = (
            0 if is_local else max(SCRATCH_GROUPS, backend.cores) if backend.shape.lanes == 1 else 4 * backend.cores
        )
        empty = backend.memory.empty
        self._arrays = arrays = {
            "jobs": backend.holding(zeros_of(Job, streams)),
            "hop_starts": empty((most_hops,), np.dtype(np.int32)),
            "audio": empty((channels * (most_hops + (OVERLAP - 1) * min(streams, most_hops)) * plan.hop,), floats),
            "spectra": empty((channels * most_hops * plan.length,), floats),
            "echoes": empty((plan.mics * most_hops * plan.hop,), floats),
            "memory": empty((streams, planes_of(plan) * plan.bins), floats),
            "all_moments": empty((streams, 3), floats),
            "tails": empty((streams, plan.mics * (OVERLAP - 1) * plan.hop), floats),
            "scratch": empty((max(scratches * transform_floats(backend, plan.bins), 1),), floats),
            "twiddles": twiddles(backend, plan.length),
        }
        arrays |= {name: backend.holding(getattr(plan, name)) for name in ("window", "synthesis_window", "noise")}
        values: dict[str, Any] = declared_in(Echo) | arrays | {"RECORDS": struct_definitions(Job)}
        values |= {
            name: getattr(plan, name) for name in ("mics", "references", "weights", "bins", "spread_bins", "hop")
        }
        values |= {"floor_rise": plan.floor_rise, "channels": channels, "plane_count": planes_of(plan)}
        values |= {"bits": plan.bins.bit_length() - 1, "LOCAL_POINTS": local_points(backend, plan.bins)}
        values |= {"all_hops": 0, "row_samples": 0}
        self._kernels = backend.bound_side_by_side([(name, values, "") for name in NAMES])

    def estimate(self, jobs: Floats, audio: Floats, hop_starts: Ints) -> Floats:
        """As that of NumpyEchoes."""
        backend, plan, arrays, hops = self._backend, self._plan, self._arrays, len(hop_starts)
        for name, values in ("jobs", jobs), ("audio", audio.ravel()), ("hop_starts", hop_starts.astype(np.int32)):
            backend.upload(arrays[name], values)
        spectra, filters, samples, overlap = self._kernels
        rows = len(audio) * hops
        if backend.shape.lanes == 1:
            groups = min(rows, self._most_groups or rows)
        else:
            groups = backend.groups_for(backend.workers_for(rows * plan.bins))
        spectra.again(groups, hops, audio.shape[1])
        filters.again(len(jobs), hops)
        samples.again(groups, hops)
        overlap.again(len(jobs) * plan.mics, hops)
        return backend.download(arrays["echoes"][: plan.mics * hops * plan.hop]).reshape(plan.mics, hops, plan.hop)
