"""The array's error and the tracks' error, before and after `gpuaslt calibrate`. Boards are 3 cm and 3 degrees off."""

from common import cm, standing, table, take

import numpy as np
from scipy.spatial.transform import Rotation

from gpuaslt import Box, MicArray
from gpuaslt._types import Floats
from gpuaslt.calibrate.recording import calibrate_recording
from gpuaslt.geometry.presets import panel
from gpuaslt.geometry.vectors import lengths
from gpuaslt.io.read.recording import Recording

ROOM, RATE, PLACES, SEEDS = (5, 4, 2.8), 16000, 20, 3
WALLS = [((0.15, 1.7, 2.0), 1), ((4.85, 2.3, 1.4), 1), ((2.1, 0.15, 2.2), 0), ((2.9, 3.85, 1.0), 0)]
PLANS = {
    "four panels of 3 by 3": [panel(centre, axis, 3, 3, 0.06) for centre, axis in WALLS],
    "twelve single microphones": np.random.default_rng(1).uniform(0.2, np.subtract(ROOM, 0.2), (12, 1, 3)),
}


def errors_m(positions: Floats, truth: Floats, scenes: list) -> tuple[float, float, float]:
    """Of the microphones and of the tracks, once the two frames are made to agree; and of the tracks as given."""
    centre, true_centre = positions.mean(axis=0), truth.mean(axis=0)
    turn = Rotation.align_vectors(truth - true_centre, positions - centre)[0]
    aligned = turn.apply(positions - centre) + true_centre
    tracked = [
        [scene.run(array=MicArray(one)).tracks.median or 0.5 for scene in scenes] for one in (aligned, positions)
    ]
    return np.sqrt(np.mean(lengths(aligned - truth) ** 2)), *np.median(tracked, axis=1)


def trial(boards: list[Floats], seed: int) -> list[float]:
    rng, plan = np.random.default_rng(seed), np.vstack(boards)
    turns = Rotation.from_rotvec(rng.normal(0, 3, (len(boards), 3)), degrees=True)
    truth = np.vstack(
        [turn.apply(one - one.mean(0)) + rng.normal(one.mean(0), 0.03) for turn, one in zip(turns, boards)]
    )
    places, keys = rng.uniform((0.5, 0.5, 0.9), (4.5, 3.5, 1.9), (PLACES + 5, 3)), {"t60": 0.3, "snr_db": 25}
    said = [
        take(MicArray(truth), ROOM, [{"position": place, "pauses": [[0.9, 1.4]]}], seconds=1.4, seed=at, **keys).audio
        for at, place in enumerate(places[:PLACES].tolist())
    ]
    recording = Recording(RATE, len(plan), None, lambda size: iter(said))
    fit = calibrate_recording(recording, MicArray(plan), Box((0, 0, 0), ROOM), None, 343.0, False, lambda share: None)
    scenes = [take(MicArray(truth), ROOM, standing(place), seconds=3, **keys) for place in places[PLACES:].tolist()]
    return np.ravel([errors_m(one, truth, scenes) for one in (plan, fit.positions)], "F").tolist()


rows = [
    (name, *map(cm, np.median([trial(boards, seed) for seed in range(SEEDS)], axis=0)))
    for name, boards in PLANS.items()
]
kinds = "microphones", "tracks, frames aligned", "tracks, as given"
print(table(["cm", *(f"{kind}, {when}" for kind in kinds for when in ("before", "after"))], rows))
