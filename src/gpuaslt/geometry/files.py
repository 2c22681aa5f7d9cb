"""The one way in for geometry: a preset's name, or a file of any kind, told by its content."""

import logging
import os
import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..text import FilePath, decode, parse_toml, read_bytes
from .array import SAME_PLACE_M, MicArray, spacings, with_hardware
from .documents import parse_json, read_acoular, read_document, read_numpy
from .odas import read_odas
from .presets import PRESETS, find_preset
from .table import read_table
from .units import checked_unit, to_metres

log = logging.getLogger(__name__)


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
    data = read_bytes(path, "geometry file")
    try:
        with np.errstate(all="ignore"):
            array = with_hardware(_parse(data, path.suffix.lower(), given), name=path.name)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    twins = np.argwhere(np.triu(spacings(array.positions) < SAME_PLACE_M, 1))
    if len(twins):
        log.warning("%s: microphones %d and %d have the same position", path, *twins[0])
    return array


def _parse(data: bytes, suffix: str, units: str | None) -> MicArray:
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError("it is a workbook or an archive; save the positions as CSV, or as a single .npy file")
    if data.startswith(b"\x93NUMPY"):
        found = read_numpy(data)
    else:
        text = decode(data)
        start = text.lstrip()[:1]
        if suffix == ".cfg" or re.search(r"(?m)^[ \t]*general\s{0,9}[:=]\s{0,99}\{", text):
            return read_odas(text)
        if start == "<":
            found = read_acoular(text)
        elif suffix == ".json" or start == "{" or re.match(r"\s*\[\s*[\[{]\s*[-\d\"]", text):
            found = read_document(parse_json(text))
        else:
            found = read_document(parse_toml(text)) if suffix == ".toml" else read_table(text)
    return with_hardware(MicArray(to_metres(found.values, found.units, units)), inverted=found.inverted)
