"""Flags and settings files, which share their names and their syntax, turned into an array and an engine."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from .. import limits
from .._types import Floats
from ..audio.channels import ChannelMap
from ..errors import InputError
from ..formats.options import check_known, checked_number
from ..formats.text import parse_toml, read_toml
from ..geometry.array import USUAL_SPEED, MicArray, drawn_positions, hardware, is_named
from ..geometry.box import Box
from ..geometry.pose import placed
from ..geometry.sector import Sector
from ..group import InstrumentedGroup
from ..instrumented import InstrumentedEngine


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
    size = _numbers(value, "x\u00d7*", (3,), "4.88x3.17x3")
    if min(size) <= 0:
        raise InputError("the room is empty: each side must be longer than 0; for a plane, use --region")
    return Box((0, 0, 0), size)


def parse_region(value: Any) -> Box:
    return Box(*zip(*_ranges(value, (3,), "0:3,0:3,1.5:1.5")))


def _zones(values: Any) -> list[Box | Sector]:
    return [_zone(value) for value in (values if isinstance(values, list) else [values])]


def _zone(value: Any) -> Box | Sector:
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
    return {_key(name): item for name, item in value.items()}


def _key(name: str) -> str:
    return name.strip().lower().replace("-", "_")


PARSERS: dict[str, Callable[[Any], Any]] = {
    "array": _name,
    "units": _name,
    "poses": _name,
    "body": _name,
    "room": parse_room,
    "region": parse_region,
    "backend": _name,
    "method": _name,
    "tracker": _name,
    "side": _name,
    "channels": _indices,
    "ignore_mics": _indices,
    "delays": _delays,
    "exclude": _zones,
    "pose": lambda value: _numbers(value, ",", (3, 4, 6), "1.2,3.1,2 or 1.2,3.1,2,YAW or 1.2,3.1,2,YAW,PITCH,ROLL"),
    "band": lambda value: tuple(_numbers(value, ":", (2,), "300:8000")),
    "seed": _scalar,
    "speed_of_sound": _scalar,
    "position_error": _scalar,
    "max_sources": _scalar,
    "frame_length": _scalar,
    "learn_background": _scalar,
    "work_group": _scalar,
    "self_check": _scalar,
    "method_options": _table,
    "tracker_options": _table,
}


def parse_settings(values: Mapping[str, Any]) -> dict[str, Any]:
    parsed = {}
    for name, value in values.items():
        check_known(_key(name), PARSERS, "setting")
        try:
            parsed[_key(name)] = PARSERS[_key(name)](value)
        except InputError as error:
            raise InputError(f"{name.replace('_', '-')}: {error}") from error
    if "room" in parsed:
        if "region" in parsed:
            raise InputError("give a room or a region, not both")
        parsed["region"] = parsed.pop("room")
    return parsed


def gather_settings(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of the file named by `config`, if any, under those of the flags that were given."""
    given = {name: value for name, value in flags.items() if value is not None and value != []}
    config, stored = given.pop("config", None), {}
    if config is not None:
        document = read_toml(config, "settings file")
        try:
            stored = parse_settings(document)
        except InputError as error:
            raise InputError(f"{config}: {error}") from error
        if "array" in stored and not is_named(stored["array"]):
            stored["array"] = str(Path(config).parent / stored["array"])
        if "poses" in stored:
            stored["poses"] = str(Path(config).parent / stored["poses"])
    parsed = parse_settings(given)
    return (
        stored
        | parsed
        | {
            name: stored[name] | parsed[name]
            for name in ("method_options", "tracker_options")
            if name in stored and name in parsed
        }
    )


def implied_array(audio: Sequence[Path]) -> str | None:
    return "fuma" if audio and all(path.suffix.lower() == ".amb" for path in audio) else None


@dataclass(frozen=True)
class EngineSettings:
    """All that an engine needs but the sample rate."""

    array: MicArray
    arguments: dict[str, Any]
    files: tuple[Path, ...] = ()  # that it was read from
    flags: Mapping[str, Any] = field(default_factory=dict)  # that give it again, wherever a settings file lies

    @classmethod
    def from_flags(cls, flags: Mapping[str, Any], audio: Sequence[Path] = ()) -> "EngineSettings":
        """The names of the `audio` may say what the array is."""
        arguments = gather_settings(flags)
        if implied := implied_array(audio):
            arguments.setdefault("array", implied)
        if "array" not in arguments:
            raise InputError("name the microphones with --array FILE or --array PRESET")
        source, pose = arguments.pop("array"), arguments.pop("pose", None)
        array = MicArray.load(source, units=arguments.pop("units", None), body=arguments.pop("body", None))
        return cls(
            placed(array, pose) if pose else array,
            arguments,
            tuple(Path(path) for path in (source, flags.get("config"), arguments.get("poses")) if path),
            {**flags, "array": source, "poses": arguments.get("poses")},
        )

    @property
    def region(self) -> Box | None:
        return self.arguments.get("region")

    @property
    def microphones(self) -> Floats:
        return drawn_positions(self.array)

    @property
    def stream_channels(self) -> int:
        """How many channels a stream is taken to have, unless it says."""
        return ChannelMap(self.array, self.arguments.get("channels"), ()).wanted

    @property
    def speed_of_sound(self) -> float:
        return self.arguments.get("speed_of_sound") or hardware(self.array).speed_of_sound or USUAL_SPEED

    def changed(self, **arguments: Any) -> "EngineSettings":
        return replace(self, arguments=self.arguments | arguments)

    def engine(self, sample_rate: float) -> InstrumentedEngine:
        return InstrumentedEngine(self.array, sample_rate, **self.arguments)

    def group(self, sample_rate: float, streams: int) -> InstrumentedGroup:
        return InstrumentedGroup(self.array, sample_rate, streams=streams, **self.arguments)
