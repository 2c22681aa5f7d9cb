"""What a worker of `batch` does: some recordings side by side, each to its own file or all to a part of one table."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

from ..engine.instrumented import InstrumentedEngine
from ..errors import InputError
from ..io.read.recording import Recording
from ..io.read.recordings import open_recording
from ..io.write.files import TextSink, check_outputs, make_folder, replacing
from ..io.write.formats import make_format
from ..io.write.table_file import TableFile
from ..io.write.voices import STARTS, VoiceFiles, check_folder
from ..results.columns import FrameTable, track_columns
from .settings import EngineSettings
from .side_by_side import side_by_side
from .steps import Part, Steps, columns_of
from .tracking import Following

STAMPS = ".gpuaslt-batch"  # a folder beside the results, of what each one was made from
TABLE = "parquet"
SUFFIXES = {"jsonl": "jsonl", "csv": "csv", "rttm": "rttm", "dcase": "csv", "text": "txt"}  # and json for ODAS's
PARTS_HELD = 1024  # until their rows are written


@dataclass(frozen=True)
class Entry:
    """A recording of a batch."""

    audio: Path
    name: str  # below the folder that all share
    stamp: str


@dataclass(frozen=True)
class Order:
    """What is to be done with each."""

    settings: EngineSettings
    output: Path  # a folder, or the table
    output_format: str = "jsonl"
    hindsight: bool = False
    separate: Path | None = None
    separate_by: str | None = None
    rate: int | None = None
    variable: str | None = None

    @property
    def parts_folder(self) -> Path:
        """Of the table."""
        return self.output.with_name(f"{STAMPS}-{self.output.name}")

    def result_of(self, entry: Entry) -> Path:
        return self.output / f"{entry.name}.{SUFFIXES.get(self.output_format, 'json')}"

    def stamp_file_of(self, entry: Entry) -> Path:
        result = self.result_of(entry)
        return result.with_name(STAMPS) / result.name


def track(entries: list[Entry], order: Order) -> list[str | None]:
    """Says why each failed, if it did."""
    openers = [partial(open_recording, [one.audio], rate=order.rate, variable=order.variable) for one in entries]
    settings = order.settings.changed(hindsight=order.hindsight, separate=order.separate is not None)
    with ExitStack() as stack:
        results = stack.enter_context(_Rows(entries, order)) if order.output_format == TABLE else _Files(entries, order)

        def follow(number: int, recording: Recording, engine: InstrumentedEngine) -> Steps:
            run = Following(engine, recording, openers[number] if order.hindsight else None)
            with results.of(number) as write, _voices(entries[number], order, recording.sample_rate) as voices:

                def take(part: Part) -> None:
                    write(part)
                    for frame in part.frames() if voices else ():
                        voices.write(frame)

                yield from run.giving(take)
                if voices:
                    voices.finish(run.last_audio, engine.received)

        try:
            failures = side_by_side(settings, openers, follow)
        except InputError as error:
            return [str(error)] * len(entries)
    return [str(failures[number]) if number in failures else None for number in range(len(entries))]


class _Files:
    def __init__(self, entries: list[Entry], order: Order) -> None:
        self._entries, self._order = entries, order

    @contextmanager
    def of(self, number: int) -> Iterator[Callable[[Part], None]]:
        entry, order = self._entries[number], self._order
        result, stamp_file = order.result_of(entry), order.stamp_file_of(entry)
        make_folder(stamp_file.parent)
        check_outputs([result], [entry.audio, *order.settings.files], earlier=[result] * stamp_file.exists())
        with replacing(result) as scratch:
            scratch.touch()
            with closing(TextSink(scratch, make_format(order.output_format, recording=entry.audio.name))) as sink:
                yield lambda part: sink.write(part.frames())
            stamp_file.unlink(missing_ok=True)
        with replacing(stamp_file) as scratch:
            scratch.write_text(entry.stamp)


class _Rows:
    """A part of the table. Only the recordings that its listing names count, so one may fail halfway."""

    def __init__(self, entries: list[Entry], order: Order) -> None:
        make_folder(order.parts_folder)
        self._entries, self._held, self._stack = entries, list[tuple[int, Part]](), ExitStack()
        scratch = self._stack.enter_context(replacing(order.parts_folder / f"{uuid4().hex}.{TABLE}"))
        self._file = self._stack.enter_context(closing(TableFile(scratch)))

    def __enter__(self) -> "_Rows":
        return self

    def __exit__(self, *details: Any) -> None:
        self._stack.callback(self._write)
        self._stack.__exit__(*details)

    @contextmanager
    def of(self, number: int) -> Iterator[Callable[[Part], None]]:
        warnings = list[dict[str, Any]]()

        def write(part: Part) -> None:
            self._held.append((number, part))
            warnings.extend(one.to_dict() for one in part.warnings())
            if len(self._held) >= PARTS_HELD:
                self._write()

        yield write
        self._file.listing[self._entries[number].name] = {"stamp": self._entries[number].stamp, "warnings": warnings}

    def _write(self) -> None:
        held, self._held = self._held, []
        self._file.write(columns_of(held, FrameTable.track_columns, track_columns), [one.name for one in self._entries])


@contextmanager
def _voices(entry: Entry, order: Order, sample_rate: float) -> Iterator[Any]:
    """A mark in a recording's folder says that the files there are an earlier batch's, which may be replaced."""
    if not order.separate:
        yield None
        return
    folder, kind = order.separate / entry.name, order.separate_by or "source"
    for earlier in [*folder.glob(f"{kind}-*.wav"), *folder.glob(STARTS)] if (folder / STAMPS).exists() else ():
        earlier.unlink()
    check_folder(folder, kind)
    with closing(VoiceFiles(folder, sample_rate, kind=kind)) as voices:
        (folder / STAMPS).touch()
        yield voices
