"""The operations that the papers' methods ask of a device. Buffers stay there; small NumPy arguments travel.

Spectra have the shape (snapshots, channels, 2, bins): real parts, then imaginary parts. All is float32.
"""

from typing import Any, Protocol

from ..._types import Floats, Ints
from ...devices.backend import Backend
from .kernel_operations import KernelOperations
from .numpy_operations import NumpyOperations
from .tables import NO_CEILING, Hierarchy, PairLayout, ScanGrid

SUITE = "gpuaslt.papers.self_test"
Buffer = Any  # a device's own array: it has a `shape`, and can be sliced along its first axis


class Operations(Protocol):
    @property
    def backend(self) -> Backend: ...

    def zeros(self, *shape: int) -> Buffer: ...

    def upload(self, buffer: Buffer, values: Floats) -> None: ...

    def download(self, buffer: Buffer) -> Floats: ...

    def transform(self, audio: Floats, window: Floats, hop: int, spectra: Buffer) -> None:
        """Window and FFT of (samples, channels) audio, one snapshot every `hop` samples, less its first sample."""

    def whiten(self, spectra: Buffer, normalise: bool = True) -> Floats:
        """Scale every value to unit size, if asked. Return the mean power over channels, (snapshots, bins)."""

    def accumulate(self, spectra: Buffer, pairs: Ints, sums: Buffer) -> None:
        """Add all snapshots' cross-spectra to (1, pairs + 1, 2, bins) sums, and set the last row to ones."""

    def correlate(self, spectra: Buffer, weights: Buffer, layout: PairLayout, table: Buffer) -> None:
        """Fill (snapshots, layout.length) with the pairs' correlations, under (snapshots, bins) weights."""

    def evaluate_pairs(
        self,
        table: Buffer,
        layout: PairLayout,
        points: Floats,
        ceilings: Floats | float = NO_CEILING,
        delayed: Floats | float = 1.0,
    ) -> Floats:
        """The mean correlation at (points, 3), from one row of a table.

        No pair counts for more than a point's ceiling. Where `delayed` is 0, every pair is read at no delay.
        """

    def scan(self, table: Buffer, layout: PairLayout, widths: Ints, grid: ScanGrid) -> Floats:
        """The mean over a fixed grid of one row of a table, each pair widened by a maximum sliding window."""

    def peaks(
        self, table: Buffer, layout: PairLayout, hierarchy: Hierarchy, shapes: Floats, floors: Floats, sources: int
    ) -> Floats:
        """(snapshots, sources, 6): direction, height, one over the pairs that hear it, and curvature per square lag.

        It uses up the table. From the first peak that cannot reach its snapshot's floor, rows are zeros.
        `shapes` is (snapshots, lags): the spline of the peak that a source of height one leaves in the table.
        """


def operations_on(backend: Backend) -> Operations:
    operations: Operations = backend.choose(KernelOperations, NumpyOperations)
    return operations
