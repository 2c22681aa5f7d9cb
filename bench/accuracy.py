"""How well talkers are found in the random rooms of rooms.py: python bench/accuracy.py [FIRST_SEED END_SEED]

Only tracks that are active count, and one on the machine is neither right nor wrong. A flat ring is scored by azimuth.
On the rings, pyroomacoustics' SRP and NormMUSIC get the same audio in pieces of 0.26 s, and are told how many sources
sound in each; gpuaslt is told nothing. It needs the extra `bench`, and takes about ten minutes.
"""

import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

from common import hardware, table

import numpy as np
import pyroomacoustics
from rooms import ARRAYS, Room, draw

import gpuaslt
from gpuaslt._types import Floats
from gpuaslt.geometry.vectors import lengths, unit
from gpuaslt.lab.evaluate.metrics import GATE_DEG, GATE_M, Scores, score

SEEDS = range(*map(int, sys.argv[1:] or (1000, 1008)))  # nothing was tuned on these
PIECE, TRANSFORM, BAND_HZ = 4096, 256, (500, 7000)
Frames = list[dict[str, Any]]


def with_gpuaslt(room: Room) -> Frames:
    take = room.take
    frames = gpuaslt.locate(take.audio, take.rate, array=take.array, region=take.region, progress=False).frames
    return [
        {"time": one["time"], "tracks": [track for track in one["tracks"] if track["active"]]}
        for one in (frame.to_dict() for frame in frames)
    ]


def with_pyroomacoustics(room: Room, name: str) -> Iterator[dict[str, Any]]:
    """A map of the upper half of the sphere, 2 degrees fine in azimuth; then the highest peaks over azimuth."""
    take, azimuths, colatitudes = room.take, np.radians(np.arange(0, 360, 2)), np.radians([50, 65, 80])
    centred = (take.array.positions - take.truth.centre).T
    finder = pyroomacoustics.doa.algorithms[name](centred, take.rate, TRANSFORM, dim=3, n_grid=100)
    finder.grid = pyroomacoustics.doa.GridSphere(spherical_points=np.array(list(product(azimuths, colatitudes))).T)
    finder.grid.find_peaks = lambda k: [0]  # its own search needs a whole sphere
    finder.mode_vec = pyroomacoustics.doa.doa.ModeVector(
        finder.L, take.rate, TRANSFORM, finder.c, finder.grid, precompute=True
    )
    for start in range(0, len(take.audio) - PIECE + 1, PIECE):
        time, found = (start + PIECE / 2) / take.rate, np.zeros(0)
        if talking := int(take.truth.active[:, take.truth.step_at(time)].sum()):
            count, window = talking + (room.machine is not None), pyroomacoustics.hann(TRANSFORM)
            spectra = pyroomacoustics.transform.stft.analysis(
                take.audio[start:][:PIECE], TRANSFORM, TRANSFORM // 2, window
            )
            finder.locate_sources(spectra.T, num_src=count, freq_range=BAND_HZ)
            values = finder.grid.values.reshape(len(azimuths), -1).max(axis=1)
            peaks = np.flatnonzero((values > np.roll(values, 1)) & (values >= np.roll(values, -1)))
            found = azimuths[peaks[np.argsort(-values[peaks])[:count]]]
        yield {
            "time": time,
            "tracks": [{"position": None, "direction": [np.cos(one), np.sin(one), 0]} for one in found],
        }


def scored(room: Room, frames: Frames) -> Scores:
    truth, far = room.take.truth, room.take.region is None
    level = np.array([1, 1, not far])

    def is_the_machine(track: dict[str, Any]) -> bool:
        if room.machine is None:
            return False
        if not far:
            return bool(lengths(track["position"] - room.machine) < GATE_M)
        return bool(track["direction"] @ unit((room.machine - truth.centre) * level) > np.cos(np.radians(GATE_DEG)))

    for frame in frames:
        for track in frame["tracks"]:
            track["direction"] = unit(track["direction"] * level)
        frame["tracks"] = [track for track in frame["tracks"] if not is_the_machine(track)]
    flattened: Floats = (truth.positions - truth.centre) * level + truth.centre
    return score(replace(truth, positions=flattened), frames, far=far)


def row(all_scores: list[Scores]) -> list[Any]:
    """The median of the rooms' median errors, and the means of their recalls and precisions."""
    errors = [one.median for one in all_scores if one.median is not None]
    error = f"{np.median(errors):.1f} degrees" if all_scores[0].unit == "deg" else f"{100 * np.median(errors):.1f} cm"
    covered = [one.within_two_std for one in all_scores if one.within_two_std is not None]
    recall, precision = (np.mean([getattr(one, name) or 0 for one in all_scores]) for name in ("recall", "precision"))
    return [error, recall, precision, np.mean(covered) if covered else ""]


results = defaultdict(list)
for story, array, seed in product(("standing", "walking", "noisy"), ARRAYS, SEEDS):
    room = draw(story, array, seed)
    results[story, array, "gpuaslt"].append(scored(room, with_gpuaslt(room)))
    for name in ("SRP", "NormMUSIC") if ARRAYS[array].far else ():
        results[story, array, name].append(scored(room, list(with_pyroomacoustics(room, name))))
print(f"{hardware()}; pyroomacoustics {pyroomacoustics.__version__}; seeds {SEEDS[0]} to {SEEDS[-1]}\n")
header = ["Talkers", "Array", "Localiser", "Median error", "Recall", "Precision", "Errors within twice `std`"]
print(table(header, [[*key, *row(all_scores)] for key, all_scores in results.items()]))
