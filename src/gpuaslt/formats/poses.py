"""Files of poses: TUM's, or CSV with a header."""

import csv
import logging
import os
import re

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats
from ..errors import InputError
from .text import FilePath, decode, read_bytes

log = logging.getLogger(__name__)

Poses = FilePath | ArrayLike
LARGEST_FILE_BYTES = 2**28
LATEST_S = 1e8  # three years. A later time is a clock's, and not one from the first sample
COLUMNS = ("time", "x", "y", "z", "qx", "qy", "qz", "qw")
_NAMES = {
    "time": r"t|time|(time)?stamp|seconds|timesec",
    **{axis: rf"(t|p|pos|.*position|.*translation)?{axis}" for axis in "xyz"},
    **{f"q{axis}": rf"(q|quat|.*quaternion|.*orientation|.*rotation){axis}" for axis in "xyz"},
    "qw": r"(q|quat|.*quaternion|.*orientation|.*rotation)?w",
}
_METRES = {"": 1.0, "m": 1.0, "cm": 0.01, "mm": 0.001}
_SECONDS = {"": 1.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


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
    data = read_bytes(path, "file of poses", LARGEST_FILE_BYTES)
    try:
        rows = _parsed(decode(data))
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from error
    return _from_the_first_sample(rows, str(path))


def _from_the_first_sample(rows: Floats, name: str) -> Floats:
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    if (start := rows[:, 0].min()) > LATEST_S:
        log.warning("%s has a clock's times; its first pose is taken to be at the audio's first sample", name)
        # Unix times have ten digits in seconds, and three more for each finer unit.
        rows[:, 0] = (rows[:, 0] - start) / 1000 ** max(round((np.log10(start) - 9.2) / 3), 0)
    return rows


def _parsed(text: str) -> Floats:
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    start = next((at for at, (_, line) in enumerate(lines) if re.match(r'"?[-+.]?\d', line)), None)
    if start is None:
        raise InputError(f"it holds no poses; each line should be {' '.join(COLUMNS)}")
    delimiter = next((one for one in ";\t," if one in lines[start][1]), " ")

    def cells(line: str) -> list[str]:
        return line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter))

    header = lines[start - 1][1] if start else "#"
    columns = _columns(cells(header.lstrip("#% ")))
    if columns is None and not header.startswith("#"):
        raise InputError(f"its header must name the columns {', '.join(COLUMNS)}")
    rows = []
    for number, line in lines[start:]:
        if line.startswith("#"):
            continue
        try:
            own = [cell.replace(",", ".") for cell in cells(line)]
            rows.append([float(own[at]) * unit for at, unit in columns] if columns else list(map(float, own)))
            if len(rows[-1]) != len(COLUMNS) or not np.isfinite(sum(rows[-1])):
                raise ValueError
        except (ValueError, IndexError):
            raise InputError(f"line {number} is not the eight finite numbers {' '.join(COLUMNS)}") from None
    return np.array(rows)


def _columns(header: list[str]) -> list[tuple[int, float]] | None:
    """Where each of COLUMNS is, and its unit. None unless all are named."""
    found = {}
    for at, cell in enumerate(header):
        name, unit = re.findall(r"^(.*?)(?:[ _(\[]+([cmun]?[ms])[)\]]?)?$", cell.strip().lower()[:200])[0]
        bare = re.sub("[^a-z]", "", name)
        for column, pattern in _NAMES.items():
            units = _SECONDS if column == "time" else _METRES
            if column not in found and re.fullmatch(pattern, bare) and unit in units:
                found[column] = at, units[unit]
    return [found[column] for column in COLUMNS] if len(found) == len(COLUMNS) else None
