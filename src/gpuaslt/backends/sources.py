"""Kernel source text, as both compilers get it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).resolve().parent.parent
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
def _text(file_name: str) -> str:
    text = (kernel_folder() / file_name).read_text(encoding="utf-8")
    return re.sub(r'#include "(.+)"', lambda match: _text(match[1]), text)


@cache
def _words(kernel: str) -> frozenset[str]:
    return frozenset(re.findall(r"\b[A-Z][A-Z_]+\b", _text(f"{kernel}.cl")))


def source(kernel: str, constants: Mapping[str, Any]) -> str:
    """One self-contained text, so that no compiler needs an include path and their caches see every change."""
    return "".join(
        f"#define {name} {f'({value!r}f)' if isinstance(value, float) else int(value)}\n"
        for name, value in constants.items()
        if name in _words(kernel)
    ) + _text(f"{kernel}.cl")


def parameters(kernel: str) -> list[Parameter]:
    declared = _text(f"{kernel}.cl").split(f"KERNEL void {kernel}(")[1].split(")")[0]
    return [
        Parameter(name, _TYPES[kind], bool(star))
        for kind, star, name in re.findall(r"(float|int|ushort) (\*?)(\w+)", declared)
    ]
