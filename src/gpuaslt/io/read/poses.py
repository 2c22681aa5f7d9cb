"""Files of poses: TUM's, or a table with a header, such as EuRoC's."""

import logging
import os
import re

import numpy as np
from numpy.typing import ArrayLike

from ..._types import Floats
from ...errors import InputError
from .tables import COMMENT, NumberTable
from .text import FilePath, text_of_file
from .units import METRES, unit_named, units_in_title

log = logging.getLogger(__name__)

Poses = FilePath | ArrayLike
LARGEST_FILE_BYTES = 2**28
LATEST_S = 1e8  # three years. A later time is a clock's, and not one from the first sample
COLUMNS = ("time", "x", "y", "z", "qx", "qy", "qz", "qw")
# Of a heading's letters alone. EuRoC's have two frames' letters between the quantity and the axis.
_QUATERNION = r"q[a-z]{0,3}|.*quat|.*quaternion|.*orientation|.*rotation|rot|ori"
_NAMES = {
    "time": r"t|time|(.*header|time)?stamp|seconds|timesec",
    **{axis: rf"(t|p[a-z]{{0,3}}|.*position|.*translation)?{axis}|{axis}pos(ition)?" for axis in "xyz"},
    **{f"q{axis}": rf"({_QUATERNION}){axis}|{axis}q(uat)?" for axis in "xyz"},
    "qw": rf"({_QUATERNION})?w|wq(uat)?",
}
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "\u00b5s": 1e-6, "ns": 1e-9}


def rows_of(poses: Poses) -> Floats:
    """(poses, COLUMNS), from a file's name or from rows of numbers."""
    if isinstance(poses, str | os.PathLike):
        return read_poses(poses)
    try:
        rows = np.array(poses, float)
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.ndim != 2 or rows.shape[1] != len(COLUMNS) or not len(rows):
        raise InputError(f"poses must be a file's name, or rows of {', '.join(COLUMNS)}")
    return _from_the_first_sample(rows, "the list of poses")


def read_poses(path: FilePath) -> Floats:
    """(poses, COLUMNS), in seconds from the first sample and in metres."""
    with text_of_file(path, "file of poses", LARGEST_FILE_BYTES) as text:
        rows = _parsed(NumberTable(text))
    return _from_the_first_sample(rows, str(path))


def _from_the_first_sample(rows: Floats, name: str) -> Floats:
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    if (start := rows[:, 0].min()) > LATEST_S:
        log.warning("%s has a clock's times; its first pose is taken to be at the audio's first sample", name)
        # Unix times have ten digits in seconds, and three more for each finer unit.
        rows[:, 0] = (rows[:, 0] - start) / 1000 ** max(round((np.log10(start) - 9.2) / 3), 0)
    return rows


def _parsed(table: NumberTable) -> Floats:
    if not table.width:
        raise InputError(f"it holds no poses; each line should be {' '.join(COLUMNS)}")
    headers = [(at, cells) for at, line in enumerate(table.head) for cells in _headings(table, line)]
    if named := [(at, cells, columns) for at, cells in headers if (columns := _columns(cells))]:
        at, cells, columns = named[-1]
        rows = table.numbers(columns, len(cells)) * _scales(table, at, cells, columns)
    elif strange := [line for line in table.head if _may_be_a_header(table, line)]:
        raise InputError(
            f"its header must name the columns {', '.join(COLUMNS)}, in any order, and is {strange[-1][:100]!r}"
        )
    elif table.width == len(COLUMNS):
        rows = table.numbers()
    else:
        raise InputError(f"line {table.line_number(0)} is not the eight numbers {' '.join(COLUMNS)}, and has no header")
    if rows.shape[1] != len(COLUMNS) or not np.isfinite(rows).all():
        row = int(np.isfinite(rows).all(axis=1).argmin())
        raise InputError(f"line {table.line_number(row)} is not the eight finite numbers {' '.join(COLUMNS)}")
    return rows


def _headings(table: NumberTable, line: str) -> list[list[str]]:
    """The ways to split a line into a heading for each column. A comment need not have the rows' delimiter."""
    words = re.findall(r"[^\s,;|]+(?: ?[(\[][^()\[\]]{0,20}[)\]])?", COMMENT.sub("", line[:2000]).rpartition(": ")[2])
    return [words] * (len(words) == table.width) + [cells for cells in [table.cells(line)] if table.delimiter != " "]


def _may_be_a_header(table: NumberTable, line: str) -> bool:
    """Any other line above the rows is a title."""
    axes = re.findall(r"(?i)(?<![a-z])(?:[a-z]?[wxyz]|q_?\d|roll|pitch|yaw)(?![a-z])", line)
    is_as_wide = len(table.cells(line)) == table.width and not (table.delimiter == " " and COMMENT.match(line))
    return is_as_wide or len(axes) > 2 or bool(re.search(r"(?i)wxyz|\b(q?w|scalar|real part)[ -]first", line))


def _name_and_unit(heading: str) -> tuple[str, str]:
    heading = heading.strip().lower()[:200]
    if parts := re.fullmatch(r"(.*?)[(\[](.*)[)\]]|(.+)[ _/]([cmun]?[ms]|sec|ft|in)", heading):
        return parts[1] or parts[3] or "", (parts[2] or parts[4] or "").strip()
    return heading, ""


def _columns(header: list[str]) -> list[int] | None:
    """Where each of COLUMNS is. None unless all are named."""
    names = [re.sub("[^a-z]", "", _name_and_unit(cell)[0]) for cell in header]
    found = [[at for at, name in enumerate(names) if re.fullmatch(_NAMES[column], name)] for column in COLUMNS]
    return [places[0] for places in found] if all(found) else None


def _scales(table: NumberTable, header_at: int, header: list[str], columns: list[int]) -> list[float]:
    """To seconds and metres, by the unit in a column's heading, in a row below the header, or in a title."""
    below = [cells for line in table.head[header_at + 1 :] for cells in _headings(table, line) if len(cells) > 3]
    titled = set().union(*map(units_in_title, table.head[:header_at]))
    scales = [1.0] * len(COLUMNS)
    for index, column in enumerate(columns[:4]):
        stated = [_name_and_unit(header[column])[1], *("".join(cells[column : column + 1]) for cells in below)]
        if len(units := {unit.strip("()[]- ").lower() for unit in stated} - {""} or (titled if index else set())) > 1:
            raise InputError(f"it names several units for {COLUMNS[index]}: {' and '.join(sorted(units))[:80]}")
        for unit in units:
            if not (scale := METRES.get(unit_named(unit) or "") if index else _SECONDS.get(unit)):
                raise InputError(f"the unit {unit[:20]!r} of its column {COLUMNS[index]} is not known")
            scales[index] = scale
    return scales
