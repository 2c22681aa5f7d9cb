"""The streams of an engine or a group, and the batches that they are in.

All share one, but for a stream that turns out to need other kernels: its audio has another order of Ambisonics, or
it alone is given poses.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Ints
from ..audio.ring import LONE
from ..devices.kinds import FORK_CURE, is_inherited
from ..errors import InputError, quietly
from ..geometry.array import for_channels
from ..geometry.poses import Trajectory
from ..io.read.samples import checked_block
from ..results.columns import FrameTable
from .assembly import Request, advise
from .batch import Batch


class Streams:
    def __init__(self, request: Request) -> None:
        self.request, self.shared, self._apart = request, Batch(request), dict[int, Batch]()
        advise(self.shared.setup)
        backend = self.shared.setup.backend
        self.backend, self.device, self._is_closed = backend.name, backend.device, False

    def __len__(self) -> int:
        return self.request.streams

    def place_of(self, stream: int) -> tuple[Batch, int]:
        """Its batch, and its number there."""
        return (self._apart[stream], 0) if stream in self._apart else (self.shared, stream)

    def check_open(self) -> None:
        if self._is_closed:
            raise InputError("the engine is closed")
        if is_inherited(self.backend):
            raise InputError(f"this engine was made on {self.backend}, which does not survive a fork; {FORK_CURE}")

    def checked(self, stream: int, block: ArrayLike) -> Any:
        samples = checked_block(block, adopt=self.shared.setup.backend.adopt)
        self.expect(stream, samples.shape[1], len(samples))
        return samples

    def expect(self, stream: int, width: int, samples: int | None = None) -> None:
        batch, row = self.place_of(stream)
        batch.settle()
        if batch.inputs.widths[row] != width:
            is_chosen, heard = self.request.channels is not None, width - len(self.request.reference or ())
            array = batch.channels.array if is_chosen else for_channels(self.request.array, heard)
            if len(array) != len(batch.channels.array):
                self._rebuild(stream, not self.shared.inputs.widths.any(), array=array)
            batch, row = self.place_of(stream)
            batch.inputs.expect(np.array([row]), width, samples)

    def process_all(self, samples: Any, meanwhile: Callable[[FrameTable], object] | None = None) -> list[FrameTable]:
        """(streams, samples, channels), of which the first block has been checked."""
        inputs = self.shared.inputs
        if self._apart:
            return self.process({stream: self.checked(stream, block) for stream, block in enumerate(samples)})
        if len(changed := (inputs.widths != samples.shape[2]).nonzero()[0]):
            inputs.expect(changed, samples.shape[2])
        return self.shared.process(samples, meanwhile)

    def process(self, blocks: dict[int, Any]) -> list[FrameTable]:
        """Blocks that have been checked, by stream."""
        apart = {stream: blocks.pop(stream) for stream in self._apart.keys() & blocks}
        tables = self.shared.process(blocks) if blocks else []
        for stream, block in apart.items():
            tables += _as_of(stream, self._apart[stream].process({0: block}))
        return tables

    def flush(self, streams: Ints) -> list[FrameTable]:
        tables = self.shared.flush(np.setdiff1d(streams, list(self._apart)).astype(int))
        for stream in self._apart.keys() & streams.tolist():
            tables += _as_of(stream, self._apart[stream].flush(LONE))
        return tables

    def set_pose(self, stream: int, time_s: float, position: ArrayLike, quaternion: ArrayLike) -> None:
        batch, row = self.place_of(stream)
        batch.settle()
        if batch.request.posed:
            batch.inputs.add_pose(row, time_s, position, quaternion)
            return
        if batch.inputs.received[row] and self.request.region:
            raise InputError("with a region, the first pose must come before the first audio")
        trajectory = Trajectory(self.request.array.positions.mean(axis=0))
        trajectory.add(time_s, position, quaternion)
        self._rebuild(stream, False, trajectory=trajectory)

    def restart(self, stream: int) -> None:
        self._apart.pop(stream, None)
        if self.shared.request.posed == self.request.posed:
            self.shared.restart(stream)
            return
        with quietly():
            self.shared = Batch(self.request)

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            for batch in self.shared, *self._apart.values():
                if not is_inherited(self.backend):
                    batch.setup.backend.synchronise()
                    batch.settle()
                batch.close()

    def _rebuild(self, stream: int, for_all: bool, **changes: Any) -> None:
        before, row = self.place_of(stream)
        changes = {"trajectory": before.inputs.trajectory_of(row)} | changes
        if before is self.shared and (for_all or len(self) == 1):
            self.shared = batch = Batch(replace(before.request, **changes))
            batch.take_over(np.arange(len(self)), before, np.arange(len(self)))
        else:
            self._apart[stream] = batch = Batch(replace(before.request, streams=1, **changes))
            batch.take_over(LONE, before, np.array([row]))
        batch.listener = before.listener


def _as_of(stream: int, tables: list[FrameTable]) -> list[FrameTable]:
    return [replace(table, streams=table.streams + stream) for table in tables]
