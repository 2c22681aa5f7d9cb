"""One stream: blocks of audio in, frames out."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..columns import FrameTable
from ..errors import InputError
from ..formats.options import checked_number
from ..options import Options, taking
from ..results import Frame, TrackAudio
from .assembly import request_for
from .batch import Batch
from .streams import Streams


class Engine:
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

    def close(self) -> None:
        """Free the device's memory."""
        self._streams.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def _place(self) -> tuple[Batch, int]:
        self._streams.check_open()
        batch, row = self._streams.place_of(self._stream)
        batch.settle()
        return batch, row


def frames_of(tables: Sequence[FrameTable]) -> list[Frame]:
    return [frame for table in tables for frame in table.frames()]
