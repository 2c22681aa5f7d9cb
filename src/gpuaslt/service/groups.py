"""Within a worker: its streams' engines. Those with the same settings share a group, and so their launches."""

import json
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._types import Floats
from ..errors import InputError
from ..geometry.array import hardware
from ..group import InstrumentedGroup
from ..output.formats import encoded_audio, with_audio
from ..results import Frame
from ..run.settings import EngineSettings
from .wording import log_warnings, with_client_wording

MOST_GROUPED = 16
TimedPose = tuple[float, list[float], list[float]]  # the arguments of Engine.set_pose
Answer = tuple[list[str], dict[str, Any]] | Exception  # lines of JSON, and the checks' state


class Turn(NamedTuple):
    """Of one stream, at its worker."""

    key: int
    block: Floats | None  # None at the end
    poses: list[TimedPose]
    name: str


@dataclass(eq=False)
class _Group:
    kind: Hashable
    engines: InstrumentedGroup
    free: list[int]
    used: set[int] = field(default_factory=set)


_places: dict[int, tuple[_Group, int]] = {}  # by the stream's key


def open_stream(key: int, settings: EngineSettings, sample_rate: float, channels: int, apart: str) -> None:
    """Only streams with the same `apart` share. A further group is as large as all those of its kind so far, so that at
    most half of the memory lies idle."""
    array, steering = settings.array, hardware(settings.array).steering
    body = steering and steering.description
    kind = repr((array.positions.tolist(), array, body, sorted(settings.arguments.items()), sample_rate, apart))
    alike = {group for group, _ in list(_places.values()) if group.kind == kind}
    if (group := next((one for one in alike if one.free), None)) is None:
        size = min(max(sum(len(one.engines.engines) for one in alike), 1), MOST_GROUPED)
        group = _Group(kind, settings.group(sample_rate, size), list(range(size)))
    _places[key] = group, (stream := group.free.pop(0))
    if stream in group.used:
        group.engines.restart(stream)
    group.used.add(stream)
    group.engines.engines[stream].expect(channels, raw=True)


def close_stream(key: int) -> None:
    if key in _places:
        group, stream = _places.pop(key)
        group.free.append(stream)
        if len(group.free) == len(group.engines.engines):
            group.engines.close()


def take_turns(turns: list[Turn]) -> list[Answer]:
    """Of several streams at once. What one of them is refused for is its own answer alone."""
    answers: dict[int, Answer] = {}
    by_group = defaultdict[_Group, dict[int, Turn]](dict)
    for turn in turns:
        group, stream = _places[turn.key]
        try:
            for pose in turn.poses:
                group.engines.engines[stream].set_pose(*pose)
        except InputError as error:
            answers[turn.key] = error
        else:
            by_group[group][stream] = turn
    for group, own in by_group.items():
        streams = range(len(group.engines.engines))
        frames = group.engines.process([own[stream].block if stream in own else None for stream in streams])
        answers |= {turn.key: _answer(group, stream, turn, frames[stream]) for stream, turn in own.items()}
    return [answers[turn.key] for turn in turns]


def _answer(group: _Group, stream: int, turn: Turn, frames: list[Frame]) -> Answer:
    engine, has_ended = group.engines.engines[stream], turn.block is None
    frames = list(map(with_client_wording, engine.flush() if has_ended else frames))
    for frame in frames:
        log_warnings(turn.name, frame)
    lines = [json.dumps(with_audio(frame)) for frame in frames]
    if has_ended and (last := encoded_audio(engine.flush_audio())):
        lines.append(json.dumps(last))
    return lines, engine.checks
