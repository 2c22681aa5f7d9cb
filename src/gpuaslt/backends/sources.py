"""Kernel source text, as both compilers get it."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).resolve().parent.parent
# A macro of one line, or a function: of one line, or up to a brace at the start of a line.
_DEFINITION = re.compile(r"(?m)^#define (?P<macro>\w+).*(?<!\\)$|^INLINE \w+ (?P<name>\w+)\((?:.*\}$|(?s:.*?)^\})")
RECORD = np.dtype(np.void)  # stands for any struct
_TYPES: dict[str, np.dtype] = {"float": np.dtype(np.float32), "int": np.dtype(np.int32), "ushort": np.dtype(np.uint16)}


@dataclass(frozen=True)
class Parameter:
    name: str
    dtype: np.dtype
    pointer: bool


def kernel_folder() -> Path:
    """The checkout's kernels/ for an editable install, and the packaged copy otherwise."""
    packaged = _PACKAGE / "kernels"
    return packaged if packaged.is_dir() else _PACKAGE.parent.parent / "kernels"


@cache
def _files() -> dict[str, Path]:
    """A file is known by its name alone, in whichever folder it lies."""
    return {path.name: path for path in kernel_folder().glob("*/*")}


@cache
def _text(file_name: str) -> str:
    text = _files()[file_name].read_text(encoding="utf-8")
    return re.sub(r'#include "(.+)"', lambda match: _text(match[1]), text)


@cache
def _needed(kernel: str) -> tuple[str, frozenset[str]]:
    """The text without the headers' unused parts, and its upper-case words. A constant that only those parts use then
    leaves the text as it is, and a driver's cache serves more arrays and rates.
    """
    text = re.sub(r"//.*", "", _text(f"{kernel}.cl"))
    while True:
        uses = Counter(re.findall(r"\w+", text))
        shorter = _DEFINITION.sub(partial(_if_used, uses), text)
        if shorter == text:
            return text, frozenset(word for word in uses if word.isupper())
        text = shorter


def source(kernel: str, constants: Mapping[str, Any]) -> str:
    """One self-contained text, so that no compiler needs an include path and their caches see every change."""
    text, words = _needed(kernel)
    return "".join(f"#define {name} {_literal(value)}\n" for name, value in constants.items() if name in words) + text


def parameters(kernel: str) -> list[Parameter]:
    declared = _text(f"{kernel}.cl").split(f"KERNEL void {kernel}(")[1].split(") {")[0]
    declared = re.sub(r"(?:IN|OUT)\((\w+)\) ", r"\1 *", declared)
    return [
        Parameter(name, _TYPES.get(kind, RECORD), bool(star))
        for kind, star, name in re.findall(r"(\w+) (\*?)(\w+)(?:,|$)", declared)
    ]


def _literal(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"({float(value)!r}f)" if isinstance(value, float) else str(int(value))


def _if_used(uses: Counter[str], definition: re.Match[str]) -> str:
    return definition[0] if uses[definition["macro"] or definition["name"]] > 1 else ""
