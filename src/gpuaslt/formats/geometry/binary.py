"""Geometry in NumPy, MATLAB and HDF5 files."""

import re
from dataclasses import replace

import numpy as np

from ... import limits
from ..._types import Floats
from ...errors import InputError
from ..units import unit_named
from ..variables import Variables, is_numeric, last_name, listing, text_of
from .columns import Coordinates, axis_named, is_header
from .documents import LISTS, MICROPHONE_WORDS, read_document


def read_matrix(variables: Variables) -> Coordinates:
    small = {
        name: np.squeeze(value[()]).astype(float)
        for name, value in variables.items()
        if "@" not in name and is_numeric(value) and value.size <= 3 * limits.MAX_CHANNELS
    }
    unit = next(
        (unit_named(text_of(value)) for name, value in variables.items() if last_name(name) in ("unit", "units")), None
    )
    fitting = [name for name, value in small.items() if value.ndim == 2 and min(value.shape) in (2, 3)]
    vectors = {last_name(name): value.tolist() for name, value in small.items() if value.ndim == 1}
    axes = {name: values for name, values in vectors.items() if axis_named(name)}
    axes = {name: values for name, values in axes.items() if len(name) == 1} or axes
    if not fitting and is_header(list(axes)):
        return read_document(axes, unit)
    named = [name for name in fitting if re.search(MICROPHONE_WORDS, last_name(name))]
    likely = named or [name for name in fitting if last_name(name) in LISTS] or fitting
    if len(likely) != 1:
        shown = likely or [name for name in variables if "@" not in name]
        raise InputError(
            f"it holds {listing(variables, shown)}; give one array of numbers, of shape (microphones, 3) or "
            f"(3, microphones), for at most {limits.MAX_CHANNELS} microphones, or name the right one mics"
        )
    found = read_document(_by_rows(small[likely[0]]).tolist())
    return replace(
        found, units=[unit or unit_named(likely[0].rpartition("_")[2] * ("_" in likely[0]))] * len(found.units)
    )


def _by_rows(values: Floats) -> Floats:
    if values.shape == (3, 3) and not np.array_equal(values, values.T):
        raise InputError("in a 3 by 3 array, either the rows or the columns may be the microphones; save it as CSV")
    return values.T if values.shape[0] == 3 or values.shape[1] > 3 else values
