"""Choosing a backend by running a kernel on it. That a device is listed proves nothing."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Floats
from ..errors import InputError
from . import cuda, opencl
from .kernel_backend import KernelBackend, Shape
from .launcher import Device, Driver
from .numpy_backend import NumpyBackend
from .protocol import Backend
from .tables import PairLayout

log = logging.getLogger(__name__)

KINDS: dict[str, tuple[Callable[[], list[Device]], Callable[[Device], Driver], str]] = {
    "cuda": (cuda.find_devices, cuda.CudaDriver, cuda.CURE),
    "opencl": (opencl.find_devices, opencl.OpenClDriver, opencl.CURE),
}
RANKS = ("GPU", "CPU", "accelerator")  # the last is as a rule an FPGA's emulator, and very slow

_passed: set[tuple[str, Device]] = set()  # the self-test, in this process


@dataclass(frozen=True)
class Probe:
    """A device under the name that --backend takes, with its driver or with why there is none."""

    name: str
    driver: Driver | None = None
    problem: str = ""


def probe(kind: str, only: str | None = None) -> Iterator[Probe]:
    """Every device of a kind, or `only` the one so named. Each is opened and self-tested when its turn comes."""
    find_devices, make_driver, _ = KINDS[kind]
    try:
        devices = find_devices()
    except Exception as error:  # a broken driver can raise anything
        yield Probe(kind, problem=_first_line(error))
        return
    if not devices:
        yield Probe(kind, problem="no device")
    for index, device in sorted(enumerate(devices), key=lambda item: RANKS.index(item[1].kind)):
        if only not in (None, name := f"{kind}:{index}"):
            continue
        try:
            driver = make_driver(device)
            if (kind, device) not in _passed:
                _self_test(KernelBackend(driver))
                _passed.add((kind, device))
        except Exception as error:
            yield Probe(name, problem=f"{device.label} failed the self-test: {_first_line(error)}")
        else:
            yield Probe(name, driver)


def open_backend(name: str = "auto", threads: int | None = None) -> Backend:
    """`name` is auto, numpy, cuda or opencl, the last two with an optional `:N`. `threads` sets a GPU's work-group."""
    kind = name.partition(":")[0]
    if name == "numpy":
        return NumpyBackend()
    if name != "auto" and kind not in KINDS:
        raise InputError(f"there is no backend {name!r}; choose auto, cuda, opencl or numpy")
    passed_over: dict[str, str] = {}
    for tried in KINDS if name == "auto" else [kind]:
        for found in probe(tried, name if ":" in name else None):
            if found.driver is None:
                passed_over.setdefault(tried, found.problem)
            else:
                if passed_over:
                    log.info("using %s, not %s", found.name, _explain(passed_over))
                return KernelBackend(found.driver, _shape(found.driver, threads))
    if name != "auto":
        raise InputError("cannot use " + _explain(passed_over or {kind: f"no device {name}; see gpuaslt doctor"}))
    log.warning("using numpy, not %s", _explain(passed_over))
    return NumpyBackend()


def _shape(driver: Driver, threads: int | None) -> Shape | None:
    if threads is None:
        return None
    if threads not in (32, 64, 128, 256, 512, 1024) or threads > driver.max_threads:
        raise InputError(f"work_group must be a power of two from 32 to {min(driver.max_threads, 1024)}, not {threads}")
    return Shape.for_gpu(threads)


def _explain(problems: dict[str, str]) -> str:
    return "; nor ".join(f"{kind} ({problem}): {KINDS[kind][2]}" for kind, problem in problems.items())


def _first_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:120]


def _self_test(backend: Backend) -> None:
    """From samples to scores, against NumPy. That takes local memory, barriers, reductions and look-ups."""
    rng, pairs = np.random.default_rng(0), np.array([(0, 1), (0, 2), (1, 2)])
    audio, points = rng.standard_normal((128, 3), np.float32), rng.standard_normal((5, 3))
    layout = PairLayout.covering(0.1 * np.eye(3), pairs, np.full(3, 0.15), 64, 0.3, False)

    def scores(on: Backend) -> Floats:
        spectra, weights, table = on.zeros(1, 3, 2, 64), on.zeros(1, 64), on.zeros(1, layout.length)
        on.transform(audio, np.hanning(128).astype(np.float32), 128, spectra)
        on.upload(weights, on.whiten(spectra) / 100)
        on.correlate(spectra, weights, layout, table)
        return on.evaluate_pairs(table, layout, points, np.zeros(3), 1e30)

    if not np.allclose(scores(backend), scores(NumpyBackend()), atol=0.01):
        raise RuntimeError("the test kernels gave wrong results")
