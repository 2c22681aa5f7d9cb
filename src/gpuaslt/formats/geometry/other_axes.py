"""Tables whose columns are not x and y: a radius and an angle, or x alone for a line."""

import re
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..tables import is_number
from ..units import unit_named
from .columns import Coordinates, Row, axis_named, read_columns

_RADIUS = re.compile(r"(?i)(?:r|radius|rho|distance)(?:[\W_]+(?:in\W+)?([a-z]+))?\W*")
_ANGLE = re.compile(
    r"(?i)(?:angle|az|azimuth|phi|theta|winkel)(?:[\W_]+(?:in\W+)?(deg|degrees?|grad|rad|radians?))?\W*"
)
_ELEVATION = re.compile(r"(?i)(el|elev|elevation|inclination|colatitude)(\b|_)")


def is_polar(header: list[str]) -> bool:
    has_no_x = not any((axis_named(cell) or "-")[0] == "x" for cell in header)
    return has_no_x and any(map(_RADIUS.fullmatch, header)) and any(map(_ANGLE.fullmatch, header))


def is_lone_x(header: list[str]) -> bool:
    return [named[0] for cell in header if (named := axis_named(cell))] == ["x"] and not any(map(is_number, header))


def read_line(header: list[str], rows: list[Row], european: bool) -> Coordinates:
    padded = [Row(row.place, ["0", *row.cells]) for row in rows]
    return read_columns(["y", *header], padded, european)


def read_polar(header: list[str], rows: list[Row], european: bool) -> Coordinates:
    """The radius and the angle are read in the places of x and y. The angle runs anticlockwise from +x."""
    radii = [(at, match) for at, match in enumerate(map(_RADIUS.fullmatch, header)) if match]
    angles = [(at, match) for at, match in enumerate(map(_ANGLE.fullmatch, header)) if match]
    if len(radii) > 1 or len(angles) > 1 or any(map(_ELEVATION.match, header)):
        raise InputError(
            "it has spherical coordinates, whose conventions differ; give x, y and z, or radius, angle and z"
        )
    (radius_at, radius), (angle_at, angle) = radii[0], angles[0]
    if radius[1] and not unit_named(radius[1]):
        raise InputError(f"the unit of the column {header[radius_at]!r} is not known; use m, cm, mm, in or ft")
    renamed = list(header)
    renamed[radius_at], renamed[angle_at] = f"x {radius[1] or ''}", "y"
    says_degrees = any("\u00b0" in cell for cell in [header[angle_at], *(cell for row in rows for cell in row.cells)])
    found = read_columns(
        renamed, [Row(row.place, [cell.rstrip("\u00b0") for cell in row.cells]) for row in rows], european
    )
    distances, turns, *heights = found.values.T
    if not angle[1] and not says_degrees and abs(turns).max() <= 2 * np.pi + 0.01:
        raise InputError(f"the column {header[angle_at]!r} may be in degrees or in radians; add (deg) or (rad) to it")
    turns = turns if (angle[1] or "").lower().startswith("rad") else np.radians(turns)
    values = np.column_stack([distances * np.cos(turns), distances * np.sin(turns), *heights]).round(12)
    return replace(found, values=values, units=[found.units[0], found.units[0], *found.units[2:]])
