"""What an engine computes on: a device that runs kernels, or NumPy."""

import copy
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from .._types import Floats
from .host import free_host_bytes, usable_cores
from .launcher import DeviceArray, Driver, Kernel, Memory, Staging, Traffic

GPU_THREADS = 128  # four warps, for a kernel that has no wish of its own
WORK_PER_CORE, MOST_WORKERS, MOST_CORES = 100_000, 16, 64  # workers share one stream; cores take whole ones

OnKernels = TypeVar("OnKernels")
OnNumpy = TypeVar("OnNumpy")


@dataclass(frozen=True)
class Shape:
    """How work is laid out: many threads of one float each for a GPU, or one thread of wide vectors for a CPU."""

    threads: int = 1
    lanes: int = 16
    adapts: bool = False  # whether a kernel may have other threads than those

    @classmethod
    def for_gpu(cls, threads: int | None = None) -> "Shape":
        return cls(threads or GPU_THREADS, lanes=1, adapts=not threads)


class Backend(Protocol):
    name: str
    device: str
    shape: Shape
    batch_bytes: int  # how much audio a launch should take, at most
    traffic: Traffic

    def choose(
        self, kernels: Callable[["KernelBackend"], OnKernels], numpy: Callable[["NumpyBackend"], OnNumpy]
    ) -> OnKernels | OnNumpy:
        """Of two implementations of one job, make the one that suits this backend."""

    def passes(self, suite: str) -> bool:
        """Whether the device gets right the kernels that this module tests. See self_test.py."""

    def sibling(self) -> "Backend":
        """The same device, with tables and scratch of its own, which go when it does."""

    def adopt(self, tensor: Any) -> Any:
        """As a CuPy array, if it lies on this very GPU. Otherwise None."""

    def synchronise(self) -> None: ...


class NumpyBackend:
    name, shape, batch_bytes = "numpy", Shape(lanes=1), 2**20

    def __init__(self) -> None:
        self.device, self.traffic = f"CPU ({platform.machine()})", Traffic()

    def choose(self, kernels: object, numpy: Callable[["NumpyBackend"], OnNumpy]) -> OnNumpy:
        return numpy(self)

    def passes(self, suite: str) -> bool:
        return True

    def sibling(self) -> "NumpyBackend":
        return self

    def adopt(self, tensor: Any) -> None:
        return None

    def synchronise(self) -> None:
        """Every call is finished when it returns."""


class KernelBackend:
    def __init__(
        self, driver: Driver, shape: Shape | None = None, problem_with: Callable[[str], str] | None = None
    ) -> None:
        """`problem_with` gives the self-test's verdict on a suite. Without it, the device is trusted."""
        self.name, self.device = driver.name, driver.device
        self.shape = shape or (Shape.for_gpu() if driver.is_gpu else Shape(lanes=driver.lanes))
        self.batch_bytes = 2**25
        self.memory, self._driver, self._problem_with = Memory(driver), driver, problem_with
        self._kernels: dict[tuple[object, ...], Kernel] = {}
        # Half is left for the compiler, and for a second work-group on the same unit.
        self.local_bytes, self.all_local_bytes = driver.local_bytes // 2, driver.local_bytes
        self.traffic, self.most_workers = self.memory.traffic, min(driver.cores, MOST_CORES)
        self.most_groups = driver.most_groups
        self.cores, self.fuses = driver.cores, self.shape.lanes > 1 and not driver.is_gpu

    def choose(self, kernels: Callable[["KernelBackend"], OnKernels], numpy: object) -> OnKernels:
        return kernels(self)

    def passes(self, suite: str) -> bool:
        return not (self._problem_with and self._problem_with(suite))

    def sibling(self) -> "KernelBackend":
        other = copy.copy(self)
        vars(other).update(memory=Memory(self._driver, self.traffic), _kernels={})
        return other

    def adopt(self, tensor: Any) -> Any:
        return self._driver.adopt(tensor)

    def zeros(self, *shape: int) -> DeviceArray:
        return self.memory.zeros(*shape)

    def holding(self, values: Floats) -> DeviceArray:
        return self.memory.holding(values)

    def upload(self, buffer: DeviceArray, values: Floats) -> None:
        self.memory.write(buffer, values)

    def download(self, buffer: DeviceArray) -> Floats:
        return self.memory.read(buffer, *buffer.shape)

    def borrows(self) -> bool:
        """Whether kernels can read the host's memory where it is."""
        return self._driver.borrow(np.zeros(1, np.float32)) is not None

    def free_bytes(self) -> int:
        """Of the device's memory, or of the host's if the device has none of its own."""
        return self._driver.free_bytes() or free_host_bytes()

    def start(self) -> None:
        self._driver.start()

    def synchronise(self) -> None:
        self._driver.synchronise()

    def bound(self, name: str, values: Mapping[str, Any], program: str = "") -> Kernel:
        """A kernel of the caller's own, which takes its arguments and its constants from `values`, by name."""
        kernel = self._compiled(name, values, program)
        kernel.bind(values)
        return kernel

    def bound_side_by_side(self, wanted: Sequence[tuple[str, Mapping[str, Any], str]]) -> list[Kernel]:
        """As `bound`, for each of these arguments. The compilers release the GIL."""
        traffic, started = self.traffic, time.perf_counter()
        earlier_s = traffic.compiling_s
        with ThreadPoolExecutor(usable_cores()) as pool:
            kernels = list(pool.map(lambda one: self.bound(*one), wanted))
        traffic.compiling_s = earlier_s + time.perf_counter() - started
        return kernels

    def workers_for(self, values: int) -> int:
        """The cores of a CPU that it pays to wake, for work on so many values of spectra."""
        return min(1 + values // WORK_PER_CORE, self.most_workers, MOST_WORKERS)

    def recorded(self, branches: Sequence[Callable[[], None]]) -> Callable[[], None] | None:
        """What makes all their launches as one submission, the branches side by side. None if the driver cannot."""
        before = self.traffic.launches
        if not (replay := self._driver.record(branches)):
            return None
        count, self.traffic.launches = self.traffic.launches - before, before

        def counted() -> None:
            self.traffic.launches += count
            replay()

        return counted

    def time_each(self, launches: Sequence[Callable[[], None]]) -> list[float]:
        """Run them in turn, and give the seconds that each took on the device."""
        return self._driver.time_each(launches)

    def groups_for(self, workers: int) -> int:
        """The work-groups that set so many cores to work. PoCL hands each of its threads several at once."""
        return workers if workers == 1 or self._driver.hands_out_singly else 4 * self.cores

    def staging(self, count: int) -> Staging:
        return Staging(self._driver, count, self.traffic)

    def _compiled(self, name: str, constants: Mapping[str, Any], program: str = "") -> Kernel:
        shape = {"THREADS": self.shape.threads, "LANES": self.shape.lanes}
        return Kernel(self._driver, name, {**shape, **constants}, self.traffic, program)

    def kernel(self, name: str, **constants: int) -> Kernel:
        """One that is given its arguments at each call. It is compiled once."""
        key = (name, *constants.values())
        if key not in self._kernels:
            self._kernels[key] = self._compiled(name, constants)
        return self._kernels[key]
