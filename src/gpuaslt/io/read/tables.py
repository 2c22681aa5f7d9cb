"""The one reader of tables, as people type them or save them from a spreadsheet: geometry, poses, labels and audio."""

import csv
import re
from bisect import bisect_left
from collections.abc import Callable, Sequence

import numpy as np

from ..._types import Floats
from ...errors import InputError
from .units import unit_named

# A spreadsheet's errors, such as #REF! and #N/A, begin a broken row and not a comment.
COMMENT = re.compile(r'^[\s"]*+(?!#(?:[A-Z/0]{3,9}[!?]|N/?[AV])"?(?:[\s,;|]|$))(#|//|%)+')
RULE = re.compile(r"[-=:|+`~,;\s]+")
DELIMITERS = ";\t,| "
LONGEST_LINE, MOST_TITLES = 40_000, 200
_NUMBER = re.compile(r"([+-]?) ?((?:\d[\d.,' ]{0,40})?[.,]?\d{1,40}\.?)(e[+-]?\d{1,3})? ?([a-z]{0,12})", re.ASCII)
_FILLED = re.compile(r'[^\s,;|"]')
_BEGINS_WITH_A_NUMBER = re.compile(r'[\s"|]*+[-+]?[.,]?\d')

Line = tuple[int, str]  # its number, from 1, and its text


def filled_lines(text: str) -> list[Line]:
    return [(number, line.rstrip()) for number, line in enumerate(text.split("\n"), 1) if _FILLED.search(line)]


def delimiter_of(lines: list[Line]) -> str:
    sample = [line[:400] for _, line in lines if not COMMENT.match(line)][-60:]
    return max(DELIMITERS, key=lambda mark: sum(_fitness(cells_of(line, mark)) for line in sample))


def _fitness(cells: list[str]) -> float:
    """The right delimiter leaves numbers, and nothing that only looks like pieces of them."""
    numbers = sum(map(is_number, cells))
    broken = sum(bool(re.fullmatch(r"[-+\d.,;|\s]+", cell)) for cell in cells) - numbers
    return numbers * (numbers > 1) - 2 * max(broken, 0)


def cells_of(line: str, delimiter: str) -> list[str]:
    """Without a comment after them. `mic1 = [x, y, z]` has four."""
    line = re.sub(r"\s(#|//)\s.*", "", line) if not COMMENT.match(line) else line
    if listed := re.fullmatch(r"([^\[(]*)[\[(]([-+\d\s.,;eE]*)[\])][\s,;]*", line[:400]):
        inner = listed[2].strip()
        mark = ";" if ";" in inner else ", " if ", " in inner else "," if "," in inner and " " not in inner else None
        if len(values := inner.split(mark)) > 1 and re.search(r"\d", inner):
            return [listed[1].strip(" \t=:"), *(value.strip() for value in values)]
    spaced = " ".join(line.split()) if delimiter == " " else line
    try:
        cells = next(csv.reader([spaced], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    cells = [re.sub(r'^="(.*)"$', r"\1", cell.strip()) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def split_number(cell: str) -> tuple[str, str, str, str | None] | None:
    """Sign, digits with their separators, exponent and unit."""
    match = _NUMBER.fullmatch(cell.strip().lstrip("'").lower().replace("\u2013", "-").replace("\u2019", "'"))
    if match is None or (match[4] and not unit_named(match[4])):
        return None
    digits = re.sub(r"(?<=\d)[' ](?=\d{3}(?!\d))", "", match[2])
    if not re.fullmatch(r"\d*[.,]?\d*|[1-9]\d{0,2}(,\d{3})+(\.\d*)?|[1-9]\d{0,2}(\.\d{3})+(,\d*)?", digits):
        return None
    return match[1], digits, match[3] or "", unit_named(match[4])


def is_number(cell: str) -> bool:
    return split_number(cell) is not None


class NumberTable:
    """Rows of numbers, perhaps millions, below a `head` of titles, headers and units."""

    def __init__(self, text: str) -> None:
        lines = [one for one in filled_lines(text) if not RULE.fullmatch(one[1])]
        self.delimiter = delimiter_of(lines[: 2 * MOST_TITLES])
        if self.delimiter != " " and all(line[0] == self.delimiter for _, line in lines[-2:]):
            lines = [(number, line.lstrip(self.delimiter)) for number, line in lines]  # the first columns are empty
        start = next((at for at, (_, line) in enumerate(lines[:MOST_TITLES]) if self._is_row(line)), MOST_TITLES)
        self.head = [line[:LONGEST_LINE] for _, line in lines[:start]]
        self._rows = [one for one in lines[start:] if _BEGINS_WITH_A_NUMBER.match(one[1]) or not self._is_aside(one[1])]
        self.width = len(self.cells(self._rows[0][1])) if self._rows else 0

    def cells(self, line: str) -> list[str]:
        """Also of a header that is written as a comment."""
        return cells_of(COMMENT.sub("", line), self.delimiter)

    def line_number(self, row: int) -> int:
        return self._rows[row][0]

    def numbers(self, columns: Sequence[int] | None = None, width: int = 0) -> Floats:
        """(rows, columns). Other columns may hold anything, but no row may have more than `width` of them."""
        text = re.sub(r"\s(?:#|//)\s.*", "", "\n".join(line for _, line in self._rows))
        if self.delimiter == ",":
            text = re.sub(r'"([^"\n]*)"', lambda quoted: quoted[1].replace(",", "."), text)
        elif "," in text:
            if re.search(r"\d\.\d", text) and re.search(r"\d,\d", text):
                raise InputError("it mixes decimal points and decimal commas; use one of them")
            text = text.replace(",", ".")
        rows = [row.rstrip(self.delimiter + " ") for row in text.replace('"', "").split("\n")]
        mark, width = None if self.delimiter == " " else self.delimiter, max(width, self.width)

        def parsed(some: list[str]) -> Floats | None:
            if mark and columns and max(row.count(mark) for row in some) >= width:
                return None
            try:
                return np.loadtxt(some, delimiter=mark, usecols=columns, ndmin=2, comments=None) if all(some) else None
            except (ValueError, IndexError):
                return None

        if not self._rows:
            raise InputError("it holds no rows of numbers")
        if (values := parsed(rows)) is None:
            number, line = self._rows[_first_bad(rows, lambda some: parsed([rows[0], *some]) is None)]
            raise InputError(f"line {number}, {line[:60]!r}, is not a row of {self.width} numbers")
        return values

    def _is_row(self, line: str) -> bool:
        cells = [] if COMMENT.match(line) else self.cells(line[:400])
        numbers = sum(is_number(cell) or cell.lower().lstrip("+-") in ("nan", "inf") for cell in cells)
        return 2 * numbers > len(cells) and cells[:4] != ["", "0", "1", "2"][: len(cells)]  # as pandas heads columns

    def _is_aside(self, line: str) -> bool:
        """A comment, the header again, or a sentence. A row with a fault in it is none, and so is refused."""
        is_prose = len(re.findall(r"[^\W\d]{3,}", line[:400])) > 1 and not self._is_row(line)
        return bool(COMMENT.match(line)) or line in self.head or (is_prose and len(self.cells(line)) < 2)


def _first_bad(rows: list[str], has_a_fault: Callable[[list[str]], bool]) -> int:
    start = next(at for at in range(0, len(rows), 1000) if has_a_fault(rows[at : at + 1000]))
    return start + bisect_left(range(1000), True, key=lambda count: has_a_fault(rows[start : start + count + 1]))
