"""OpenCL through pyopencl."""

import os
import warnings
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Floats
from . import caches
from .host import usable_cores
from .launcher import BuildError, Compiled, Device, bytes_of
from .sources import Parameter

CURE = "on a GPU, install its OpenCL driver. A CPU needs none"
PAGE_BYTES = 4096


def find_devices() -> list[Device]:
    """Nothing is opened yet."""
    _prepare_caches()
    import pyopencl as cl

    # Unpinned, PoCL's threads often wake on the same core. Pinning would take them outside a narrowed set of cores.
    if usable_cores() == os.cpu_count():
        os.environ.setdefault("POCL_AFFINITY", "1")
    else:
        os.environ.setdefault("POCL_MAX_PTHREAD_COUNT", str(usable_cores()))
    # PoCL 7.1 otherwise runs some statements of a loop twice.
    os.environ.setdefault("POCL_FORCE_PARALLEL_OUTER_LOOP", "0")
    devices = []
    for platform in cl.get_platforms():
        try:
            for one in platform.get_devices():
                devices.append(Device(one, one.name.strip(), _kind(one), f"{platform.version} {one.driver_version}"))
        except cl.Error:
            continue  # a platform with no device, beside others that may have one
    return devices


def _pocl_cache() -> Path:
    return caches.home_cache() / "pocl" / "kcache"


@cache
def _prepare_caches() -> str:
    """What was wrong with PoCL's, if anything."""
    if caches.problem_with(caches.home_cache() / "pytools") or caches.problem_with(caches.home_cache() / "pyopencl"):
        os.environ["PYOPENCL_NO_CACHE"] = "1"
    return caches.redirect_if_unusable("POCL_CACHE_DIR", _pocl_cache())


def _kind(device: Any) -> str:
    import pyopencl as cl

    if device.type & cl.device_type.CPU:
        return "CPU"
    if device.type & cl.device_type.GPU:
        return "integrated GPU" if device.host_unified_memory else "GPU"
    return "accelerator"


@cache
def _context_of(device: Any) -> Any:
    import pyopencl as cl

    if device.platform.name == "Portable Computing Language":
        folder = caches.require_usable("POCL_CACHE_DIR", _pocl_cache(), _prepare_caches())
        caches.remove_emptied(folder, "*/*/program.bc", "*/*/*/*/*.so")
    return cl.Context([device])


@lru_cache(256)
def _program(context: Any, text: str) -> Any:
    """Engines share programs, which never change, and nothing else. Even a cached build takes a tenth of a second."""
    import pyopencl as cl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cl.CompilerWarning)
        try:
            # Without -w, Clang prints its count of warnings to standard error itself.
            return cl.Program(context, text).build(["-w", "-cl-mad-enable", "-cl-denorms-are-zero"])
        except cl.Error as error:
            raise BuildError(f"the kernels could not be built\n{error}") from error


class OpenClDriver:
    name = "opencl"
    hands_out_singly, most_groups = False, 0

    def __init__(self, device: Device) -> None:
        import pyopencl as cl

        self._cl, self._device, self._context = cl, device.handle, _context_of(device.handle)
        self._queue = cl.CommandQueue(self._context, properties=cl.command_queue_properties.PROFILING_ENABLE)
        # Each command costs a CPU's driver as much as a small kernel does. So the host reads and writes in place.
        self._shares_memory = device.kind == "CPU" and self._works_in_place()
        self._copies = self._queue if self._shares_memory else cl.CommandQueue(self._context)
        self._writing: list[Any] = []
        self._timed: list[Any] | None = None  # while there is a list, the launches' events are added to it
        self.device, self.is_gpu = device.label, device.kind.endswith("GPU")
        self.local_bytes = min(device.handle.local_mem_size, 2**21)
        self.max_threads = min(device.handle.max_work_group_size, device.handle.max_work_item_sizes[0])
        self.lanes = 16 if device.handle.native_vector_width_float >= 16 else 8
        self.cores = device.handle.max_compute_units

    def allocate(self, size_bytes: int) -> Any:
        if self._shares_memory:
            return self._in_host_memory(size_bytes)
        return self._cl.Buffer(self._context, self._cl.mem_flags.READ_WRITE, size_bytes)

    def _in_host_memory(self, size_bytes: int) -> Any:
        spare, flags = np.zeros(size_bytes + PAGE_BYTES, np.uint8), self._cl.mem_flags
        aligned = spare[-spare.ctypes.data % PAGE_BYTES :][:size_bytes]  # a driver copies what is not aligned to a page
        return self._cl.Buffer(self._context, flags.READ_WRITE | flags.USE_HOST_PTR, hostbuf=aligned)

    def _works_in_place(self) -> bool:
        """OpenCL allows a driver to keep its own copy of the host's memory. Those for CPUs seldom do."""
        memory, seen = self._in_host_memory(64), np.ones(64, np.uint8)
        self._cl.enqueue_copy(self._queue, memory, seen)
        memory.hostbuf[:] += 1
        self._cl.enqueue_copy(self._queue, seen, memory)
        return bool((seen == 2).all())

    def write(self, memory: Any, offset_bytes: int, values: Floats) -> None:
        if self._shares_memory:
            self._queue.finish()
            memory.hostbuf[offset_bytes : offset_bytes + values.nbytes] = bytes_of(values)
            return
        # pyopencl's event holds the values, and waits for the copy when it is dropped.
        self._writing.append(
            self._cl.enqueue_copy(self._queue, memory, values, dst_offset=offset_bytes, is_blocking=False)
        )

    def clear(self, memory: Any, offset_bytes: int, size_bytes: int) -> None:
        if self._shares_memory:
            self._queue.finish()
            memory.hostbuf[offset_bytes : offset_bytes + size_bytes] = 0
        else:
            self._cl.enqueue_fill_buffer(self._queue, memory, np.zeros(1, np.uint8), offset_bytes, size_bytes)

    def borrow(self, values: Floats) -> Any:
        flags = self._cl.mem_flags.READ_ONLY | self._cl.mem_flags.USE_HOST_PTR
        return self._cl.Buffer(self._context, flags, hostbuf=values) if self._shares_memory else None

    def adopt(self, tensor: Any) -> None:
        return None

    def staging(self, count: int) -> tuple[Floats, Any]:
        cl = self._cl
        if self._shares_memory:
            memory = self._in_host_memory(4 * count)
            return memory.hostbuf.view(np.float32), memory
        # The host reads this buffer too. AMD's runtime would leave a READ_ONLY one uncached.
        pinned = cl.Buffer(self._context, cl.mem_flags.READ_WRITE | cl.mem_flags.ALLOC_HOST_PTR, 4 * count)
        access = cl.map_flags.READ | cl.map_flags.WRITE
        values = cl.enqueue_map_buffer(self._copies, pinned, access, 0, count, np.float32)[0]
        values[:] = 0
        return values, self.allocate(4 * count)

    def send(self, memory: Any, offset_bytes: int, values: Floats) -> Any:
        if self._shares_memory:
            return None
        sent = self._cl.enqueue_copy(self._copies, memory, values, dst_offset=offset_bytes, is_blocking=False)
        self._copies.flush()
        return sent

    def follow(self, sent: Any) -> None:
        self._cl.enqueue_barrier(self._queue, wait_for=[sent])

    def record(self, branches: Sequence[Callable[[], None]]) -> None:
        """Few drivers have OpenCL's command buffers."""

    def time_each(self, launches: Sequence[Callable[[], None]]) -> list[float]:
        """Without the gaps between the kernels."""
        events: list[list[Any]] = [[] for _ in launches]
        for launch, own in zip(launches, events):
            self._timed = own
            launch()
        self._timed = None
        self.synchronise()
        return [sum(one.profile.end - one.profile.start for one in own) / 1e9 for own in events]

    def free_bytes(self) -> int:
        return 0 if self._shares_memory else int(self._device.global_mem_size)

    def start(self) -> None:
        self._queue.flush()

    def read(self, memory: Any, offset_bytes: int, values: Floats) -> None:
        if self._shares_memory:
            self._queue.finish()
            bytes_of(values)[:] = memory.hostbuf[offset_bytes : offset_bytes + values.nbytes]
        else:
            self._cl.enqueue_copy(self._queue, values, memory, src_offset=offset_bytes)
            self._writing.clear()

    def compile(self, text: str, kernel: str, threads: int, parameters: list[Parameter]) -> Compiled:
        compiled = self._cl.Kernel(_program(self._context, text), kernel)
        queue, facts = self._queue, self._cl.kernel_work_group_info
        enqueue, local = self._cl.enqueue_nd_range_kernel, (threads,)
        scalar_types = [None if one.pointer else one.dtype.type for one in parameters]

        last: list[Any] = [None] * len(parameters)  # holding a buffer also keeps the host's memory for it alive

        def launch(groups: int, arguments: Sequence[Any]) -> None:
            for index, value in enumerate(arguments):
                if value is not last[index]:
                    scalar_type, last[index] = scalar_types[index], value
                    compiled.set_arg(index, scalar_type(value) if scalar_type else value)
            if groups:
                event = enqueue(queue, compiled, (groups * threads,), local)
                if self._timed is not None:
                    self._timed.append(event)

        return Compiled(
            launch,
            compiled.get_work_group_info(facts.WORK_GROUP_SIZE, self._device),
            compiled.get_work_group_info(facts.LOCAL_MEM_SIZE, self._device),
        )

    def synchronise(self) -> None:
        self._queue.finish()
        self._writing.clear()
