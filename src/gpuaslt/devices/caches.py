"""The drivers' caches of compiled kernels. A driver may abort if its cache is full, read-only or has an empty file."""

import atexit
import logging
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

log = logging.getLogger(__name__)

NEEDED_BYTES = 2**24  # a few times what all kernels take


def home_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))


def problem_with(folder: Path) -> str:
    """Why a cache cannot be kept in this folder, which need not exist yet. Empty if it can."""
    try:
        nearest = next(one for one in (folder, *folder.absolute().parents) if one.exists())
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as file:
            file.write(b"x")
        if shutil.disk_usage(nearest).free < NEEDED_BYTES:
            return f"the cache {folder} is on a full disk"
    except OSError as error:
        return f"the cache {folder} cannot be written ({error.strerror})"
    return ""


def redirect_if_unusable(variable: str, usual: Path) -> str:
    """Call it before the driver reads the variable that names its cache. Gives the problem, if there was one."""
    problem = problem_with(Path(os.environ.get(variable) or usual))
    if problem:
        with suppress(OSError):
            os.environ[variable] = folder = tempfile.mkdtemp(prefix="gpuaslt-cache-")
            atexit.register(_remove, folder, os.getpid())
    return problem


def require_usable(variable: str, usual: Path, earlier_problem: str) -> Path:
    """Call it before the driver compiles. Gives the cache's folder."""
    folder = Path(os.environ.get(variable) or usual)
    if problem := problem_with(folder):
        raise OSError(problem)
    if earlier_problem:
        log.warning("%s, so the kernels are compiled anew for every run", earlier_problem)
    return folder


def remove_emptied(folder: Path, *patterns: str) -> None:
    """A crash or a full disk leaves such files."""
    emptied = []
    for path in (path for pattern in patterns for path in folder.glob(pattern)):
        with suppress(FileNotFoundError):  # another process may be at work here
            if not path.stat().st_size:
                path.unlink()
                emptied.append(path)
    if emptied:
        log.info("the cache %s had empty files, so those kernels are compiled again", folder)


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
