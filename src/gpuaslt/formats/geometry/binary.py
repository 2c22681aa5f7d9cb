"""Geometry in NumPy, MATLAB and SOFA files."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ... import limits
from ..._types import Floats
from ...errors import InputError
from ..variables import Variables, is_numeric, last_name, listing, read_variables
from .columns import Coordinates, axis_named, is_header
from .documents import LISTS, from_spherical, read_document
from .units import checked_unit, unit_named

SOFA = "ReceiverPosition"


def read_binary(path: Path, kind: str) -> Coordinates:
    with ExitStack() as stack:
        variables = read_variables(path, kind, stack)
        return _sofa(variables) if SOFA in variables else _matrix(variables)


def _sofa(variables: Variables) -> Coordinates:
    """The receivers, in the listener's frame. A third axis counts the measurements."""
    data = variables[SOFA]
    if not is_numeric(data) or data.ndim not in (2, 3) or data.shape[1] != 3 or data.size > 2**24:
        raise InputError(f"{SOFA} must be numbers, receivers by 3, not of the shape {data.shape}")
    values = data[()].reshape(len(data), 3, -1).astype(float)
    if np.ptp(values, axis=2).max() > 1e-6:
        raise InputError("its receivers move between measurements; save one measurement's positions as CSV")
    kind, units = (_text(variables.get(f"{SOFA}@{name}", "")) for name in ("Type", "Units"))
    if kind not in ("", "cartesian", "spherical"):
        raise InputError(f"its {SOFA} is of the type {kind[:40]!r}; only cartesian and spherical ones are read")
    points = values[..., 0]
    if "rad" in units:
        points[:, :2] = np.degrees(points[:, :2])
    points = from_spherical(points) if kind == "spherical" else points
    # A receiver's number is its channel, so two at one place are no slip.
    return Coordinates(points, [checked_unit(re.findall("[a-z]+", f"m {units}")[-1])] * 3)


def _text(value: Any) -> str:
    item = np.ravel(value).tolist()[0] if np.size(value) else ""
    return (item.decode("latin-1") if isinstance(item, bytes) else str(item)).strip().lower()


def _matrix(variables: Variables) -> Coordinates:
    small = {
        name: np.squeeze(value[()]).astype(float)
        for name, value in variables.items()
        if "@" not in name and is_numeric(value) and value.size <= 3 * limits.MAX_CHANNELS
    }
    unit = next(
        (unit_named(_text(value)) for name, value in variables.items() if last_name(name) in ("unit", "units")), None
    )
    fitting = [name for name, value in small.items() if value.ndim == 2 and min(value.shape) in (2, 3)]
    vectors = {last_name(name): value.tolist() for name, value in small.items() if value.ndim == 1}
    axes = {name: values for name, values in vectors.items() if axis_named(name)}
    axes = {name: values for name, values in axes.items() if len(name) == 1} or axes
    if not fitting and is_header(list(axes)):
        return read_document(axes, unit)
    named = [name for name in fitting if re.search("mic|receiver|sensor", last_name(name))]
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
