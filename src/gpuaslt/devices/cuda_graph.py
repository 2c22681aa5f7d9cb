"""CUDA graphs, built node by node.

CuPy makes a graph only by capturing a stream. During a capture, any other thread that waits for the device, as
`torch.cuda.synchronize()` does, gets an error and spoils the graph. So the nodes are added through NVIDIA's driver.
"""

import ctypes
import sys
import weakref
from functools import cache
from typing import Any


class KernelNode(ctypes.Structure):
    """The driver's CUDA_KERNEL_NODE_PARAMS_v1."""

    _fields_ = (
        ("function", ctypes.c_void_p),
        ("grid", ctypes.c_uint * 3),
        ("block", ctypes.c_uint * 3),
        ("shared_bytes", ctypes.c_uint),
        ("arguments", ctypes.c_void_p),
        ("extra", ctypes.c_void_p),
    )


@cache
def driver_library() -> ctypes.CDLL:
    return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")


class Graph:
    """Kernels, events and other graphs, on the current device. Each waits for the one before it in its branch."""

    def __init__(self, cuda: Any) -> None:
        """`cuda` is the module cupy.cuda."""
        self._cuda, self.handle, self._last_node, self._executable = cuda, ctypes.c_void_p(), ctypes.c_void_p(), 0
        self._call("cuGraphCreate", ctypes.pointer(self.handle), 0)
        weakref.finalize(self, cuda.runtime.graphDestroy, self.handle.value).atexit = False

    def begin_branch(self) -> None:
        self._last_node = ctypes.c_void_p()

    def add_kernel(self, function: int, groups: int, threads: int, arguments: int) -> None:
        """`arguments` is the address of an array of pointers to their values, which are copied now."""
        node = KernelNode(function, (groups, 1, 1), (threads, 1, 1), 0, arguments, None)
        self._append("cuGraphAddKernelNode", ctypes.pointer(node))

    def add_event(self, event: int) -> None:
        self._append("cuGraphAddEventRecordNode", ctypes.c_void_p(event))

    def add_graph(self, other: "Graph") -> None:
        self._append("cuGraphAddChildGraphNode", other.handle)

    def launch(self, stream: int) -> None:
        runtime = self._cuda.runtime
        if not self._executable:
            self._executable = runtime.graphInstantiate(self.handle.value)
            weakref.finalize(self, runtime.graphExecDestroy, self._executable).atexit = False
        runtime.graphLaunch(self._executable, stream)

    def _append(self, function: str, content: object) -> None:
        before, self._last_node = self._last_node, ctypes.c_void_p()
        dependencies = ctypes.pointer(before) if before else None, ctypes.c_size_t(bool(before))
        self._call(function, ctypes.pointer(self._last_node), self.handle, *dependencies, content)

    def _call(self, function: str, *arguments: object) -> None:
        if status := getattr(driver_library(), function)(*arguments):
            raise self._cuda.driver.CUDADriverError(status)
