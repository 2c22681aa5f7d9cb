"""Kernels that always run in one order on the same arrays: a launch each on a GPU, and one launch for all on a CPU."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._types import Ints
from . import sources
from .backend import KernelBackend

MOST_THREADS, MOST_WIDE_THREADS = 256, 512  # with more, the kernels' sums would overflow CUDA's shared memory


class Call(NamedTuple):
    kernel: str
    fixed: Mapping[str, int]  # those of its arguments that are this call's own
    wide: bool = False  # whether it takes four times the usual threads


class KernelSequence(Protocol):
    def run(self, plan: int, first: int, end: int) -> None:
        """Launch the calls from `first` to before `end`, with the numbers of work-groups in one row of the plans."""


def bind_sequence(
    backend: KernelBackend, calls: Sequence[Call], values: Mapping[str, Any], plans: Ints, workers: int
) -> KernelSequence:
    """`values` has the arguments and the constants, by name. `plans` is (rows, calls) numbers of work-groups.

    On a CPU, up to `workers` cores share the work. A kernel's WORKER is then its core's number, and else its group's.
    """
    if backend.fuses:
        return _Fused(backend, calls, values, plans, workers)
    return _Launched(backend, calls, values, plans)


class _Launched:
    def __init__(self, backend: KernelBackend, calls: Sequence[Call], values: Mapping[str, Any], plans: Ints) -> None:
        usual, self._kernels = backend.shape.threads, []
        for call in calls:
            # Kernels of one width share a program, which is compiled once.
            text = sources.program(*dict.fromkeys(other.kernel for other in calls if other.wide == call.wide))
            threads = min(4 * usual, MOST_WIDE_THREADS) if call.wide and usual > 1 else min(usual, MOST_THREADS)
            self._kernels.append(backend.bound(call.kernel, {**values, **call.fixed, "THREADS": threads}, text))
        self._plans = plans.tolist()

    def run(self, plan: int, first: int, end: int) -> None:
        for kernel, groups in zip(self._kernels[first:end], self._plans[plan][first:end]):
            kernel.again(groups)


class _Fused:
    """kernels/include/fused.h says how."""

    def __init__(
        self, backend: KernelBackend, calls: Sequence[Call], values: Mapping[str, Any], plans: Ints, workers: int
    ) -> None:
        self._arrays = {
            "group_counts": backend.holding(np.ascontiguousarray(plans, np.int32)),
            "counters": backend.holding(np.zeros((2, 2 * len(calls) + 1), np.int32)),
        }
        numbers = {"plan": 0, "first_stage": 0, "end_stage": 0, "half_used": 0, "workers": workers}
        self._kernel = backend.bound(
            "fused", {**values, **self._arrays, **numbers}, sources.fused_program([call[:2] for call in calls])
        )
        self._groups, self._half = backend.groups_for(workers), 1
        self.run(0, 0, 0)  # PoCL compiles at the first launch

    def run(self, plan: int, first: int, end: int) -> None:
        self._half = 1 - self._half
        self._kernel.again(self._groups, plan, first, end, self._half)
