"""Samples of any type, as float32."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._types import Floats
from ...errors import InputError
from ...limits import LARGEST_SAMPLE

FEW_CHANNELS = 24
DLPACK_CPU = 1


def is_on_a_gpu(audio: Any) -> bool:
    return hasattr(audio, "__dlpack_device__") and audio.__dlpack_device__()[0] != DLPACK_CPU


def from_tensor(audio: Any, adopt: Callable[[Any], Any] = lambda tensor: None) -> Any:
    """Whatever has DLPack, as an array in the same memory. Anything else is as it was.

    A GPU's tensor is copied to NumPy, unless `adopt` gives an array for it.
    """
    if isinstance(audio, np.ndarray) or not hasattr(audio, "__dlpack__"):
        return audio
    is_torch = hasattr(audio, "detach")
    audio = audio.detach() if is_torch else audio
    if re.search("bfloat|float8", str(getattr(audio, "dtype", ""))):  # which NumPy does not have
        audio = audio.float() if is_torch else audio.astype("float32")
    try:
        if not is_on_a_gpu(audio):
            return np.from_dlpack(audio)
        if (adopted := adopt(audio)) is not None:
            return adopted
        return np.from_dlpack(audio.cpu()) if is_torch else np.from_dlpack(audio, device="cpu")
    except (BufferError, RuntimeError, TypeError) as error:
        raise InputError(f"the tensor cannot be read through DLPack: {error}") from error


def checked_block(block: Any, what: str = "a block", adopt: Callable[[Any], Any] = lambda tensor: None) -> Any:
    try:
        samples = from_tensor(block, adopt)
        samples = samples if is_on_a_gpu(samples) else np.asarray(samples)
    except (ValueError, TypeError) as error:
        raise InputError(f"{what} must be an array of shape (samples, channels): {error}") from error
    if samples.dtype.kind not in "fiu":
        raise InputError(f"{what} must hold floats or integers, not {samples.dtype}")
    if samples.ndim != 2:
        raise InputError(f"{what} must have the shape (samples, channels), not {samples.shape}")
    return samples


def as_float(samples: Floats) -> Floats:
    """Contiguous float32, with integers of up to 32 bits scaled so that full scale is 1. A CuPy array stays one."""
    if samples.dtype == np.float32 and samples.flags.c_contiguous:
        return samples
    convert(samples, converted := np.empty_like(samples, np.float32, "C"))
    return converted


def beside(values: Any, other: Any) -> Any:
    """In the memory that the other lies in, which is the host's or a GPU's."""
    return np.asarray(values, like=other) if is_on_a_gpu(other) else from_tensor(values)


def without_invalid(audio: Floats) -> Floats:
    """With zeros for samples that are NaN, infinite or absurdly large."""
    is_sound = abs(audio) <= LARGEST_SAMPLE
    return audio if is_sound.all() else np.where(is_sound, audio, np.float32(0))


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
