"""A recording through an engine."""

from collections.abc import Iterator

from ..engine import InstrumentedEngine
from ..errors import InputError
from ..formats.recording import Recording
from ..results import Frame


def track_recording(engine: InstrumentedEngine, recording: Recording) -> Iterator[Frame]:
    """Frames as they come. A block holds a few uploads, so that each overlaps the work on the one before."""
    engine.expect(recording.channels, recording.raw)
    empty = True
    for block in recording.blocks(max(4 * engine.run_samples, 2048)):
        empty = empty and not len(block)
        yield from engine.process(block)
    if empty:
        raise InputError("the audio holds no samples")
    yield from engine.flush()
