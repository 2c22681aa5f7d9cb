"""OpenCL through pyopencl."""

import warnings
from typing import Any

from ..arrays import Floats
from .launcher import Launch
from .sources import Parameter

CURE = "install your GPU's OpenCL driver, or for the CPU: apt install pocl-opencl-icd"


def find_devices() -> list[Any]:
    import pyopencl as cl

    devices = []
    for platform in cl.get_platforms():
        try:
            devices += platform.get_devices()
        except cl.Error:
            continue  # a platform with no device, beside others that may have one
    return devices


class OpenClDriver:
    name = "opencl"

    def __init__(self, device: Any) -> None:
        import pyopencl as cl

        self._cl = cl
        self._context = cl.Context([device])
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
            self._cl.enqueue_copy(self._queue, memory, values, dst_offset=offset_bytes, is_blocking=False))

    def read(self, memory: Any, offset_bytes: int, values: Floats) -> None:
        self._cl.enqueue_copy(self._queue, values, memory, src_offset=offset_bytes)
        self._writing.clear()

    def compile(self, text: str, kernel: str, threads: int, parameters: list[Parameter]) -> Launch:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", self._cl.CompilerWarning)
            program = self._cl.Program(self._context, text).build(["-cl-mad-enable", "-cl-denorms-are-zero"])
        compiled = self._cl.Kernel(program, kernel)
        compiled.set_scalar_arg_dtypes([None if parameter.pointer else parameter.dtype for parameter in parameters])
        queue = self._queue
        return lambda groups, arguments: compiled(queue, (groups * threads,), (threads,), *arguments)

    def synchronise(self) -> None:
        self._queue.finish()
        self._writing.clear()
