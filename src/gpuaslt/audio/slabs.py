"""The caller's blocks, where a kernel can read them: in place if it can, and otherwise through pinned memory."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .._types import Floats, Ints
from ..devices.backend import Backend, KernelBackend
from ..devices.host import usable_cores
from ..devices.launcher import Staging
from ..io.read.samples import as_float, convert, from_tensor, is_on_a_gpu

THREAD_BYTES, MOST_THREADS = 2**21, 12  # that are worth another thread to copy; and more than fill the memory's bus
SHORTS, FLOATS = np.dtype(np.int16), np.dtype(np.float32)


class Block(NamedTuple):
    """Samples in a NumPy array, or in a CuPy array on the engine's own GPU."""

    samples: Any  # (samples, channels), or (streams, samples, channels) for all streams
    columns: Ints | None = None  # the channels that are used, unless all are


Blocks = Block | dict[int, Block]  # for all streams, or by stream


@dataclass(slots=True)
class Slab:
    """Samples that one launch can read. Each stream has some rows `left`, from its own of the `rows` on."""

    values: Any  # (streams or 1, rows, channels)
    columns: Ints | None
    rows: Ints
    left: Ints
    memory: Any = None  # as the driver knows it
    staging: Staging | None = None

    @property
    def has_shorts(self) -> bool:
        return bool(self.values.dtype == SHORTS)

    @property
    def strides(self) -> tuple[int, int, int]:
        """In samples."""
        (of_streams, of_rows, of_channels), size = self.values.strides, self.values.itemsize
        return of_streams // size * (len(self.values) > 1), of_rows // size, of_channels // size

    def arrive(self) -> None:
        """Have later launches wait for it."""
        if self.staging:
            self.staging.follow()

    def advance(self, counts: Ints) -> None:
        self.rows, self.left = self.rows + counts, self.left - counts


class Slabs:
    def __init__(self, backend: Backend, streams: int) -> None:
        self._backend = backend if isinstance(backend, KernelBackend) else None
        self._nothing = np.zeros(streams, np.int64)
        self._borrows = not self._backend or self._backend.borrows()
        self._staging: Staging | None = None

    def of(self, blocks: Blocks, room: Callable[[], Ints]) -> Iterator[Slab]:
        """Each must have been read before the next is asked for. `room` says how many rows each stream then takes."""
        if isinstance(blocks, dict):
            yield from self._packed(blocks, room)
            return
        samples, columns = blocks
        if slab := self._in_place(samples, columns):
            yield slab
            return
        while samples.shape[1]:
            count = int(room().max())
            piece, samples = samples[:, :count], samples[:, count:]
            yield self._in_place(_usable(piece), columns) if is_on_a_gpu(piece) else self._staged(piece, columns)

    def _in_place(self, samples: Any, columns: Ints | None) -> Any:
        if samples.dtype not in (SHORTS, FLOATS) or not samples.size:
            return None
        slab = Slab(samples, columns, self._nothing, self._nothing + samples.shape[1])
        if not self._backend:
            return slab
        if is_on_a_gpu(samples):
            slab.memory = self._backend.memory.lend(samples)
        elif self._borrows and samples.flags.c_contiguous and samples.flags.aligned:
            slab.memory = self._backend.memory.lend(samples.reshape(-1))
        elif self._borrows and min(samples.strides) >= 0 and samples.flags.aligned:
            reach = sum((count - 1) * stride for count, stride in zip(samples.shape, slab.strides)) + 1
            slab.memory = self._backend.memory.lend(as_strided(samples, (reach,), (samples.itemsize,)))
        return None if slab.memory is None else slab

    def _staged(self, samples: Floats, columns: Ints | None) -> Slab:
        slab = self._empty(
            (*samples.shape[:2], samples.shape[2] if columns is None else len(columns)),
            samples.dtype == SHORTS,
            self._nothing,
        )
        slab.left = self._nothing + samples.shape[1]
        values, samples = (slab.values[0], samples[0]) if len(samples) == 1 else (slab.values, samples)

        def copy(first: int, end: int) -> None:
            convert(samples[first:end] if columns is None else samples[first:end].take(columns, -1), values[first:end])

        self._fill(slab, copy, np.arange(len(values) + 1) * values.strides[0])
        return slab

    def _fill(self, slab: Slab, copy: Callable[[int, int], object], offsets_bytes: Ints) -> None:
        """Threads `copy` runs of the items that lie between those offsets. Each run is sent as soon as it is done."""
        threads = min(offsets_bytes[-1] // THREAD_BYTES + 1, len(offsets_bytes) - 1, usable_cores(), MOST_THREADS)
        ends = [(len(offsets_bytes) - 1) * thread // threads for thread in range(threads + 1)]
        copied = (self._threads.map if threads > 1 else map)(copy, ends[:-1], ends[1:])
        for _, (first, end) in zip(copied, pairwise(offsets_bytes[ends].tolist())):
            if slab.staging and end > first:
                slab.staging.send(first, end - first)

    def _packed(self, blocks: dict[int, Block], room: Callable[[], Ints]) -> Iterator[Slab]:
        """One stream's rows after another's."""
        if len({type(one.samples) for one in blocks.values()}) > 1:  # some on a GPU, and some not
            blocks = {stream: one._replace(samples=from_tensor(one.samples)) for stream, one in blocks.items()}
        streams, done, lengths = sorted(blocks), self._nothing, self._nothing.copy()
        lengths[streams] = [len(blocks[one].samples) for one in streams]
        has_shorts = all(one.samples.dtype == SHORTS for one in blocks.values())
        while (counts := np.minimum(lengths - done, room())).any():
            pieces = []
            for stream, first, count in zip(streams, done[streams].tolist(), counts[streams].tolist()):
                samples, columns = blocks[stream]
                piece = samples[first : first + count] if columns is None else samples[first : first + count, columns]
                pieces.append(piece if has_shorts else as_float(piece))
            rows, done = counts.cumsum() - counts, done + counts
            if is_on_a_gpu(pieces[0]):
                slab = self._in_place(np.concatenate(pieces)[None], None)
            else:
                slab = self._empty((1, int(counts.sum()), pieces[0].shape[1]), has_shorts, rows)
                starts = np.append(rows[streams], counts.sum())
                self._fill(slab, partial(_join, pieces, starts, slab.values[0]), starts * slab.values.strides[1])
            slab.rows, slab.left = rows, counts
            yield slab

    def _empty(self, shape: tuple[int, ...], has_shorts: bool, rows: Ints) -> Slab:
        dtype, count = SHORTS if has_shorts else FLOATS, shape[0] * shape[1] * shape[2]
        if not self._backend:
            return Slab(np.empty(shape, dtype), None, rows, rows)
        if not self._staging or self._staging.values.nbytes < count * dtype.itemsize:
            self._staging = self._backend.staging(round(1.25 * count * dtype.itemsize / 4) + 1)
        values = self._staging.values.view(dtype)[:count].reshape(shape)
        return Slab(values, None, rows, rows, self._staging.array.memory, self._staging)

    @cached_property
    def _threads(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(MOST_THREADS)


def _join(pieces: list[Floats], starts: Ints, values: Floats, first: int, end: int) -> None:
    np.concatenate(pieces[first:end], out=values[starts[first] : starts[end]])


def _usable(samples: Any) -> Any:
    return samples if samples.dtype == SHORTS else as_float(samples)
