"""NumPy or CuPy, which the camera calls `xp`."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from .._types import Floats
from ..devices import cuda
from ..devices.choose import open_backend
from ..devices.host import usable_cores

log = logging.getLogger(__name__)

MOST_THREADS = 4  # beyond which they only wait for Python's lock
GPU_OPERATIONS = 5e11  # so many multiplications make up for the start of CuPy and cuBLAS


def choose_arrays(backend: str, tensor: Any, operations: float) -> tuple[Any, AbstractContextManager[Any]]:
    """The module, and the context in which its device is the current one. `tensor` is audio on a GPU, or None."""
    kind, _, index = backend.partition(":")
    if backend not in ("auto", "native", "numpy"):
        open_backend(backend)  # which refuses one that is not there
    is_wanted = kind == "cuda" or (kind == "auto" and (tensor is not None or operations > GPU_OPERATIONS))
    if not is_wanted or (kind == "auto" and not cuda.has_driver()):
        return np, nullcontext()
    try:
        cuda.find_devices()
        import cupy
        from cupy.cuda import cublas, cufft  # noqa: F401

        with (device := cupy.cuda.Device(int(index or 0) if tensor is None else tensor.__dlpack_device__()[1])):
            device.cublas_handle  # noqa: B018
    except Exception as error:  # a broken driver can raise anything
        log.warning("mapping on the CPU; a GPU needs the extra cuda12-maps or cuda13-maps (%s)", error)
        return np, nullcontext()
    return cupy, device


@contextmanager
def side_by_side(xp: Any) -> Iterator[Callable[..., Iterator[Any]]]:
    """Gives `map`, on a CPU over its cores. The matrices are too small for BLAS's own threads, which only wait."""
    if xp is not np:
        yield map
        return
    with _libraries().limit(limits=1, user_api="blas"), ThreadPoolExecutor(min(usable_cores(), MOST_THREADS)) as pool:
        yield pool.map


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def to_host(values: Any) -> Floats:
    return values if isinstance(values, np.ndarray) else values.get()


def phasors(xp: Any, phases: Floats) -> Floats:
    """exp(-i phases). NumPy's complex exp has no SIMD."""
    if xp is not np:
        return xp.exp(phases * np.complex64(-1j))
    parts = np.empty((*phases.shape, 2), np.float32)
    parts[..., 0], parts[..., 1] = np.cos(phases), -np.sin(phases)
    return parts.view(np.complex64)[..., 0]
