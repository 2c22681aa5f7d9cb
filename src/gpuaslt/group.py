"""Many streams of one array, in the same launches."""

from collections.abc import Sequence
from typing import Any, Self

from numpy.typing import ArrayLike

from . import limits
from .columns import Columns, track_columns, turn_columns
from .devices.backend import KernelBackend
from .devices.host import free_host_bytes, traced_bytes
from .engine import NO_JOBS, work_through
from .errors import InputError, quietly
from .formats.options import checked_number
from .formats.samples import from_tensor
from .formats.text import FilePath
from .geometry.array import MicArray, loaded
from .instrumented import InstrumentedEngine
from .pipeline import Sharing
from .results import Frame

GROWTH = 1.5  # of an engine's memory, once it has heard audio
CPU_WAVES = 2  # into which a CPU's streams are split, so that Python's work on some overlaps the kernels' on others


class _Member(InstrumentedEngine):
    def __init__(self, sharing: Sharing, stream: int, *arguments: Any, **options: Any) -> None:
        self._sharing, self._stream = sharing, stream
        super().__init__(*arguments, **options)


class StreamFrames(list[list[Frame]]):
    """Each stream's frames."""

    def table(self) -> Columns:
        """The columns of Result.table for all streams, and `stream`."""
        return track_columns(self, "stream")

    def turns(self) -> Columns:
        """The turns that have ended: stream, source, start, end, the place as in `table`, and confidence."""
        return turn_columns(self, "stream")


class EngineGroup:
    """Engines for several streams that share an array and all settings. `options` are the other arguments of Engine.

    Each stream's frames are those that a lone Engine would give. A group is used from one thread at a time.
    """

    def __init__(self, array: MicArray | FilePath, sample_rate: float, *, streams: int, **options: Any) -> None:
        sharing = Sharing(checked_number("the number of streams", streams, 1, limits.MAX_STREAMS))
        microphones = loaded(array)
        self._make = lambda stream: _Member(sharing, stream, microphones, sample_rate, **options)
        self._engines = [first := self._make(0)]
        with quietly():
            if sharing.streams > 1 and not sharing.has_room:
                self._add_the_second(sharing)
            self._engines += map(self._make, range(len(self._engines), sharing.streams))
        self.backend, self.device, self._sharing = first.backend, first.device, sharing
        cores = getattr(first.setup.backend, "cores", 1) if first.setup.backend.shape.lanes > 1 else 0
        self._at_once = max(-(-sharing.streams // CPU_WAVES), 2 * cores) if cores else sharing.streams

    def process(self, blocks: ArrayLike | Sequence[ArrayLike | None]) -> StreamFrames:
        """Take (streams, samples, channels), or a list with a block of any length or None for each stream.

        If a block is refused, nothing of any stream has been taken.
        """
        if not hasattr(each := from_tensor(blocks), "__len__") or len(each) != len(self._engines):
            raise InputError(
                f"process takes a list with a block, or None, for each of the {len(self._engines)} streams"
            )
        checked = []
        for stream, (engine, block) in enumerate(zip(self._engines, each)):
            try:
                engine._check_open()
                checked.append(None if block is None else engine._checked(block))
            except InputError as error:
                raise InputError(f"stream {stream}: {error}") from error
        jobs = [
            (engine, NO_JOBS if samples is None else engine._jobs(engine._runs_of(samples)))
            for engine, samples in zip(self._engines, checked)
        ]
        return StreamFrames(work_through(jobs, self._at_once))

    def flush(self, stream: int) -> list[Frame]:
        """At the end of that stream's recording, as Engine.flush."""
        return self._engines[self._checked(stream)].flush()

    def restart(self, stream: int) -> None:
        """That stream begins anew, at time zero."""
        self._engines[stream := self._checked(stream)]._check_open()
        with quietly():
            self._engines[stream] = self._make(stream)

    def close(self) -> None:
        """Free the device's memory."""
        for engine in self._engines:
            engine.close()
        self._sharing.made.clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def _add_the_second(self, sharing: Sharing) -> None:
        """Streams that share no arrays each take what this one does."""
        first = self._engines[0].setup.backend
        before = first.traffic.bytes_allocated
        second, host_bytes = traced_bytes(lambda: self._make(1))
        self._engines.append(second)
        backend = second.setup.backend
        sharing.check_room(round(GROWTH * host_bytes), free_host_bytes)
        if isinstance(backend, KernelBackend):
            device_bytes = backend.traffic.bytes_allocated - before * (backend is first)
            sharing.check_room(round(GROWTH * device_bytes) + 1, backend.free_bytes)

    def _checked(self, stream: int) -> int:
        return checked_number("the stream", stream, 0, len(self._engines) - 1)


class InstrumentedGroup(EngineGroup):
    """A group whose engines the package's own runners may use one by one, for all but `process`."""

    @property
    def engines(self) -> Sequence[InstrumentedEngine]:
        return self._engines
