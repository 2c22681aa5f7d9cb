"""A recording through an engine."""

from collections.abc import Iterator

from .engine import Engine
from .errors import InputError
from .formats.recording import Recording
from .results import Frame


def track_recording(engine: Engine, recording: Recording) -> Iterator[Frame]:
    """Frames as they come. A block holds a few uploads, so that each overlaps the work on the one before."""
    engine._expect(recording.channels)
    empty = True
    for block in recording.blocks(max(4 * engine._batch * engine._analysis.step, 2048)):
        empty = empty and not len(block)
        yield from engine.process(block)
    if empty:
        raise InputError("the audio holds no samples")
    yield from engine.flush()
