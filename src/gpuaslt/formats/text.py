"""The one reader of users' text files: geometry, settings and scenes."""

import codecs
import os
import re
import tomllib
from typing import Any

from .. import limits
from ..errors import InputError

FilePath = str | os.PathLike[str]

_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*""")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# What word processors and spreadsheets put in the place of plain characters.
_PLAIN = str.maketrans(
    {
        "\u00a0": " ",
        "\u202f": " ",
        "\u2009": " ",
        "\u2212": "-",
        "\ufeff": None,
        "\u200b": None,
        "\u200e": None,
        "\x1a": None,
        "\r": "\n",
        "\u2028": "\n",
    }
)


def read_bytes(path: FilePath, what: str, most: int = limits.MAX_TEXT_FILE_BYTES) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(most + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the {what} {path}: {getattr(error, 'strerror', error)}") from error
    if len(data) > most:
        raise InputError(f"the {what} {path} is larger than the limit of {most // 2**20} MiB")
    return data


def decode(data: bytes) -> str:
    """Text with plain line ends. What is not Unicode is read as Windows-1252: digits are alike in every code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError("it is not a text file, or its UTF-16 is cut short") from error
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    text = text.rstrip("\0")
    if "\0" in text:
        raise InputError("it is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").translate(_PLAIN)


def parse_toml(text: str) -> dict[str, Any]:
    # tomllib's time grows with the square of a dotted key's length.
    if any(part.count(".") > limits.MAX_NESTING for part in re.split("[,=\n]", _STRING_OR_COMMENT.sub("", text))):
        raise InputError(f"a key is past the limit of {limits.MAX_NESTING} levels")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "; write paths with / or in single quotes" if "\\" in text else ""
        raise InputError(f"it is not valid TOML: {error}{hint}") from error


def read_toml(path: FilePath, what: str) -> dict[str, Any]:
    data = read_bytes(path, what)
    try:
        return parse_toml(decode(data))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
