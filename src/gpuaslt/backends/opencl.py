"""OpenCL through pyopencl."""

import os
import warnings
from functools import cache, lru_cache
from typing import Any

from ..arrays import Floats
from .launcher import Launch
from .sources import Parameter

CURE = "install your GPU's OpenCL driver, or for the CPU: apt install pocl-opencl-icd"


def find_devices() -> list[Any]:
    import pyopencl as cl

    # Unpinned, PoCL's threads often wake on the same core. Pinning would take them outside a narrowed set of cores.
    if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) == os.cpu_count():
        os.environ.setdefault("POCL_AFFINITY", "1")
    devices = []
    for platform in cl.get_platforms():
        try:
            devices += platform.get_devices()
        except cl.Error:
            continue  # a platform with no device, beside others that may have one
    return devices


@cache
def _context_of(device: Any) -> Any:
    import pyopencl as cl

    return cl.Context([device])


@lru_cache(256)
def _program(context: Any, text: str) -> Any:
    """Engines share programs, which never change, and nothing else. Even a cached build takes a tenth of a second."""
    import pyopencl as cl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cl.CompilerWarning)
        return cl.Program(context, text).build(["-w", "-cl-mad-enable", "-cl-denorms-are-zero"])


class OpenClDriver:
    name = "opencl"

    def __init__(self, device: Any) -> None:
        import pyopencl as cl

        self._cl = cl
        self._context = _context_of(device)
        self._queue = cl.CommandQueue(self._context)
        self._writing: list[Any] = []
        self.is_gpu = not device.type & cl.device_type.CPU
        self.device = f"{device.name.strip()} ({'GPU' if self.is_gpu else 'CPU'})"
        self.local_bytes = min(device.local_mem_size, 2**21)
        self.max_threads = device.max_work_group_size

    def allocate(self, size_bytes: int) -> Any:
        return self._cl.Buffer(self._context, self._cl.mem_flags.READ_WRITE, size_bytes)

    def write(self, memory: Any, offset_bytes: int, values: Floats) -> None:
        # pyopencl's event holds the values, and waits for the copy when it is dropped.
        self._writing.append(
            self._cl.enqueue_copy(self._queue, memory, values, dst_offset=offset_bytes, is_blocking=False)
        )

    def borrow(self, values: Floats) -> Any:
        flags = self._cl.mem_flags.READ_ONLY | self._cl.mem_flags.USE_HOST_PTR
        return None if self.is_gpu else self._cl.Buffer(self._context, flags, hostbuf=values)

    def read(self, memory: Any, offset_bytes: int, values: Floats) -> None:
        self._cl.enqueue_copy(self._queue, values, memory, src_offset=offset_bytes)
        self._writing.clear()

    def compile(self, text: str, kernel: str, threads: int, parameters: list[Parameter]) -> Launch:
        compiled = self._cl.Kernel(_program(self._context, text), kernel)
        compiled.set_scalar_arg_dtypes([None if parameter.pointer else parameter.dtype for parameter in parameters])
        queue = self._queue
        enqueue, local = self._cl.enqueue_nd_range_kernel, (threads,)

        def launch(groups: int, arguments: list[Any] | None = None) -> None:
            if arguments is not None:
                compiled.set_args(*arguments)
            if groups:
                enqueue(queue, compiled, (groups * threads,), local)

        return launch

    def synchronise(self) -> None:
        self._queue.finish()
        self._writing.clear()
