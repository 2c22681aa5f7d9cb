"""The folders in which the service keeps files. Each is locked for as long as its service lives."""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from ..errors import InputError

PREFIX = "gpuaslt-service-"


@contextmanager
def locked(folder: Path) -> Iterator[Path]:
    """SQLite's lock works on every system, and ends with the process, however that ends."""
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        lock = sqlite3.connect(folder / "lock", timeout=0)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"cannot keep files in {folder}: {getattr(error, 'strerror', error)}") from error
    with closing(lock):
        try:
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            raise InputError(f"cannot lock {folder} ({error}); does another service use it?") from error
        yield folder


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder. Those that killed services have left are removed first."""
    for marker in Path(tempfile.gettempdir()).glob(f"{PREFIX}*/in-use"):
        with suppress(InputError):
            with locked(marker.parent):
                pass
            shutil.rmtree(marker.parent, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=PREFIX, ignore_cleanup_errors=True) as name, locked(Path(name)) as folder:
        (folder / "in-use").touch()  # only now, so that no other service takes the folder for one that was left
        yield folder
