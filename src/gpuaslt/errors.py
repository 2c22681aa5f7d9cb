"""The errors that users are meant to see."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Input or a request that gpuaslt refuses. The message names the cause."""


class OutputError(OSError):
    """A result could not be written. The message names the cause."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a package that comes with an extra, or say which extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"this needs the '{extra}' extra ({error}); in the gpuaslt checkout run: "
                         f"pip install '.[{extra}]'") from error
