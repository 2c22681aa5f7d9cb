"""CUDA through CuPy."""

import ctypes
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Floats
from . import caches, cuda_graph
from .launcher import Arguments, BuildError, Compiled, Device
from .sources import Parameter

CURE = "install the extra cuda12; cuda13 will do only for a GTX 16xx, a T4 or a later GPU, with a driver for CUDA 13"
OLDEST_FOR_NVRTC_13 = (7, 5)  # compute capability
OPTIONS = ("--use_fast_math",)  # of the compiler. NaN and infinity keep their meaning
DLPACK_KINDS = 2, 13  # a GPU's own memory, and managed memory
STATIC_SHARED_BYTES = 48 * 1024
GROUPS_PER_UNIT = 256  # of a launch: enough that the last to finish keep few others waiting
_UNCHANGED = nullcontext()


def has_driver() -> bool:
    """Whether NVIDIA's driver is installed. This is far quicker to ask than CuPy is to import."""
    try:
        cuda_graph.driver_library()
    except OSError:
        return False
    return True


def find_devices() -> list[Device]:
    """Nothing is opened yet: asking for a device's properties makes no context."""
    _prepare_cache()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cupy

    runtime, devices = cupy.cuda.runtime, []
    for index in range(runtime.getDeviceCount()):
        properties, nvrtc = runtime.getDeviceProperties(index), cupy.cuda.nvrtc.getVersion()
        version = f"driver {runtime.driverGetVersion()}, CuPy {cupy.__version__}, NVRTC {nvrtc[0]}.{nvrtc[1]}"
        is_too_old = nvrtc[0] >= 13 and (properties["major"], properties["minor"]) < OLDEST_FOR_NVRTC_13
        kind = "integrated GPU" if properties.get("integrated") else "GPU"
        devices.append(
            Device(index, properties["name"].decode(), kind, version, "is too old for NVRTC 13" * is_too_old)
        )
    return devices


def _cupy_cache() -> Path:
    return Path(os.path.expanduser("~/.cupy/kernel_cache"))


@cache
def _prepare_cache() -> str:
    """What was wrong with it, if anything. CuPy itself passes over a file that is spoilt."""
    return caches.redirect_if_unusable("CUPY_CACHE_DIR", _cupy_cache())


class CudaDriver:
    """Every copy is to or from pinned memory, which is held until the stream has been waited for.

    No memory comes from CuPy's shared pools, which would keep it after the engine has gone.
    """

    name = "cuda"
    is_gpu = hands_out_singly = True
    local_bytes = STATIC_SHARED_BYTES
    max_threads = 1024
    lanes = 1

    def __init__(self, device: Device) -> None:
        import cupy

        caches.require_usable("CUPY_CACHE_DIR", _cupy_cache(), _prepare_cache())
        self._cupy, self._cuda, self._index, self.device = cupy, cupy.cuda, device.handle, device.label
        self.cores = cupy.cuda.runtime.getDeviceProperties(self._index)["multiProcessorCount"]
        self.most_groups = round(GROUPS_PER_UNIT * self.cores)
        self._writing: list[Floats] = []
        self._graph: cuda_graph.Graph | None = None  # while there is one, launches are added to it
        self._pinned_pool = cupy.cuda.PinnedMemoryPool()
        with self._current():
            self._stream, self._copies = cupy.cuda.Stream(non_blocking=True), cupy.cuda.Stream(non_blocking=True)

    def allocate(self, size_bytes: int) -> Any:
        with self._current():
            memory = self._cuda.MemoryPointer(self._cuda.Memory(size_bytes), 0)
            return self._cupy.ndarray((size_bytes,), np.uint8, memory)

    def write(self, memory: Any, offset_bytes: int, values: Floats) -> None:
        with self._current():
            self._writing.append(pinned := self._pinned(values.size, values.dtype))
            pinned[:] = values.ravel()
            (memory.data + offset_bytes).copy_from_host_async(pinned.ctypes.data, pinned.nbytes, self._stream)

    def clear(self, memory: Any, offset_bytes: int, size_bytes: int) -> None:
        with self._current():
            (memory.data + offset_bytes).memset_async(0, size_bytes, self._stream)

    def borrow(self, values: Any) -> Any:
        """A CuPy array, which is read once all that is queued on CuPy's current stream has been done."""
        if isinstance(values, np.ndarray):
            return None
        with self._current():
            self._stream.wait_event(self._cuda.get_current_stream().record())
        return values

    def adopt(self, tensor: Any) -> Any:
        """DLPack has CuPy's current stream wait for the producer's."""
        kind, index = tensor.__dlpack_device__()
        if kind not in DLPACK_KINDS or index != self._index:
            return None
        with self._current():
            return tensor if isinstance(tensor, self._cupy.ndarray) else self._cupy.from_dlpack(tensor)

    def staging(self, count: int) -> tuple[Floats, Any]:
        with self._current():
            values = self._pinned(count, np.dtype(np.float32))
        values[:] = 0
        return values, self.allocate(values.nbytes)

    def send(self, memory: Any, offset_bytes: int, values: Floats) -> Any:
        with self._current():
            (memory.data + offset_bytes).copy_from_host_async(values.ctypes.data, values.nbytes, self._copies)
            return self._copies.record()

    def follow(self, sent: Any) -> None:
        with self._current():
            self._stream.wait_event(sent)

    def record(self, branches: Sequence[Callable[[], None]]) -> Callable[[], None]:
        """As a CUDA graph."""
        with self._recording() as graph:
            for launch in branches:
                graph.begin_branch()
                launch()

        def replay() -> None:
            with self._current():
                if self._graph:
                    self._graph.add_graph(graph)
                else:
                    graph.launch(self._stream.ptr)

        return replay

    def time_each(self, launches: Sequence[Callable[[], None]]) -> list[float]:
        """As one graph, so that no kernel waits for the host."""
        with self._recording() as graph:
            events = [self._cuda.Event() for _ in range(len(launches) + 1)]
            graph.add_event(events[0].ptr)
            for launch, event in zip(launches, events[1:]):
                launch()
                graph.add_event(event.ptr)
            graph.launch(self._stream.ptr)
            self.synchronise()
            return [self._cuda.get_elapsed_time(start, end) / 1e3 for start, end in pairwise(events)]

    def free_bytes(self) -> int:
        with self._current():
            return int(self._cuda.runtime.memGetInfo()[0])

    def start(self) -> None:
        """A stream begins its work unasked."""

    def read(self, memory: Any, offset_bytes: int, values: Floats) -> None:
        with self._current():
            pinned = self._pinned(values.size, values.dtype)
            (memory.data + offset_bytes).copy_to_host_async(pinned.ctypes.data, pinned.nbytes, self._stream)
        self.synchronise()
        values[...] = pinned.reshape(values.shape)

    def compile(self, text: str, kernel: str, threads: int, parameters: list[Parameter]) -> Compiled:
        with self._current():
            try:
                raw = self._cupy.RawKernel(text, kernel, OPTIONS)
                compiled, limits = raw.kernel, (raw.max_threads_per_block, raw.shared_size_bytes)
            except self._cuda.compiler.CompileException as error:
                raise BuildError(f"NVRTC could not compile {kernel}\n{error}") from error

        block = Arguments(parameters, lambda memory: memory.data.ptr)
        pointers = (ctypes.c_void_p * len(parameters))(*map(ctypes.addressof, block.values))

        def launch(groups: int, arguments: Sequence[Any]) -> None:
            block.update(arguments)
            function, address = compiled.ptr, ctypes.addressof(pointers)
            if groups and self._graph:
                self._graph.add_kernel(function, groups, threads, address)
            elif groups:
                with self._current():
                    self._cuda.driver.launchKernel(
                        function, groups, 1, 1, threads, 1, 1, 0, self._stream.ptr, address, 0
                    )

        return Compiled(launch, *limits)

    def synchronise(self) -> None:
        with self._current():
            self._stream.synchronize()
        self._writing.clear()

    @contextmanager
    def _recording(self) -> Iterator[cuda_graph.Graph]:
        with self._current():
            outer, self._graph = self._graph, cuda_graph.Graph(self._cuda)
            try:
                yield self._graph
            finally:
                self._graph = outer

    def _current(self) -> AbstractContextManager[None]:
        """Make ours the thread's device. The one before is put back only if it was in use: a new thread has GPU 0,
        and going back to that would open it."""
        before = self._cuda.runtime.getDevice() if self._cuda.driver.ctxGetCurrent() else None
        return _UNCHANGED if before == self._index else self._switched_from(before)

    @contextmanager
    def _switched_from(self, before: int | None) -> Iterator[None]:
        self._cuda.runtime.setDevice(self._index)
        try:
            yield
        finally:
            if before is not None:
                self._cuda.runtime.setDevice(before)

    def _pinned(self, count: int, dtype: np.dtype) -> Floats:
        """From our own pool, so that a frame allocates nothing."""
        return np.frombuffer(self._pinned_pool.malloc(max(count * dtype.itemsize, 1)), dtype, count)
