"""Units of length in geometry files, and sizes that cannot be metres."""

import re

import numpy as np

from ..._types import Floats
from ...errors import InputError, option_named

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048}
_SPELLINGS = {
    "m": "m|met(?:er|re)[sn]?",
    "cm": "cm|[cz]entimet(?:er|re)[sn]?",
    "mm": "mm|millimet(?:er|re)[sn]?",
    "in": "in|inch|inches",
    "ft": "ft|foot|feet",
}
WIDEST_PLAUSIBLE_M = 20.0


def unit_named(word: str) -> str | None:
    word = word.strip(" ()[].").lower()
    return next((unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, word)), None)


def checked_unit(word: object) -> str:
    unit = unit_named(word) if isinstance(word, str) else None
    if unit is None:
        raise InputError(f"units must be one of {', '.join(METRES)}, not {word!r}")
    return unit


def units_in_title(line: str) -> set[str]:
    """Units that a line declares, as in "(mm)", "in metres" or "units: cm". "A 42 mm pitch" declares none."""
    words = re.findall(
        r"[(\[]\s*([a-z]+)\s*[)\]]|\b(?:in|units?)\b[\s:=,;\"]+(?:in\s+|are\s+in\s+|are\s+)?([a-z]+)\b", line.lower()
    )
    return {unit for pair in words if (unit := unit_named("".join(pair)))}


def to_metres(values: Floats, stated: list[str | None], given: str | None) -> Floats:
    """`stated` is the file's unit for each column, and `given` the user's."""
    named = {unit for unit in stated if unit}
    if given and named - {given}:
        raise InputError(
            f"the file gives its positions in {' and '.join(sorted(named))}, but {option_named('units')} says {given}"
        )
    if None in stated and len(named) > 1:
        raise InputError("the columns have different units, and one has none; give each its unit")
    default = given or next(iter(named), None)
    if default is None and len(values) > 1 and np.isfinite(values).all() and not could_be_metres(values):
        raise InputError(
            f"it names no unit, and in metres the array would be {np.ptp(values, axis=0).max():g} m wide. Give the "
            f"unit in the header, as in 'x (mm)', or with {option_named('units')} mm, cm or m"
        )
    return values * [METRES[unit or default or "m"] for unit in stated]


def could_be_metres(positions: Floats) -> bool:
    span = float(np.ptp(positions, axis=0).max())
    # A board is drawn flat around the origin; microphones spread over a room seldom are.
    board = (
        0 < span <= WIDEST_PLAUSIBLE_M
        and not positions[:, 2:].any()
        and np.linalg.norm(positions.mean(axis=0)) < span / 20
    )
    return not (span > WIDEST_PLAUSIBLE_M or 0 < span < 0.002 or (board and span > 3 and _spacing(positions) > 1.5))


def _spacing(positions: Floats) -> float:
    """The median distance to the nearest other place."""
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    return float(np.median(np.where(distances > 1e-5, distances, distances.max()).min(axis=1)))
