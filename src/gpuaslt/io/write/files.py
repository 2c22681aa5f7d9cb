"""Writing files so that nothing of the user's is lost."""

import errno
import logging
import os
import re
import shutil
import sys
import zipfile
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate, count
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

import soundfile

from ...errors import InputError, OutputError
from ...results.frames import Frame
from ..read.recordings import is_named_like_audio
from .formats import CSV_HEADER, Format

log = logging.getLogger(__name__)

PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def check_outputs(
    outputs: Iterable[Path | None],
    inputs: Iterable[Path],
    audio: Container[Path | None] = (),
    earlier: Container[Path] = (),
) -> None:
    """Refuse, before any work, an output that cannot be written, or that would replace anything but an empty file or
    an earlier result of gpuaslt's. Those among `audio` are meant to be recordings, and those among `earlier` are
    known to be results.
    """
    taken = [(path, "an input") for path in inputs]
    for path in filter(None, outputs):
        if path.exists() and not path.is_file() and not path.is_dir():
            continue
        for other, role in taken:
            if path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other)):
                raise InputError(f"{path} is {role}, and would be overwritten; name another file")
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise InputError(
                f"cannot write {path}: " + ("it is a folder" if path.is_dir() else "its folder is missing")
            )
        if not os.access(path if path.exists() else path.resolve().parent, os.W_OK):
            raise InputError(f"cannot write {path}: permission denied")
        if path not in audio and is_named_like_audio(path):
            raise InputError(f"{path} is named like a recording, and this output is no audio; name another file")
        if holds_something(path) and path not in earlier and not is_own(path):
            raise InputError(
                f"{path} is no earlier result of gpuaslt's, and would be overwritten; remove it, or give another name"
            )
        taken.append((path, "another output"))


def holds_something(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def check_text_output(path: Path | None) -> None:
    if path is not None and path.suffix.lower() in PICTURE_SUFFIXES:
        raise InputError(f"{path} is named like a picture, and the results are text; draw it with --plot {path}")


class Replacements:
    """An earlier file stays until the one that replaces it is whole. That one has "partial" in its name meanwhile."""

    def __init__(self) -> None:
        self._targets: dict[Path, Path] = {}

    def stand_in(self, path: Path | None) -> Path | None:
        if path is None or not holds_something(path) or str(path).startswith(("/dev/", "/proc/")):
            return path
        target = path.resolve()
        if not os.access(target.parent, os.W_OK):
            return path
        names = (f"{target.stem[:60]}.partial{f'-{number}' * (number > 1)}{path.suffix}" for number in count(1))
        partial = next(one for one in map(target.with_name, names) if not one.exists())
        self._targets[partial] = target
        return partial

    def finish(self, is_whole: bool) -> None:
        for partial, target in self._targets.items():
            if partial.exists() and not is_whole:
                log.warning("%s is as it was; what there is so far is in %s", target, partial.name)
            elif partial.exists():
                try:
                    shutil.copymode(target, partial)
                    partial.replace(target)
                except OSError as error:
                    raise OutputError(f"cannot replace {target}: {error.strerror}; see {partial.name}") from error


def is_closed_pipe(error: OSError) -> bool:
    """Windows reports one as an invalid argument."""
    return error.errno == errno.EPIPE or (sys.platform == "win32" and error.errno == errno.EINVAL)


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch file that takes the place of `path` once it is whole."""
    target = path.resolve()
    special = target.exists() and not target.is_file()
    scratch = path if special else target.with_name(f".{uuid4().hex[:12]}.part{path.suffix}")
    try:
        yield scratch
        if not special:
            scratch.replace(target)
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if not special:
            scratch.unlink(missing_ok=True)


class TextSink:
    """A file or standard output, unbuffered. The file is not touched until there is a frame for it."""

    def __init__(self, path: Path | None, form: Format) -> None:
        self._path, self._format = path, form
        self._file: BinaryIO | None = None

    def write(self, frames: Sequence[Frame]) -> None:
        """All at once."""
        if texts := list(map(self._format.text, frames)):
            texts[0] = self._format.header * (self._file is None) + texts[0]
            self._put(texts)

    def close(self) -> None:
        if self._file is not None:
            with self._file, suppress(BrokenPipeError):
                self._put([self._format.end()])

    def _put(self, texts: list[str]) -> None:
        data, sent = memoryview("".join(texts).encode()), 0
        try:
            if self._file is None:
                self._file = open(self._path or sys.stdout.fileno(), "wb", 0, closefd=bool(self._path))  # noqa: SIM115
            while sent < len(data):
                sent += self._file.write(data[sent:]) or 0
        except OSError as error:
            if is_closed_pipe(error):
                raise BrokenPipeError(errno.EPIPE, "the reader has gone") from error
            if self._file is not None and sent:
                whole = max(end for end in accumulate((len(one.encode()) for one in texts), initial=0) if end <= sent)
                with suppress(OSError):  # take back half a frame, where that can be done
                    self._file.truncate(self._file.tell() - sent + whole)
            raise OutputError(
                f"cannot write {self._path or 'standard output'}: {error.strerror}; "
                "the frames before this one are whole"
            ) from error


MAKER = "Made by gpuaslt"  # in the metadata of a picture or of simulated audio, or in a comment
LOOKED_AT_BYTES = 2**16
MAP_ARRAYS = ("points", "power", "image", "band")
_BEGINNINGS = [
    r'\{"time":[^\n]*"detections": ?\[[^\n]*"tracks": ?\[',
    re.escape(CSV_HEADER.partition(",source")[0]),
    r'\{\n    "timeStamp": \d+,\n    "src": \[\n        \{ "',
    r'\{\s*"version": "[^"]*",\s*"machine": "[^"]*",\s*"cores"',
    r"# Fitted by gpuaslt",
    r"source,(x,y,z|azimuth_deg,elevation_deg),level_db,level_db_[\d.]+_hz",
    f"<!doctype html>\n<!-- {MAKER} -->",
]
# Labels that people make look much like ours, so each line must fit.
_LINES = [
    r"SPEAKER \S+ 1 \d+\.\d{3} \d+\.\d{3} <NA> <NA> source-\d+ <NA> <NA>",
    r"\d+,0,[1-9]\d*,-?\d{1,3},-?\d\d?(,\d+)?",
    r" *\d+\.\d s  (quiet|source \d+: .*)",
]
_SIGNED = (b"\x89PNG", b"\xff\xd8", b"%PDF", b"<?xml")


def is_simulated_audio(path: Path) -> bool:
    with suppress(soundfile.LibsndfileError):
        if path.is_file():
            with soundfile.SoundFile(os.fsencode(path)) as sound:
                return sound.comment == MAKER
    return False


def is_own(path: Path) -> bool:
    try:
        with open(path, "rb") as file:
            head = file.read(LOOKED_AT_BYTES)
            file.seek(max(path.stat().st_size - LOOKED_AT_BYTES, 0))
            tail = file.read()  # where a PDF or a video has its metadata
        if head.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                return {f"{name}.npy" for name in MAP_ARRAYS} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False
    if head.startswith(_SIGNED) or head[4:8] == b"ftyp":
        return MAKER.encode() in head + tail
    text = head.decode(errors="replace").replace("\r\n", "\n")
    lines = text.splitlines()[: -1 if len(head) == LOOKED_AT_BYTES else None]
    return any(re.match(beginning, text) for beginning in _BEGINNINGS) or any(
        lines and all(re.fullmatch(pattern, line) for line in lines) for pattern in _LINES
    )
