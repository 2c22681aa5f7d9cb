"""The one way in for geometry files, of any kind, told by their content."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....errors import InputError
from ..text import decode, parse_toml, read_bytes
from ..units import to_metres, units_in_title
from ..variables import Variables, kind_of, read_variables
from .columns import Coordinates
from .documents import parse_json, parse_yaml, read_document, read_matrix, read_xml
from .layout import Layout
from .odas import read_odas
from .sofa import is_sofa, read_receivers, read_responses
from .table import read_table, titled

POSITION_ERROR = re.compile(r'(?m)^"?# *position_error *= *(\d{1,3}(?:\.\d{1,20})?)[\s",;]*$')  # in metres
FENCE = re.compile(r"(?m)^ {0,3}(?:```|~~~).*$")


def read_layout(path: Path, units: str | None) -> Layout:
    """`units` is for a file that names none."""
    try:
        with np.errstate(all="ignore"):
            return replace(_parse(path, units), name=path.name)
    except OSError as error:
        raise InputError(f"cannot read the geometry file: {error.strerror}") from error


def _parse(path: Path, units: str | None) -> Layout:
    if path.is_file() and (kind := kind_of(path)):
        with ExitStack() as stack:
            variables = read_variables(path, kind, stack)
            if is_sofa(variables):
                return _sofa_layout(variables)
            found, text = read_matrix(variables), ""
    else:
        data, suffix = read_bytes(path, "geometry file"), path.suffix.lower()
        if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            raise InputError("it is a workbook or an archive; save the positions as CSV")
        text = decode(data)
        if suffix == ".cfg" or re.search(r"(?m)^[ \t]*general\s{0,9}[:=]\s{0,99}\{", text):
            return read_odas(text)
        found = _parse_text(text, suffix)
    stated = POSITION_ERROR.search(text)
    return Layout(
        to_metres(found.values, found.units, units or ("m" if found.is_survey and not any(found.units) else None)),
        origin=found.origin,
        inverted=found.inverted,
        delays_s=found.delays_s,
        position_error_m=float(stated[1]) if stated else None,
    )


def _sofa_layout(variables: Variables) -> Layout:
    """Beside responses, the receivers' positions may be missing or absurd."""
    responses = read_responses(variables)
    try:
        found = read_receivers(variables)
        return Layout(to_metres(found.values, found.units, None), responses=responses)
    except InputError:
        if responses is None:
            raise
        return Layout(np.zeros((0, 3)), responses=responses)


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
