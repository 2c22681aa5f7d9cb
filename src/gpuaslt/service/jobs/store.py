"""A job on the disk. docs/service.md describes its folder, which later releases must still read."""

import hashlib
import json
import os
import shutil
from bisect import bisect_left
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..._types import Floats
from ...io.write.files import replacing
from ...io.write.formats import as_json, fields_of
from ...results.frames import TrackAudio
from ...results.track_audio import joined
from ...run.settings import EngineSettings
from ..recordings import Tracked

FORMAT_VERSION = 1
RECORD, UPLOAD = "job.json", "upload"
RESULTS = FRAMES, TURNS, SOUND, PIECES = "frames.jsonl", "turns.jsonl", "sound.f32", "pieces.i64"
MOST_WARNINGS = 100
SAMPLES_AT_ONCE = 2**20


@dataclass
class Record:
    query: str
    created: float  # in Unix time
    state: Literal["queued", "running", "done", "failed"] = "queued"
    starts: int = 0  # that neither ended, nor were stopped in good order
    settings: str = ""  # the name under which the service's settings were kept
    room: int = 0  # in bytes, that are set aside for it until it ends
    error: str | None = None
    warnings: list[dict[str, Any]] = field(default_factory=list)
    checks: dict[str, Any] = field(default_factory=dict)
    sample_rate: float = 0.0
    samples: int = 0
    peaks: dict[str, float] = field(default_factory=dict)  # of each source's sound


@dataclass(eq=False)
class Job:
    folder: Path
    record: Record
    size: int = 0  # in bytes
    progress: float = 0.0

    @classmethod
    def load(cls, folder: Path) -> "Job":
        fields = json.loads((folder / RECORD).read_bytes())
        if (version := fields.pop("format")) != FORMAT_VERSION:
            raise ValueError(f"its format is {version!r}, and this release reads {FORMAT_VERSION}")
        job = cls(folder, Record(**fields))
        job.measure()
        return job

    def save(self) -> None:
        with replacing(self.folder / RECORD) as scratch, open(scratch, "w") as file:
            json.dump({"format": FORMAT_VERSION} | asdict(self.record), file)
            file.flush()
            os.fsync(file.fileno())
        self.measure()

    def measure(self) -> None:
        self.size = sum(path.stat().st_size for path in self.folder.iterdir())

    @contextmanager
    def writing(self) -> Iterator[Callable[[Tracked], None]]:
        def write(tracked: Tracked) -> None:
            (frame, more_audio, extras), record = tracked, self.record
            fields = fields_of(frame) | extras
            record.warnings += [one.to_dict() for one in frame.warnings[: MOST_WARNINGS - len(record.warnings)]]
            self.size += frames.write(_line(fields)) + turns.write(b"".join(map(_line, fields["turns"])))
            for piece in *frame.audio, *more_audio:
                self.size += sound.write(piece.samples.astype("<f4").tobytes())
                self.size += pieces.write(np.array([piece.source, piece.start, len(piece.samples)], "<i8").tobytes())
                peak = float(abs(piece.samples).max(initial=record.peaks.get(str(piece.source), 0)))
                record.peaks[str(piece.source)] = peak

        self.record.warnings, self.record.peaks = [], {}
        with ExitStack() as stack:
            files = frames, turns, sound, pieces = [
                stack.enter_context(open(self.folder / one, "wb")) for one in RESULTS
            ]
            self.measure()
            yield write
            for file in files:
                file.flush()
                os.fsync(file.fileno())

    def frames(self, start_s: float, end_s: float) -> Iterator[dict[str, Any]]:
        with open(self.folder / FRAMES, "rb") as file:

            def seek_line(offset: int) -> None:
                file.seek(offset)
                if offset:
                    file.readline()

            def time_after(offset: int) -> float:
                seek_line(offset)
                return json.loads(line)["time"] if (line := file.readline()) else np.inf

            seek_line(bisect_left(range(os.fstat(file.fileno()).st_size), start_s, key=time_after))
            for fields in map(json.loads, file):
                if fields["time"] >= end_s:
                    return
                yield fields

    def turns(self) -> list[dict[str, Any]]:
        turns = map(json.loads, (self.folder / TURNS).read_bytes().splitlines())
        return sorted(turns, key=lambda turn: (turn["start"], turn["source"]))

    def sound(self, source: int, first: int, end: int) -> Iterator[Floats]:
        """One source's samples between two numbers, a stretch at a time."""
        sources, starts, counts = np.fromfile(self.folder / PIECES, "<i8").reshape(-1, 3).T
        offsets = 4 * (counts.cumsum() - counts)
        with open(self.folder / SOUND, "rb") as file:

            def piece(row: int) -> TrackAudio:
                file.seek(offsets[row])
                return TrackAudio(0, int(starts[row]), np.frombuffer(file.read(4 * counts[row]), "<f4"))

            for low in range(first, end, SAMPLES_AT_ONCE):
                high = min(low + SAMPLES_AT_ONCE, end)
                rows = np.flatnonzero((sources == source) & (starts < high) & (starts + counts > low))
                yield joined(map(piece, rows.tolist()), low, high)


def _line(fields: dict[str, Any]) -> bytes:
    return as_json(fields).encode() + b"\n"


PREFIX, FLAGS = "settings-", "flags.json"
FILES = ("array", "config", "poses")  # the flags that may name one
OF_THE_MACHINE = ("backend", "work_group")  # these follow the service that runs now


class KeptSettings:
    """The service's settings, kept beside its jobs, so that each runs with those that it was accepted with.

    The files are read at once, since their owner may edit them while the service runs.
    """

    def __init__(self, folder: Path, settings: EngineSettings) -> None:
        self._folder, self._settings = folder, settings
        flags = {name: value for name, value in settings.flags.items() if name not in OF_THE_MACHINE}
        sources = {name: Path(flags[name]) for name in FILES if Path(flags.get(name) or "").is_file()}
        copies = {name: name + path.suffix for name, path in sources.items()}
        self._contents = {copies[name]: path.read_bytes() for name, path in sources.items()}
        self._contents[FLAGS] = json.dumps({"flags": flags | copies, "files": list(copies)}, default=str).encode()
        self._name = PREFIX + hashlib.sha256(b"\0".join(self._contents.values())).hexdigest()[:32]

    def keep(self) -> str:
        """Gives the name that `load` takes."""
        if not (self._folder / self._name / FLAGS).exists():
            (self._folder / self._name).mkdir(0o700, exist_ok=True)
            for name, content in self._contents.items():
                with replacing(self._folder / self._name / name) as scratch:
                    scratch.write_bytes(content)
        return self._name

    def load(self, name: str) -> EngineSettings:
        """A job that names none takes the service's own."""
        if name in ("", self._name):
            return self._settings
        kept = json.loads((self._folder / name / FLAGS).read_bytes())
        files = {flag: str(self._folder / name / kept["flags"][flag]) for flag in kept["files"]}
        machine = {flag: self._settings.arguments.get(flag) for flag in OF_THE_MACHINE}
        settings = EngineSettings.from_flags(kept["flags"] | files)
        return settings.changed(**machine | {"backend": machine["backend"] or "auto"})

    def remove_all_but(self, names: Container[str]) -> None:
        for own in self._folder.glob(f"{PREFIX}*/"):
            if own.name not in names:
                shutil.rmtree(own, ignore_errors=True)
