"""A recording through an engine."""

from collections.abc import Iterator
from itertools import chain

from .._types import Floats
from ..errors import InputError
from ..formats.recording import Recording
from ..instrumented import InstrumentedEngine
from ..results import Fault, Frame


def track_recording(engine: InstrumentedEngine, recording: Recording) -> Iterator[Frame]:
    """Frames as they come."""
    return chain.from_iterable(frames_by_block(engine, recording))


def frames_by_block(engine: InstrumentedEngine, recording: Recording) -> Iterator[list[Frame]]:
    yield from map(engine.process, blocks_for(engine, recording))
    yield last_frames(engine, recording)


def last_frames(engine: InstrumentedEngine, recording: Recording) -> list[Frame]:
    """Once all blocks have been given. The very last frame says what was missing of the recording."""
    frames = engine.flush()
    if recording.losses:
        frames = frames or [engine.closing_frame()]
        frames[-1].warnings.extend(Fault("cut-short", (), loss) for loss in recording.losses)
    return frames


def blocks_for(engine: InstrumentedEngine, recording: Recording) -> Iterator[Floats]:
    """A block holds a few runs of frames, so that each overlaps the work on the one before."""
    engine.expect(recording.channels, recording.raw)
    empty = True
    for block in recording.blocks(max(4 * engine.run_samples, 2048)):
        empty = empty and not len(block)
        yield block
    if empty:
        raise InputError("the audio holds no samples")
