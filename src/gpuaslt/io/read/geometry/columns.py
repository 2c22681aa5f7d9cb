"""From rows of cells to coordinates: which column is which, and how its numbers are written."""

import re
from dataclasses import dataclass, replace

import numpy as np

from .... import limits
from ...._types import Floats
from ....errors import InputError
from ..tables import is_number, split_number
from ..units import unit_named

_FILLERS = {
    "pos",
    "position",
    "positions",
    "coord",
    "coords",
    "coordinate",
    "coordinates",
    "mic",
    "microphone",
    "axis",
    "loc",
    "location",
    "koordinate",
    "value",
}
_SURVEY_AXES = {"x": "e|east|eastings?", "y": "n|north|northings?", "z": "h|height|elev|elevation|alt|altitude|up"}
DELAY_HEADING = "channel delay (ms)"
_POLARITIES = {"": 1, "1": 1, "+1": 1, "+": 1, "normal": 1, "-1": -1, "-": -1, "inverted": -1}
_SUMMARIES = {"total", "totals", "sum", "summe", "mean", "average", "centre", "center", "centroid", "source", "speaker"}


@dataclass(frozen=True)
class Row:
    place: str  # for messages: "line 7"
    cells: list[str]


@dataclass(frozen=True)
class Coordinates:
    values: Floats  # (microphones, 2 or 3)
    units: list[str | None]  # of each column, where the file gives one
    inverted: tuple[int, ...] = ()  # the microphones whose polarity is -1
    delays_s: tuple[float, ...] = ()  # by which each microphone's channel is late, if the file says
    origin: str = ""
    is_survey: bool = False  # whether it has a map's axes, which are in metres unless it says


def axis_named(cell: str) -> tuple[str, str | None] | None:
    """The axis and unit of a heading such as `X (mm)`, `pos_y` or `z_cm`."""
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[XYZ])", " ", cell[:80]).lower())
    joined = r"^(mic|pos)?([xyz])(pos|coord|mic|mm|cm)?s?$"
    words = [part for word in words for part in re.sub(joined, r"\1 \2 \3", word).split()]
    words = [word for word in words if word not in _FILLERS]
    if len(words) == 3 and words[1] == "in":
        del words[1]
    if not words or words[0] not in ("x", "y", "z") or len(words) > 2 or (words[1:] and not unit_named(words[1])):
        return None
    return words[0], unit_named(words[1]) if words[1:] else None


def with_plain_axes(header: list[str]) -> list[str]:
    """A surveyor's easting, northing and elevation become x, y and z."""
    renamed = list(header)
    for axis, pattern in _SURVEY_AXES.items():
        matches = [re.fullmatch(rf"(?i)(?:utm[\W_]*)?(?:{pattern})((?:[\W_].*)?)", cell[:80]) for cell in header]
        found = [(at, match[1]) for at, match in enumerate(matches) if match and axis_named(axis + match[1])]
        if axis != "z" and (not found or any((axis_named(cell) or "-")[0] == axis for cell in header)):
            return header
        for at, unit in found:
            renamed[at] = axis + unit
    return renamed


def is_header(cells: list[str]) -> bool:
    return len({named[0] for cell in with_plain_axes(cells) if (named := axis_named(cell))}) >= 2


def read_columns(header: list[str] | None, rows: list[Row], european: bool = False) -> Coordinates:
    """`european`: the file comes from where a point may group thousands."""
    if not 2 <= len(rows) <= limits.MAX_CHANNELS:
        raise InputError(
            f"it lists {len(rows)} microphone{'s' * (len(rows) != 1)}, and an array has 2 to {limits.MAX_CHANNELS}"
        )
    width = len(header or rows[0].cells)
    for row in rows:
        if any(row.cells[width:]) or (header is None and len(row.cells) != width):
            raise InputError(
                f"{row.place} has {len(row.cells)} values where {width} are expected; "
                "with decimal commas, separate the columns by semicolons"
            )
    rows = [Row(row.place, (row.cells + [""] * width)[:width]) for row in rows]
    axes = header and with_plain_axes(header)
    columns, units = _by_header(axes) if axes else _by_content(rows)
    for column in set(range(width)) - set(columns):
        rows = _in_channel_order(rows, column, header[column] if header else "")
    found = _numbers(rows, columns, units, european)
    _check_repeats(rows, found.values, columns)
    inverted, delays_s = _inverted(rows, header or []), _delays_s(rows, header or [])
    return replace(found, inverted=inverted, delays_s=delays_s, is_survey=axes != header)


def _check_repeats(rows: list[Row], values: Floats, columns: list[int]) -> None:
    """A row that was pasted twice shifts every later channel. Rows that differ in a name were meant."""
    seen: dict[tuple[object, ...], Row] = {}
    for row, position in zip(rows, values.tolist()):
        first = seen.setdefault((*position, *(cell for at, cell in enumerate(row.cells) if at not in columns)), row)
        if first is not row and len(np.unique(values, axis=0)) > 1:
            raise InputError(
                f"{first.place} and {row.place} have the same position. If that is a slip, remove one, since it "
                "shifts every later channel; if it is meant, give the microphones different names, in a column or a key"
            )


def _inverted(rows: list[Row], header: list[str]) -> tuple[int, ...]:
    """From a column headed polarity. One that holds anything else is somebody's notes, as any other column is."""
    names = [cell.strip().lower() for cell in header]
    cells = [row.cells[names.index("polarity")].strip().lower() for row in rows] if "polarity" in names else []
    signs = [_POLARITIES.get(re.sub(r"[.,]0*$", "", cell)) for cell in cells]
    return () if None in signs else tuple(at for at, sign in enumerate(signs) if sign == -1)


def _delays_s(rows: list[Row], header: list[str]) -> tuple[float, ...]:
    names, delays = [cell.strip().lower() for cell in header], []
    for row in rows if DELAY_HEADING in names else ():
        cell = row.cells[names.index(DELAY_HEADING)].strip().replace(",", ".") or "0"
        if not re.fullmatch(r"[+-]?\d{1,2}(\.\d{0,20})?(e-\d\d?)?", cell.lower()):
            raise InputError(f"{row.place}: the delay {cell[:40]!r} is not a number of milliseconds below 100")
        delays.append(float(cell) / 1000)
    return tuple(delays)


def _by_header(header: list[str]) -> tuple[list[int], list[str | None]]:
    found: dict[str, tuple[int, str | None]] = {}
    for column, cell in enumerate(header):
        if named := axis_named(cell):
            if named[0] in found:
                raise InputError(f"the header names {named[0]} twice")
            found[named[0]] = column, named[1]
        elif re.match(r"(?i)\W*(z|height|h[oö]he)(\b|_)", cell) and not any(
            (axis_named(one) or "-")[0] == "z" for one in header
        ):
            raise InputError(f"cannot tell whether the column {cell!r} is z; name it z, with a unit such as (mm)")
    if not {"x", "y"} <= set(found):
        raise InputError(f"the header must name x and y, and may name z; it has {', '.join(header)[:80]}")
    ordered = [found[axis] for axis in "xyz" if axis in found]
    return [column for column, _ in ordered], [unit for _, unit in ordered]


def _by_content(rows: list[Row]) -> tuple[list[int], list[str | None]]:
    table = list(zip(*(row.cells for row in rows)))
    columns = [column for column, cells in enumerate(table) if any(map(is_number, cells))]
    counting = [
        column
        for column in columns
        if all(re.fullmatch(r"\d{1,9}", cell) for cell in table[column])
        and sorted(map(int, table[column])) in (list(range(len(rows))), list(range(1, len(rows) + 1)))
    ]
    if len(columns) == 4 and (ends := [column for column in (columns[0], columns[-1]) if column in counting]):
        columns.remove(ends[0])
    elif len(columns) == 3 and columns[0] in counting:
        raise InputError(
            "the first of its three columns may be x, or the microphones' numbers; add a header: x,y,z or mic,x,y"
        )
    if len(columns) not in (2, 3):
        raise InputError(
            f"it has {len(columns)} columns of numbers and no header; give a row for each microphone, "
            "under a header that names x, y and z"
        )
    return columns, [None] * len(columns)


def _in_channel_order(rows: list[Row], column: int, heading: str) -> list[Row]:
    for row in rows:
        if row.cells[column].lower().strip(": ") in _SUMMARIES - {"centre", "center"}:
            raise InputError(f"{row.place}, {row.cells[column]!r}, does not look like a microphone; remove the row")
    labels = [re.fullmatch(r"(\D*)(\d{1,9})", row.cells[column]) for row in rows]
    if not all(labels) or len({label[1] for label in labels if label}) > 1:
        return rows
    numbers = [int(label[2]) for label in labels if label]
    if numbers == sorted(numbers) or sorted(numbers) != list(range(min(numbers), min(numbers) + len(rows))):
        return rows
    if not re.match(r"(?i)ch(an|annel)?(\b|_)", heading):
        raise InputError(
            "the microphones' numbers are out of order, so either they or the rows may give the channels; "
            "sort the rows, or head that column 'channel' to go by the numbers"
        )
    return [row for _, row in sorted(zip(numbers, rows), key=lambda pair: pair[0])]


def _numbers(rows: list[Row], columns: list[int], units: list[str | None], european: bool) -> Coordinates:
    parts = []
    for row in rows:
        for axis, column in enumerate(columns):
            part = split_number(row.cells[column])
            if part is None:
                raise InputError(f"{row.place}: {'xyz'[axis]} is {row.cells[column][:40]!r}, which is not a number")
            if part[3] and units[axis] not in (None, part[3]):
                raise InputError(f"{row.place}: {row.cells[column]!r} is not in {units[axis]}, as its column is")
            units[axis] = units[axis] or part[3]
            parts.append(part)
    decimal = _decimal_mark([digits for _, digits, _, _ in parts], european, bool({"mm", "cm"} & set(units)))
    values = [
        float(sign + digits.replace("." if decimal == "," else ",", "").replace(",", ".") + exponent)
        for sign, digits, exponent, _ in parts
    ]
    return Coordinates(np.reshape(values, (len(rows), -1)), units)


def _decimal_mark(numbers: list[str], european: bool, small_unit: bool) -> str:
    """A mark is surely decimal if it stands anywhere that a separator of thousands could not."""
    used = {mark for mark in ".," if any(mark in digits for digits in numbers)}
    sure = {
        mark
        for mark in used
        for digits in numbers
        if mark in digits and not re.fullmatch(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}]\d*)?", digits)
    }
    repeated = {mark for mark in used if any(digits.count(mark) > 1 for digits in numbers)}
    grouping = used - sure
    if (
        len(sure) > 1
        or sure & repeated
        or (len(grouping) > 1)
        or (sure and grouping and not small_unit and not any("." in digits and "," in digits for digits in numbers))
    ):
        raise InputError("it mixes decimal points and decimal commas; use one of them")
    if sure or not used:
        return sure.pop() if sure else "."
    mark = used.pop()
    if repeated or ((mark == "," or european) and (small_unit or any(len(digits) == 3 for digits in numbers))):
        example = next(digits for digits in numbers if mark in digits)
        raise InputError(f"{example} may be a decimal or a number of thousands; save it with no separator of thousands")
    return mark
