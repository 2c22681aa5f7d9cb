"""Engines that the package's own tools may look into. None of this is offered to users."""

import math
from collections.abc import Callable, Iterator
from copy import deepcopy
from typing import Any

import numpy as np

from ._types import Floats, Ints
from .audio.analysis import Analysis
from .engine import Engine
from .findings import FindingsTable
from .geometry.array import MicArray
from .pipeline import Job, Pipeline, PipelineSetup
from .results import Frame, Turn
from .setup import Setup
from .turns import Turns


class InstrumentedEngine(Engine):
    """For the viewer, `tune`, `bench` and the runners."""

    _listener: Callable[[float, Job], None] | None = None

    def __init__(self, *arguments: Any, seconds: float = math.inf, **options: Any) -> None:
        """Where the audio is known to last so many `seconds`, a GPU may not be worth its start."""
        self._seconds = seconds
        super().__init__(*arguments, **options)

    @property
    def array(self) -> MicArray:
        return self._request.array

    @property
    def context(self) -> PipelineSetup:
        return self._context

    @property
    def setup(self) -> Setup:
        return self._setup

    @property
    def analysis(self) -> Analysis:
        return self._analysis

    @property
    def pipeline(self) -> Pipeline:
        return self._pipeline

    @property
    def run_samples(self) -> int:
        """The most new samples that one upload takes."""
        return self._context.batch * self._analysis.step

    @property
    def received(self) -> int:
        """The samples so far."""
        return self._received

    @property
    def working_channel(self) -> int:
        """The stream's channel of the first microphone that has not been left out."""
        first = int(abs(self._inspector.verdict.signs).argmax())
        return first if self._columns is None else int(self._columns[first])

    @property
    def compiling_s(self) -> float:
        """The time that has gone into compiling kernels."""
        return self._setup.backend.traffic.compiling_s

    def closing_frame(self) -> Frame:
        """After `flush`, for what is still to be said."""
        return self._closing_frame()

    def end_turns(self) -> list[Turn]:
        """For a stream that stops with no `flush`."""
        return self._turns.end()

    def expect(self, channels: int, raw: bool = False) -> None:
        """Refuse a stream of the wrong width before its first block. A `raw` one had no header, and may be misread."""
        self._inspector.stream.raw = raw
        self._expect(channels)

    def listen(self, listener: Callable[[float, Job], None]) -> None:
        """Have each frame's time and job passed to `listener`, while the device still holds that frame's spectra."""
        self._listener = listener

    def jobs(self, block: Floats) -> Iterator[tuple[float, Job]]:
        """In place of `process`: each frame's time and job, with no search."""
        self._expect(block.shape[1], len(block))
        for job in self._jobs(self._runs(block)):
            yield from ((self._time_of(one.start), one) for one in job.each_frame(self._analysis.step))

    def _most_frames(self) -> int:
        return 1 if self._listener else super()._most_frames()

    def _findings(self, job: Job) -> FindingsTable:
        findings = super()._findings(job)
        if self._listener:
            self._listener(self._time_of(job.start), job)
        return findings


class RewindingEngine(InstrumentedEngine):
    """For a recording that is heard twice."""

    _hindsight = True

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._whole_trajectory = deepcopy(self._trajectory)

    @property
    def microphone_columns(self) -> Ints:
        """In the stream, of those that the checks have not left out."""
        columns = np.arange(len(self._setup.array)) if self._columns is None else self._columns
        return columns[self._inspector.verdict.signs != 0]

    def rewind(self) -> None:
        """After `flush`: time starts again, but the sources, the background and the checks' verdict stay."""
        self.flush_audio()
        self._framer.rewind()
        self._start, self._received, self._began = -self._lead, 0, False
        self._trajectory, self._turns = deepcopy(self._whole_trajectory), Turns(None)
