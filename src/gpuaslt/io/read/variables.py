"""The named arrays of MATLAB, NumPy and HDF5 files. Nothing is unpickled, and no other file is followed."""

import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ... import limits
from ...errors import InputError

Variables = dict[str, Any]  # arrays, or HDF5 datasets; an attribute is named OWNER@NAME
HDF5, MOST_VARIABLES, DEEPEST = b"\x89HDF", 10_000, 4
COMPRESSED = 15  # the type of an element of a MATLAB file


def kind_of(path: Path) -> str | None:
    """hdf5, mat, npy or npz, by the file's content."""
    with open(path, "rb") as file:
        head = file.read(516)
    if HDF5 in (head[:4], head[512:]):  # MATLAB 7.3 puts its own header first
        return "hdf5"
    if head.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and 0 in head[:4]):
        return "mat"
    if head.startswith(b"PK\3\4") and b".npy" in head:
        return "npz"
    return "npy" if head.startswith(b"\x93NUMPY") else None


def read_variables(path: Path, kind: str, stack: ExitStack) -> Variables:
    try:
        if kind == "npy":
            return {"array": np.load(path, "r", allow_pickle=False)}
        return _hdf5(path, stack) if kind == "hdf5" else _npz(path) if kind == "npz" else _matlab(path)
    except InputError:
        raise
    except Exception as error:  # on a damaged file, these libraries raise almost anything
        cause = "it holds Python objects, which are never unpickled" if "objects" in str(error) else error
        raise InputError(f"it is not a readable {kind} file: {cause}") from error


def is_numeric(value: Any) -> bool:
    return value.dtype.kind in "fiu" and bool(value.size)


def text_of(value: Any) -> str:
    """An attribute's, in lower case."""
    item = np.ravel(value).tolist()[0] if np.size(value) else ""
    return (item.decode("latin-1") if isinstance(item, bytes) else str(item)).strip().lower()


def last_name(name: str) -> str:
    """Without its groups, and in lower case."""
    return re.split("[/.@]", name)[-1].lower()


def listing(variables: Variables, names: list[str]) -> str:
    shown = [f"{name[:60]} ({' x '.join(map(str, variables[name].shape))})" for name in names[:12]]
    return ", ".join(shown) + ", and more" * (len(names) > 12) or "none"


def _check_size(unpacked_bytes: int) -> None:
    if unpacked_bytes > limits.MAX_MATRIX_BYTES:
        raise InputError(
            f"it unpacks to more than the limit of {limits.MAX_MATRIX_BYTES // 2**30} GiB; save it as .npy, HDF5 or "
            "MATLAB's -v7.3, which are read piece by piece"
        )


def _npz(path: Path) -> Variables:
    found = {}
    with zipfile.ZipFile(path) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist()[:MOST_VARIABLES]:
            with archive.open(name) as member:
                try:
                    found[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
    return found


def _matlab(path: Path) -> Variables:
    from scipy.io import loadmat

    _check_size(sum(_element_sizes(path)))
    with warnings.catch_warnings(), open(path, "rb") as file:
        warnings.simplefilter("ignore")
        return dict(_flattened(loadmat(file, simplify_cells=True), "", DEEPEST))


def _element_sizes(path: Path) -> Iterator[int]:
    """A compressed element begins with its own unpacked size."""
    with open(path, "rb") as file:
        head = file.read(128)
        order = "<II" if head[126:] == b"IM" else ">II"
        while head.startswith(b"MATLAB") and len(tag := file.read(8)) == 8:
            (kind, size), start = struct.unpack(order, tag), file.tell()
            inner = zlib.decompressobj().decompress(file.read(512), 8) if kind == COMPRESSED else tag
            yield struct.unpack(order, inner)[1]
            file.seek(start + size)


def _flattened(fields: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    for name, value in fields.items():
        if isinstance(value, dict) and depth:
            yield from _flattened(value, f"{prefix}{name}.", depth - 1)
        elif isinstance(value, np.ndarray | np.number | int | float | str) and not name.startswith("__"):
            yield prefix + name, np.asarray(value)


def _hdf5(path: Path, stack: ExitStack) -> Variables:
    import h5py

    file, found = stack.enter_context(h5py.File(path, "r")), {}

    def take(name: str, item: Any) -> bool | None:
        # The visit follows hard links alone. External or virtual storage would read some other file.
        if isinstance(item, h5py.Dataset) and item.shape is not None and not item.is_virtual and not item.external:
            found[name] = item
        for key in item.attrs:
            if item.attrs.get_id(key).dtype.kind in "fiuSU" or h5py.check_string_dtype(item.attrs.get_id(key).dtype):
                found[f"{name}@{key}"] = np.asarray(item.attrs[key])
        return len(found) > MOST_VARIABLES or None

    take("", file)
    file.visititems(take)
    return {name: value for name, value in found.items() if not name.startswith("#refs#")}
