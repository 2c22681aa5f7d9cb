"""A scene, and the TOML file that describes one. docs/laboratory.md gives the format."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ... import limits
from ..._types import Floats
from ...errors import InputError
from ...geometry.array import MicArray, hardware, is_named
from ...geometry.poses import Pose, Trajectory
from ...geometry.vectors import lengths
from ...io.read.options import choice, number, read_options
from ...io.read.poses import rows_of
from ...io.read.text import read_toml
from ...options import parse_room
from ...run.settings import EngineSettings
from .room import Room, reflection_for

STILL = np.array([(0, 0, 0, 0, 0, 0, 0, 1)])
MOST_SAMPLES = 2**29  # over all channels


@dataclass(frozen=True, eq=False)
class Talker:
    path: Floats  # (waypoints, 3), walked at a constant speed; one waypoint for someone who stands still
    speech: Path | None = None
    pauses: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    level_db: float = 0.0
    pitch_hz: float | None = None
    plays_after_s: float | None = None  # if it is the device's loudspeaker: how much later than its reference

    @property
    def walked_m(self) -> Floats:
        return np.concatenate([[0], np.cumsum(lengths(np.diff(self.path, axis=0)))])

    def at(self, fractions: Floats) -> Floats:
        """(fractions, 3) positions, from 0 at the scene's start to 1 at its end."""
        walked = self.walked_m
        return np.column_stack([np.interp(fractions * walked[-1], walked, axis) for axis in self.path.T])


@dataclass(frozen=True, eq=False)
class Scene:
    room: Room
    array: MicArray
    talkers: list[Talker]
    seconds: float
    sample_rate: int
    snr_db: float
    seed: int = 0
    directions: bool = False
    files: tuple[Path, ...] = ()
    poses: Floats | None = None  # (poses, 8) rows as in a TUM file, if the array moves

    def poses_at(self, times_s: Floats) -> list[Pose]:
        """For rising times."""
        return list(map(Trajectory(np.zeros(3), self.poses if self.poses is not None else STILL).at, times_s.tolist()))

    def microphones_at(self, times_s: Floats) -> Floats:
        """(times, microphones, 3), for rising times."""
        if self.poses is None:
            return np.broadcast_to(self.array.positions, (len(times_s), len(self.array), 3))
        return np.array([self.array.positions @ pose.facing.T + pose.centre for pose in self.poses_at(times_s)])


@dataclass(frozen=True)
class _SceneKeys:
    room: Any = None
    array: Any = None
    units: Any = None
    body: Any = None
    pose: Any = None
    poses: Any = None
    absorption_ratios: Any = (1,) * 6
    talkers: Any = ()
    t60: float = number(0.3, 0.0, 10.0)
    seconds: float = number(5.0, 0.1, 3600.0)
    sample_rate: int = number(48000, limits.MIN_SAMPLE_RATE_HZ, limits.MAX_SAMPLE_RATE_HZ)
    snr_db: float = number(30.0, -40.0, 200.0)
    speed_of_sound: float = number(343.0, 100.0, 6000.0)
    seed: int = number(0, 0, 2**63)
    directions: bool = choice(False, True)


@dataclass(frozen=True)
class _TalkerKeys:
    position: Any = None
    path: Any = None
    speech: Any = None
    pauses: Any = ()
    level_db: float = number(0.0, -100.0, 100.0)
    pitch_hz: float | None = number(None, 50.0, 500.0)
    reference: bool = choice(False, True)
    delay_s: float = number(0.0, 0.0, 1.0)


def load_scene(path: Path) -> Scene:
    document = read_toml(path, "scene file")
    try:
        return make_scene(document, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def make_scene(document: dict[str, Any], path: Path = Path("scene.toml")) -> Scene:
    """Files are named relative to `path`. `array` may also be a MicArray."""
    keys = read_options(_SceneKeys, document, "the scene")
    if keys.room is None or not isinstance(keys.array, str | MicArray):
        raise InputError('a scene needs room = [x, y, z] and array = "FILE or PRESET"')
    size, settings = np.array(parse_room(keys.room).high), _settings(keys, path.parent)
    if size.max() > limits.MAX_ROOM_SIDE_M or keys.seconds * keys.sample_rate * len(settings.array) > MOST_SAMPLES:
        raise InputError(
            f"the limits are a room of {limits.MAX_ROOM_SIDE_M:g} m a side, and {MOST_SAMPLES} samples "
            "over all channels"
        )
    ratios = _rows([keys.absorption_ratios], 6, "absorption_ratios")[0]
    if ratios.min() < 0 or ratios.reshape(3, 2).max(axis=1).min() <= 0:
        raise InputError("absorption_ratios cannot be negative, and of two facing walls one must absorb")
    if not isinstance(keys.talkers, list | tuple) or len(keys.talkers) > limits.MAX_SOURCES:
        raise InputError(f"give up to {limits.MAX_SOURCES} talkers, each under its own [[talkers]]")
    talkers = [_talker(one, f"talker {at}", size, path.parent) for at, one in enumerate(keys.talkers, 1)]
    if any(talker.walked_m[-1] > 50 * keys.seconds for talker in talkers):
        raise InputError("a talker moves faster than the limit of 50 m/s")
    room = Room(size, reflection_for(size, keys.t60, ratios, keys.speed_of_sound), keys.speed_of_sound)
    poses = [path.parent / keys.poses] if isinstance(keys.poses, str) else []
    scene = Scene(
        room,
        settings.array,
        talkers,
        keys.seconds,
        keys.sample_rate,
        keys.snr_db,
        keys.seed,
        keys.directions,
        (path, *settings.files, *poses, *(talker.speech for talker in talkers if talker.speech)),
        None if keys.poses is None else rows_of(poses[0] if poses else keys.poses),
    )
    for microphones in scene.microphones_at(np.zeros(1) if scene.poses is None else scene.poses[:, 0]):
        _check_inside(microphones, size, "microphone", "; place the array with pose = [x, y, z]")
    if scene.poses is not None and hardware(scene.array).directivity:
        raise InputError("the simulator moves only microphones that hear all round")
    return scene


def _settings(keys: _SceneKeys, folder: Path) -> EngineSettings:
    if isinstance(keys.array, MicArray):
        return EngineSettings(keys.array, {})
    source = keys.array if is_named(keys.array) else str(folder / keys.array)
    return EngineSettings.from_flags({"array": source, "units": keys.units, "body": keys.body, "pose": keys.pose})


def _talker(table: Any, name: str, size: Floats, folder: Path) -> Talker:
    keys = read_options(_TalkerKeys, table, name)
    if (keys.position is None) == (keys.path is None) or not isinstance(keys.speech, str | None):
        raise InputError(
            f'{name} needs either position = [x, y, z] or path = [[x, y, z], ...], and may have speech = "FILE"'
        )
    path = _rows([keys.position] if keys.path is None else keys.path, 3, f"each position of {name}")
    pauses = _rows(keys.pauses, 2, f"each pause of {name}") if keys.pauses else np.zeros((0, 2))
    if (pauses[:, 1] < pauses[:, 0]).any():
        raise InputError(f"a pause of {name} ends before it starts")
    _check_inside(path, size, f"{name}: position")
    if keys.delay_s and not keys.reference:
        raise InputError(f"{name} has a delay_s, which is for a loudspeaker; add reference = true")
    speech, plays_after_s = keys.speech and folder / keys.speech, keys.delay_s if keys.reference else None
    return Talker(path, speech or None, pauses, keys.level_db, keys.pitch_hz, plays_after_s)


def _rows(values: Any, width: int, what: str) -> Floats:
    try:
        rows = np.array(values, float)
    except (TypeError, ValueError, OverflowError):
        rows = np.zeros(0)
    if rows.ndim != 2 or rows.shape[1] != width or not np.isfinite(rows).all():
        raise InputError(f"{what} must be a list of {width} numbers")
    return rows


def _check_inside(points: Floats, size: Floats, what: str, cure: str = "") -> None:
    outside = np.flatnonzero(((points < -1e-9) | (points > size + 1e-9)).any(axis=1))
    if len(outside):
        raise InputError(f"{what} {outside[0]}, at {points[outside[0]].round(3).tolist()}, is outside the room{cure}")
