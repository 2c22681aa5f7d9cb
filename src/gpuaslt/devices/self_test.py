"""The real kernels against NumPy, on one device. verdicts.py runs `main` in a process of its own.

A suite is a module. Its `CASES` are functions that take a backend, launch every kernel, and give what they computed.
Its `check` takes a backend too, and raises an error if that computes wrongly.
"""

import importlib
import sys
from collections.abc import Callable, Mapping

import numpy as np

from .._types import Floats
from .backend import Backend, KernelBackend, NumpyBackend, Shape
from .kinds import KINDS, devices_of
from .launcher import BuildError

PASSED, WRONG, UNBUILT, FAILED = "passed", "wrong", "unbuilt", "failed"
MARK = "gpuaslt self-test: "  # before the outcome. No exit status can be trusted: on Windows, abort() gives 3
TOLERANCE = 3e-3  # of the largest value


class WrongResultError(RuntimeError):
    """The kernels ran, and disagree with NumPy."""


def compare_cases(backend: KernelBackend, cases: Mapping[str, Callable[[Backend], Floats]]) -> None:
    for name, case in cases.items():
        computed, expected = case(backend), case(NumpyBackend())
        if computed.shape != expected.shape or not np.allclose(computed, expected, 0, TOLERANCE * abs(expected).max()):
            raise WrongResultError(f"{name} gave wrong results")


def outcome_of(kind: str, index: int, threads: int, suite: str) -> str:
    """One of the four outcomes, and after a space what went wrong."""
    try:
        driver = KINDS[kind].open_device(devices_of(kind)[index])
        importlib.import_module(suite).check(KernelBackend(driver, Shape.for_gpu(threads) if threads else None))
    except Exception as error:  # a broken driver can raise anything
        outcome = WRONG if isinstance(error, WrongResultError) else UNBUILT if isinstance(error, BuildError) else FAILED
        return f"{outcome} {str(error).strip() or type(error).__name__}"
    return PASSED


def main() -> None:
    kind, index, threads, suite = sys.argv[1:]
    print(MARK + outcome_of(kind, int(index), int(threads), suite))
