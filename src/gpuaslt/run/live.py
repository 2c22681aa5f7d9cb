"""A sound card through an engine."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from .._types import Floats
from ..audio.analysis import Analysis
from ..audio.capture import Block, Capture, follow
from ..engine.instrumented import InstrumentedEngine
from ..errors import InputError, quietly
from ..geometry.array import hardware
from ..io.read.sound_files import WavWriter
from ..results.frames import Frame
from .settings import EngineSettings

log = logging.getLogger(__name__)

BACKLOG_S, RECORDING_BACKLOG_S = 0.75, 5.0
REPORT_EVERY_S = 5.0


def plain(settings: EngineSettings) -> EngineSettings:
    """For audio that has just the microphones' channels, and in which every source counts."""
    return settings.changed(
        channels=range(len(settings.array)), reference=(), learn_background=0, exclude=(), delays=None
    )


def noise_from_one_place(settings: EngineSettings, analysis: Analysis, frames: int) -> Floats:
    box, positions = settings.region, settings.array.positions
    point = np.add(box.low, box.high) / 2 if box else positions.mean(axis=0) + 1e3
    delays = np.linalg.norm(positions - point, axis=1) / analysis.speed_of_sound * analysis.sample_rate
    source = np.random.default_rng(0).standard_normal(analysis.span + (frames - 1) * analysis.step, np.float32)
    source[np.arange(len(source)) % analysis.step > analysis.step // 3] *= 0.01
    return np.column_stack([np.roll(source, round(delay - delays.min())) for delay in delays])


def warm_up(settings: EngineSettings, sample_rate: float) -> None:
    """Run every kernel once, on an engine that is thrown away. A driver compiles on first use, which takes seconds."""
    mics, references = len(settings.array), range(settings.channel_map.most_references)
    with quietly(), plain(settings).changed(reference=[mics + one for one in references]).engine(sample_rate) as engine:
        engine.process(noise_from_one_place(settings, engine.analysis, 6)[:, [*range(mics), *references]])


class Live:
    """Iterate for each block, with the frames that it completes, until `stop` is set."""

    def __init__(self, capture: Capture, engine: InstrumentedEngine, stop: threading.Event) -> None:
        self.capture, self.engine, self.dropped_s = capture, engine, 0.0
        self._reader, self._stop = capture.reader(BACKLOG_S), stop

    def __iter__(self) -> Iterator[tuple[Block, list[Frame]]]:
        for lost, block in self.blocks():
            self.engine.skip(lost)
            yield block, self.engine.process(block.samples)

    def blocks(self) -> Iterator[tuple[int, Block]]:
        """Each with the number of samples that were lost before it."""
        expected, reported = None, -REPORT_EVERY_S
        while not self._stop.is_set():
            if (block := self._reader.get(0.1)) is None:
                continue
            if lost := block.start - (expected or 0):
                self.dropped_s += lost / self.capture.card.sample_rate
                if time.monotonic() - reported > REPORT_EVERY_S:
                    reported = time.monotonic()
                    log.warning("audio was dropped or lost: %.2f s so far", self.dropped_s)
            expected = block.start + len(block.samples)
            yield lost, block


@contextmanager
def listening(
    settings: EngineSettings, device: str, rate: int | None, stop: threading.Event, record: Path | None = None
) -> Iterator[Live]:
    channels = settings.stream_channels
    if rate is not None and not 0 < rate < 10**7:
        raise InputError(f"the sample rate cannot be {rate}")
    # A first look gives the rate. The device is opened for good only when the engine is ready for its audio.
    with Capture(device, channels, rate or 0, hardware(settings.array).sample_rate or 0) as first:
        card = first.card
    with ExitStack() as stack:
        engine = stack.enter_context(settings.engine(card.sample_rate))
        warm_up(settings, card.sample_rate)
        capture = Capture(card, channels, card.sample_rate)
        live = Live(capture, engine, stop)
        if record is not None:
            stack.enter_context(_recording(capture, record))
        log.info("listening to %s: %d channels at %d Hz, on %s", card.name, channels, card.sample_rate, engine.device)
        with capture:
            yield live


@contextmanager
def _recording(capture: Capture, path: Path) -> Iterator[None]:
    """On its own thread and queue: it keeps what the engine drops, and a slow or full disk does not stop tracking."""
    writer: WavWriter | None = None
    failed = False

    def write(block: Block) -> None:
        nonlocal writer, failed
        try:
            if not failed:
                writer = writer or WavWriter(path, capture.card.sample_rate, capture.card.channels, rf64=True)
                writer.write(block.start, block.samples)
        except OSError as error:
            failed = True
            log.error("recording to %s has stopped: %s; tracking goes on", path, error.strerror)

    thread = follow(capture.reader(RECORDING_BACKLOG_S), write)
    try:
        yield
    finally:
        thread.join(RECORDING_BACKLOG_S)
        if writer is not None:
            writer.close()
