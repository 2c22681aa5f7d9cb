"""A recording through an engine."""

from collections import deque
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
    position, gaps = 0, deque(recording.gaps)
    for block in recording.blocks(max(4 * engine.run_samples, 2048)):
        while gaps and gaps[0].start < position + len(block):
            first, end = max(gaps[0].start - position, 0), min(gaps[0].stop - position, len(block))
            yield block[:first]
            engine.skip(end - first)
            block, position = block[end:], position + end
            if position < gaps[0].stop:
                break
            gaps.popleft()
        position += len(block)
        yield block
    if not position:
        raise InputError("the audio holds no samples")
