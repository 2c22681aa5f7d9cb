"""Each option, declared once: as Python's argument, as a flag, in a settings file, and in the service's queries.

The command line reads this for its help, so nothing here imports NumPy until a value is parsed.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import TYPE_CHECKING, Any, Concatenate, NamedTuple, ParamSpec

from . import limits
from .errors import InputError, option_named
from .io.read.options import checked_number
from .io.read.text import parse_toml

if TYPE_CHECKING:
    from .geometry.array import MicArray
    from .geometry.box import Box, Sector
    from .io.read.poses import Poses
    from .io.read.text import FilePath

Arguments = ParamSpec("Arguments")


def _numbers(value: Any, separators: str, counts: tuple[int, ...], example: str) -> list[float]:
    """From text as a flag gives it, or from a list in a settings file."""
    try:
        parts = re.split(f"[{separators}]", value.lower()) if isinstance(value, str) else list(value)
        numbers = [checked_number("each", float(part), -1e9, 1e9) for part in parts]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) not in counts:
        raise InputError(f"expected something like {example}, not {value!r}")
    return numbers


def _ranges(value: Any, counts: tuple[int, ...], example: str) -> list[list[float]]:
    parts = value.split(",") if isinstance(value, str) else value
    if not isinstance(parts, list) or len(parts) not in counts:
        raise InputError(f"expected something like {example}, not {value!r}")
    return [_numbers(part, ":", (2,), example) for part in parts]


def parse_room(value: Any) -> Box:
    from .geometry.box import Box

    size = _numbers(value, "x\u00d7*", (3,), "4.88x3.17x3")
    if min(size) <= 0:
        raise InputError(
            f"the room is empty: each side must be longer than 0; for a plane, use {option_named('region')}"
        )
    return Box((0, 0, 0), size)


def parse_region(value: Any) -> Box:
    from .geometry.box import Box

    return Box(*zip(*_ranges(value, (3,), "0:3,0:3,1.5:1.5")))


def _zones(values: Any) -> list[Box | Sector]:
    return [_zone(value) for value in (values if isinstance(values, list) else [values])]


def _zone(value: Any) -> Box | Sector:
    from .geometry.box import Box, Sector

    example = "0:1,0:1,0:3 (a box) or 170:190 (azimuths) or 170:190,-90:0 (and elevations) or array:170:190"
    on_array = isinstance(value, str) and value.startswith("array:")
    ranges = _ranges(value.removeprefix("array:"), (1, 2), example) if on_array else _ranges(value, (1, 2, 3), example)
    if len(ranges) == 3:
        return Box(*zip(*ranges))
    azimuths, elevations = [(low, high) for low, high in [*ranges, [-90.0, 90.0]]][:2]
    return Sector(azimuths, elevations, on_array)


def _indices(value: Any) -> list[int]:
    if isinstance(value, list):
        return value
    found: list[int] = []
    for part in str(value).split(",")[: limits.MAX_CHANNELS + 1]:
        ends = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part)
        if ends is None:
            raise InputError(f"expected numbers from 0, like 1-4 or 1,7, not {value!r}")
        first, last = (
            checked_number("a channel", int(end), 0, limits.MAX_CHANNELS - 1) for end in (ends[1], ends[2] or ends[1])
        )
        found += range(first, last + 1) if first <= last else range(first, last - 1, -1)
    return found


def _references(value: Any) -> list[int]:
    return [] if str(value).strip().lower() == "none" else _indices(value)


def _delays(value: Any) -> dict[int, float]:
    pairs = _ranges(value, tuple(range(1, limits.MAX_CHANNELS + 1)), "2:1,3:1, which is CHANNEL:SAMPLES")
    if any(channel % 1 for channel, _ in pairs):
        raise InputError(f"a channel is a whole number, as in 2:1.5, and {value!r} has another")
    return {int(channel): samples for channel, samples in pairs}


def _name(value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"expected a name in quotes, not {value!r}")
    return value.strip()


def _scalar(value: Any) -> Any:
    """A number, list or flag from its text; other text stays text."""
    try:
        return parse_toml(f"value = {value}")["value"] if isinstance(value, str) else value
    except InputError:
        return value


def _table(value: Any) -> dict[str, Any]:
    if isinstance(value, list) and all(isinstance(item, str) and "=" in item for item in value):
        value = {name: _scalar(text) for name, _, text in (item.partition("=") for item in value)}
    if not isinstance(value, dict):
        raise InputError(f"expected NAME=VALUE, not {value!r}")
    return {key_of(name): item for name, item in value.items()}


def key_of(name: str) -> str:
    return name.strip().lower().replace("-", "_")


def _pose(value: Any) -> list[float]:
    return _numbers(value, ",", (3, 4, 6), "1.2,3.1,2 or 1.2,3.1,2,YAW or 1.2,3.1,2,YAW,PITCH,ROLL")


def _band(value: Any) -> tuple[float, ...]:
    return tuple(_numbers(value, ":", (2,), "300:8000"))


class Setting(NamedTuple):
    """An option as text."""

    parse: Callable[[Any], Any]  # from a flag's value, a query's, or a settings file's
    metavar: str
    help: str
    kind: Any = str  # of the flag
    flag: str = ""  # if it is not the name
    is_private: bool = False  # it names a file or a device, or sets how hard a method works, so no query may have it


def _option(default: Any, *setting: Any, **more: Any) -> Any:
    return field(default=default, metadata={"setting": Setting(*setting, **more)})


@dataclass(frozen=True)
class Options:
    """The arguments of Engine. docs/python.md describes them."""

    array: MicArray | FilePath
    sample_rate: float
    _: KW_ONLY
    region: Box | None = _option(
        None, parse_region, "X0:X1,Y0:Y1,Z0:Z1", "Find positions in this box. A flat one searches a plane."
    )
    backend: str = _option(
        "auto",
        _name,
        "NAME",
        "auto, cuda, native, opencl or numpy; cuda:N or opencl:N names a device.",
        is_private=True,
    )
    channels: Sequence[int] | None = _option(None, _indices, "LIST", "The microphones' channels, from 0: 1-4.")
    reference: Sequence[int] | None = _option(
        None, _references, "LIST|none", "One or two channels that carry what the device plays, to cancel its echo."
    )
    ignore_mics: Sequence[int] = _option((), _indices, "LIST", "Microphones to leave out, from 0: 1,7.")
    delays: Mapping[int, float] | None = _option(
        None, _delays, "CHANNEL:SAMPLES,...", "Make up for channels that are late: 2:1,3:1."
    )
    band: tuple[float, float] | None = _option(None, _band, "LO:HI", "Use only these frequencies, in Hz.")
    speed_of_sound: float | None = _option(None, _scalar, "C", "In m/s. Default: an ODAS file's, or 343.", float)
    position_error: float | None = _option(
        None, _scalar, "METRES", "How far off a microphone may be. Default: its file's, or 0.01.", float
    )
    exclude: Sequence[Box | Sector] = _option(
        (), _zones, "ZONE", "Ignore a box X0:X1,Y0:Y1,Z0:Z1, or a sector AZ0:AZ1[,EL0:EL1]. Repeatable.", list[str]
    )
    learn_background: float = _option(
        0.0, _scalar, "SECONDS", "Ignore for good whatever sounds in the first seconds.", float
    )
    max_sources: int = _option(limits.DEFAULT_SOURCES, _scalar, "N", "At most this many at once. Default: 10.", int)
    side: str | None = _option(None, _name, "+x|-x|...", "The side of a flat array, or of a line, to search.")
    poses: Poses | None = _option(
        None, _name, "FILE", "Of an array that moves: lines of time x y z qx qy qz qw, or CSV.", is_private=True
    )
    frame_length: int | None = _option(None, _scalar, "N", "Samples in a transform, a power of two.", int)
    self_check: bool = _option(
        True, _scalar, "", "Check the wiring, by its sound. Default: on.", bool, "--self-check/--no-self-check"
    )
    seed: int = _option(0, _scalar, "N", "For the random searches. Default: 0.", int)
    work_group: int | None = _option(
        None, _scalar, "N", "Threads in every GPU work-group. Default: what suits each kernel.", int, is_private=True
    )
    method: str = _option("auto", _name, "NAME", "Default: auto. The manual's page of methods has the papers'.")
    tracker: str = _option("auto", _name, "NAME", "Likewise.")
    method_options: Mapping[str, Any] | None = _option(
        None, _table, "NAME=VALUE", "An option of the method. Repeatable.", list[str], "--method-option", True
    )
    tracker_options: Mapping[str, Any] | None = _option(
        None, _table, "NAME=VALUE", "An option of the tracker. Repeatable.", list[str], "--tracker-option"
    )
    separate: bool = False  # each command and each route has its own way to give the audio


# The first few make the array and the region, which Python has objects for.
SETTINGS = {
    "array": Setting(_name, "FILE|PRESET", "Positions, a SOFA file, ambix or fuma. `gpuaslt array` lists the presets."),
    "units": Setting(_name, "m|cm|mm|in|ft", "For a geometry file that names none.", is_private=True),
    "body": Setting(_name, "sphere|none", "With sphere, the microphones lie on a solid ball."),
    "pose": Setting(_pose, "X,Y,Z[,YAW[,PITCH,ROLL]]", "Turn the array, in degrees, and move it into the room."),
    "room": Setting(parse_room, "XxYxZ", "Find positions in this room, in metres. With no room or region: directions."),
    **{one.name: one.metadata["setting"] for one in fields(Options) if one.metadata},
}


def taking(declared: Callable[Arguments, object]) -> Callable[[Any], Callable[Concatenate[Any, Arguments], None]]:
    """Gives a method those arguments, for `help` and for type checkers."""

    def decorate(method: Any) -> Any:
        itself, signature = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY), inspect.signature(declared)
        method.__signature__ = signature.replace(parameters=[itself, *signature.parameters.values()])
        return method

    return decorate
