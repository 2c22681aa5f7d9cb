"""NumPy or CuPy, which the camera calls `xp`."""

import logging
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from .._types import Floats
from ..devices import cuda
from ..devices.choose import open_backend

log = logging.getLogger(__name__)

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


def to_host(values: Any) -> Floats:
    return values if isinstance(values, np.ndarray) else values.get()


def squared(values: Floats) -> Floats:
    return values.real**2 + values.imag**2


def phasors(xp: Any, phases: Floats) -> Floats:
    """exp(-i phases). NumPy's complex exp has no SIMD."""
    if xp is not np:
        return xp.exp(phases * np.complex64(-1j))
    parts = np.empty((*phases.shape, 2), np.float32)
    parts[..., 0], parts[..., 1] = np.cos(phases), -np.sin(phases)
    return parts.view(np.complex64)[..., 0]
