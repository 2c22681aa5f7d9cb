"""Geometry in JSON, TOML, Acoular's XML and NumPy files."""

import io
import json
import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .. import limits
from ..errors import InputError
from .columns import Coordinates, Row, axis_named, is_header, read_columns
from .units import checked_unit, unit_named

_LISTS = {
    "positions",
    "position",
    "pos",
    "mics",
    "mic",
    "microphones",
    "microphone",
    "array",
    "geometry",
    "coordinates",
    "mic_positions",
    "points",
    "xyz",
}


def parse_json(text: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise ValueError("an object has the same key twice")
        return dict(pairs)

    try:
        return json.loads(text, object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid JSON: {error}") from error


def read_document(document: Any, unit: str | None = None) -> Coordinates:
    """A list of triples or of {x, y, z}, columns by axis, or triples by name; bare, or under a key such as `mics`."""
    if isinstance(document, dict):
        document = {key.strip().lower(): value for key, value in document.items()}
        for key in {"unit", "units"} & set(document):
            unit = checked_unit(document.pop(key))
        for key, value in document.items():
            name, _, suffix = key.rpartition("_")
            if isinstance(value, list | dict) and (key in _LISTS or (name in _LISTS and unit_named(suffix))):
                return read_document(value, unit if key in _LISTS else unit_named(suffix))
    found = read_columns(*_as_rows(document))
    return replace(found, units=[stated or unit for stated in found.units])


def _as_rows(document: Any) -> tuple[list[str] | None, list[Row]]:
    names: list[str] = []
    if isinstance(document, dict) and is_header(list(document)):
        axes = {key: value for key, value in document.items() if axis_named(key)}
        if not all(isinstance(value, list) for value in axes.values()) or len(set(map(len, axes.values()))) > 1:
            raise InputError("x, y and z must be lists of the same length")
        document = [dict(zip(axes, values)) for values in zip(*axes.values())]
    elif isinstance(document, dict):
        names = [key for key, value in document.items() if isinstance(value, list | dict)]
        document = [document[name] for name in names]
    if not isinstance(document, list) or not document or not all(isinstance(item, list | dict) for item in document):
        raise InputError("it has no list of positions; give one as positions = [[x, y, z], ...]")
    if all(isinstance(item, list) for item in document) and len(document) == 3 and len(document[0]) > 3:
        return _as_rows(dict(zip("xyz", document)))
    items = [_as_fields(item, number) for number, item in enumerate(document[: limits.MAX_CHANNELS + 1], 1)]
    if names:
        items = [{"name": name, **item} for name, item in zip(names, items)]
    header = list(dict.fromkeys(key for item in items for key in item))
    return header, [
        Row(f"microphone {number}", [str(item.get(key, "")) for key in header]) for number, item in enumerate(items, 1)
    ]


def _as_fields(item: list[Any] | dict[str, Any], number: int) -> dict[str, Any]:
    if isinstance(item, list):
        if len(item) not in (2, 3):
            raise InputError(f"microphone {number} has {len(item)} coordinates, not 2 or 3")
        return dict(zip("xyz", item))
    fields = {key.strip().lower(): value for key, value in item.items()}
    for key in _LISTS & set(fields):
        if isinstance(fields[key], list | dict):
            fields |= _as_fields(fields.pop(key), number)
    unit = next((checked_unit(fields.pop(key)) for key in ("unit", "units") if key in fields), "")
    return {key: f"{value} {unit}" if axis_named(key) else value for key, value in fields.items()}


def read_acoular(text: str) -> Coordinates:
    if re.search(r"<!(DOCTYPE|ENTITY)", text):
        raise InputError("XML with a DOCTYPE is not read; remove that declaration")
    try:
        # Acoular declares XML 1.1, and the text is decoded already.
        root = ElementTree.fromstring(re.sub(r"<\?xml[^>]*\?>", "", text, count=1))
    except ElementTree.ParseError as error:
        raise InputError(f"it is not valid XML: {error}") from error
    points = [
        {key: value for key, value in element.attrib.items() if axis_named(key)}
        for element in root.iter()
        if element.tag.rpartition("}")[2].lower() == "pos"
    ]
    if not points:
        raise InputError("it has no <pos x= y= z=> elements, as Acoular's files do")
    return read_document(points)


def read_numpy(data: bytes) -> Coordinates:
    file = io.BytesIO(data)
    try:
        read_header = {1: np.lib.format.read_array_header_1_0}.get(np.lib.format.read_magic(file)[0])
        shape, _, dtype = (read_header or np.lib.format.read_array_header_2_0)(file)
        fits = dtype.kind in "fiu" and len(shape) == 2 and min(shape) in (2, 3) and max(shape) <= limits.MAX_CHANNELS
        values = np.load(io.BytesIO(data)).astype(float) if fits else None
    except Exception as error:  # NumPy lets the errors of Python's own parser through
        raise InputError(f"it is not a readable NumPy file: {error}") from error
    if values is None:
        raise InputError(
            f"it holds {dtype} of shape {shape}; give numbers of shape (microphones, 3) or "
            f"(3, microphones), for at most {limits.MAX_CHANNELS} microphones"
        )
    if shape == (3, 3) and not np.array_equal(values, values.T):
        raise InputError("in a 3 by 3 array, either the rows or the columns may be the microphones; save it as CSV")
    values = values.T if shape[0] == 3 or shape[1] > 3 else values
    return Coordinates(values, [None] * values.shape[1])
