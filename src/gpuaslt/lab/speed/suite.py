"""Which cases to run."""

import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

from ... import limits
from ...devices.choose import open_backend, probe
from ...devices.host import usable_cores
from ...devices.kinds import KINDS
from ...errors import InputError
from ...io.read.options import checked_number
from ...registry import METHODS, SUITES
from .measure import Case, measure

WORK_GROUPS = (32, 64, 128, 256, 512)


def plan(
    backends: str, channels: str, frame_lengths: str, method: str, seconds: float, streams: int, shapes: bool
) -> list[Case]:
    """The lists are as the flags give them. With 0 `streams`, throughput is not measured."""
    counts = _numbers(channels, "a channel count", 2, limits.MAX_CHANNELS)
    lengths = _numbers(frame_lengths, "a frame length", limits.MIN_FRAME_LENGTH, limits.MAX_FRAME_LENGTH)
    METHODS.resolve(method)
    names = (
        [*(name for kind in KINDS for name in _working(kind)), "numpy"] if backends == "all" else backends.split(",")
    )
    cases = []
    for name in names:
        device = open_backend(name)
        name = device.name if name == "auto" else name
        usual = Case("channels", name, 128 if 128 in counts or not counts else counts[-1], None, method, seconds)
        cases += [replace(usual, sweep=sweep, channels=count) for sweep in ("streams", "channels") for count in counts]
        cases += [replace(usual, sweep="frame length", frame_length=length) for length in lengths]
        if streams:
            cases += [replace(usual, sweep="throughput", batched=True, streams=count) for count in sorted({1, streams})]
        if shapes and device.name in ("cuda", "opencl"):
            cases += [replace(usual, sweep="shapes", work_group=threads) for threads in (None, *WORK_GROUPS)]
    if not cases:
        raise InputError("there is nothing to measure: give some channel counts or frame lengths")
    return cases


def _working(kind: str) -> list[str]:
    """Of one processor's builds, only the best."""
    names = [found.name for found in probe(kind, suites=SUITES[:1]) if found.driver]
    return names if KINDS[kind].has_driver else names[:1]


def run(cases: list[Case]) -> Iterator[dict[str, Any]]:
    return chain.from_iterable(map(_in_a_process, cases))


def _in_a_process(case: Case) -> list[dict[str, Any]]:
    os.environ["OPENBLAS_NUM_THREADS"] = str(usable_cores() if case.sweep == "streams" else 1)  # for the yardsticks
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(measure, case).result()
        except BrokenProcessPool:
            return [asdict(case) | {"refused": "the process died; was memory short?"}]


def _numbers(text: str, what: str, low: int, high: int) -> list[int]:
    parts = [part.strip() for part in text.split(",") if part.strip()]
    return [checked_number(what, int(part) if part.isdecimal() else part, low, high) for part in parts]
