"""Records that the host and the kernels share. Each is declared as a NamedTuple, which gives its C struct."""

from functools import cache
from typing import Annotated, Any, get_type_hints

import numpy as np

from .._types import Floats

Vector = Annotated[Floats, "v3 {}", np.dtype((np.float32, 3))]
Matrix = Annotated[Floats, "m3 {}", np.dtype((np.float32, (3, 3)))]
_SCALARS = {int: ("int {}", np.dtype(np.int32)), float: ("float {}", np.dtype(np.float32))}


def _fields(record: type) -> dict[str, tuple[str, np.dtype]]:
    """Each field's C declaration, with a gap for its name, and its NumPy type."""
    hints: dict[str, Any] = get_type_hints(record, include_extras=True)
    return {name: _SCALARS.get(hint) or hint.__metadata__ for name, hint in hints.items()}


@cache
def dtype_of(record: type) -> np.dtype:
    return np.dtype([(name, dtype) for name, (_, dtype) in _fields(record).items()], align=True)


def zeros_of(record: type, *shape: int) -> Floats:
    return np.zeros(shape, dtype_of(record))


def one_of(record: tuple[Any, ...]) -> Floats:
    """(1,), for a device."""
    return np.array([record], dtype_of(type(record)))


@cache
def struct_definitions(*records: type) -> str:
    """A GPU loads a record that is LOADED_IN_FOURS so. Its words must be a multiple of four."""
    structs = []
    for record in records:
        members = " ".join(f"{declaration.format(name)};" for name, (declaration, _) in _fields(record).items())
        alignment = "__attribute__((aligned(16))) " * hasattr(record, "LOADED_IN_FOURS")
        structs.append(f"typedef struct {alignment}{{ {members} }} {record.__name__};")
    return " ".join(structs)


def declared_in(table: type) -> dict[str, Any]:
    """A class's constants, for a kernel to be compiled with those that it names."""
    return {name: getattr(table, name) for name in dir(table) if name.isupper()}
