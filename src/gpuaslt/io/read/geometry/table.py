"""Geometry as people type it or save it from a spreadsheet."""

import logging
import re
from collections.abc import Callable
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from .... import limits
from ....errors import InputError
from ..tables import COMMENT, DELIMITERS, LONGEST_LINE, RULE, Line, cells_of, delimiter_of, filled_lines, is_number
from ..units import unit_named, units_in_title
from .columns import Coordinates, Row, axis_named, is_header, read_columns, with_plain_axes

log = logging.getLogger(__name__)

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


NUMBERED = re.compile(r'^([\s"|]*)#(\d+"?[\s,;|:])')


def read_table(text: str) -> Coordinates:
    lines = _numbered_lines(text)
    may_be_a_line = re.search(r"(?im)^[^\d\n]{0,40}(\b|_)x[^\d\n]{0,40}$", text)
    if may_be_a_line and not re.search(r"(?i)(\b|_|pos)[yz](\b|_|pos)", text):
        return _line(lines) or _table(lines)
    return _table(lines)


def _numbered_lines(text: str) -> list[Line]:
    lines = filled_lines(text)
    if len(lines) > 4 * limits.MAX_CHANNELS or any(len(line) > LONGEST_LINE for _, line in lines):
        raise InputError(f"it is too long for a list of at most {limits.MAX_CHANNELS} microphones")
    if not any(re.search(r"\d.*[\s,;|].*\d", line) for _, line in lines if not COMMENT.match(line)):
        lines = [(number, NUMBERED.sub(r"\1mic\2", line)) for number, line in lines]  # they are named #1, #2, ...
    return lines


def _table(lines: list[Line]) -> Coordinates:
    delimiter = delimiter_of(lines)
    start = next((at for at, (_, line) in enumerate(lines) if _header_in(line, delimiter)), None)
    header = None if start is None else _header_in(lines[start][1], delimiter)
    if start is None:
        start = next((at for at, (_, line) in enumerate(lines) if _count_numbers(line, delimiter) > 1), len(lines))
    notes, body = [line for _, line in lines[:start]], lines[start + (header is not None) :]
    body = [(number, line) for number, line in body if not RULE.fullmatch(line)]
    if header and body and (with_units := _with_units(header, body[0][1])):
        header, body = with_units, body[1:]
    rows, remarks = _rows(body, delimiter, header)
    rows = rows if header else _without_column_numbers(rows)
    if header is None and len(rows) in (2, 3) and all(axis_named(row.cells[0]) for row in rows):
        header, *turned = map(list, zip_longest(*(row.cells for row in rows), fillvalue=""))
        rows = [Row(f"column {number}", cells) for number, cells in enumerate(turned, 2)]
    elif rows:
        _check_notes(notes, delimiter, len(rows[0].cells), header is not None)
    if header and all(
        row.cells[0] == str(number) and len(row.cells) == len(header) + 1 for number, row in enumerate(rows, 1)
    ):
        header = ["", *header]  # R writes no heading over its row names
    read: Callable[..., Coordinates] = read_polar if header and is_polar(header) else read_columns
    return titled(read(header, rows, delimiter == ";"), set().union(*map(units_in_title, notes + remarks)))


def _line(lines: list[Line]) -> Coordinates | None:
    """A table whose header names x alone. None if it names more, or if the rows have more columns than it.

    With one column, nothing but the header can show the delimiter, and a comma in the rows is a decimal one.
    """
    for start, (_, line) in enumerate(lines, 1):  # noqa: B007
        heading = COMMENT.sub("", line)
        delimiter = next((mark for mark in DELIMITERS[:-1] if mark in heading), ";")
        if is_lone_x(header := cells_of(heading, delimiter)):
            break
    else:
        return None
    rows = [
        Row(f"line {number}", cells_of(line, delimiter)) for number, line in lines[start:] if not COMMENT.match(line)
    ]
    if any(len(row.cells) > len(header) or len(re.findall(r"\S+", row.cells[-1])) > 2 for row in rows):
        return None
    notes = [line for _, line in lines[: start - 1]]
    return titled(read_line(header, rows, delimiter == ";"), set().union(*map(units_in_title, notes)))


def _without_column_numbers(rows: list[Row]) -> list[Row]:
    """pandas heads unnamed columns 0, 1, 2. It writes no float without a point, which tells them from a microphone."""
    first = rows[0].cells if len(rows) > 2 else []
    indexed = first[:1] == [""]
    if first[indexed:] not in (["0", "1"], ["0", "1", "2"]):
        return rows
    if indexed or all(re.search(r"\d[.,e]", cell) for row in rows[1:] for cell in row.cells):
        return [Row(row.place, row.cells[indexed:]) for row in rows[1:]]
    log.warning(
        "the geometry's first row, %s, is taken as a microphone; if it is a header, write x,y,z", ",".join(first)
    )
    return rows


def _with_units(header: list[str], line: str) -> list[str] | None:
    """The header with the units of the line below it, if that has no number, and a unit for each axis or for all."""
    words = [] if re.search(r"\d", line) else re.findall(r"[^\W\d_]+", line)
    units = [unit for word in words if (unit := unit_named(word))]
    # "in" is the inch only where it stands for nothing else.
    units = [unit for word in words if word.lower() != "in" and (unit := unit_named(word))] or units
    header = with_plain_axes(header)
    axes = [at for at, cell in enumerate(header) if axis_named(cell)]
    if not units or len(words) > 3 * len(header) or (len(units) != len(axes) and len(set(units)) > 1):
        return None
    if COMMENT.match(line) and len(units) < len(axes):
        return None
    named = dict(zip(axes, units * len(axes)))
    if any(stated and stated[1] not in (None, named[at]) for at in axes for stated in [axis_named(header[at])]):
        raise InputError("the header and the row below it name different units")
    return [f"{axis[0]} {named[at]}" if (axis := axis_named(cell)) else cell for at, cell in enumerate(header)]


def _rows(body: list[Line], delimiter: str, header: list[str] | None) -> tuple[list[Row], list[str]]:
    """The microphones, and the remarks among and below them."""
    rows: list[Row] = []
    remarks = []
    for number, line in body:
        cells, found = cells_of(line, delimiter), _header_in(line, delimiter)
        if found and found != header:
            raise InputError(f"line {number} is a second header, unlike the first; give one table")
        prose = len(cells) == 1 or (delimiter == " " and len(cells) != len(header or (rows and rows[0].cells) or ""))
        if (
            found
            or _is_comment(line)
            or (
                prose
                and _count_numbers(line, delimiter) < 2
                and re.search(r"[^\W\d]{3}", line)
                and len(re.findall(r"\d[.,]\d", line)) < 2
            )
        ):
            remarks.append(line)
        elif cells:
            rows.append(Row(f"line {number}", cells))
    return rows, remarks


def _is_comment(line: str) -> bool:
    return bool(COMMENT.match(line)) and not re.match(r'"?#\d+"?[,;\t]', line)


def _count_numbers(line: str, delimiter: str) -> int:
    cells = [] if _is_comment(line) else cells_of(line, delimiter)
    numbers = sum(map(is_number, cells))
    return 0 if len(cells) > 2 * numbers + 2 else numbers


def _header_in(line: str, delimiter: str) -> list[str] | None:
    bare = COMMENT.sub("", line) if not re.match(r'"?#"?[,;\t]', line) else line
    cells = cells_of(bare, delimiter)
    if delimiter == " ":
        cells = re.findall(r"\S+(?: ?[(\[]\w+[)\]])?", re.sub(r'[\s",;]+', " ", bare).strip())
    # A comment that only mentions x and y is a title.
    return (
        cells
        if (is_header(cells) or is_polar(cells)) and (len(cells) <= 4 or (bare == line and ":" not in line))
        else None
    )


def _check_notes(notes: list[str], delimiter: str, width: int, has_header: bool) -> None:
    """A line above the table, and as wide, may be a broken row, a stray one, or a header that means other things."""
    for line in notes if has_header else notes[-1:]:
        cells, numbers = cells_of(line, delimiter), _count_numbers(line, delimiter)
        if (
            len(cells) == width
            and not _is_comment(line)
            and (
                numbers >= max(width - 1, 2)
                if has_header
                else (numbers or (delimiter != " " and not units_in_title(line)))
            )
        ):
            raise InputError(f"cannot place {line[:60]!r}: give a header that names x, y and z, then rows of numbers")


def titled(coordinates: Coordinates, titles: set[str]) -> Coordinates:
    if any(coordinates.units) or not titles:
        return coordinates
    if len(titles) > 1:
        raise InputError(f"its notes name several units, {' and '.join(sorted(titles))}; put the unit in the header")
    return replace(coordinates, units=[*titles] * len(coordinates.units))
