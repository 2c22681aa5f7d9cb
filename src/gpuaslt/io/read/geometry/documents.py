"""Geometry in JSON, TOML, YAML and XML, and in NumPy, MATLAB and HDF5 files."""

import json
import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .... import limits
from ...._types import Floats
from ....errors import InputError
from ..units import checked_unit, unit_named
from ..variables import Variables, is_numeric, last_name, listing, text_of
from .columns import Coordinates, Row, axis_named, is_header, read_columns, with_plain_axes
from .layout import ACOULAR

MICROPHONE_WORDS = "mic|receiver|sensor"
LISTS = {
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
    "location",
}


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice")
    return dict(pairs)


def parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid JSON: {error}") from error


def read_document(document: Any, unit: str | None = None, depth: int = 0) -> Coordinates:
    """A list of triples or of {x, y, z}, columns by axis, or triples by name; bare, or under any key."""
    if depth > limits.MAX_NESTING:
        raise InputError(f"it is past the limit of {limits.MAX_NESTING} levels")
    if isinstance(document, dict):
        document = {key.strip().lower(): value for key, value in document.items()}
        for key in {"unit", "units"} & set(document):
            unit = checked_unit(document.pop(key))
        if not is_header(list(document)) and (inner := _under_a_key(document, unit, depth)):
            return inner
    found = read_columns(*_as_rows(document))
    return replace(found, units=[stated or unit for stated in found.units])


def _under_a_key(document: dict[str, Any], unit: str | None, depth: int) -> Coordinates | None:
    """Under a usual key, or else under the only one that holds positions. None if each key is a microphone."""

    def read(key: str) -> Coordinates:
        return read_document(document[key], unit_named(key.partition("_")[2].rpartition("_")[2]) or unit, depth + 1)

    keys = [key for key, value in document.items() if isinstance(value, list | dict)]
    usual = [key for key in keys if key in LISTS or re.sub("_(m|cm|mm|in|ft)$", "", key) in LISTS]
    if usual or len(keys) == 1:
        return read((usual or keys)[0])
    readable, faults = {}, []
    for key in keys[: limits.MAX_CHANNELS]:
        try:
            readable[key] = read(key)
        except InputError as error:
            is_table = isinstance(document[key], list) and any(isinstance(one, list | dict) for one in document[key])
            faults += [InputError(f"under {key[:40]}: {error}")] * is_table
    if faults and not readable:
        raise faults[0]
    likely = [key for key in readable if re.search(MICROPHONE_WORDS, key)]
    likely = likely or [key for key in readable if not re.search("source|speaker|talker|room|wall", key)]
    if len(likely) > 1:
        raise InputError(f"it has positions under {' and '.join(likely[:4])[:200]}; name the right key mics")
    return readable[likely[0]] if likely else None


def _as_rows(document: Any) -> tuple[list[str] | None, list[Row]]:
    names: list[str] = []
    if isinstance(document, dict) and is_header(list(document)):
        axes = {key: document[key] for key, axis in zip(document, with_plain_axes(list(document))) if axis_named(axis)}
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


def _as_fields(item: list[Any] | dict[str, Any], number: int, depth: int = 0) -> dict[str, Any]:
    if depth > limits.MAX_NESTING:
        return {}
    if isinstance(item, list):
        if len(item) not in (2, 3):
            raise InputError(f"microphone {number} has {len(item)} coordinates, not 2 or 3")
        return dict(zip("xyz", item))
    fields = {key.strip().lower(): value for key, value in item.items()}
    nested = {key for key, value in fields.items() if isinstance(value, list | dict)}
    for key in nested if len(nested) == 1 and not is_header(list(fields)) else LISTS & nested:
        fields |= _as_fields(fields.pop(key), number, depth + 1)
    unit = next((checked_unit(fields.pop(key)) for key in ("unit", "units") if key in fields), "")
    return {key: f"{value} {unit}" if axis_named(key) else value for key, value in fields.items()}


def parse_yaml(text: str) -> Any:
    """Every value stays text, to be read as a cell of a table is."""
    import yaml

    def plain(node: Any) -> Any:
        if isinstance(node, yaml.MappingNode):
            return _unique([(str(plain(key)), plain(value)) for key, value in node.value])
        return [plain(item) for item in node.value] if isinstance(node, yaml.SequenceNode) else node.value

    loader, text, depth = getattr(yaml, "CBaseLoader", yaml.BaseLoader), re.sub(r"^%YAML:.*", "", text), 0
    try:
        for count, event in enumerate(yaml.parse(text, loader)):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if isinstance(event, yaml.AliasEvent):
                raise ValueError("aliases are not followed; write the values out")
            if depth > limits.MAX_NESTING or count > limits.MAX_YAML_ITEMS:
                raise ValueError(
                    f"it is past the limit of {limits.MAX_NESTING} levels or {limits.MAX_YAML_ITEMS} items"
                )
        if (document := yaml.compose(text, loader)) is None:
            raise ValueError("it is empty")
        return plain(document)
    except (yaml.YAMLError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"it is not valid YAML: {' '.join(str(error).split())[:200]}") from error


def read_xml(text: str) -> Coordinates:
    """Acoular's, or HARK's."""
    if re.search(r"<!(DOCTYPE|ENTITY)", text):
        raise InputError("XML with a DOCTYPE is not read; remove that declaration")
    try:
        # Acoular declares XML 1.1, and the text is decoded already.
        root = ElementTree.fromstring(re.sub(r"<\?xml[^>]*\?>", "", text, count=1))
    except ElementTree.ParseError as error:
        raise InputError(f"it is not valid XML: {error}") from error
    if points := _elements(root, "pos"):
        return replace(read_document([_attributes(point, "name") for point in points]), origin=ACOULAR)
    lists = _elements(root, "positions")
    if not lists:
        raise InputError("it has no <pos x= y= z=> elements, as Acoular's files do, and no <positions>, as HARK's do")
    microphones = [one for one in lists if one.get("type", "microphone").lower().startswith("mic")]
    if len(microphones) != 1:
        raise InputError('a HARK file must have one <positions type="microphone">; other types list sound sources')
    return _hark(microphones[0])


def _hark(positions: ElementTree.Element) -> Coordinates:
    points = _elements(positions, "position")
    if all(point.get("id", "").isdecimal() for point in points):
        points.sort(key=lambda point: int(point.attrib["id"]))
    if all(axis in point.attrib for point in points for axis in "xy"):
        if positions.get("coordinate", "cartesian").lower() != "cartesian":
            raise InputError("its coordinates are not Cartesian, but are named x and y; save it as Cartesian")
        return read_document([_attributes(point, "id") for point in points])
    try:
        polar = [[float(point.attrib[name]) for name in ("azimuth", "elevation", "radius")] for point in points]
    except (KeyError, ValueError) as error:
        raise InputError("each <position> needs x, y and z, or azimuth, elevation and radius") from error
    return read_document(from_spherical(np.array(polar)).tolist())


def from_spherical(points: Floats) -> Floats:
    """Rows of azimuth and elevation, in degrees, and radius."""
    azimuth, elevation = np.radians(points[:, :2]).T
    across = np.cos(elevation)
    directions = np.column_stack([across * np.cos(azimuth), across * np.sin(azimuth), np.sin(elevation)])
    return np.round(directions * points[:, 2:], 12)


def _elements(root: ElementTree.Element, tag: str) -> list[ElementTree.Element]:
    return [element for element in root.iter() if element.tag.rpartition("}")[2].lower() == tag]


def _attributes(element: ElementTree.Element, label: str) -> dict[str, str]:
    """Its coordinates, and its label, in a form that is never taken for a channel's number."""
    fields = {key: value for key, value in element.attrib.items() if axis_named(key)}
    return fields | {key: f"{value}." for key, value in element.attrib.items() if key.lower() == label}


def read_matrix(variables: Variables) -> Coordinates:
    small = {
        name: np.squeeze(value[()]).astype(float)
        for name, value in variables.items()
        if "@" not in name and is_numeric(value) and value.size <= 3 * limits.MAX_CHANNELS
    }
    unit = next(
        (unit_named(text_of(value)) for name, value in variables.items() if last_name(name) in ("unit", "units")), None
    )
    fitting = [name for name, value in small.items() if value.ndim == 2 and min(value.shape) in (2, 3)]
    vectors = {last_name(name): value.tolist() for name, value in small.items() if value.ndim == 1}
    axes = {name: values for name, values in vectors.items() if axis_named(name)}
    axes = {name: values for name, values in axes.items() if len(name) == 1} or axes
    if not fitting and is_header(list(axes)):
        return read_document(axes, unit)
    named = [name for name in fitting if re.search(MICROPHONE_WORDS, last_name(name))]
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
