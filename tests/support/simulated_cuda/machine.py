"""Two simulated GPUs, as unforgiving as can be afforded.

A stream does nothing until it is waited for, so a missing wait shows. New memory holds NaN, and ends at a page that may
not be touched. A copy must be between device memory and pinned memory.
"""

import ctypes
import itertools
import mmap
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from .programs import Program

HOST_TO_DEVICE = 1
COMPUTE_CAPABILITY = {75: 8, 76: 6}  # by the numbers of the attributes "major" and "minor"
MOST_THREADS, SHARED_BYTES = 0, 1  # a kernel's attributes
MEMORY_BYTES, UNITS = 2**32, 132
PINNED = "pinned"
_protect = ctypes.CDLL(None).mprotect


class Block(NamedTuple):
    size: int
    place: int | str  # a device's number, or PINNED
    mapping: mmap.mmap


class Node(NamedTuple):
    run: Callable[[], None]
    before: list[int]


class Machine:
    def __init__(self, counting):
        self.compiling = threading.local()  # has the `source` that CuPy is compiling
        self.blocks, self.opened_devices, self.launches = {}, set(), []  # launches are listed only when counting
        self._counting, self._handles, self._thread = counting, itertools.count(1000), threading.local()
        self._streams, self._events, self._programs, self._kernels = {0: deque()}, {}, {}, {}
        self._times, self._graphs, self.graph_launches = {}, {}, 0
        self._lock = threading.RLock()  # the kernels' threads and shared memory exist only once

    def nothing(self, *arguments):
        return 0

    def version(self):
        return 12090

    def device_count(self):
        return 2

    def properties(self, device):
        capability = {"major": COMPUTE_CAPABILITY[75], "minor": COMPUTE_CAPABILITY[76]}
        return {"name": b"Simulated", "integrated": 0, "multiProcessorCount": UNITS, **capability}

    def attribute(self, number, device):
        return COMPUTE_CAPABILITY[number]

    def current_device(self):
        return getattr(self._thread, "device", 0)

    def current_context(self):
        return self.current_device() + 1 if hasattr(self._thread, "device") else 0

    def set_device(self, device):
        """Since CUDA 12, this opens the device."""
        self._thread.device = device
        self.opened_devices.add(device)

    def open_current(self):
        self.set_device(self.current_device())

    def allocate_on_device(self, size):
        self.open_current()
        return self._allocate(size, self.current_device())

    def allocate_pinned(self, size, flags):
        self.open_current()
        return self._allocate(size, PINNED)

    def free(self, address):
        """As in CUDA, it waits for all work first."""
        for stream in list(self._streams):
            self.run_stream(stream)
        del self.blocks[address]

    def copy(self, target, source, size, direction, stream):
        on_device, on_host = (target, source) if direction == HOST_TO_DEVICE else (source, target)
        assert self._place_of(on_device, size) == self.current_device(), "not memory of the current device"
        assert self._place_of(on_host, size) == PINNED, "not pinned memory"
        self._streams[stream].append(lambda: ctypes.memmove(target, source, size))

    def fill(self, target, value, size, stream):
        assert self._place_of(target, size) == self.current_device(), "not memory of the current device"
        self._streams[stream].append(lambda: ctypes.memset(target, value, size))

    def new_stream(self, *flags):
        self.open_current()
        return self._register(self._streams, deque())

    def run_stream(self, stream, until=()):
        """To its end, or until that list has an entry."""
        with self._lock:
            while self._streams[stream] and not until:
                self._streams[stream].popleft()()

    def memory_kind(self, pointer):
        return 2  # the device's own

    def memory_info(self):
        return MEMORY_BYTES - sum(one.size for one in self.blocks.values()), MEMORY_BYTES

    def cuGraphCreate(self, graph, flags):
        graph[0] = self._register(self._graphs, [])

    def cuGraphAddKernelNode(self, node, graph, before, count, content):
        own = content[0]
        run = self._kernel_run(own.function, *own.grid, *own.block, own.arguments)
        self._add_node(node, graph, before, count, run)

    def cuGraphAddEventRecordNode(self, node, graph, before, count, event):
        self._add_node(node, graph, before, count, lambda: self._times.update({event.value: time.perf_counter()}))

    def cuGraphAddChildGraphNode(self, node, graph, before, count, child):
        runs = self._in_order(child.value)
        self._add_node(node, graph, before, count, lambda: [run() for run in runs])

    def elapsed_ms(self, start, end):
        return 1e3 * (self._times[end] - self._times[start])

    def instantiate(self, graph):
        return self._register(self._graphs, self._in_order(graph))

    def _in_order(self, graph):
        """Of the nodes that have nothing to wait for, the newest runs first, so that a missing dependency shows."""
        waiting, runs = dict(enumerate(self._graphs[graph], 1)), []
        while waiting:
            ready = max(handle for handle, node in waiting.items() if not waiting.keys() & node.before)
            runs.append(waiting.pop(ready).run)
        return runs

    def launch_graph(self, graph, stream):
        self.graph_launches += 1
        self._streams[stream] += self._graphs[graph]

    def drop_graph(self, graph):
        del self._graphs[graph]

    def new_event(self, flags):
        return self._register(self._events, None)

    def record_event(self, event, stream):
        reached = []
        self._events[event] = stream, reached
        self._streams[stream].append(lambda: reached.append(True))

    def wait_for_event(self, stream, event, *flags):
        other, reached = self._events[event]
        self._streams[stream].append(lambda: self.run_stream(other, reached))

    def drop_event(self, event):
        del self._events[event]

    def load_module(self, cubin):
        self.open_current()
        return self._register(self._programs, Program(self.compiling.source, cubin, self._counting))

    def find_kernel(self, module, name):
        return self._register(self._kernels, self._programs[module].kernel(name))

    def kernel_attribute(self, number, handle):
        kernel = self._kernels[handle]
        return {MOST_THREADS: kernel.threads, SHARED_BYTES: kernel.shared_bytes}.get(number, 0)

    def launch(self, handle, blocks, grid_y, grid_z, threads, block_y, block_z, shared, stream, pointers, extra):
        run = self._kernel_run(handle, blocks, grid_y, grid_z, threads, block_y, block_z, pointers)
        self._streams[stream].append(run)

    def _kernel_run(self, handle, blocks, grid_y, grid_z, threads, block_y, block_z, pointers):
        kernel = self._kernels[handle]
        assert blocks > 0 and threads == kernel.threads and grid_y == grid_z == block_y == block_z == 1
        arguments = kernel.copied_arguments(pointers)

        def run():
            counts = kernel.run(blocks, arguments)
            self.launches += [counts] * self._counting

        return run

    def _add_node(self, node, graph, before, count, run):
        """A node's handle is its number in the graph, from 1."""
        nodes = self._graphs[graph.value]
        nodes.append(Node(run, [before[0]] if count.value else []))
        node[0] = len(nodes)

    def _register(self, table, value):
        handle = next(self._handles)
        table[handle] = value
        return handle

    def _allocate(self, size, place):
        size = -(-size // 16) * 16
        usable = -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
        mapping = mmap.mmap(-1, usable + mmap.PAGESIZE)
        start = ctypes.addressof(ctypes.c_char.from_buffer(mapping))
        ctypes.memset(start, 0xFF, usable)
        assert _protect(ctypes.c_void_p(start + usable), ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
        self.blocks[start + usable - size] = Block(size, place, mapping)
        return start + usable - size

    def _place_of(self, address, size):
        blocks = self.blocks.copy().items()
        return next((one.place for start, one in blocks if start <= address <= start + one.size - size), None)
