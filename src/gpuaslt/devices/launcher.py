"""The one way that kernels are launched, with their arguments checked against their source."""

import ctypes
import logging
import math
import re
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._types import Floats, Ints
from ..errors import InputError, option_named
from . import sources

log = logging.getLogger(__name__)

Launch = Callable[[int, Sequence[Any]], object]  # takes work-groups, which may be none, and the first arguments, if new
OUT_OF_ROOM = re.compile(r"(shared|local|threadgroup) (data|memory)|\bSLM\b|\bLDS\b|OUT_OF_RESOURCES", re.IGNORECASE)
NOTICEABLE_S = 0.7  # a build that takes longer is announced


class Device(NamedTuple):
    """One that is listed. It may not work."""

    handle: Any
    name: str
    kind: str  # GPU, integrated GPU, CPU or accelerator
    driver_version: str = ""
    problem: str = ""  # if it is known beforehand that it cannot work

    @property
    def label(self) -> str:
        return f"{self.name} ({self.kind})"


class Compiled(NamedTuple):
    launch: Launch
    most_threads: int  # that this kernel can have in a group, for the registers that it takes
    local_bytes: int  # that it needs


class Argument(ctypes.Union):
    """As kernels/native/builtins.h declares it."""

    _fields_ = (("pointer", ctypes.c_void_p), ("int", ctypes.c_int32), ("float", ctypes.c_float))


class Arguments:
    """A kernel's arguments as a C array. It keeps their memory alive."""

    def __init__(self, parameters: list[sources.Parameter], address_of: Callable[[Any], int]) -> None:
        self._parameters, self._address_of = parameters, address_of
        self.values = (Argument * len(parameters))()
        self._places, self._last = list(self.values), list[Any]([None] * len(parameters))

    def update(self, first_arguments: Sequence[Any]) -> None:
        for index, value in enumerate(first_arguments):
            if value is not self._last[index]:
                # Ctrl-C must not come between the note of a value and its store.
                if (parameter := self._parameters[index]).pointer:
                    self._places[index].pointer, self._last[index] = self._address_of(value), value
                else:
                    self._last[index] = value
                    setattr(self._places[index], parameter.kind, value)


@dataclass(slots=True)
class Traffic:
    """What has passed between the host and the device."""

    launches: int = 0
    uploads: int = 0
    reads: int = 0  # each blocks
    bytes_up: int = 0
    bytes_down: int = 0
    bytes_allocated: int = 0
    compiling_s: float = 0.0


class Driver(Protocol):
    """All that machine code, OpenCL and CUDA do differently."""

    name: str
    device: str
    is_gpu: bool
    local_bytes: int
    max_threads: int
    lanes: int  # floats in a CPU's register
    cores: int  # of a CPU, or a GPU's compute units
    most_groups: int  # beyond which a launch's work-groups had better take turns: see sequenced.h. 0 if they cannot
    hands_out_singly: bool  # whether each free core takes the next work-group

    def allocate(self, size_bytes: int) -> Any: ...

    def write(self, memory: Any, offset_bytes: int, values: Floats) -> None:
        """Copy to the device. `values` must stay unchanged until the next read or synchronise."""

    def clear(self, memory: Any, offset_bytes: int, size_bytes: int) -> None:
        """Fill with zeros."""

    def borrow(self, values: Floats) -> Any:
        """Memory that is `values` itself, for reading, on the same terms as `write`. None if it must be copied."""

    def adopt(self, tensor: Any) -> Any:
        """As an array that `borrow` takes, if it lies in the device's own memory. Otherwise None."""

    def staging(self, count: int) -> tuple[Floats, Any]:
        """Floats in pinned host memory, and the device's memory for them. On a CPU, these are one."""

    def send(self, memory: Any, offset_bytes: int, values: Floats) -> Any:
        """Start to copy a part of a staging buffer, beside whatever kernels run."""

    def follow(self, sent: Any) -> None:
        """Have later launches wait for that copy. The host does not wait."""

    def start(self) -> None:
        """Have the device begin what is queued. The host does not wait."""

    def read(self, memory: Any, offset_bytes: int, values: Floats) -> None: ...

    def compile(self, text: str, kernel: str, threads: int, parameters: list[sources.Parameter]) -> Compiled: ...

    def record(self, branches: Sequence[Callable[[], None]]) -> Callable[[], None] | None:
        """Note the launches that they make, without running them, and give what replays them. None if it cannot.

        No branch needs another's results, so the device may run them side by side.
        """

    def time_each(self, launches: Sequence[Callable[[], None]]) -> list[float]:
        """Run them in turn, and give the seconds that each took, by the device's own clock."""

    def free_bytes(self) -> int:
        """Of the device's own memory. 0 if it uses the host's."""

    def synchronise(self) -> None: ...


class BuildError(RuntimeError):
    """A kernel did not compile. The message holds the compiler's log."""


_announced = threading.Event()


def announce_compiling(device: str) -> None:
    """Once in a process."""
    if not _announced.is_set():
        _announced.set()
        log.info("compiling the kernels for %s; later runs with such an array will start at once", device)


@contextmanager
def _compiling(device: str, traffic: Traffic) -> Iterator[None]:
    """Only its duration tells a real build from one that the driver finds in its cache."""
    timer, started = threading.Timer(NOTICEABLE_S, announce_compiling, [device]), time.perf_counter()
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        traffic.compiling_s += time.perf_counter() - started


@dataclass(frozen=True, slots=True)
class DeviceArray:
    memory: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int = 0  # in elements

    def __getitem__(self, rows: slice) -> "DeviceArray":
        start, stop, _ = rows.indices(self.shape[0])
        return DeviceArray(
            self.memory, (stop - start, *self.shape[1:]), self.dtype, self.offset + start * math.prod(self.shape[1:])
        )


class Kernel:
    """A compiled kernel. Call it with the number of work-groups, then its arguments less the `_offset` ones.

    It has `threads` in a group: the THREADS asked for, or as many as the device can give this kernel.
    """

    def __init__(
        self, driver: Driver, name: str, constants: Mapping[str, Any], traffic: Traffic, program: str = ""
    ) -> None:
        """`program` is the text that holds the kernel, if that is more than its own file."""
        program = program or sources.program(name)
        declared = sources.parameters(program, name)
        names = {parameter.name: place for place, parameter in enumerate(declared)}
        self._driver, self._name, self._traffic, self._has_run = driver, name, traffic, False
        self._given: list[Any] = [
            (
                one.name,
                DeviceArray if one.pointer else {"i": int, "f": float}[one.dtype.kind],
                one.dtype,
                f"{one.name}_offset" in names,
            )
            for one in declared
            if not one.name.endswith("_offset")
        ]
        self.threads = min(constants["THREADS"], 1 << driver.max_threads.bit_length() - 1)
        while True:
            text = sources.with_constants(program, {**constants, "THREADS": self.threads})
            try:
                with _compiling(driver.device, traffic):
                    self._launch, most_threads, local_bytes = driver.compile(text, name, self.threads, declared)
            except BuildError as error:
                # NVIDIA's and AMD's compilers refuse outright what needs too much local memory.
                if self.threads == 1 or not OUT_OF_ROOM.search(str(error)):
                    raise
                self.threads //= 2
                continue
            if self.threads <= most_threads and local_bytes <= driver.local_bytes:
                return
            if self.threads == 1:
                raise InputError(
                    f"the kernel {name} needs {local_bytes} bytes of local memory, and {driver.device} has "
                    f"{driver.local_bytes}; use another {option_named('backend')}"
                )
            self.threads //= 2

    def __call__(self, groups: int, *arguments: Any) -> None:
        packed: list[Any] = []
        for (name, kind, dtype, takes_offset), value in zip(self._given, arguments, strict=True):
            if not isinstance(value, kind) or (kind is DeviceArray and value.dtype.type is not dtype.type):
                raise TypeError(f"{self._name}: {name} must be a {kind.__name__}, for {dtype}")
            if kind is not DeviceArray:
                packed.append(value)
            elif takes_offset:
                packed += value.memory, value.offset
            elif value.offset:
                raise TypeError(f"{self._name}: {name} must start at the start of its buffer")
            else:
                packed.append(value.memory)
        self.again(groups, *packed)

    def bind(self, values: Mapping[str, Any]) -> None:
        """Set the arguments once, by name, for `again`. The caller keeps the buffers alive."""
        self(0, *(values[name] for name, *_ in self._given))

    def again(self, groups: int, *first_arguments: Any) -> None:
        """With the last call's arguments, of which the first few may be replaced. They are not checked."""
        self._traffic.launches += groups > 0
        if self._has_run or not groups or self._driver.is_gpu:
            self._launch(groups, first_arguments)
            return
        # PoCL makes a kernel's machine code at its first launch.
        self._has_run = True
        with _compiling(self._driver.device, self._traffic):
            self._launch(groups, first_arguments)
            self._driver.synchronise()


class Staging:
    """Floats that the host fills and sends, while the device works on something else."""

    def __init__(self, driver: Driver, count: int, traffic: Traffic) -> None:
        self._driver, self._traffic, self._sent = driver, traffic, None
        self.values, memory = driver.staging(count)
        self.array = DeviceArray(memory, self.values.shape, np.dtype(np.float32))

    def send(self, first_byte: int, count_bytes: int) -> None:
        self._traffic.uploads += 1
        self._traffic.bytes_up += count_bytes
        own = self.values.view(np.uint8)[first_byte : first_byte + count_bytes]
        self._sent = self._driver.send(self.array.memory, first_byte, own)

    def follow(self) -> None:
        if self._sent is not None:
            self._driver.follow(self._sent)
            self._sent = None


def bytes_of(values: Floats) -> Floats:
    """The same memory. `np.frombuffer` would first describe a record's fields, which takes longer than a small copy."""
    return np.ndarray(values.nbytes, np.uint8, values)


def runs_of(rows: Ints) -> Iterator[tuple[int, int]]:
    """The first and the end of each run of consecutive numbers, in rising ones."""
    numbers, breaks = rows.tolist(), np.flatnonzero(np.diff(rows) != 1).tolist()
    for first, last in zip([0, *(one + 1 for one in breaks)], [*breaks, -1]) if numbers else ():
        yield numbers[first], numbers[last] + 1


class Memory:
    """A driver's memory, as typed arrays: buffers of their own, constants, and reused scratch."""

    def __init__(self, driver: Driver, traffic: Traffic | None = None) -> None:
        self._driver, self.traffic = driver, traffic or Traffic()
        self._constants: dict[int, tuple[Floats, DeviceArray]] = {}
        self._tables: dict[Hashable, DeviceArray] = {}
        self._scratch: dict[str, DeviceArray] = {}

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> DeviceArray:
        self.traffic.bytes_allocated += (size := max(math.prod(shape) * dtype.itemsize, 4))
        return DeviceArray(self._driver.allocate(size), shape, dtype)

    def holding(self, values: Floats) -> DeviceArray:
        self.write(array := self.empty(values.shape, values.dtype), values)
        self._driver.synchronise()
        return array

    def constant(self, values: Floats) -> DeviceArray:
        """The device's copy of a table that never changes. Holding on to the table keeps its id its own."""
        if id(values) not in self._constants:
            self._constants[id(values)] = values, self.holding(values)
        return self._constants[id(values)][1]

    def table(self, key: Hashable, values: Callable[[], Floats]) -> DeviceArray:
        """The same for a table that is worked out when it is first asked for."""
        if key not in self._tables:
            self._tables[key] = self.holding(values())
        return self._tables[key]

    def scratch(self, purpose: str, size: int) -> DeviceArray:
        """At least `size` floats, which the next call with the same purpose takes over."""
        held = self._scratch.get(purpose)
        if held is None or held.shape[0] < size:
            held = self._scratch[purpose] = self.zeros(size)
        return held

    def staged(self, purpose: str, values: Floats, spare: int = 0) -> DeviceArray:
        array = self.scratch(purpose, values.size + spare)
        self.write(array, values)
        return array

    def lent(self, purpose: str, values: Floats, spare: int) -> DeviceArray:
        """As `staged`, but with no copy where the device shares the host's memory."""
        array = self.borrowed(values) if not spare and values.flags.c_contiguous and values.flags.aligned else None
        return array or self.staged(purpose, values, spare)

    def borrowed(self, values: Floats) -> DeviceArray | None:
        """The values themselves, if the device can read them in place. A kernel keeps its last arguments alive."""
        memory = self.lend(values)
        return None if memory is None else DeviceArray(memory, values.shape, np.dtype(values.dtype.name))

    def lend(self, values: Any) -> Any:
        """The same, as the driver knows them."""
        if (memory := self._driver.borrow(values)) is not None and isinstance(values, np.ndarray):
            self.traffic.uploads += 1
            self.traffic.bytes_up += values.nbytes
        return memory

    def write(self, array: DeviceArray, values: Floats) -> None:
        if values.dtype != array.dtype or not values.flags.c_contiguous or values.size > math.prod(array.shape):
            raise TypeError(
                f"expected a contiguous {array.dtype} array that fits {array.shape}, not {values.dtype} {values.shape}"
            )
        if not values.size:
            return
        self.traffic.uploads += 1
        self.traffic.bytes_up += values.nbytes
        self._driver.write(array.memory, array.offset * array.dtype.itemsize, values)

    def clear(self, array: DeviceArray) -> None:
        if size := math.prod(array.shape):
            self._driver.clear(array.memory, array.offset * array.dtype.itemsize, size * array.dtype.itemsize)

    def clear_rows(self, array: DeviceArray, rows: Ints) -> None:
        for first, end in runs_of(rows):
            self.clear(array[first:end])

    def zeros(self, *shape: int) -> DeviceArray:
        self.clear(array := self.empty(shape, np.dtype(np.float32)))
        return array

    def read(self, array: DeviceArray, *shape: int) -> Floats:
        if not (values := np.empty(shape, array.dtype)).size:
            return values
        self.traffic.reads += 1
        self.traffic.bytes_down += values.nbytes
        self._driver.read(array.memory, array.offset * array.dtype.itemsize, values)
        return values
