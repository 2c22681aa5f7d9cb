"""Ambisonics that is not what it was named as, that has no height, or that hums."""

import logging

import numpy as np
import pytest
from scenes import degrees_apart, direction, heard_by, voice, with_hiss
from scipy import signal

import gpuaslt
from gpuaslt.geometry.pose import placed
from gpuaslt.lab.simulate.scene import make_scene

RATE, CENTRE, SEEDS = 16000, np.array([2.7, 2.3, 1.4]), range(3)
AMBIX = gpuaslt.MicArray.load("ambix-1")
TO_FUMA = np.eye(4)[:, [0, 3, 1, 2]] * (0.5**0.5, 1, 1, 1)
TO_CAPSULES = 0.5 * np.array([(1, 1, 1, 1), (1, -1, 1, -1), (1, -1, -1, 1), (1, 1, -1, -1)]) / [[1], *[[3**0.5]] * 3]


def towards(seed):
    return direction(130 + 75 * seed, 25)


def in_a_room(seed, steady=False):
    """AmbiX of a talker, or of a machine that ran before the recording began."""
    array = placed(AMBIX, CENTRE)
    room = make_scene({"array": array, "room": [5.5, 4.5, 2.8], "t60": 0.3, "sample_rate": RATE, "talkers": []}).room
    responses = room.responses(CENTRE + 1.4 * towards(seed), array, RATE, room.cells())
    sound = np.random.default_rng(seed).standard_normal(5 * RATE) if steady else voice(5, seed, 1.3)
    return with_hiss(signal.fftconvolve(sound[:, None], responses.T, axes=0)[RATE : 5 * RATE])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize(
    ("mixing", "named", "words"),
    [
        (TO_FUMA, "ambix", "array=fuma"),
        (np.eye(4), "fuma", "array=ambix"),
        (np.diag([1, *[3**0.5] * 3]), "ambix", "N3D"),
        (TO_CAPSULES, "ambix", "A-format"),
        (np.diag([1, 1, 1, 0]), "ambix", "channel 3: empty"),
        (np.diag([0, 1, 1, 1]), "fuma", "channel 0: empty"),
    ],
    ids=["fuma", "acn", "n3d", "capsules", "no-x", "no-w"],
)
def test_channels_that_do_not_fit_their_name_are_said_and_widen_std(mixing, named, words, steady, seed):
    result = gpuaslt.locate(in_a_room(seed, steady) @ mixing, RATE, array=named)
    (warning,) = result.warnings
    assert words in warning.message and all(one.std[0] > 45 for one in result.frames[-1].tracks)


def test_a_wrong_convention_is_noticed_after_a_long_silence():
    talk = np.tile(in_a_room(0) @ TO_FUMA, (6, 1))
    quiet = 0.01 * talk.std() * np.random.default_rng(0).standard_normal((120 * RATE, 4))
    (warning,) = gpuaslt.locate(np.vstack([quiet, talk]), RATE, array="ambix").warnings
    assert "array=fuma" in warning.message


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("steady", [False, True])
def test_either_convention_by_its_own_name_draws_no_warning(steady, seed):
    for mixing, named in (np.eye(4), "ambix"), (TO_FUMA, "fuma"):
        result = gpuaslt.locate(in_a_room(seed, steady) @ mixing, RATE, array=named)
        assert not result.warnings and degrees_apart(result.frames[-1].tracks[0].direction, towards(seed)) < 10


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("dither", [0, 1e-3])
def test_horizontal_ambisonics_gives_one_azimuth_and_leaves_the_elevation_open(dither, seed, caplog):
    audio = in_a_room(seed)
    audio[:, 2] = dither * 0.01 * audio.std() * np.random.default_rng(seed).standard_normal(len(audio))
    with caplog.at_level(logging.INFO):
        result = gpuaslt.locate(audio, RATE, array="ambix")
    assert not result.warnings and "horizontal Ambisonics" in caplog.text
    (track,) = result.frames[-1].tracks
    assert track.azimuth_deg % 360 == pytest.approx(130 + 75 * seed, abs=4) and track.std[0] < 5 and track.std[1] > 40


def test_a_computed_source_in_the_plane_has_a_silent_channel_and_a_sure_elevation():
    result = gpuaslt.locate(heard_by(AMBIX, voice(3), direction(45, 0), RATE, noise=0), RATE, array="ambix")
    (track,) = result.frames[-1].tracks
    assert not result.warnings and degrees_apart(track.direction, direction(45, 0)) < 0.5 and track.std[1] < 5


@pytest.mark.parametrize("seed", SEEDS)
def test_hum_in_all_lines_is_no_source_but_a_real_hum_from_that_direction_is(seed):
    times, audio = np.arange(4 * RATE) / RATE, in_a_room(seed)
    buzz = sum(np.sin(2 * np.pi * 50 * harmonic * times) / harmonic for harmonic in range(1, 80, 2))
    gains = np.random.default_rng(seed).uniform(0.8, 1.2, 4)
    result = gpuaslt.locate(audio + 0.3 * audio.std() * np.outer(buzz, gains), RATE, array="ambix")
    assert result.warnings[0].kind == "electrical-noise" and result.frames[2].warnings
    errors = [degrees_apart(one.direction, towards(seed)) for frame in result.frames for one in frame.tracks]
    assert len(errors) > 25 and np.mean(np.greater(errors, 15)) < 0.1

    result = gpuaslt.locate(heard_by(AMBIX, buzz, direction(45, 35), RATE), RATE, array="ambix")
    assert not result.warnings and degrees_apart(result.frames[-1].tracks[0].direction, direction(45, 35)) < 3


def test_sound_above_8_khz_counts_for_less_but_is_found_alone():
    """The high part of a click comes from elsewhere, as it seems to at a real microphone."""
    rng, gate = np.random.default_rng(0), np.arange(144000) % 14000 < 4000
    low, high = (signal.butter(8, *edge, fs=48000, output="sos") for edge in [(7500, "low"), (11000, "high")])
    clicks = rng.standard_normal(144000) * gate
    above = heard_by(AMBIX, signal.sosfilt(high, clicks), direction(100, 0), 48000)
    below = heard_by(AMBIX, signal.sosfilt(low, clicks), direction(30, 0), 48000)
    for audio, azimuth in (above, 100), (above + below, 30):
        (turn,) = gpuaslt.locate(audio, 48000, array="ambix").turns()
        assert turn.azimuth_deg == pytest.approx(azimuth, abs=3)
