"""The launch logic that OpenCL and CUDA share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Floats, Ints
from .launcher import DeviceArray, Driver, Kernel, Memory, Staging
from .sizes import power_of_two_from, round_up
from .tables import ECHO_SHARE, Hierarchy, PairLayout, ScanGrid

GPU_THREADS = 128  # four warps: common to all GPUs; `gpuaslt bench --shapes` tries others
WORK_PER_CORE, MOST_WORKERS = 100_000, 16
PAIRS_AT_ONCE = 8  # whose cross-spectra a work-group sums
SCAN_PARTS = 8  # stretches of the pairs, summed side by side so that a small grid still fills the device
MOST_LOCAL_POINTS = 4096  # of a transform in local memory
SCRATCH_GROUPS = 128  # work-groups that share the transforms too long for local memory


@dataclass(frozen=True)
class Shape:
    """How work is laid out: many threads of one float each for a GPU, or one thread of wide vectors for a CPU."""

    threads: int = 1
    lanes: int = 16
    run: int = 64  # vecs of bins that a work-item owns
    tile: int = 4  # vecs of points that a work-group owns
    scan_run: int = 8192  # points that a work-item sums

    @classmethod
    def for_gpu(cls, threads: int = GPU_THREADS) -> "Shape":
        return cls(threads, lanes=1, run=1, tile=1, scan_run=1)


class KernelBackend:
    def __init__(self, driver: Driver, shape: Shape | None = None) -> None:
        self.name, self.device = driver.name, driver.device
        self.shape = shape or (Shape.for_gpu() if driver.is_gpu else Shape(lanes=driver.lanes))
        self.batch_bytes = 2**25 if driver.is_gpu else 2**21
        self._driver, self._memory = driver, Memory(driver)
        self._kernels: dict[tuple[object, ...], Kernel] = {}
        self._tables: dict[tuple[int, ...], DeviceArray] = {}
        # Half is left for the compiler, and for a second work-group on the same unit.
        self.local_bytes = driver.local_bytes // 2
        self.traffic = self._memory.traffic
        self.cores, self.fuses = driver.cores, self.shape.lanes > 1 and not driver.is_gpu

    def zeros(self, *shape: int) -> DeviceArray:
        return self._memory.holding(np.zeros(shape, np.float32))

    def holding(self, values: Floats) -> DeviceArray:
        return self._memory.holding(values)

    def upload(self, buffer: DeviceArray, values: Floats) -> None:
        self._memory.write(buffer, values)

    def download(self, buffer: DeviceArray) -> Floats:
        return self._memory.read(buffer, *buffer.shape)

    def start(self) -> None:
        self._driver.start()

    def synchronise(self) -> None:
        self._driver.synchronise()

    def transform(self, audio: Floats, window: Floats, hop: int, spectra: DeviceArray) -> None:
        snapshots, channels, _, bins = spectra.shape
        memory, lanes, points = self._memory, self.shape.lanes, len(window) // 2
        local = self.local_points(points)
        groups = snapshots * -(-channels // lanes)
        groups = groups if local else min(groups, SCRATCH_GROUPS // lanes)
        self._kernel("transform", LOCAL_POINTS=local)(
            groups,
            memory.lent("audio", audio, -channels % lanes),
            memory.constant(window),
            self.twiddles(len(window)),
            memory.scratch("transform", 1 if local else groups * self.transform_floats(points)),
            spectra,
            snapshots,
            channels,
            hop,
            bins,
            points.bit_length() - 1,
        )

    def whiten(self, spectra: DeviceArray, normalise: bool = True) -> Floats:
        snapshots, channels, _, bins = spectra.shape
        power, kernel = self._memory.scratch("result", snapshots * bins), self._kernel("whiten", RUN=self.shape.run)
        chunks = -(-bins // (kernel.threads * self.shape.lanes * self.shape.run))
        kernel(snapshots * chunks, spectra, power, channels, bins, chunks, int(normalise))
        return self._memory.read(power, snapshots, bins)

    def accumulate(self, spectra: DeviceArray, pairs: Ints, sums: DeviceArray) -> None:
        snapshots, channels, _, bins = spectra.shape
        kernel = self._kernel("accumulate", PAIRS_AT_ONCE=PAIRS_AT_ONCE)
        groups = (len(pairs) // PAIRS_AT_ONCE + 1) * -(-bins // (kernel.threads * self.shape.lanes))
        kernel(groups, spectra, self._memory.constant(pairs), sums, snapshots, channels, bins, len(pairs))

    def correlate(self, spectra: DeviceArray, weights: DeviceArray, layout: PairLayout, table: DeviceArray) -> None:
        snapshots, channels, _, bins = spectra.shape
        constant, size = self._memory.constant, layout.size // layout.fold
        split = self.split_for(size, layout.length / len(layout.pairs))
        points = size // split
        self._kernel("correlate", BITS=points.bit_length() - 1, SPLIT=split, FOLD=layout.fold)(
            snapshots * len(layout.pairs),
            spectra,
            weights,
            constant(layout.sharpen),
            constant(layout.pairs),
            constant(layout.starts),
            self.twiddles(points),
            self.joins(layout.size, layout.longest, split, layout.fold),
            table,
            channels,
            bins,
            layout.bins,
            len(layout.pairs),
            layout.length,
            layout.longest,
        )

    def evaluate_pairs(
        self, table: DeviceArray, layout: PairLayout, points: Floats, steered_m: Floats, ceiling: float
    ) -> Floats:
        memory, anchors, directivity = self._memory, len(layout.anchors), layout.directivity
        room = max(power_of_two_from(anchors), 128)
        # Each point takes a delay and a gain for every anchor, in local memory.
        lanes = self.shape.lanes if 8 * room * self.shape.lanes <= self.local_bytes else 1
        tile = max(min(self.shape.tile, self.local_bytes // (8 * room * lanes)), 1)
        padded = round_up(len(points), tile * lanes)
        query = np.zeros(3 * padded + anchors, np.float32)
        query[: 3 * padded].reshape(3, padded)[:, : len(points)] = points.T
        query[3 * padded :] = steered_m
        scores = memory.scratch("result", padded)
        threads = min(self.shape.threads, max(power_of_two_from(len(layout.pairs)), 32))
        kind = {"FAR": layout.far, "DIRECTIONAL": directivity is not None}
        self._kernel("evaluate_pairs", THREADS=threads, LANES=lanes, ANCHORS=room, TILE=tile, **kind)(
            padded // (tile * lanes),
            table,
            memory.constant(layout.pairs),
            memory.constant(layout.starts),
            memory.constant(layout.anchors),
            memory.constant(layout.patterns),
            memory.staged("query", query),
            scores,
            anchors,
            len(layout.pairs),
            padded,
            layout.lags_per_m,
            directivity.least_gain if directivity else 0.0,
            ceiling,
        )
        return memory.read(scores, len(points))

    def scan(self, table: DeviceArray, layout: PairLayout, widths: Ints, grid: ScanGrid) -> Floats:
        memory, (pairs, padded), run = self._memory, grid.entries.shape, self.shape.scan_run
        starts, widened = memory.constant(layout.starts), memory.scratch("widened", layout.length)
        parts = min(pairs // 32 + 1, SCAN_PARTS)
        sums = memory.scratch("result", parts * padded)
        self._kernel("widen")(pairs, table, starts, memory.constant(widths), widened)
        (kernel := self._kernel("scan"))(
            parts * -(-padded // (run * kernel.threads)),
            widened,
            starts,
            memory.constant(grid.entries),
            sums,
            pairs,
            padded,
            parts,
            run,
        )
        return memory.read(sums, parts, padded).sum(axis=0)[: len(grid.shares)] * grid.shares

    def peaks(
        self, table: DeviceArray, layout: PairLayout, hierarchy: Hierarchy, shapes: Floats, floors: Floats, sources: int
    ) -> Floats:
        memory, snapshots = self._memory, table.shape[0]
        found = memory.scratch("result", snapshots * sources * 6)
        tables = (
            layout.starts,
            hierarchy.widths,
            hierarchy.entries,
            hierarchy.shares,
            hierarchy.matches,
            hierarchy.match_bounds,
            hierarchy.frames,
            hierarchy.baselines,
        )
        self._kernel("peaks")(
            snapshots,
            table,
            memory.scratch("widened", 2 * snapshots * layout.length),
            *map(memory.constant, tables),
            memory.staged("query", np.concatenate([shapes.ravel(), floors])),
            found,
            len(layout.pairs),
            layout.length,
            len(hierarchy.match_bounds) - 1,
            shapes.shape[1],
            sources,
            hierarchy.refinements,
            hierarchy.first_spacing,
            ECHO_SHARE,
        )
        return memory.read(found, snapshots, sources, 6)

    def bound(self, name: str, values: Mapping[str, Any], program: str = "") -> Kernel:
        """A kernel of the caller's own, which takes its arguments and its constants from `values`, by name."""
        kernel = self._compiled(name, values, program)
        kernel.bind(values)
        return kernel

    def workers_for(self, values: int) -> int:
        """The cores of a CPU that it pays to wake, for work on so many values of spectra."""
        return min(1 + values // WORK_PER_CORE, self.cores, MOST_WORKERS)

    def staging(self, rows: int, columns: int) -> Staging:
        return Staging(self._driver, rows, columns, self.shape.lanes, self.traffic)

    def _compiled(self, name: str, constants: Mapping[str, Any], program: str = "") -> Kernel:
        shape = {"THREADS": self.shape.threads, "LANES": self.shape.lanes}
        return Kernel(self._driver, name, {**shape, **constants}, self.traffic, program)

    def _kernel(self, name: str, **constants: int) -> Kernel:
        key = (name, *constants.values())
        if key not in self._kernels:
            self._kernels[key] = self._compiled(name, constants)
        return self._kernels[key]

    def transform_floats(self, points: int) -> int:
        """The room that one work-group's transform of so many complex points takes, with its padding."""
        return 2 * (points + points // 32) * self.shape.lanes

    def local_points(self, points: int) -> int:
        """The room that a kernel keeps for a transform, the same for every size that fits; 0 if this one does not."""
        room = min(power_of_two_from(self.local_bytes // (8 * self.shape.lanes) + 1) // 2, MOST_LOCAL_POINTS)
        return room if points <= room else 0

    def twiddles(self, circle: int) -> DeviceArray:
        if (circle,) not in self._tables:
            values = np.exp(-2j * np.pi * np.arange(circle) / circle).astype(np.complex64)
            self._tables[circle,] = self._memory.holding(values.view(np.float32))
        return self._tables[circle,]

    def split_for(self, size: int, mean_lags: float) -> int:
        """Into how many interleaved parts an inverse transform is split. Local memory must hold one.

        Each part adds a step for every wanted lag, and shortens the transforms. A GPU needs them long, for its threads.
        """
        split, lanes = self.shape.lanes, self.shape.lanes
        enough = max(1.5 * mean_lags, 256) if lanes > 1 else size
        while size // split >= 2 * enough or 8 * size // split * lanes > self.local_bytes:
            split *= 2
        return split

    def joins(self, size: int, lags: int, split: int, fold: int = 1) -> DeviceArray:
        """(lags, 2, split): the factors of the inverse transform's last stage."""
        key = (size, lags, split, fold)
        if key not in self._tables:
            angle = np.outer(np.arange(lags) - lags // 2, np.arange(split) * fold + (fold - 1) / 2) * 2 * np.pi / size
            self._tables[key] = self._memory.holding(np.stack([np.cos(angle), np.sin(angle)], 1).astype(np.float32))
        return self._tables[key]
