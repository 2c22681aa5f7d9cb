"""The one reader of users' text files: geometry, poses, labels, settings and scenes."""

import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ... import limits
from ...errors import InputError

FilePath = str | os.PathLike[str]

_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*""")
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
    """Text with plain line ends. UTF-16 with no mark comes out with a zero beside each letter."""
    from bs4.dammit import UnicodeDammit

    text = (UnicodeDammit(data, user_encodings=["utf-8", "windows-1252"]).unicode_markup or "").rstrip("\0")
    if "\0\0" in text:
        raise InputError("it is not a text file")
    return text.replace("\0", "").replace("\r\r\n", "\n").replace("\r\n", "\n").translate(_PLAIN)


def parse_toml(text: str) -> dict[str, Any]:
    # tomllib's time grows with the square of a dotted key's length.
    if any(part.count(".") > limits.MAX_NESTING for part in re.split("[,=\n]", _STRING_OR_COMMENT.sub("", text))):
        raise InputError(f"a key is past the limit of {limits.MAX_NESTING} levels")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "; write paths with / or in single quotes" if "\\" in text else ""
        raise InputError(f"it is not valid TOML: {error}{hint}") from error


@contextmanager
def text_of_file(path: FilePath, what: str, most: int = limits.MAX_TEXT_FILE_BYTES) -> Iterator[str]:
    """An error in the block gets the file's name."""
    data = read_bytes(path, what, most)
    try:
        yield decode(data)
    except InputError as error:
        raise error.within(path) from error


def read_toml(path: FilePath, what: str) -> dict[str, Any]:
    with text_of_file(path, what) as text:
        return parse_toml(text)
