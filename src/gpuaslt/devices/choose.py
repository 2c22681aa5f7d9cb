"""Choosing a backend by running the kernels on it. That a device is listed proves nothing."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import NamedTuple

from ..errors import InputError
from . import cuda
from .backend import Backend, KernelBackend, NumpyBackend, Shape
from .kinds import FORK_CURE, KINDS, ForkedError, devices_of
from .launcher import Driver
from .verdicts import problem_of

log = logging.getLogger(__name__)

GPUS = ("GPU", "integrated GPU")
OTHERS = ("CPU", "accelerator")  # the last is as a rule an FPGA's emulator, and very slow
WORK_GROUPS = (32, 64, 128, 256, 512, 1024)
RETEST = "gpuaslt doctor tests it again, and shows the details"


# Measured on an H100 beside 16 cores of a Xeon, where the GPU saves about a nanosecond for a value.
GPU_FRAME_VALUES = 40_000  # with fewer, the CPU is done before a GPU has been through a frame's launches
GPU_START_VALUES = 1e9  # so many make up for opening a GPU, and loading its compiled kernels


class Work(NamedTuple):
    """How much a job has to compute, in values of the spectra of its channels and its pairs."""

    each_frame: float = math.inf  # for all its streams together
    frames: float = math.inf

    @property
    def is_worth_a_gpu(self) -> bool:
        return self.each_frame >= GPU_FRAME_VALUES and self.each_frame * self.frames >= GPU_START_VALUES


ENDLESS = Work()


@dataclass(frozen=True)
class Probe:
    """A device under the name that --backend takes, with its driver or with why there is none."""

    name: str
    driver: Driver | None = None
    problem: str = ""  # one line
    cure: str = ""
    details: str = ""  # the compiler's log, or what else the driver said
    problem_with: Callable[[str], str] | None = None  # a further suite


def probe(
    kind: str,
    only: str | None = None,
    suites: Sequence[str] = (),
    threads: int = 0,
    anew: bool = False,
    ranks: Sequence[str] = GPUS + OTHERS,
) -> Iterator[Probe]:
    """Every device of a kind and of these ranks, or `only` the one so named. Each is opened when its turn comes, if it
    passes the suites."""
    _, open_device, cure, has_driver = KINDS[kind]
    try:
        devices = devices_of(kind)
    except Exception as error:  # a broken driver can raise anything
        summary, _, details = (str(error).strip() or type(error).__name__).partition("\n")
        yield Probe(kind, None, summary, FORK_CURE if isinstance(error, ForkedError) else cure, details.strip())
        return
    if not devices:
        yield Probe(kind, problem="no device", cure=cure)
    for index, device in (item for rank in ranks for item in enumerate(devices) if item[1].kind == rank):
        if only not in (None, name := f"{kind}:{index}"):
            continue
        if device.problem:
            yield Probe(name, None, f"{device.label} {device.problem}", cure)
            continue
        problem_with = partial(problem_of, kind, index, device, threads * has_driver)
        with ThreadPoolExecutor() as pool:  # each is tested in a process of its own
            problems = list((pool.map if has_driver else map)(problem_with, suites, repeat(anew)))
        if problem := next(filter(None, problems), None):
            summary, _, details = problem.partition("\n")
            yield Probe(name, None, f"{device.label} failed the self-test: {summary}", RETEST, details.strip())
            continue
        try:
            driver = open_device(device)
        except Exception as error:
            yield Probe(name, None, f"{device.label} cannot be opened: {_first_line(error)}", RETEST)
        else:
            yield Probe(name, driver, problem_with=problem_with)


def open_backend(
    name: str = "auto", threads: int | None = None, suites: Sequence[str] = (), work: Work = ENDLESS
) -> Backend:
    """`name` is auto, numpy, or one of KINDS with an optional `:N`. `threads` sets a GPU's work-group.

    `auto` takes what is fastest for the `work`.
    """
    kind = name.partition(":")[0]
    if name == "numpy":
        return NumpyBackend()
    if name != "auto" and kind not in KINDS:
        raise InputError(f"there is no backend {name!r}; choose auto, {', '.join(KINDS)} or numpy")
    if threads not in (None, *WORK_GROUPS):
        raise InputError(f"work_group must be a power of two from 32 to 1024, not {threads}")
    passed_over: list[Probe] = []
    tried = partial(probe, suites=suites, threads=threads or 0)
    for found in _best_first(tried, work) if name == "auto" else tried(kind, name if ":" in name else None):
        if found.driver is None:
            passed_over.append(found)
            continue
        if passed_over:
            log.info("using %s, not %s", found.name, _explain(passed_over))
        return KernelBackend(found.driver, _shape(found.driver, threads), found.problem_with)
    if name != "auto":
        passed_over = passed_over or [Probe(kind, None, f"no device {name}", "see gpuaslt doctor")]
        raise InputError(
            "\n".join([f"cannot use {_explain(passed_over)}", *(one.details for one in passed_over)]).strip()
        )
    log.warning("using numpy, not %s", _explain(passed_over))
    return NumpyBackend()


def _best_first(tried: Callable[..., Iterator[Probe]], work: Work) -> Iterator[Probe]:
    """A GPU and machine code, and then OpenCL on anything else. To have no OpenCL is worth a word only at the end."""
    if not work.is_worth_a_gpu:
        yield from tried("native")
    if cuda.has_driver():
        yield from tried("cuda")
    yield from (found for found in tried("opencl", ranks=GPUS) if found.name != "opencl")
    if work.is_worth_a_gpu:
        yield from tried("native")
    yield from tried("opencl", ranks=OTHERS)


def _shape(driver: Driver, threads: int | None) -> Shape | None:
    if threads is None or not KINDS[driver.name].has_driver:
        return None
    if threads > driver.max_threads:
        raise InputError(f"work_group must be a power of two from 32 to {min(driver.max_threads, 1024)}, not {threads}")
    return Shape.for_gpu(threads)


def _explain(probes: list[Probe]) -> str:
    return "; nor ".join(f"{one.name} ({one.problem}): {one.cure}" for one in probes)


def _first_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:120]
