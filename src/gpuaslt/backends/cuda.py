"""CUDA through CuPy."""

import warnings
from typing import Any

from ..arrays import Floats
from .launcher import Launch
from .sources import Parameter

CURE = "on an NVIDIA GPU with its driver, install the extra for your CUDA version: cuda12 or cuda13"
STATIC_SHARED_BYTES = 48 * 1024


def find_devices() -> list[int]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cupy

    return list(range(cupy.cuda.runtime.getDeviceCount()))


class CudaDriver:
    name = "cuda"
    is_gpu = True
    local_bytes = STATIC_SHARED_BYTES
    max_threads = 1024

    def __init__(self, index: int) -> None:
        import cupy

        self._cupy = cupy
        self._device = cupy.cuda.Device(index)
        self.device = cupy.cuda.runtime.getDeviceProperties(index)["name"].decode() + " (GPU)"
        with self._device:
            self._stream = cupy.cuda.Stream(non_blocking=True)

    def allocate(self, size_bytes: int) -> Any:
        with self._device, self._stream:
            return self._cupy.empty(size_bytes, self._cupy.uint8)

    def write(self, memory: Any, offset_bytes: int, values: Floats) -> None:
        # From pageable memory, CUDA has taken the values by the time that this returns.
        with self._device:
            (memory.data + offset_bytes).copy_from_host_async(values.ctypes.data, values.nbytes, self._stream)

    def borrow(self, values: Floats) -> None:
        return None

    def read(self, memory: Any, offset_bytes: int, values: Floats) -> None:
        with self._device:
            (memory.data + offset_bytes).copy_to_host_async(values.ctypes.data, values.nbytes, self._stream)
            self._stream.synchronize()

    def compile(self, text: str, kernel: str, threads: int, parameters: list[Parameter]) -> Launch:
        with self._device:
            compiled = self._cupy.RawKernel(text, kernel)
            compiled.compile()

        typed: list[Any] = []

        def launch(groups: int, arguments: list[Any] | None = None) -> None:
            if arguments is not None:
                # CuPy would pass a Python number as 64 bits.
                typed[:] = (
                    value if one.pointer else one.dtype.type(value) for one, value in zip(parameters, arguments)
                )
            if groups:
                with self._device, self._stream:
                    compiled((groups,), (threads,), tuple(typed))

        return launch

    def synchronise(self) -> None:
        self._stream.synchronize()
