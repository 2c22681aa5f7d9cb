"""The one way in for geometry: a preset's name, or a file of any kind, told by its content."""

import logging
import os
import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..formats.variables import kind_of
from ..text import FilePath, decode, parse_toml, read_bytes
from .array import SAME_PLACE_M, MicArray, spacings, with_hardware
from .binary import read_binary
from .columns import Coordinates
from .documents import parse_json, parse_yaml, read_document, read_xml
from .odas import read_odas
from .presets import PRESETS, find_preset
from .table import read_table, titled
from .units import checked_unit, to_metres, units_in_title

log = logging.getLogger(__name__)

FENCE = re.compile(r"(?m)^ {0,3}(?:```|~~~).*$")


def load_array(source: FilePath, units: str | None = None) -> MicArray:
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"load takes a file or a preset's name, not {type(source).__name__}; for numbers, call MicArray"
        )
    given, path = None if units is None else checked_unit(units), Path(source)
    if not os.path.isfile(path) and (preset := find_preset(str(source))):
        return preset
    if not os.path.exists(path):
        raise InputError(f"there is no geometry file or preset {str(source)!r}; the presets are {', '.join(PRESETS)}")
    try:
        with np.errstate(all="ignore"):
            array = with_hardware(_parse(path, given), name=path.name)
    except OSError as error:
        raise InputError(f"cannot read the geometry file {path}: {error.strerror}") from error
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from error
    twins = np.argwhere(np.triu(spacings(array.positions) < SAME_PLACE_M, 1))
    if len(twins):
        log.warning("%s: microphones %d and %d have the same position", path, *twins[0])
    return array


def _parse(path: Path, units: str | None) -> MicArray:
    if path.is_file() and (kind := kind_of(path)):
        found = read_binary(path, kind)
    else:
        data, suffix = read_bytes(path, "geometry file"), path.suffix.lower()
        if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            raise InputError("it is a workbook or an archive; save the positions as CSV")
        text = decode(data)
        if suffix == ".cfg" or re.search(r"(?m)^[ \t]*general\s{0,9}[:=]\s{0,99}\{", text):
            return read_odas(text)
        found = _parse_text(text, suffix)
    return with_hardware(MicArray(to_metres(found.values, found.units, units)), inverted=found.inverted)


def _parse_text(text: str, suffix: str) -> Coordinates:
    if len(parts := FENCE.split(text)) > 1:
        return _fenced(parts)
    start = text.lstrip()[:1]
    if start == "<":
        return read_xml(text)
    if suffix == ".json" or start == "{" or re.match(r"\s*\[\s*[\[{]\s*[-\d\"]", text):
        return read_document(parse_json(text))
    if suffix == ".toml":
        return read_document(parse_toml(text))
    if re.search(r"(?im)(^[ \t-]*|[{,] *)x\w{0,3}: +[-+.\d\"']", text):
        return read_document(parse_yaml(text))
    try:
        return read_table(text)
    except InputError:
        if suffix not in (".yaml", ".yml"):
            raise
        return read_document(parse_yaml(text))


def _fenced(parts: list[str]) -> Coordinates:
    """The one Markdown code block that holds numbers. The prose around it may name the unit."""
    blocks = [block for block in parts[1::2] if len(re.findall(r"\d+[.,]?\d*", block)) >= 4]
    if len(blocks) != 1:
        raise InputError(f"it has {len(blocks)} code blocks with numbers; leave one, with the positions")
    prose = "\n".join(parts[::2]).splitlines()
    return titled(_parse_text(blocks[0], ""), set().union(*map(units_in_title, prose)))
