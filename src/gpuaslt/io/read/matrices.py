"""Audio that is stored as a matrix: in MATLAB, NumPy and HDF5 files, or as columns of text."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ... import limits
from ..._types import Floats
from ...errors import InputError, option_named
from .recording import Recording
from .tables import NumberTable
from .text import decode, read_bytes
from .variables import Variables, is_numeric, last_name, listing

FEWEST_SAMPLES = 64  # in a matrix that may be audio, and not a geometry or a table of results
RATE_NAME = r"f_?s|sr|(?:sampl(?:e|ing))?[ _-]?rate|sampl(?:e|ing)[ _-]?freq(?:uency)?"
ACOULAR = "time_data"


def from_variables(variables: Variables, name: str | None, rate: float | None) -> Recording:
    """The longer axis is time. `rate` is for a file that gives none, or several."""
    name = _chosen(variables, name)
    return _recording(
        variables[name], _rate(variables, name, rate), by_rows=name == ACOULAR and "@" in "".join(variables)
    )


def is_columns(path: Path) -> bool:
    """Whether the file is text, and mostly numbers."""
    with open(path, "rb") as file:
        head = file.read(2**16).replace(b"\0", b"")
    numbers = re.sub(rb'[^-+\d.,;eE\s"]', b"", head)
    return len(numbers) > 0.8 * len(head) > FEWEST_SAMPLES and not head.lstrip().startswith((b"{", b"["))


def from_columns(path: Path, rate: float | None) -> Recording:
    """A column of times gives the rate, and one that counts the rows is left out."""
    table = NumberTable(decode(read_bytes(path, "audio", limits.MAX_AUDIO_TEXT_BYTES)))
    notes, values = "\n".join(table.head), table.numbers()
    # A row of channel numbers, as pandas writes one, is a header.
    if values.shape[1] > 1 and not np.any(np.diff(values[0]) - 1) and values[0, 0] in (0, 1):
        values = values[1:]
    values = values.T if values.shape[1] > len(values) else values
    stated = re.search(rf"(?i)\b(?:{RATE_NAME})\b[^\d\n]{{0,9}}(\d+\.?\d*) ?(k?)", notes)
    own = float(stated[1]) * (1000 if stated[2] else 1) if stated else None
    steps = np.array([_even_step(column) for column in values.T])
    for step in steps[(steps != 0) & (steps != 1)]:
        own = own or _rate_of_step(step, notes)
    values = values if steps.all() else values[:, steps == 0]
    return _recording(values, own or _required(rate), by_rows=True)


def _even_step(column: Floats) -> float:
    """0 unless the column rises evenly, as far as its digits show."""
    step = (column[-1] - column[0]) / max(len(column) - 1, 1)
    return step if step > 0 and abs(np.diff(column) - step).max() < step else 0.0


def _rate_of_step(step: float, header: str) -> float | None:
    rate = (1000 if re.search(r"(?i)[\W_]ms\b", header) else 1) / step
    rounded = round(rate / 25) * 25  # times with few digits give a rate that is a little off
    return None if rate < limits.MIN_SAMPLE_RATE_HZ else rounded if abs(rounded - rate) < 1e-4 * rate else rate


def _chosen(variables: Variables, name: str | None) -> str:
    arrays = {
        key: sorted(size for size in value.shape if size > 1)
        for key, value in variables.items()
        if "@" not in key and is_numeric(value)
    }
    if name is not None:
        if len(arrays.get(name := name.lstrip("/"), ())) not in (1, 2):
            raise InputError(f"it has no matrix of numbers named {name!r}; it has {listing(variables, list(arrays))}")
        return name
    possible = [
        key
        for key, sizes in arrays.items()
        if len(sizes) in (1, 2) and (sizes[-1] >= FEWEST_SAMPLES or len(arrays) == 1 or key == ACOULAR)
    ]
    likely = (
        [key for key in possible if key == ACOULAR] or [key for key in possible if len(arrays[key]) == 2] or possible
    )
    if len(likely) > 1:
        raise InputError(
            f"several variables may be the audio: {listing(variables, likely)}; "
            f"name one with {option_named('variable')}"
        )
    if not likely:
        raise InputError(
            "it has no matrix of real numbers of its own, samples by channels; "
            f"it has {listing(variables, [key for key in variables if '@' not in key])}"
        )
    return likely[0]


def _rate(variables: Variables, audio: str, given: float | None) -> float:
    """One that is an attribute of the audio, or lies beside it, comes before any other."""
    stated = {
        key: float(np.ravel(value[()])[0])
        for key, value in variables.items()
        if re.fullmatch(rf"(?:{RATE_NAME})(?:_?hz)?", last_name(key)) and is_numeric(value) and value.size == 1
    }
    group = audio[: -len(last_name(audio))]
    for prefix in f"{audio}@", group, "":
        if rates := {rate for key, rate in stated.items() if key.startswith(prefix)}:
            if len(rates) > 1 and given is None:
                raise InputError(f"it gives several rates, in {', '.join(stated)}; choose with {option_named('rate')}")
            return rates.pop() if len(rates) == 1 else _required(given)
    return _required(given)


def _required(rate: float | None) -> float:
    if rate is None:
        raise InputError(f"it gives no sample rate, such as fs or sample_freq; give one with {option_named('rate')}")
    return rate


def _recording(matrix: Any, rate: float, by_rows: bool) -> Recording:
    axis = 0 if by_rows else int(np.argmax(matrix.shape))
    count = matrix.shape[axis]

    def blocks(samples: int) -> Iterator[Floats]:
        for at in range(0, count, samples):
            block = np.moveaxis(matrix[(slice(None),) * axis + (slice(at, at + samples),)], axis, 0)
            yield block.reshape(len(block), -1).astype(block.dtype.newbyteorder("="))

    return Recording(rate, matrix.size // count, count, blocks)
