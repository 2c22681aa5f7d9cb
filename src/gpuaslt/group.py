"""Many streams of one array, in the same launches."""

from collections.abc import Sequence
from typing import Any, Self

from numpy.typing import ArrayLike

from . import limits
from .engine import work_through
from .errors import InputError, quietly
from .formats.options import checked_number
from .geometry.array import MicArray
from .instrumented import InstrumentedEngine
from .pipeline import Sharing
from .results import Frame

CPU_WAVES = 2  # into which a CPU's streams are split, so that Python's work on some overlaps the kernels' on others


class _Member(InstrumentedEngine):
    def __init__(self, sharing: Sharing, stream: int, *arguments: Any, **options: Any) -> None:
        self._sharing, self._stream = sharing, stream
        super().__init__(*arguments, **options)


class EngineGroup:
    """Engines for several streams that share an array and all settings. `options` are the other arguments of Engine.

    Each stream's frames are those that a lone Engine would give. A group is used from one thread at a time.
    """

    def __init__(self, array: MicArray, sample_rate: float, *, streams: int, **options: Any) -> None:
        sharing = Sharing(checked_number("the number of streams", streams, 1, limits.MAX_STREAMS))
        self._make = lambda stream: _Member(sharing, stream, array, sample_rate, **options)
        self._engines = [first := self._make(0)]
        with quietly():
            self._engines += map(self._make, range(1, sharing.streams))
        self.backend, self.device, self._sharing = first.backend, first.device, sharing
        cores = getattr(first.setup.backend, "cores", 1) if first.setup.backend.shape.lanes > 1 else 0
        self._at_once = max(-(-sharing.streams // CPU_WAVES), 2 * cores) if cores else sharing.streams

    def process(self, blocks: Sequence[ArrayLike | None]) -> list[list[Frame]]:
        """Take a block of any length, or None, for each stream, and give each one's frames.

        If a block is refused, nothing of any stream has been taken.
        """
        if not hasattr(blocks, "__len__") or len(blocks) != len(self._engines):
            raise InputError(
                f"process takes a list with a block, or None, for each of the {len(self._engines)} streams"
            )
        checked = []
        for stream, (engine, block) in enumerate(zip(self._engines, blocks)):
            try:
                engine._check_open()
                checked.append(None if block is None else engine._checked(block))
            except InputError as error:
                raise InputError(f"stream {stream}: {error}") from error
        jobs = [
            (engine, iter(()) if samples is None else engine._jobs(engine._runs_of(samples)))
            for engine, samples in zip(self._engines, checked)
        ]
        return work_through(jobs, self._at_once)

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

    def _checked(self, stream: int) -> int:
        return checked_number("the stream", stream, 0, len(self._engines) - 1)


class InstrumentedGroup(EngineGroup):
    """A group whose engines the package's own runners may use one by one, for all but `process`."""

    @property
    def engines(self) -> Sequence[InstrumentedEngine]:
        return self._engines
