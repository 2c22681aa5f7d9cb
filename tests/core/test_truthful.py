"""With the defaults, each source is reported once, with its own numbers, and nothing else is."""

import numpy as np
import pytest
from scenes import degrees_apart, direction, heard, heard_by, indoors, ring, voice, with_hiss
from scipy import signal

import gpuaslt
from gpuaslt.geometry.vectors import spiral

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


def levels_towards(result, directions):
    tracks = [one for frame in result.frames if frame.time > 1.5 for one in frame.tracks if one.active]
    near = [[one.level_db for one in tracks if degrees_apart(one.direction, at) < 10] for at in directions]
    return np.array([np.median(levels) for levels in near])


def band_of_noise(rng, low_hz, high_hz, level_db):
    sound = signal.sosfilt(signal.butter(6, (low_hz, high_hz), "band", fs=16000, output="sos"), rng.normal(size=48000))
    return sound / sound.std() * 10 ** (level_db / 20)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("hums", [False, True])
def test_each_machine_has_its_own_level(seed, hums):
    rng, positions, levels_db = np.random.default_rng(seed), spiral(48) * (0.4, 0.4, 0), [-20, -35]
    sounds = [band_of_noise(rng, 500, 4000, levels_db[0]), band_of_noise(rng, 2000, 7500, levels_db[1])]
    if hums:
        sounds[0] = 0.1 * 2**0.5 * np.sin(2 * np.pi * rng.uniform(1000, 3000) * np.arange(48000) / 16000)
    directions = [direction(40 * seed + 120 * number, 60) for number in range(2)]
    audio = sum(heard(sound, positions, 50 * at, 16000, 0.001) for sound, at in zip(sounds, directions))
    assert levels_towards(locate(audio, positions), directions) == pytest.approx(levels_db, abs=1.5)


def test_more_sources_than_one_fit_holds_keep_their_levels(backend):
    rng, positions, levels_db = np.random.default_rng(0), spiral(24) * 0.2, -28 + 2 * np.arange(5)
    directions, audio = [direction(72 * number, 20) for number in range(5)], 0
    for number, (at, level_db) in enumerate(zip(directions, levels_db)):
        sounds = (np.arange(48000) // 256 - number) % 6 == 0  # in turn, so that each is in every frame
        sound = band_of_noise(rng, 300, 7000, level_db + 10 * np.log10(6)) * sounds
        audio = audio + heard(sound, positions, 50 * at, 16000, 0.001)
    result = locate(audio, positions, backend=backend)
    assert levels_towards(result, directions) == pytest.approx(levels_db, abs=1.5)


@pytest.mark.parametrize("name", ["respeaker-usb-4", "dcase-tetra", "ambix-1", "ambix-3"])
def test_the_louder_of_two_talkers_reads_louder_on_any_array(name):
    array, differences = gpuaslt.MicArray.load(name), []
    for seed in SEEDS:
        directions, sounds = (
            [direction(70 * seed + turn, 20) for turn in (0, 130)],
            [voice(5, seed), voice(5, seed + 9)],
        )
        parts = [heard_by(array, sound, 50 * at, 16000, 0) for sound, at in zip(sounds, directions)]
        audio = with_hiss(0.1 * parts[0] / parts[0].std() + 0.04 * parts[1] / parts[1].std())
        louder, fainter = levels_towards(gpuaslt.locate(audio, 16000, array=array), directions)
        differences.append(louder - fainter)
    assert differences == pytest.approx([8] * len(SEEDS), abs=3)
