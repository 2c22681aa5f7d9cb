"""The launches of the papers' kernels."""

import numpy as np

from ..._types import Floats, Ints
from ...devices.backend import KernelBackend
from ...devices.launcher import DeviceArray
from ...dsp.fft_kernels import twiddles
from ...dsp.sizes import power_of_two_from, round_up
from .spectra import transform_on
from .tables import ECHO_SHARE, MOST_FOLD, NO_CEILING, Hierarchy, PairLayout, ScanGrid

PAIRS_AT_ONCE = 8  # whose cross-spectra a work-group sums
EVALUATING_THREADS = 512  # that share a point's pairs on a GPU. An iteration has too few points to fill it with fewer
SCAN_PARTS = 8  # stretches of the pairs, summed side by side so that a small grid still fills the device
# What a CPU's one thread owns: vecs of bins, vecs of points, and points of a scan. A GPU's thread owns one of each.
CPU_RUN, CPU_TILE, CPU_SCAN_RUN = 64, 4, 8192


class KernelOperations:
    def __init__(self, backend: KernelBackend) -> None:
        self.backend, self._memory, self._shape = backend, backend.memory, backend.shape
        self._run, self._tile, self._scan_run = (
            (CPU_RUN, CPU_TILE, CPU_SCAN_RUN) if backend.shape.lanes > 1 else (1, 1, 1)
        )
        self._evaluating_threads = EVALUATING_THREADS if backend.shape.adapts else backend.shape.threads
        self.zeros, self.upload, self.download = backend.zeros, backend.upload, backend.download

    def transform(self, audio: Floats, window: Floats, hop: int, spectra: DeviceArray) -> None:
        transform_on(self.backend, audio, window, hop, spectra)

    def whiten(self, spectra: DeviceArray, normalise: bool = True) -> Floats:
        snapshots, channels, _, bins = spectra.shape
        power, kernel = self._memory.scratch("result", snapshots * bins), self.backend.kernel("whiten", RUN=self._run)
        chunks = -(-bins // (kernel.threads * self._shape.lanes * self._run))
        kernel(snapshots * chunks, spectra, power, channels, bins, chunks, int(normalise))
        return self._memory.read(power, snapshots, bins)

    def accumulate(self, spectra: DeviceArray, pairs: Ints, sums: DeviceArray) -> None:
        snapshots, channels, _, bins = spectra.shape
        kernel = self.backend.kernel("accumulate", PAIRS_AT_ONCE=PAIRS_AT_ONCE)
        groups = (len(pairs) // PAIRS_AT_ONCE + 1) * -(-bins // (kernel.threads * self._shape.lanes))
        kernel(groups, spectra, self._memory.constant(pairs), sums, snapshots, channels, bins, len(pairs))

    def correlate(self, spectra: DeviceArray, weights: DeviceArray, layout: PairLayout, table: DeviceArray) -> None:
        snapshots, channels, _, bins = spectra.shape
        constant, size = self._memory.constant, layout.size // layout.fold
        split = self._split_for(size, layout.length / len(layout.pairs))
        points = size // split
        self.backend.kernel("correlate", LOCAL_POINTS=self._room(points, self._shape.lanes), MOST_FOLD=MOST_FOLD)(
            snapshots * len(layout.pairs),
            spectra,
            weights,
            constant(layout.sharpen),
            constant(layout.pairs),
            constant(layout.starts),
            twiddles(self.backend, points),
            self._joins(layout.size, layout.longest, split, layout.fold),
            table,
            channels,
            bins,
            layout.bins,
            len(layout.pairs),
            layout.length,
            layout.longest,
            points.bit_length() - 1,
            split,
            layout.fold,
        )

    def evaluate_pairs(
        self,
        table: DeviceArray,
        layout: PairLayout,
        points: Floats,
        ceilings: Floats | float = NO_CEILING,
        delayed: Floats | float = 1.0,
    ) -> Floats:
        memory, anchors, directivity = self._memory, len(layout.anchors), layout.directivity
        room = max(power_of_two_from(anchors), 128)
        # Each point takes a delay and a gain for every anchor, in local memory.
        lanes = self._shape.lanes if 8 * room * self._shape.lanes <= self.backend.local_bytes else 1
        tile = max(min(self._tile, self.backend.local_bytes // (8 * room * lanes)), 1)
        padded = round_up(len(points), tile * lanes)
        query = np.zeros((5, padded), np.float32)
        query[:3, : len(points)], query[3, : len(points)], query[4, : len(points)] = points.T, ceilings, delayed
        scores = memory.scratch("result", padded)
        threads = min(self._evaluating_threads, max(power_of_two_from(len(layout.pairs)), 32))
        sizes = {"THREADS": threads, "LANES": lanes, "ROOM": self._room(room * tile, lanes), "MOST_TILE": self._tile}
        self.backend.kernel("evaluate_pairs", **sizes)(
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
            tile,
            int(layout.far),
            int(directivity is not None),
            layout.lags_per_m,
            directivity.least_gain if directivity else 0.0,
        )
        return memory.read(scores, len(points))

    def scan(self, table: DeviceArray, layout: PairLayout, widths: Ints, grid: ScanGrid) -> Floats:
        memory, (pairs, padded), run = self._memory, grid.entries.shape, self._scan_run
        starts, widened = memory.constant(layout.starts), memory.scratch("widened", layout.length)
        parts = min(pairs // 32 + 1, SCAN_PARTS)
        sums = memory.scratch("result", parts * padded)
        self.backend.kernel("widen")(pairs, table, starts, memory.constant(widths), widened)
        (kernel := self.backend.kernel("scan"))(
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
        self.backend.kernel("peaks")(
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

    def _room(self, needed: int, lanes: int) -> int:
        """Local memory, in pairs of vecs. A CPU takes all that there is, so that one build serves every size."""
        return self.backend.local_bytes // (8 * lanes) if lanes > 1 else needed

    def _split_for(self, size: int, mean_lags: float) -> int:
        """Into how many interleaved parts an inverse transform is split. Local memory must hold one.

        Each part adds a step for every wanted lag, and shortens the transforms. A GPU needs them long, for its threads.
        """
        split, lanes = self._shape.lanes, self._shape.lanes
        enough = max(1.5 * mean_lags, 256) if lanes > 1 else size
        while size // split >= 2 * enough or 8 * size // split * lanes > self.backend.local_bytes:
            split *= 2
        return split

    def _joins(self, size: int, lags: int, split: int, fold: int = 1) -> DeviceArray:
        """(lags, 2, split): the factors of the inverse transform's last stage."""

        def values() -> Floats:
            angle = np.outer(np.arange(lags) - lags // 2, np.arange(split) * fold + (fold - 1) / 2) * 2 * np.pi / size
            return np.stack([np.cos(angle), np.sin(angle)], 1).astype(np.float32)

        return self._memory.table(("joins", size, lags, split, fold), values)
