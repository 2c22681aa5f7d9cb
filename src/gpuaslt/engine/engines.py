"""The public engines: blocks of audio in, frames out, for one stream or for many."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from ..errors import InputError
from ..geometry.array import MicArray
from ..io.read.options import checked_number
from ..io.read.samples import from_tensor
from ..io.read.text import FilePath
from ..options import Options, taking
from ..results.columns import Columns, FrameTable, joined_tracks, joined_turns
from ..results.frames import Frame, TrackAudio
from .assembly import request_for
from .batch import Batch
from .streams import Streams


class _HoldsStreams:
    _streams: Streams

    def close(self) -> None:
        """Free the device's memory."""
        self._streams.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()


class Engine(_HoldsStreams):
    """Blocks of audio in, frames of detections and tracks out. docs/python.md describes the arguments.

    With a `region` it finds positions; without one, directions. One engine serves one stream, from one thread.
    """

    @taking(Options)
    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._join(Streams(request_for(**vars(Options(*arguments, **options)))), 0)

    def _join(self, streams: Streams, stream: int) -> None:
        self._streams, self._stream = streams, stream
        self.method, self.tracker = streams.request.method, streams.request.tracker
        self.backend, self.device = streams.backend, streams.device

    @property
    def latency_s(self) -> float:
        """From a frame's time until it is complete."""
        batch, row = self._streams.place_of(self._stream)
        return (batch.analysis.span / 2 + batch.inputs.lag_of(row)) / batch.analysis.sample_rate

    @property
    def audio_latency_s(self) -> float:
        """With `separate`, from a sound until a frame has it."""
        return self._streams.place_of(self._stream)[0].audio_latency_s

    def process(self, block: ArrayLike) -> list[Frame]:
        """Take (samples, channels) floats or integers, of any length, and give the frames that they complete."""
        self._streams.check_open()
        samples, frames = self._streams.checked(self._stream, block), list[Frame]()
        tables = self._streams.shared.process(samples[None], lambda table: frames.extend(table.frames()))
        return frames + tables[-1].frames() if tables else frames

    def set_pose(self, time_s: float, position: ArrayLike, quaternion: ArrayLike) -> None:
        """Say where the array is at a time from the first sample, and how it is turned, as x, y, z, w.

        Results are then in the world's axes. Audio waits up to a quarter of a second for a pose that comes after it.
        """
        self._streams.check_open()
        self._streams.set_pose(self._stream, time_s, position, quaternion)

    def skip(self, samples: int) -> None:
        """Say that audio was lost, so that time stays true. The next frame reports the gap."""
        batch, row = self._place()
        if lost := checked_number("the number of lost samples", samples, 0, 2**48):
            batch.skip(row, lost)

    def flush(self) -> list[Frame]:
        """At the end of a recording, give one last frame from the samples that no whole frame has covered, and end
        every turn."""
        self._streams.check_open()
        return frames_of(self._streams.flush(np.array([self._stream])))

    def flush_audio(self) -> list[TrackAudio]:
        """At the end of the stream, with `separate`: the tracks' audio that no frame has given yet."""
        batch, row = self._place()
        return batch.flush_audio(row)

    @property
    def checks(self) -> dict[str, Any]:
        """What the self-check has found so far: its `state`, the `inverted` channels and its `warnings`."""
        batch, row = self._streams.place_of(self._stream)
        batch.settle()
        return batch.inspector.state(row)

    def set_heads(self, positions: ArrayLike) -> None:
        """Tell `he-src` where heads are, (heads, 3), as a camera would. They hold until the next call."""
        batch, row = self._place()
        if not batch.pipeline.set_heads(row, positions):
            raise InputError(f"only the method he-src takes head positions, not {self.method}")

    def _place(self) -> tuple[Batch, int]:
        self._streams.check_open()
        batch, row = self._streams.place_of(self._stream)
        batch.settle()
        return batch, row


def frames_of(tables: Sequence[FrameTable]) -> list[Frame]:
    return [frame for table in tables for frame in table.frames()]


class StreamFrames(Sequence[list[Frame]]):
    """Each stream's frames. They are made when they are asked for."""

    def __init__(self, tables: list[FrameTable], streams: int) -> None:
        self.tables, self._streams, self._made = tables, range(streams), dict[int, list[Frame]]()

    def __len__(self) -> int:
        return len(self._streams)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(stream := self._streams[index], range):
            return [self[one] for one in stream]
        if stream not in self._made:
            self._made[stream] = [frame for table in self.tables for frame in table.frames_of(stream)]
        return self._made[stream]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return repr(list(self))

    def table(self) -> Columns:
        """The columns of Result.table for all streams, and `stream`."""
        return joined_tracks([one.track_columns(one.streams) for one in self.tables], "stream")

    def turns(self) -> Columns:
        """The turns that have ended: stream, source, start, end, the place as in `table`, and confidence."""
        return joined_turns([one.turn_columns(one.streams) for one in self.tables], "stream")


class EngineGroup(_HoldsStreams):
    """Engines for several streams that share an array and all settings. `options` are the other arguments of Engine.

    Each stream's frames are those that a lone Engine would give. A group is used from one thread at a time.
    """

    def __init__(self, array: MicArray | FilePath, sample_rate: float, *, streams: int, **options: Any) -> None:
        self._open(streams, **vars(Options(array, sample_rate, **options)))

    def _open(self, streams: int, **arguments: Any) -> None:
        count = checked_number("the number of streams", streams, 1, limits.MAX_STREAMS)
        self._streams = Streams(request_for(streams=count, **arguments))
        self.backend, self.device = self._streams.backend, self._streams.device

    def process(self, blocks: ArrayLike | Sequence[ArrayLike | None]) -> StreamFrames:
        """Take (streams, samples, channels), or a list with a block of any length or None for each stream.

        If a block is refused, nothing of any stream has been taken.
        """
        streams = self._streams
        streams.check_open()
        each = from_tensor(blocks, streams.shared.setup.backend.adopt)
        if not hasattr(each, "__len__") or len(each) != len(streams):
            raise InputError(f"process takes a list with a block, or None, for each of the {len(streams)} streams")
        is_one_array, checked = getattr(each, "ndim", 0) == 3, {}
        for stream, block in enumerate(each[:1] if is_one_array else each):
            try:
                if block is not None:
                    checked[stream] = streams.checked(stream, block)
            except InputError as error:
                raise error.within(f"stream {stream}") from error
        return StreamFrames(streams.process_all(each) if is_one_array else streams.process(checked), len(streams))

    def flush(self, stream: int) -> list[Frame]:
        """At the end of that stream's recording, as Engine.flush."""
        return frames_of(self._streams.flush(np.array([self._checked(stream)])))

    def restart(self, stream: int) -> None:
        """That stream begins anew, at time zero."""
        self._streams.restart(self._checked(stream))

    def _checked(self, stream: int) -> int:
        self._streams.check_open()
        return checked_number("the stream", stream, 0, len(self._streams) - 1)
