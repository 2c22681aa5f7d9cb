"""Many streams of one array, in the same launches."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from ..columns import Columns, FrameTable, joined_tracks, joined_turns
from ..errors import InputError
from ..formats.options import checked_number
from ..formats.samples import from_tensor
from ..formats.text import FilePath
from ..geometry.array import MicArray
from ..options import Options
from ..results import Frame
from .assembly import request_for
from .single import frames_of
from .streams import Streams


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


class EngineGroup:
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

    def close(self) -> None:
        """Free the device's memory."""
        self._streams.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def _checked(self, stream: int) -> int:
        self._streams.check_open()
        return checked_number("the stream", stream, 0, len(self._streams) - 1)
