"""Choosing a backend by running the kernels on it. That a device is listed proves nothing."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from ..errors import InputError
from . import cuda
from .backend import Backend, KernelBackend, NumpyBackend, Shape
from .kinds import KINDS
from .launcher import Driver
from .verdicts import problem_of

log = logging.getLogger(__name__)


RANKS = ("GPU", "integrated GPU", "CPU", "accelerator")  # the last is as a rule an FPGA's emulator, and very slow
WORK_GROUPS = (32, 64, 128, 256, 512, 1024)
RETEST = "gpuaslt doctor tests it again, and shows the details"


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
    kind: str, only: str | None = None, suites: Sequence[str] = (), threads: int = 0, anew: bool = False
) -> Iterator[Probe]:
    """Every device of a kind, or `only` the one so named. Each is opened when its turn comes, if it passes the test."""
    find_devices, open_device, cure = KINDS[kind]
    try:
        devices = find_devices()
    except Exception as error:  # a broken driver can raise anything
        yield Probe(kind, problem=_first_line(error), cure=cure)
        return
    if not devices:
        yield Probe(kind, problem="no device", cure=cure)
    for index, device in sorted(enumerate(devices), key=lambda item: RANKS.index(item[1].kind)):
        if only not in (None, name := f"{kind}:{index}"):
            continue
        problem_with = partial(problem_of, kind, index, device, threads)
        if problem := next(filter(None, (problem_with(suite, anew) for suite in suites)), None):
            summary, _, details = problem.partition("\n")
            yield Probe(name, None, f"{device.label} failed the self-test: {summary}", RETEST, details.strip())
            continue
        try:
            driver = open_device(device)
        except Exception as error:
            yield Probe(name, None, f"{device.label} cannot be opened: {_first_line(error)}", RETEST)
        else:
            yield Probe(name, driver, problem_with=problem_with)


def open_backend(name: str = "auto", threads: int | None = None, suites: Sequence[str] = ()) -> Backend:
    """`name` is auto, numpy, cuda or opencl, the last two with an optional `:N`. `threads` sets a GPU's work-group."""
    kind = name.partition(":")[0]
    if name == "numpy":
        return NumpyBackend()
    if name != "auto" and kind not in KINDS:
        raise InputError(f"there is no backend {name!r}; choose auto, cuda, opencl or numpy")
    if threads not in (None, *WORK_GROUPS):
        raise InputError(f"work_group must be a power of two from 32 to 1024, not {threads}")
    passed_over: list[Probe] = []
    for tried in [kind] if name != "auto" else ["cuda", "opencl"] if cuda.has_driver() else ["opencl"]:
        for found in probe(tried, name if ":" in name else None, suites, threads or 0):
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


def _shape(driver: Driver, threads: int | None) -> Shape | None:
    if threads is None:
        return None
    if threads > driver.max_threads:
        raise InputError(f"work_group must be a power of two from 32 to {min(driver.max_threads, 1024)}, not {threads}")
    return Shape.for_gpu(threads)


def _explain(probes: list[Probe]) -> str:
    return "; nor ".join(f"{one.name} ({one.problem}): {one.cure}" for one in probes)


def _first_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:120]
