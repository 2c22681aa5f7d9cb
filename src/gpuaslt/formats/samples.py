"""Samples of any type, as float32."""

import re
from typing import Any

import numpy as np

from .._types import Floats
from ..errors import InputError

FEW_CHANNELS = 24
DLPACK_CPU = 1


def from_tensor(audio: Any) -> Any:
    """Whatever has DLPack, as a NumPy array in the same memory. A GPU's is copied. Anything else is as it was."""
    if isinstance(audio, np.ndarray) or not hasattr(audio, "__dlpack__"):
        return audio
    is_torch = hasattr(audio, "detach")
    audio = audio.detach().cpu() if is_torch else audio
    if re.search("bfloat|float8", str(getattr(audio, "dtype", ""))):  # which NumPy does not have
        audio = audio.float() if is_torch else audio.astype("float32")
    try:
        is_here = audio.__dlpack_device__()[0] == DLPACK_CPU
        return np.from_dlpack(audio) if is_here else np.from_dlpack(audio, device="cpu")
    except (BufferError, RuntimeError, TypeError) as error:
        raise InputError(f"the tensor cannot be read through DLPack: {error}") from error


def as_float(samples: Floats) -> Floats:
    """Contiguous float32, with integers of up to 32 bits scaled so that full scale is 1."""
    if samples.dtype == np.float32:
        return np.ascontiguousarray(samples)
    convert(samples, converted := np.empty(samples.shape, np.float32))
    return converted


def convert(samples: Floats, into: Floats) -> None:
    if samples.dtype == into.dtype:
        into[...] = samples
    # No converter has 64 bits. Such integers, as Python's own become, are no share of their full scale.
    elif samples.dtype.kind == "f" or samples.itemsize == 8:
        with np.errstate(over="ignore"):
            into[...] = samples
    else:
        np.multiply(samples, 2.0 ** (1 - 8 * samples.itemsize), out=into, dtype=np.float32)
        if samples.dtype.kind == "u":
            into -= 1


def by_channel(samples: Floats) -> Floats:
    """As (channels, samples), laid out so that NumPy's innermost loop is a long one.

    Few channels are copied into rows. To turn many would cost more than it saves, so they stay side by side.
    """
    return np.ascontiguousarray(samples.T) if samples.shape[1] <= FEW_CHANNELS else np.ascontiguousarray(samples).T


def levels_db(samples: Floats) -> Floats:
    """Each channel's level against full scale, with no DC offset, and no lower than -120."""
    with np.errstate(all="ignore"):
        return 20 * np.log10(np.nan_to_num(samples[:: len(samples) // 512 + 1].std(axis=0), posinf=0).clip(1e-6))
