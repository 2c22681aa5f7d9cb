"""Choosing a backend by running a kernel on it. That a device is listed proves nothing."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from . import cuda, opencl
from .kernel_backend import KernelBackend, Shape
from .launcher import Driver
from .numpy_backend import NumpyBackend
from .protocol import Backend

log = logging.getLogger(__name__)

KINDS: dict[str, tuple[Callable[[], list[Any]], Callable[[Any], Driver], str]] = {
    "cuda": (cuda.find_devices, cuda.CudaDriver, cuda.CURE),
    "opencl": (opencl.find_devices, opencl.OpenClDriver, opencl.CURE),
}


@dataclass(frozen=True)
class Probe:
    """A device under the name that --backend takes, with its driver or with why there is none."""

    name: str
    driver: Driver | None = None
    problem: str = ""


def probe(kind: str) -> Iterator[Probe]:
    """Every device of a kind, GPUs first, each self-tested when its turn comes."""
    find_devices, make_driver, _ = KINDS[kind]
    try:
        drivers = [make_driver(device) for device in find_devices()]
    except Exception as error:  # a broken driver can raise anything
        yield Probe(kind, problem=_first_line(error))
        return
    if not drivers:
        yield Probe(kind, problem="no device")
    for index, driver in sorted(enumerate(drivers), key=lambda item: not item[1].is_gpu):
        try:
            _self_test(KernelBackend(driver))
        except Exception as error:
            yield Probe(f"{kind}:{index}", problem=f"{driver.device} failed the self-test: {_first_line(error)}")
        else:
            yield Probe(f"{kind}:{index}", driver)


def open_backend(name: str = "auto", threads: int | None = None) -> Backend:
    """`name` is auto, numpy, cuda or opencl, the last two with an optional `:N`. `threads` sets a GPU's work-group."""
    kind = name.partition(":")[0]
    if name == "numpy":
        return NumpyBackend()
    if name != "auto" and kind not in KINDS:
        raise InputError(f"there is no backend {name!r}; choose auto, cuda, opencl or numpy")
    passed_over: dict[str, str] = {}
    for tried in KINDS if name == "auto" else [kind]:
        for found in probe(tried):
            if found.driver is None:
                passed_over.setdefault(tried, found.problem)
            elif name in ("auto", kind, found.name):
                passed_over.pop(tried, None)
                if passed_over:
                    log.info("using %s, not %s", tried, _explain(passed_over))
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
    values = np.random.default_rng(0).standard_normal((1, 3, 2, 32), np.float32)
    spectra, squared = backend.zeros(*values.shape), (values**2).sum(axis=2, keepdims=True)
    backend.upload(spectra, values)
    if not (
        np.allclose(backend.whiten(spectra), squared.mean(axis=(1, 2)), rtol=1e-3)
        and np.allclose(backend.download(spectra), values / np.sqrt(squared), atol=1e-3)
    ):
        raise RuntimeError("a test kernel gave wrong results")
