"""Options of methods, trackers and scenes: frozen dataclasses whose fields say what they accept."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import field, fields
from numbers import Integral, Real
from typing import Any, TypeVar

from ...errors import InputError

Options = TypeVar("Options")


def number(default: float | None, low: float, high: float) -> Any:
    """A field for a number from `low` to `high`; a whole one if both are ints."""
    return field(default=default, metadata={"range": (low, high)})


def choice(*names: str | int) -> Any:
    """A field for one of `names`. The first is the default."""
    return field(default=names[0], metadata={"names": names})


def checked_number(name: str, value: Any, low: float, high: float) -> Any:
    whole = isinstance(low, int) and isinstance(high, int)
    is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not is_number or not low <= value <= high:
        raise InputError(f"{name} must be a {'whole ' * whole}number from {low:g} to {high:g}, not {value!r}")
    return int(value) if whole else float(value)


def checked_flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def check_known(name: str, known: Iterable[str], what: str) -> None:
    names = list(known)
    if name not in names:
        close = difflib.get_close_matches(str(name).lower(), names, 1)
        raise InputError(
            f"unknown {what} {name!r}; "
            + (f"did you mean {close[0]}? " if close else "")
            + (f"choose from {', '.join(names)}" if names else "there are none")
        )


def read_options(kind: type[Options], given: Mapping[str, Any] | None, owner: str) -> Options:
    if not isinstance(given, Mapping | None):
        raise InputError(f"the options of {owner} must be a table of names and values, not {given!r}")
    accepted = {one.name: one.metadata for one in fields(kind)}  # type: ignore[arg-type]
    values = dict(given or {})
    for name, value in values.items():
        check_known(name, accepted, f"option of {owner}")
        if "range" in accepted[name]:
            values[name] = checked_number(f"{name} of {owner}", value, *accepted[name]["range"])
        elif "names" in accepted[name] and value not in accepted[name]["names"]:
            allowed = ", ".join(str(one).lower() for one in accepted[name]["names"])
            raise InputError(f"{name} of {owner} must be one of {allowed}, not {value!r}")
    return kind(**values)
