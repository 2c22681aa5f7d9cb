"""Recorders that stand tens or hundreds of metres apart."""

import json

import numpy as np
import pytest
import soundfile
from scenes import heard, ring, with_hiss
from scipy import fft, signal

import gpuaslt

RATE = 24000


def places_near(result, time_s, within_s):
    frames = [frame for frame in result.frames if abs(frame.time - time_s) < within_s]
    return np.array([one.position for frame in frames for one in [*frame.detections, *frame.tracks]]).reshape(-1, 3)


def test_a_real_vireo_is_found_in_each_phrase(data):
    truth = json.loads((data / "forest/truth.json").read_text())
    array = gpuaslt.MicArray.load(data / "forest/mics.csv", units="m")
    audio, rate = soundfile.read(data / "forest/audio.wav")
    result = gpuaslt.locate(audio, rate, array=array, region=[(25, -5, 0), (80, 50, 22)], speed_of_sound=340)
    for phrase in truth["phrases"]:
        assert (np.linalg.norm(places_near(result, np.mean(phrase), 0.5) - truth["position"], axis=1) < 5).any()


@pytest.mark.parametrize(("seed", "gap_m"), [(0, 25), (1, 40), (2, 50), (3, 100)])
def test_a_song_is_found_in_a_survey(seed, gap_m):
    rng, times = np.random.default_rng(seed), np.arange(7 * RATE) / RATE
    positions = [(x * gap_m, y * gap_m, 2) for x in range(3) for y in range(3)] + rng.normal(0, (2, 2, 0.6), (9, 3))
    bird = np.array([*rng.uniform(0.3, 1.7, 2) * gap_m, 10])
    song = np.sin(2 * np.pi * np.cumsum(4000 + 900 * np.sin(23 * times)) / RATE) * (abs(times % 2 - 1.5) < 0.15)
    distances = np.linalg.norm(positions + rng.normal(0, 0.03, (9, 3)) - bird, axis=1)
    paths = np.exp(-2j * np.pi * np.outer(fft.rfftfreq(len(song), 1 / RATE), distances / 343)) / distances
    audio = with_hiss(fft.irfft(fft.rfft(song)[:, None] * paths, axis=0), 10)
    region = [(-10, -10, 0), (2 * gap_m + 10, 2 * gap_m + 10, 22)]
    result = gpuaslt.locate(audio, RATE, array=gpuaslt.MicArray(positions, units="m"), region=region)
    tracks = np.array([one.position for frame in result.frames for one in frame.tracks if one.active])
    assert len(tracks) >= 6 and np.linalg.norm((tracks - bird)[:, :2], axis=1).max() < 3


def test_recorders_half_a_kilometre_apart_need_a_transform_of_more_than_16_bits(backend):
    positions, place = np.array([(0, 0, 0), (400, 0, 0), (0, 400, 0), (400, 400, 0)]), np.array([170, 220, 0])
    sound = np.random.default_rng(0).standard_normal(9 * RATE) * (abs(np.arange(9 * RATE) / RATE - 6) < 0.3)
    audio, array = heard(sound, positions, place, RATE, 0.1), gpuaslt.MicArray(positions, units="m")
    result = gpuaslt.locate(audio, RATE, array=array, region=[(0, 0, 0), (400, 400, 0)], backend=backend)
    (turn,) = result.turns()
    assert turn.position == pytest.approx(place, abs=1)


@pytest.mark.parametrize("seed", range(4))
def test_an_abrupt_start_is_no_detection(seed):
    positions = ring(6, 10) + np.outer(np.arange(6) % 2, (0, 0, 6))
    noise = np.random.default_rng(seed).standard_normal((2 * RATE, 6))
    rumble = signal.sosfilt(signal.butter(6, 150, fs=RATE, output="sos"), noise, axis=0)[RATE:]
    array = gpuaslt.MicArray(positions, units="m")
    result = gpuaslt.locate(with_hiss(rumble, 60), RATE, array=array, region=[(-15, -15, 0), (15, 15, 20)])
    assert not len(places_near(result, 0, 0.5))


def test_a_vast_array_needs_its_unit_and_a_vast_region_a_large_array():
    with pytest.raises(gpuaslt.InputError, match="units"):
        gpuaslt.MicArray(ring(4, 40))
    with pytest.raises(gpuaslt.InputError, match="1000 m"):
        gpuaslt.MicArray(ring(4, 600), units="m")
    with pytest.raises(gpuaslt.InputError, match="so small an array"):
        gpuaslt.Engine(gpuaslt.MicArray(ring(4, 0.1)), RATE, region=gpuaslt.Box((0, 0, 0), (500, 400, 300)))
