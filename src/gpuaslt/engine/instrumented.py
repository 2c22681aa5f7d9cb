"""Engines that the package's own tools may look into. None of this is offered to users."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Floats, Ints
from ..audio.analysis import Analysis
from ..geometry.array import MicArray
from ..pipeline import EachStream, PipelineSetup, Segment
from ..results.frames import Frame
from ..setup import Setup
from .assembly import request_for
from .batch import Listener
from .engines import Engine, EngineGroup
from .streams import Streams


class InstrumentedEngine(Engine):
    """For the viewer, `tune`, `bench` and the runners. It also takes the other fields of a Request."""

    def __init__(self, *arguments: Any, within: tuple[Streams, int] | None = None, **options: Any) -> None:
        """One that is `within` a group serves for all but `process`."""
        self._join(*within or (Streams(request_for(*arguments, **options)), 0))

    @property
    def array(self) -> MicArray:
        return self._place()[0].request.array

    @property
    def context(self) -> PipelineSetup:
        return self._place()[0].context

    @property
    def setup(self) -> Setup:
        return self._place()[0].setup

    @property
    def analysis(self) -> Analysis:
        return self._streams.place_of(self._stream)[0].analysis

    @property
    def pipeline(self) -> Any:
        """The stream's own, if each has one."""
        batch, row = self._place()
        return batch.pipeline.pipelines[row] if isinstance(batch.pipeline, EachStream) else batch.pipeline

    @property
    def chunk_samples(self) -> int:
        """The most new samples that one upload takes."""
        return self.context.most_frames * self.analysis.step

    @property
    def received(self) -> int:
        """The samples so far."""
        batch, row = self._streams.place_of(self._stream)
        batch.settle()
        return int(batch.inputs.received[row])

    @property
    def microphone_columns(self) -> Ints:
        """In the stream, of those that the checks have not left out."""
        batch, row = self._place()
        return batch.inspector.reports.of(row).names[batch.inspector.status_of(row).signs != 0]

    @property
    def cancels_an_echo(self) -> bool:
        batch, row = self._place()
        return batch.inputs.has_cancelled(row)

    @property
    def compiling_s(self) -> float:
        """The time that has gone into compiling kernels."""
        return self.setup.backend.traffic.compiling_s

    def closing_frame(self) -> Frame:
        """After `flush`, for what is still to be said; or for the open turns of a stream that stops without."""
        batch, row = self._place()
        return batch.closing(row).frames()[0]

    def expect(self, channels: int, raw: bool = False, samples: int | None = None) -> None:
        """Refuse a stream of the wrong width before its first block. A `raw` one had no header, and may be misread.

        The number of all its `samples` shows whether the axes are swapped, which one block may not.
        """
        self._streams.check_open()
        self._streams.expect(self._stream, channels, samples)
        batch, row = self._place()
        batch.inspector.streams.raw[row] = raw

    def trust_the_layout(self) -> None:
        """Another stream of the same array of samples shows whether it is misread."""
        batch, row = self._place()
        batch.inspector.streams.pass_over(np.array([row]))

    def listen(self, listener: Listener) -> None:
        """Have each frame's time and audio passed to `listener`, while the device still holds that frame's spectra."""
        self._place()[0].listener = listener

    def segments(self, block: Floats) -> Iterator[tuple[float, Segment]]:
        """In place of `process`: each frame's time and audio, with no search."""
        samples = self._streams.checked(self._stream, block)
        return self._place()[0].segments(samples)

    def rewind(self) -> None:
        """After `flush`: time starts again, but the sources, the background and the checks' status stay."""
        batch, row = self._place()
        batch.rewind(row)


class InstrumentedGroup(EngineGroup):
    def __init__(self, array: MicArray, sample_rate: float, *, streams: int, **options: Any) -> None:
        self._open(streams, array=array, sample_rate=sample_rate, **options)

    @property
    def streams(self) -> Streams:
        return self._streams

    @cached_property
    def engines(self) -> list[InstrumentedEngine]:
        return [InstrumentedEngine(within=(self._streams, stream)) for stream in range(len(self._streams))]
