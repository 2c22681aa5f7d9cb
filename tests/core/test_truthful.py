"""With the defaults, each source is reported once, with its own numbers, and nothing else is."""

import numpy as np
import pytest
from scenes import direction, indoors, ring, voice, with_hiss

import gpuaslt

SEEDS = range(4)
AROUND_THE_TABLE = gpuaslt.Box((-2.9, -2.4, -1), (3.1, 2.6, 1.8))


def locate(audio, positions, **arguments):
    return gpuaslt.locate(audio, 16000, array=gpuaslt.MicArray(positions), **arguments)


@pytest.mark.parametrize("backend", ["native", "numpy"])
@pytest.mark.parametrize(("seed", "radius"), [(0, 0.032), (1, 0.05), (2, 0.08), (3, 0.15)])
def test_a_small_array_in_a_room_keeps_its_talkers_apart(seed, radius, backend):
    positions, azimuths = ring(6, radius), 50 * seed + np.array([0, 80, 200, 0])
    turns = [indoors(voice(1.6, seed + at), positions, 1.4 * direction(azimuths[at], 20)) for at in range(4)]
    result = locate(with_hiss(np.vstack(turns), 25), positions, region=AROUND_THE_TABLE, backend=backend)
    assert [turn.source for turn in result.turns()] == [1, 2, 3, 1]
