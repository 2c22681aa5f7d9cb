"""CUDA through CuPy."""

import warnings
from typing import Any

import numpy as np

from .._types import Floats
from .launcher import Compiled, Device
from .sources import Parameter

CURE = "on an NVIDIA GPU with its driver, install the extra for your CUDA version: cuda12 or cuda13"
STATIC_SHARED_BYTES = 48 * 1024


def find_devices() -> list[Device]:
    """Nothing is opened yet: asking for a device's properties makes no context."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cupy

    runtime = cupy.cuda.runtime
    return [
        Device(index, runtime.getDeviceProperties(index)["name"].decode(), "GPU")
        for index in range(runtime.getDeviceCount())
    ]


class CudaDriver:
    """Every copy is to or from pinned memory, which is held until the stream has been waited for."""

    name = "cuda"
    is_gpu = True
    local_bytes = STATIC_SHARED_BYTES
    max_threads = 1024
    lanes = 1

    def __init__(self, device: Device) -> None:
        import cupy

        self._cupy, self._device, self.device = cupy, cupy.cuda.Device(device.handle), device.label
        self._writing: list[Floats] = []
        with self._device:
            self._stream, self._copies = cupy.cuda.Stream(non_blocking=True), cupy.cuda.Stream(non_blocking=True)

    def allocate(self, size_bytes: int) -> Any:
        with self._device, self._stream:
            return self._cupy.empty(size_bytes, self._cupy.uint8)

    def write(self, memory: Any, offset_bytes: int, values: Floats) -> None:
        with self._device:
            self._writing.append(pinned := self._pinned(values.size, values.dtype))
            pinned[:] = values.ravel()
            (memory.data + offset_bytes).copy_from_host_async(pinned.ctypes.data, pinned.nbytes, self._stream)

    def borrow(self, values: Floats) -> None:
        return None

    def staging(self, count: int) -> tuple[Floats, Any]:
        with self._device:
            values = self._pinned(count, np.dtype(np.float32))
        values[:] = 0
        return values, self.allocate(values.nbytes)

    def send(self, memory: Any, values: Floats) -> Any:
        with self._device:
            memory.data.copy_from_host_async(values.ctypes.data, values.nbytes, self._copies)
            return self._copies.record()

    def follow(self, sent: Any) -> None:
        with self._device:
            self._stream.wait_event(sent)

    def read(self, memory: Any, offset_bytes: int, values: Floats) -> None:
        with self._device:
            pinned = self._pinned(values.size, values.dtype)
            (memory.data + offset_bytes).copy_to_host_async(pinned.ctypes.data, pinned.nbytes, self._stream)
            self.synchronise()
        values[...] = pinned.reshape(values.shape)

    def compile(self, text: str, kernel: str, threads: int, parameters: list[Parameter]) -> Compiled:
        with self._device:
            compiled = self._cupy.RawKernel(text, kernel)
            limits = compiled.max_threads_per_block, compiled.shared_size_bytes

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

        return Compiled(launch, *limits)

    def synchronise(self) -> None:
        self._stream.synchronize()
        self._writing.clear()

    def _pinned(self, count: int, dtype: np.dtype) -> Floats:
        """From CuPy's pool, so that a frame allocates nothing."""
        return np.frombuffer(self._cupy.cuda.alloc_pinned_memory(max(count * dtype.itemsize, 1)), dtype, count)
