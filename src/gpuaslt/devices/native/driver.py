"""The kernels' machine code, called through ctypes, which releases the GIL. The device's memory is the host's."""

import ctypes
import time
import weakref
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._types import Floats
from ..host import usable_cores
from ..launcher import Arguments, BuildError, Compiled, Device, bytes_of
from ..sources import Parameter
from .libraries import BUILT, Library, kernel_library, pool_library
from .targets import InstructionSet, this_target

CURE = "install gpuaslt again; or pip install ziglang, and it is built when it is next needed"
CACHE_LINE_BYTES = 64


class HostMemory(NamedTuple):
    bytes: Floats
    address: int

    @classmethod
    def of(cls, values: Floats) -> "HostMemory":
        return cls(bytes_of(values), values.ctypes.data)


def find_devices() -> list[Device]:
    """The processor with each instruction set that it has, the widest first."""
    usable = this_target().instruction_sets[: _pool().widest_instruction_set() + 1]
    return [Device(one, one.name, "CPU") for one in reversed(usable)]


@cache
def _load(library: Library) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(library.path_in(BUILT)))
    except OSError as error:
        raise BuildError(f"its machine code cannot be loaded: {error}") from error


@cache
def _pool() -> ctypes.CDLL:
    pool, pointer, number = _load(pool_library(this_target())), ctypes.c_void_p, ctypes.c_int
    pool.pool_open.restype = pointer
    pool.pool_start.argtypes = pointer, pointer, pointer, number, number
    pool.pool_finish.argtypes = pool.pool_close.argtypes = (pointer,)
    return pool


class HostDriver:
    """What does not depend on running the kernels: their limits, and their memory."""

    name = "native"
    is_gpu = False
    hands_out_singly = True
    local_bytes = 2**18  # on the stack, of which some systems give a thread only 512 kB
    max_threads, most_groups = 1, 0

    def __init__(self, device: Device) -> None:
        self.instruction_set: InstructionSet = device.handle
        self.device, self.lanes, self.cores = device.label, device.handle.lanes, usable_cores()

    def allocate(self, size_bytes: int) -> HostMemory:
        spare = np.zeros(size_bytes + CACHE_LINE_BYTES, np.uint8)
        return HostMemory.of(spare[-spare.ctypes.data % CACHE_LINE_BYTES :][:size_bytes])

    def write(self, memory: HostMemory, offset_bytes: int, values: Floats) -> None:
        self.synchronise()
        memory.bytes[offset_bytes : offset_bytes + values.nbytes] = bytes_of(values)

    def read(self, memory: HostMemory, offset_bytes: int, values: Floats) -> None:
        self.synchronise()
        bytes_of(values)[:] = memory.bytes[offset_bytes : offset_bytes + values.nbytes]

    def clear(self, memory: HostMemory, offset_bytes: int, size_bytes: int) -> None:
        self.synchronise()
        memory.bytes[offset_bytes : offset_bytes + size_bytes] = 0

    def borrow(self, values: Floats) -> HostMemory:
        return HostMemory.of(values)

    def adopt(self, tensor: Any) -> None:
        return None

    def staging(self, count: int) -> tuple[Floats, HostMemory]:
        memory = self.allocate(4 * count)
        return memory.bytes.view(np.float32), memory

    def send(self, memory: HostMemory, offset_bytes: int, values: Floats) -> None:
        """The kernels read a staging buffer in place."""

    def follow(self, sent: None) -> None:
        """Nothing was sent."""

    def record(self, branches: Sequence[Callable[[], None]]) -> None:
        """All stages are one launch already."""

    def time_each(self, launches: Sequence[Callable[[], None]]) -> list[float]:
        self.synchronise()
        times = [time.perf_counter()]
        for launch in launches:
            launch()
            self.synchronise()
            times.append(time.perf_counter())
        return [end - start for start, end in pairwise(times)]

    def free_bytes(self) -> int:
        return 0

    def start(self) -> None:
        """Nothing runs."""

    def synchronise(self) -> None:
        """Nothing runs."""


class NativeDriver(HostDriver):
    """One launch waits at a time. It runs when it is started, or when anything else needs the device."""

    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self._library, self._pool = _pool(), _pool().pool_open()
        if not self._pool:
            raise MemoryError
        self._waiting: tuple[int, int, int, int] | None = None  # the arguments of pool_start
        self._running = False
        self._in_use: list[Any] = []  # by the last launch, and so kept until the helpers have ended
        weakref.finalize(self, _close, self._pool, self._in_use).atexit = False

    def compile(self, text: str, kernel: str, threads: int, parameters: list[Parameter]) -> Compiled:
        library = _load(kernel_library(text, kernel, this_target(), self.instruction_set))
        function = ctypes.cast(library.run_group, ctypes.c_void_p).value or 0
        block = Arguments(parameters, lambda memory: memory.address)

        def launch(groups: int, arguments: Sequence[Any]) -> None:
            self.synchronise()
            block.update(arguments)
            if groups:
                self._in_use[:] = [block]
                self._waiting = function, ctypes.addressof(block.values), groups, min(groups, self.cores) - 1

        return Compiled(launch, 1, 0)

    def start(self) -> None:
        if self._waiting:
            waiting, self._waiting, self._running = self._waiting, None, True
            self._library.pool_start(self._pool, *waiting)

    def synchronise(self) -> None:
        self.start()
        if self._running:
            self._library.pool_finish(self._pool)
            self._running = False


def _close(pool: int, in_use: list[Any]) -> None:
    _pool().pool_close(pool)
