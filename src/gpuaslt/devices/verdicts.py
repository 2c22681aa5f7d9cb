"""Whether a device gets the kernels right. It is tested once for each driver and each version of the kernels.

A driver is tested in a process of its own, since it may abort. That also fills its cache of compiled kernels.
"""

import hashlib
import math
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from . import sources
from .kinds import KINDS
from .launcher import Device, announce_compiling
from .self_test import FAILED, MARK, PASSED, UNBUILT, WRONG, outcome_of

CRASHED = "crashed"
LONGEST_TEST_S = 600
# For how long each outcome is believed. A full disk can fail a build or crash a driver, and may be mended. Any other
# failure, such as a GPU that is out of memory, says nothing of the next attempt.
BELIEVED_S = {PASSED: math.inf, WRONG: math.inf, UNBUILT: 3600, CRASHED: 3600}

_known: dict[Path, tuple[str, float]] = {}  # verdicts and their times, for where the cache cannot be written


def problem_of(kind: str, index: int, device: Device, threads: int, suite: str, anew: bool = False) -> str:
    """What is wrong with the device, with the compiler's log if there is one. Empty if nothing is.

    `threads` is the size of a work-group, or 0 unless the user has chosen one.
    """
    facts = kind, device.label, device.driver_version, suite, threads, sources.files()
    path = _folder() / hashlib.sha256(repr(facts).encode()).hexdigest()[:32]
    verdict = None if anew else _remembered(path)
    if not verdict:
        has_driver = KINDS[kind].has_driver
        if has_driver and not anew:
            announce_compiling(device.label)
        # In a frozen program, sys.executable is that program itself.
        in_process = not has_driver or getattr(sys, "frozen", False) or not sys.executable
        verdict = (outcome_of if in_process else _outcome_apart)(kind, index, threads, suite)
        _remember(path, verdict)
    return verdict.partition(" ")[2]


def _folder() -> Path:
    import platformdirs

    return platformdirs.user_cache_path("gpuaslt") / "self-tests"


def _remembered(path: Path) -> str | None:
    if path not in _known:
        with suppress(OSError, UnicodeError):
            _known[path] = path.read_text(encoding="utf-8"), path.stat().st_mtime
    verdict, made_at = _known.get(path, ("", 0.0))
    outcome, _, problem = verdict.partition(" ")
    is_whole = (outcome == PASSED) != bool(problem)
    return verdict if is_whole and abs(time.time() - made_at) < BELIEVED_S.get(outcome, 0) else None


def _remember(path: Path, verdict: str) -> None:
    _known[path] = verdict, time.time()
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(verdict, encoding="utf-8")


def _outcome_apart(kind: str, index: int, threads: int, suite: str) -> str:
    program = f"from {__package__}.self_test import main; main()"
    settings = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1", "PYTHONUTF8": "1"}
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", program, kind, str(index), str(threads), suite],
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=LONGEST_TEST_S,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"{FAILED} the test could not be run: {error}"
    if MARK in done.stdout:
        outcome = done.stdout.partition(MARK)[2].strip()
        return PASSED if outcome.startswith(PASSED) else outcome
    outcome = FAILED if -done.returncode in (2, 9, 15) else CRASHED  # those signals come from outside
    return f"{outcome} the driver stopped with status {done.returncode}\n{done.stderr[-2000:]}".strip()
