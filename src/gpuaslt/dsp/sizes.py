"""Sizes of buffers and transforms."""

import numpy as np

VECTOR = 16  # bins and lags come in multiples of this


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def power_of_two_from(count: float) -> int:
    """The smallest power of two that is at least `count`."""
    return 1 << max(int(np.ceil(count)) - 1, 0).bit_length()
