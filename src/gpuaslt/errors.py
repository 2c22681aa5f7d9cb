"""The errors and messages that users are meant to see."""

import importlib
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType

Wording = Callable[[str, str], str]  # how an option and its value, which may be empty, are written for a reader
_AROUND, _BETWEEN = "\ufdd0", "\ufdd1"  # Unicode keeps these for a program's own use


def option_named(option: str, value: object = "") -> str:
    """An option within a message. Each interface writes it in its own way."""
    return f"{_AROUND}{option}{_BETWEEN}{value}{_AROUND}"


def as_flag(option: str, value: str) -> str:
    return f"--{option.replace('_', '-')} {value}".rstrip()


def as_argument(option: str, value: str) -> str:
    return f"{'sample_rate' if option == 'rate' else option}={value}"


def worded(message: str, wording: Wording) -> str:
    parts = (part.partition(_BETWEEN) for part in message.split(_AROUND))
    return "".join(wording(text, value) if is_an_option else text for text, is_an_option, value in parts)


class InputError(ValueError):
    """Input or a request that gpuaslt refuses. The message names the cause."""

    def __init__(self, message: str = "") -> None:
        super().__init__(worded(message, as_flag))
        self.template = message

    def worded(self, wording: Wording) -> str:
        return worded(self.template, wording)

    def within(self, place: object) -> "InputError":
        """The same, with where it happened in front."""
        return InputError(f"{place}: {self.template}")


class TooManyStreamsError(InputError):
    def __init__(self, streams: int, bytes_each: int, fitting: int) -> None:
        each_mb = f"{bytes_each / 1e6:.3g}"
        super().__init__(f"{streams} streams would not fit into memory, at {each_mb} MB each; {fitting} would")
        self._facts, self.fitting = (streams, bytes_each, fitting), fitting

    def __reduce__(self) -> tuple[type, tuple[int, ...]]:
        return type(self), self._facts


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
