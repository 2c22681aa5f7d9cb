"""Writing files so that nothing of the user's is lost."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

from ..errors import InputError, OutputError
from ..results import Frame
from .formats import Format


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Refuse, before any work, an output that cannot be written or that is an input or another output."""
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
        taken.append((path, "another output"))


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

    def write(self, frame: Frame) -> None:
        self._put(self._format.header * (self._file is None) + self._format.text(frame))

    def close(self) -> None:
        if self._file is not None:
            with self._file, suppress(BrokenPipeError):
                self._put(self._format.end())

    def _put(self, text: str) -> None:
        data, sent = text.encode(), 0
        try:
            if self._file is None:
                self._file = open(self._path or sys.stdout.fileno(), "wb", 0, closefd=bool(self._path))  # noqa: SIM115
            while sent < len(data):
                sent += self._file.write(data[sent:]) or 0
        except BrokenPipeError:
            raise
        except OSError as error:
            if self._file is not None and sent:
                with suppress(OSError):  # take back half a line, where that can be done
                    self._file.truncate(self._file.tell() - sent)
            raise OutputError(
                f"cannot write {self._path or 'standard output'}: {error.strerror}; "
                "the frames before this one are whole"
            ) from error
