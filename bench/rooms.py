"""A population of random rooms, with arrays and talkers in them, from the project's own simulator.

gpuaslt is given an array's positions as they were meant to be. Boards are really hung about 1 cm and 1 degree off, the
air is between 15 and 25 degrees Celsius, and the microphones' gains differ by about 1 dB. Voices are synthetic.
"""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from common import Take, ring

import numpy as np
import soundfile
from scipy import signal
from scipy.spatial.transform import Rotation

from gpuaslt import Box, MicArray
from gpuaslt._types import Floats
from gpuaslt.geometry.presets import panel
from gpuaslt.geometry.vectors import lengths
from gpuaslt.lab.demo import pauses_between
from gpuaslt.lab.simulate.render import render
from gpuaslt.lab.simulate.scene import make_scene

RATE = 16000
SECONDS = {"standing": 8.0, "walking": 8.0, "noisy": 8.0, "meeting": 30.0}
HUNG_M, HUNG_DEG, GAIN_DB = 0.01, 1.0, 1.0
APART_M, APART_DEG = 0.8, 35.0  # that talkers keep from each other, and from the microphones
Rng = np.random.Generator
Turns = list[tuple[float, float]]


class Kind(NamedTuple):
    boards: Callable[[Rng, Floats], list[Floats]]  # from the room's size
    far: bool  # whether it gives directions


def on_table(rng: Rng, size: Floats) -> Floats:
    return np.array([*size[:2] * rng.uniform(0.4, 0.6, 2), 0.8])


def wall_boards(rng: Rng, size: Floats) -> list[Floats]:
    boards = []
    for along, at_far_wall in np.ndindex(2, 2):
        centre = np.array([*size[:2] * rng.uniform(0.25, 0.75, 2), rng.uniform(1.0, 2.1)])
        centre[1 - along] = size[1 - along] - 0.06 if at_far_wall else 0.06
        boards.append(panel(centre, along, 4, 2, rng.uniform(0.05, 0.1)))
    return boards


def lone_microphones(rng: Rng, size: Floats) -> list[Floats]:
    places = rng.uniform(0.3, size - 0.3, (16, 3))
    for index, place in enumerate(places):
        place[index % 2] = 0.3 if index % 4 < 2 else size[index % 2] - 0.3
    return list(places[:, None])


ARRAYS = {
    "ring of 4": Kind(lambda rng, size: [ring(4, 0.032, on_table(rng, size)).positions], True),
    "ring of 8": Kind(lambda rng, size: [ring(8, 0.05, on_table(rng, size)).positions], True),
    "4 wall boards of 8": Kind(wall_boards, False),
    "16 lone microphones": Kind(lone_microphones, False),
}


@dataclass(frozen=True)
class Room:
    take: Take
    turns: list[Turns]  # of each talker
    machine: Floats | None  # its position


def draw(story: str, array: str, seed: int) -> Room:
    """`story` is one of SECONDS: one to three talkers who stand; one or two who walk; one or two beside a machine that
    is 0 to 8 dB fainter; or three to five who sit and take turns."""
    rng, kind, seconds = np.random.default_rng([seed, *f"{story}, {array}".encode()]), ARRAYS[array], SECONDS[story]
    size = rng.uniform((4.5, 3.8, 2.5), (7.5, 6, 3.2))
    boards = kind.boards(rng, size)
    meant = np.vstack(boards)
    count = int(rng.integers(*{"standing": (1, 4), "meeting": (3, 6)}.get(story, (1, 3))))
    *seats, machine = _places(rng, size, meant, kind.far, count + 1)
    turns = _meeting(rng, count, seconds) if story == "meeting" else [_talk(rng, seconds) for _ in seats]
    talkers: list[dict[str, Any]] = [
        {
            "path": _walk(rng, size, meant, seat, seconds) if story == "walking" else [seat],
            "pauses": pauses_between(own, seconds),
            "level_db": rng.uniform(-3, 3),
        }
        for seat, own in zip(seats, turns)
    ]
    keys = {
        "room": size,
        "array": MicArray(np.vstack([_hung(rng, board) for board in boards])),
        "t60": rng.uniform(0.25, 0.6),
        "snr_db": rng.uniform(15, 30),
        "speed_of_sound": 331.3 + 0.606 * rng.uniform(15, 25),
        "seconds": seconds,
        "sample_rate": RATE,
        "directions": kind.far,
        "seed": int(rng.integers(2**32)),
    }
    audio, truth = render(make_scene(keys | {"talkers": talkers}))
    if story == "noisy":
        hum = _machine(rng, keys, machine)
        audio += hum * (audio.std() / hum.std() * 10 ** (-rng.uniform(0, 8) / 20))
    audio *= (10 ** (rng.normal(0, GAIN_DB, len(meant)) / 20)).astype(np.float32)
    region = None if kind.far else Box((0, 0, 0), size)
    take = Take(MicArray(meant), audio, RATE, replace(truth, centre=meant.mean(axis=0)), region)
    return Room(take, turns, machine if story == "noisy" else None)


def _hung(rng: Rng, board: Floats) -> Floats:
    turn, centre = Rotation.from_rotvec(rng.normal(0, HUNG_DEG / 3**0.5, 3), degrees=True), board.mean(axis=0)
    return turn.apply(board - centre) + centre + rng.normal(0, HUNG_M / 3**0.5, 3)


def _places(rng: Rng, size: Floats, microphones: Floats, far: bool, count: int) -> list[Floats]:
    while True:
        places = rng.uniform((0.6, 0.6, 1.15), (*size[:2] - 0.6, 1.8), (count, 3))
        first, second = np.triu_indices(count, 1)
        bearings = np.arctan2(*(places - microphones.mean(axis=0)).T[1::-1])
        is_clear = min(lengths(places[first] - places[second]).min(), _nearest(places, microphones)) > APART_M
        if is_clear and (not far or np.cos(bearings[first] - bearings[second]).max() < np.cos(np.radians(APART_DEG))):
            return list(places)


def _nearest(places: Floats, microphones: Floats) -> float:
    """Seen from above."""
    return float(lengths(places[:, None, :2] - microphones[:, :2]).min())


def _walk(rng: Rng, size: Floats, microphones: Floats, start: Floats, seconds: float) -> list[Floats]:
    """Straight stretches, at 0.4 to 1 m/s."""
    path, left_m = [start], seconds * rng.uniform(0.4, 1.0)
    while left_m > 0:
        goal = np.array([*rng.uniform(0.6, size[:2] - 0.6), start[2]])
        if _nearest(np.linspace(path[-1], goal), microphones) > APART_M * 0.75:
            length = float(lengths(goal - path[-1]))
            path.append(path[-1] + (goal - path[-1]) * min(left_m / length, 1))
            left_m -= length
    return path


def _talk(rng: Rng, seconds: float) -> Turns:
    turns, start = [], rng.uniform(0.3, 2)
    while start < seconds:
        turns.append((start, min(start + rng.uniform(1.5, 3.5), seconds)))
        start = turns[-1][1] + rng.uniform(0.5, 1.5)
    return turns


def _meeting(rng: Rng, count: int, seconds: float) -> list[Turns]:
    """Each turn follows another talker's, after a short pause or a short overlap."""
    turns: list[Turns] = [[] for _ in range(count)]
    start, talker = 0.5, 0
    while start < seconds - 1:
        talker = (talker + int(rng.integers(1, count))) % count
        turns[talker].append((start, min(start + rng.uniform(1, 4), seconds)))
        start = turns[talker][-1][1] + rng.uniform(-0.3, 0.6)
    return turns


def _machine(rng: Rng, keys: dict[str, Any], place: Floats) -> Floats:
    """Steady noise that falls with frequency, as the microphones hear it."""
    hum = signal.lfilter([0.05], [1, -0.85], rng.standard_normal(round(keys["seconds"] * RATE)))
    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(path := Path(folder) / "hum.wav", hum, RATE, "FLOAT")
        talkers = [{"position": place, "speech": str(path)}]
        return render(make_scene(keys | {"talkers": talkers, "snr_db": 100}))[0]
