"""Flags and settings files, which share their names and their syntax, turned into an array and an engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from .._types import Floats
from ..audio.channels import ChannelMap
from ..engine.instrumented import InstrumentedEngine, InstrumentedGroup
from ..errors import InputError
from ..geometry.array import USUAL_SPEED, MicArray, drawn_positions, hardware, is_named
from ..geometry.box import Box
from ..geometry.pose import placed
from ..io.read.options import check_known
from ..io.read.text import read_toml
from ..options import SETTINGS, key_of


def parse_settings(values: Mapping[str, Any]) -> dict[str, Any]:
    parsed = {}
    for name, value in values.items():
        check_known(key := key_of(name), SETTINGS, "setting")
        try:
            parsed[key] = SETTINGS[key].parse(value)
        except InputError as error:
            raise error.within(name) from error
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
            raise error.within(config) from error
        if "array" in stored and not is_named(stored["array"]):
            stored["array"] = str(Path(config).parent / stored["array"])
        if "poses" in stored:
            stored["poses"] = str(Path(config).parent / stored["poses"])
    parsed = parse_settings({name.replace("_", "-"): value for name, value in given.items()})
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
    def channel_map(self) -> ChannelMap:
        return ChannelMap(self.array, self.arguments.get("channels"), (), self.arguments.get("reference"))

    @property
    def stream_channels(self) -> int:
        """How many channels a stream is taken to have, unless it says."""
        return self.channel_map.wanted

    @property
    def speed_of_sound(self) -> float:
        return self.arguments.get("speed_of_sound") or hardware(self.array).speed_of_sound or USUAL_SPEED

    def changed(self, **arguments: Any) -> "EngineSettings":
        return replace(self, arguments=self.arguments | arguments)

    def engine(self, sample_rate: float) -> InstrumentedEngine:
        return InstrumentedEngine(self.array, sample_rate, **self.arguments)

    def group(self, sample_rate: float, streams: int) -> InstrumentedGroup:
        return InstrumentedGroup(self.array, sample_rate, streams=streams, **self.arguments)
