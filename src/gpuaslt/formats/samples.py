"""Samples of any type, as float32."""

import numpy as np

from .._types import Floats

FEW_CHANNELS = 24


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
