"""Kernel source text, as the compilers get it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).resolve().parent.parent
RECORD = np.dtype(np.void)  # stands for any struct
SEQUENCE_PARAMETERS = (
    "int plan, int frame_start, int first_stream, int groups_each, int stage_start, IN(int) group_counts, "
    "IN(int) strides, "
)
_TYPES: dict[str, np.dtype] = {"float": np.dtype(np.float32), "int": np.dtype(np.int32), "ushort": np.dtype(np.uint16)}


@dataclass(frozen=True)
class Parameter:
    name: str
    kind: str  # the C type of the value, or of what it points to
    pointer: bool

    @property
    def dtype(self) -> np.dtype:
        return _TYPES.get(self.kind, RECORD)


def kernel_folder() -> Path:
    """The checkout's kernels/ for an editable install, and the packaged copy otherwise."""
    packaged = _PACKAGE / "kernels"
    return packaged if packaged.is_dir() else _PACKAGE.parent.parent / "kernels"


@cache
def files() -> dict[str, str]:
    """Each file's text, without its comments. A file is known by its name alone, in whichever folder it lies."""
    paths = sorted(path for path in kernel_folder().glob("*/*") if path.suffix in (".cl", ".h", ".c"))
    return {path.name: re.sub(r"//.*", "", path.read_text(encoding="utf-8")) for path in paths}


@cache
def program(*kernels: str) -> str:
    """These kernels in one self-contained text, so that no compiler needs an include path, and their caches see every
    change. Each header is included once."""
    included = set()

    def expanded(name: str) -> str:
        if name in included:
            return ""
        included.add(name)
        return re.sub(r'#include "(.+)"', lambda match: expanded(match[1]), files()[name])

    return "".join(expanded(f"{kernel}.cl") for kernel in kernels)


def as_functions(text: str) -> str:
    """With each kernel NAME as a function run_NAME, whose first arguments say which group it is to run."""
    function = r"STAGE void run_\1(int own_group, int all_groups, int worker, "
    return "#define FUSED 1\n" + re.sub(r"KERNEL void (\w+)\(", function, text)


def fused_program(calls: Sequence[tuple[str, Mapping[str, int]]], offsets: Mapping[str, str]) -> str:
    """A program whose one kernel, `fused`, runs these kernels in turn. Each call has its fixed arguments.

    `offsets` has, for some arrays, the C expression of where a kernel's own part begins.
    """
    kernels = list(dict.fromkeys(kernel for kernel, _ in calls))
    cases, shared = [], dict[str, Parameter]()
    for stage, (kernel, fixed) in enumerate(calls):
        own = parameters(program(kernel), kernel)
        shared |= {one.name: one for one in own if one.name not in (*fixed, "plan_rows")}
        passed = [
            str(fixed.get(one.name, one.name)) + f" + {offsets.get(one.name)}" * (one.name in offsets) for one in own
        ]
        cases.append(f"case {stage}: run_{kernel}(group, groups, 0, {', '.join(passed)}); break;")
    declared = ", ".join(
        f"GLOBAL {one.kind} *{one.name}" if one.pointer else f"{one.kind} {one.name}" for one in shared.values()
    )
    dispatcher = files()["fused.h"].replace("ARGUMENTS", declared).replace("STAGE_COUNT", str(len(calls)))
    return as_functions(program(*kernels)) + dispatcher.replace("RUN_STAGE", f"switch (stage) {{ {' '.join(cases)} }}")


@lru_cache(1024)
def sequenced_program(kernel: str, offsets: tuple[tuple[str, str], ...], known: tuple[tuple[str, int], ...]) -> str:
    """The kernel, which first finds its stream and its own parts of the arrays, as sequenced.h has it.

    `known` has the values that are compiled in: the kernel's own arguments, or fields such as `sizes->bins`.
    """
    text, values = program(kernel), dict(known)
    names = [one.name for one in parameters(text, kernel)]
    added = SEQUENCE_PARAMETERS + "IN(int) plan_rows, " * ("plan_rows" not in names)
    moves = "".join(f" {name} += {offset};" for name, offset in offsets if name in names)
    moves += "".join(f" {name} = {values[name]};" for name in names if name in values)
    text = with_fields(text, values)
    wrapped = rf"\1{added}\2 ENTER_STAGE;{moves} BEGIN_GROUP \3\nEND_GROUP }}"
    return files()["sequenced.h"] + re.sub(r"(?s)(KERNEL void \w+\()(.*?\) \{)(.*?)\n\}", wrapped, text)


def with_fields(text: str, values: Mapping[str, int]) -> str:
    """With these numbers in the place of fields such as `sizes->bins`."""
    return re.sub(r"(?:\w+->)?(\w+->\w+)", lambda field: str(values.get(field[1], field[0])), text)


def with_constants(text: str, constants: Mapping[str, Any]) -> str:
    """Only those that the text names are defined, so that a driver's cache serves whatever the others are."""
    words = _upper_case_words(text)
    return "".join(f"#define {name} {_literal(value)}\n" for name, value in constants.items() if name in words) + text


def parameters(text: str, kernel: str) -> list[Parameter]:
    declared = text.split(f"KERNEL void {kernel}(")[1].split(") {")[0]
    declared = re.sub(r"(?:IN|OUT)\((\w+)\) ", r"\1 *", declared)
    return [Parameter(name, kind, bool(star)) for kind, star, name in re.findall(r"(\w+) (\*?)(\w+)(?:,|$)", declared)]


@lru_cache(1024)
def _upper_case_words(text: str) -> frozenset[str]:
    return frozenset(re.findall(r"\b[A-Z][A-Z_]+\b", text))


def _literal(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"({float(value)!r}f)" if isinstance(value, float) else str(int(value))
