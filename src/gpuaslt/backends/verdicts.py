"""Whether a device gets the kernels right. It is tested once for each driver and each version of the kernels.

The test runs in a process of its own, since a driver may abort. It also fills the driver's cache of compiled kernels.
"""

import hashlib
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from . import sources
from .launcher import Device, announce_compiling

CORE_SUITE, METHODS_SUITE = "core", "methods"
REFUSED = 3  # the test's exit status if it has printed a problem
PASSED = "passed"
LONGEST_TEST_S = 600

_known: dict[Path, str] = {}  # in this process, for where the cache cannot be written


def problem_of(kind: str, index: int, device: Device, suite: str, threads: int = 0, anew: bool = False) -> str:
    """What is wrong with the device, with the compiler's log if there is one. Empty if nothing is.

    `threads` is the size of a work-group, if the user has chosen one.
    """
    facts = kind, device.label, device.driver_version, suite, threads, sources.files()
    path = _folder() / hashlib.sha256(repr(facts).encode()).hexdigest()[:32]
    if not anew and path not in _known:
        with suppress(OSError, UnicodeError):
            _known[path] = path.read_text(encoding="utf-8")
    if anew or not _known.get(path):
        if not anew:
            announce_compiling(device.label)
        _known[path], lasting = _tested(kind, str(index), suite, str(threads))
        with suppress(OSError):
            path.unlink(missing_ok=True)
            if lasting:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(_known[path], encoding="utf-8")
    return "" if _known[path] == PASSED else _known[path]


def _folder() -> Path:
    import platformdirs

    return platformdirs.user_cache_path("gpuaslt") / "self-tests"


def _tested(*arguments: str) -> tuple[str, bool]:
    """The verdict, and whether it is worth remembering: a test that was killed says nothing of the device."""
    command = [sys.executable, "-P", "-m", "gpuaslt.core.self_test", *arguments]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    try:
        done = subprocess.run(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=LONGEST_TEST_S,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"the test could not be run: {error}", False
    if done.returncode in (0, REFUSED):
        return done.stdout.strip() if done.returncode else PASSED, True
    killed_from_outside = -done.returncode in (2, 9, 15)
    return f"the driver stopped with status {done.returncode}\n{done.stderr[-2000:]}".strip(), not killed_from_outside
