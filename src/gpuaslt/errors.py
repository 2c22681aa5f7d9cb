"""The errors and messages that users are meant to see."""

import importlib
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


class InputError(ValueError):
    """Input or a request that gpuaslt refuses. The message names the cause."""


class TooManyStreamsError(InputError):
    def __init__(self, streams: int, bytes_each: int, fitting: int) -> None:
        super().__init__(streams, bytes_each, fitting)
        self.fitting = fitting

    def __str__(self) -> str:
        streams, bytes_each, fitting = self.args
        return f"{streams} streams would not fit into memory, at {bytes_each / 1e6:.3g} MB each; {fitting} would"


class OutputError(OSError):
    """A result could not be written. The message names the cause."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a package that comes with an extra, or say which extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the '{extra}' extra ({error}); in the gpuaslt checkout run: pip install '.[{extra}]'"
        ) from error


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back advice and warnings that another engine has given already."""
    log = logging.getLogger(__package__)
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
