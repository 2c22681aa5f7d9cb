"""Kernels that always run in one order on the same arrays: a launch each on a GPU, and one launch for all on a CPU.

A sequence may run for several frames, one after the other, and for several streams, side by side.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._types import Ints
from . import sources
from .backend import KernelBackend

MOST_RECORDINGS = 64  # of a sequence's launches, that a driver keeps to replay
MOST_BRANCHES, BRANCH_STREAMS = 4, 16  # of a recording; and the fewest streams in one, but for the last
ON_THE_DEVICE = -1  # in the place of a plan: the first kernel writes it to `plan_rows`, for each frame of each stream
ONLY = range(1)


class Call(NamedTuple):
    kernel: str
    fixed: Mapping[str, int]  # those of its arguments that are this call's own
    threads: int = 0  # that it would like in a GPU's work-group, if not the usual
    constants: Mapping[str, int] = {}  # that it alone has on a GPU


class Axes(NamedTuple):
    """The arrays of which a kernel sees only its own part."""

    streams: int = 1
    frames: int = 1  # the most in one run
    strides: Mapping[str, int] = {}  # of the arrays that each stream has, in their elements
    framed: Sequence[str] = ()  # the arrays of (frames, streams), beside `plan_rows`


class KernelSequence(Protocol):
    def run(self, plan: int, stages: range, frames: range = ONLY, streams: range = ONLY) -> None:
        """Launch these of the calls, with the numbers of work-groups in one row of the plans."""


def bind_sequence(
    backend: KernelBackend,
    calls: Sequence[Call],
    values: Mapping[str, Any],
    plans: Ints,
    work: int | Ints,
    axes: Axes = Axes(),  # noqa: B008
    compiled_in: Mapping[str, int] = {},
) -> KernelSequence:
    """`values` has the arguments and the constants, by name. `plans` is (rows, calls) numbers of work-groups.

    On a CPU, as many cores share a frame as its `work` is worth, in values of spectra, which may differ between the
    plans. Each of them then has its own stride of the array `scratch`. On a GPU each stream has, and a kernel's WORKER
    is its group's number. A GPU's kernels also have some fields, such as `sizes->bins`, `compiled_in`.
    """
    values = {
        **values,
        "group_counts": backend.holding(np.ascontiguousarray(plans.T, np.int32)),
        "plan_rows": backend.holding(np.zeros((axes.frames, axes.streams), np.int32)),
        "strides": backend.holding(np.array([*axes.strides.values(), 0], np.int32)),
    }
    offsets = {name: f"(size_t)own_stream * strides[{index}]" for index, name in enumerate(axes.strides)}
    offsets |= dict.fromkeys([*axes.framed, "plan_rows"], "frame_start + own_stream")
    if backend.fuses:
        if "scratch" in offsets:
            offsets["scratch"] = offsets["scratch"].replace("own_stream", "own_worker")
        return _Fused(backend, calls, values, offsets, np.broadcast_to(work, len(plans)).tolist(), axes)
    return _Launched(backend, calls, values, offsets, plans, axes.streams, compiled_in)


class _Launched:
    """kernels/include/sequenced.h says how."""

    def __init__(
        self,
        backend: KernelBackend,
        calls: Sequence[Call],
        values: Mapping[str, Any],
        offsets: Mapping[str, str],
        plans: Ints,
        streams: int,
        compiled_in: Mapping[str, int],
    ) -> None:
        """A call that no plan gives a work-group is not compiled."""
        wanted, most_groups = {}, plans.max(axis=0)
        self._takes_turns = (backend.most_groups > 0) & (most_groups * streams > backend.most_groups)
        for stage in np.flatnonzero(most_groups).tolist():
            call = calls[stage]
            threads = call.threads if call.threads and backend.shape.adapts else backend.shape.threads
            own = {**values, **dict.fromkeys(["plan", "frame_start", "first_stream", "groups_each"], 0)}
            own |= {**call.fixed, **call.constants, "stage_start": stage * len(plans)}
            own |= {"THREADS": threads, "TAKES_TURNS": self._takes_turns[stage]}
            known = *compiled_in.items(), *call.fixed.items()
            wanted[stage] = call.kernel, own, sources.sequenced_program(call.kernel, tuple(offsets.items()), known)
        self._kernels = dict(zip(wanted, backend.bound_side_by_side(list(wanted.values()))))
        self._backend, self._values, self._streams = backend, values, streams
        self._plans = [*plans.tolist(), most_groups.tolist()]  # the last serves a plan that is ON_THE_DEVICE
        self._recordings: dict[tuple[range, range, range], Callable[[], None] | None] = {}

    def run(self, plan: int, stages: range, frames: range = ONLY, streams: range = ONLY) -> None:
        launch, key = partial(self._launch, plan, stages, frames, len(streams)), (stages, frames, streams)
        if plan == ON_THE_DEVICE and key not in self._recordings and len(self._recordings) < MOST_RECORDINGS:
            # While one branch is in a kernel that has few groups, or in a kernel's last ones, others fill the device.
            size = max(-(-len(streams) // MOST_BRANCHES), BRANCH_STREAMS)
            branches = [partial(launch, streams[first : first + size]) for first in range(0, len(streams), size)]
            self._recordings[key] = self._backend.recorded(branches)
        if plan == ON_THE_DEVICE and (replay := self._recordings.get(key)):
            replay()
        else:
            launch(streams)

    def _launch(self, plan: int, stages: range, frames: range, all_streams: int, streams: range) -> None:
        for frame in frames:
            for stage in stages:
                groups = self._plans[plan][stage]
                if self._takes_turns[stage]:
                    groups = min(groups, -(-self._backend.most_groups // all_streams))
                if groups:
                    self._kernels[stage].again(
                        groups * len(streams), plan, frame * self._streams, streams.start, groups
                    )


class _Fused:
    """kernels/include/fused.h says how."""

    def __init__(
        self,
        backend: KernelBackend,
        calls: Sequence[Call],
        values: Mapping[str, Any],
        offsets: Mapping[str, str],
        works: list[int],
        axes: Axes,
    ) -> None:
        half_size = 2 + 2 * axes.frames * len(calls)
        changing = "plan first_stage end_stage first_frame end_frame first_stream end_stream half_used workers"
        self._values = {
            **values,
            **dict.fromkeys(changing.split(), 0),
            "counters": backend.holding(np.zeros((2, half_size), np.int32)),
            "half_size": half_size,
            "plan_count": len(works),
            "stream_count": axes.streams,
        }
        self._kernel = backend.bound(
            "fused", self._values, sources.fused_program([call[:2] for call in calls], offsets)
        )
        self._backend, self._workers, self._half = backend, list(map(backend.workers_for, works)), 1
        self._is_launching = False
        self.run(0, range(0))  # PoCL compiles at the first launch

    def run(self, plan: int, stages: range, frames: range = ONLY, streams: range = ONLY) -> None:
        # Each launch clears the counters of the next, so one that Ctrl-C has prevented leaves them wrong.
        if self._is_launching:
            self._backend.memory.clear(self._values["counters"])
        backend, self._half, self._is_launching = self._backend, 1 - self._half, True
        workers = min(len(streams), backend.most_workers) if len(streams) > 1 else self._workers[plan]
        # For several frames, it pays to wake another core even if one does all: the caller has other work meanwhile.
        groups = backend.groups_for(max(workers, min(len(frames), 2, backend.cores)))
        ranges = stages.start, stages.stop, frames.start, frames.stop, streams.start, streams.stop
        self._kernel.again(groups, plan, *ranges, self._half, workers)
        self._is_launching = False
