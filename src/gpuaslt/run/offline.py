"""A recording through an engine."""

from collections.abc import Iterator

from .._types import Floats
from ..engine import InstrumentedEngine
from ..errors import InputError
from ..formats.recording import Recording
from ..results import Frame


def track_recording(engine: InstrumentedEngine, recording: Recording) -> Iterator[Frame]:
    """Frames as they come."""
    for block in blocks_for(engine, recording):
        yield from engine.process(block)
    yield from engine.flush()


def blocks_for(engine: InstrumentedEngine, recording: Recording) -> Iterator[Floats]:
    """A block holds a few runs of frames, so that each overlaps the work on the one before."""
    engine.expect(recording.channels, recording.raw)
    empty = True
    for block in recording.blocks(max(4 * engine.run_samples, 2048)):
        empty = empty and not len(block)
        yield block
    if empty:
        raise InputError("the audio holds no samples")
