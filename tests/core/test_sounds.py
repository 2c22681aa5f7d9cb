"""Kinds of sound and of array that a localiser is easily wrong about."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import SQUARE, WALLS, degrees_apart, direction, heard, indoors, ring, stage, voice, with_hiss
from scipy import signal
from scipy.spatial.transform import Rotation

from gpuaslt import Box, Engine, MicArray
from gpuaslt.registry import METHODS

SMALL, SEEDS = ring(4, 0.032), [0, 1, 2]


def track(positions, audio, rate=16000, **arguments):
    with Engine(MicArray(positions), rate, **arguments) as engine:
        return engine.process(audio)


def turn(one, azimuth_deg):
    return abs((one.azimuth_deg - azimuth_deg + 180) % 360 - 180)


def share_found(frames, azimuth_deg, after_s):
    return np.mean(
        [any(turn(one, azimuth_deg) < 10 for one in frame.tracks) for frame in frames if frame.time > after_s]
    )


def ids(frames):
    return {one.id for frame in frames for one in frame.tracks}


def clock(seconds, rate=16000):
    return np.arange(int(seconds * rate)) / rate


def glide(hertz, rate=16000, harmonics=(1,)):
    return sum(np.sin(2 * np.pi * order * np.cumsum(hertz) / rate) / order for order in harmonics)


def test_a_pulse_in_the_first_milliseconds_is_placed():
    pulse = np.random.default_rng(0).standard_normal(3200) * np.exp(-clock(0.2) / 0.005)
    audio = heard(np.roll(pulse, 40), SQUARE, (1.9, 1.1, 1.4), 16000)
    found = track(SQUARE, audio, region=Box((0, 0, 1.4), (3, 3, 1.4)))[0].detections
    np.testing.assert_allclose([one.position for one in found], [(1.9, 1.1, 1.4)], atol=0.03)


@pytest.mark.parametrize("hertz", [10_000, 21_000])
def test_beeps_are_found_up_to_the_top_of_the_band(hertz):
    positions, time = np.vstack([ring(5, 0.02), ring(2, 0.007)]), clock(1.5, 48000)
    beeps = np.sin(2 * np.pi * hertz * time) * np.sin(np.pi / 2 * np.clip(30 * np.sin(4 * np.pi * time), 0, 1)) ** 2
    frames = track(positions, heard(beeps, positions, 50 * direction(70, 15), 48000, 0.03), 48000)
    assert share_found(frames, 70, 0.7) == 1 and len(ids(frames)) == 1


def test_chirps_are_placed_by_five_recorders_far_apart():
    positions, perch = np.array([(0, 0, 1.3), (20, 0, 1.7), (20, 20, 1.2), (0, 20, 1.8), (10, 9, 1.5)]), (6, 13, 5)
    phase = clock(2.4) % 0.3
    song = glide(6000 - 16000 * phase) * np.sin(np.pi * np.minimum(phase / 0.18, 1)) ** 0.5
    frames = track(positions, heard(song, positions, perch, 16000, 0.02), region=Box((0, 0, 0), (20, 20, 10)))
    np.testing.assert_allclose([one.position for one in frames[-1].tracks], [perch], atol=0.2)


def test_a_siren_is_one_track_on_an_array_that_aliases_it():
    positions, wail = ring(4, 0.15), glide(1000 - 350 * np.cos(np.pi * clock(3)), harmonics=(1, 3, 5))
    frames = track(positions, heard(wail, positions, 30 * direction(-110, 2), 16000, 0.2))
    assert share_found(frames, -110, 0.5) > 0.9 and len(ids(frames)) == 1


@pytest.mark.parametrize("seed", SEEDS)
def test_a_muffled_voice_is_found_under_hiss(seed):
    positions, muffled = ring(4, 0.1), signal.sosfilt(signal.butter(6, 1500, fs=16000, output="sos"), voice(3, seed))
    frames = track(positions, heard(muffled, positions, 3 * direction(50, 0), 16000, 2 * muffled.std()))
    assert share_found(frames, 50, 1) >= 0.8 and len(ids(frames)) == 1


def test_a_tone_in_a_room_admits_its_doubt():
    """It fades in: a click at its start would give its direction away."""
    tone = np.sin(2000 * np.pi * clock(2.5)) * np.sin(np.pi / 2 * np.minimum(clock(2.5) / 0.1, 1)) ** 2
    for azimuth in 10, 130, -75, 60, -20:
        (one,) = track(SMALL, with_hiss(indoors(tone, SMALL, 1.5 * direction(azimuth, 25)), 30))[-1].tracks
        assert one.std[-1] > 10 and degrees_apart(one.direction, direction(azimuth, 25)) < 3 * one.std[-1]


def test_a_machine_beside_a_talker_is_one_track():
    machine_shares = []
    for seed in range(8):
        rush = signal.lfilter([1], [1, -0.8], np.random.default_rng(seed).standard_normal(56000))
        talker, machine = voice(3.5, seed, 1.5), glide(np.full(56000, 110), harmonics=range(1, 20)) + rush / rush.std()
        audio = indoors(talker / talker.std(), SMALL, 1.5 * direction(20, 15))
        frames = track(SMALL, with_hiss(audio + indoors(machine / machine.std(), SMALL, 1.5 * direction(140, 5))))
        assert share_found(frames, 20, 2.2) > 0.8 and len(ids(frames)) == 2
        machine_shares.append(share_found(frames, 140, 1))
    assert np.mean(machine_shares) > 0.9


def test_a_learnt_loudspeaker_stays_silent():
    found = []
    for seed, azimuth in enumerate([20, 70, 120, 170]):
        audio = indoors(voice(4, 2 * seed, 2), SMALL, 1.5 * direction(azimuth, 15))
        audio += 0.2 * indoors(voice(4, 2 * seed + 1, 0), SMALL, 0.12 * direction(azimuth + 130, -20))
        frames = track(SMALL, with_hiss(audio), learn_background=1.5)
        found.append(share_found(frames, azimuth, 2.6))
        assert len(ids(frames)) == 1
        assert not any(turn(one, azimuth + 130) < 30 for frame in frames for one in frame.detections)
    assert np.mean(found) > 0.8


@pytest.mark.parametrize("seed", SEEDS)
def test_the_echoes_of_a_clap_are_no_events(seed):
    clap = np.roll(np.random.default_rng(seed).standard_normal(24000) * np.exp(-clock(1.5) / 0.005), 10000)
    frames = track(SMALL, with_hiss(indoors(clap, SMALL, 1.5 * direction(100 * seed, 15), 0.4), 25))
    found = [one for frame in frames for one in frame.detections]
    assert found and all(turn(one, 100 * seed) < 10 for one in found)


def test_talkers_who_cross_keep_their_ids(tmp_path):
    """About one crossing in thirty goes wrong, and which one depends on the processor's rounding."""
    ends, kept = [[4.3, 0.8, 1.4], [4.3, 4.2, 1.4]], 0
    talkers = [{"path": ends}, {"path": ends[::-1]}]
    keys = {"room": [6, 5, 2.8], "t60": 0, "seconds": 5, "sample_rate": 16000, "directions": True}
    for seed in range(16):
        frames = stage(tmp_path, ring(6, 0.046, (2.5, 2.5, 1)), talkers=talkers, seed=seed, **keys).frames()
        early, late = ({one["id"]: one["azimuth_deg"] for one in frames[at]["tracks"]} for at in (13, -2))
        kept += len(early) == 2 and set(early) == set(late) and all(early[id_] * late[id_] < 0 for id_ in early)
    assert kept >= 15


@pytest.mark.parametrize("seed", SEEDS)
def test_boards_hung_by_tape_measure_give_one_track_and_an_honest_std(tmp_path, seed):
    rng, talker = np.random.default_rng(seed), np.array([1.4, 1.9, 1.3])
    boards = WALLS.reshape(4, 6, 3) * (0.98, 0.98, 1) + (0.04, 0.03, 0)
    hung = [
        Rotation.from_rotvec(rng.normal(0, 1, 3), degrees=True).apply(board - board.mean(0))
        + rng.normal(board.mean(0), 0.01)
        for board in boards
    ]
    keys = {"room": [4, 3, 2.5], "t60": 0.45, "seconds": 3, "sample_rate": 32000, "seed": seed}
    scene = stage(tmp_path, np.vstack(hung), talkers=[{"position": talker.tolist()}], **keys)
    (one,) = scene.frames(array=MicArray(boards.reshape(-1, 3)))[-1]["tracks"]
    assert np.linalg.norm(one["position"] - talker) < 2 * np.linalg.norm(one["std"]) < 0.2


def test_one_walker_among_corner_microphones_is_one_track(tmp_path):
    corners = np.array([(x, y, z) for x in (0.1, 3.9) for y in (0.1, 2.9) for z in (0.3, 2.3)])
    keys = {"room": [4, 3, 2.5], "t60": 0.2, "seconds": 3, "sample_rate": 16000}
    scene = stage(tmp_path, corners, talkers=[{"path": [[1.2, 1, 1.6], [2, 1.8, 1.6]]}], **keys)
    scores = scene.score(scene.frames())
    assert scores.recall > 0.9 and scores.precision > 0.95 and scores.id_switches == 0


def test_an_array_that_is_flat_within_its_error_searches_one_side():
    positions = ring(8, 1.5, (2, 2, 1.2))
    measured = positions + np.random.default_rng(0).normal(0, 0.015, (8, 3)) * (0, 0, 1)
    frames = track(measured, heard(voice(2), positions, (2.4, 1.5, 1.9), 16000), region=Box((0, 0, 0), (4, 4, 3)))
    np.testing.assert_allclose([one.position for one in frames[-1].tracks], [(2.4, 1.5, 1.9)], atol=0.1)


@pytest.mark.parametrize("method", [name for name in METHODS if name not in ("hsda", "far-srp") and "root" not in name])
def test_map_coordinates_give_what_local_ones_do(walk, method):
    shift = np.array([500_000, 4_400_000, 300])
    region = Box(walk.region.low + shift, walk.region.high + shift)
    local = walk.frames(walk.audio[:12000], method=method)
    mapped = walk.frames(walk.audio[:12000], method=method, array=MicArray(walk.array.positions + shift), region=region)
    places = [[one["position"] for frame in frames for one in frame["detections"]] for frames in (local, mapped)]
    np.testing.assert_allclose(places[1] - shift, places[0], atol=1e-3)


def band_of_noise(seed, band, seconds=3):
    sos = signal.butter(4, band, "band", fs=16000, output="sos")
    noise = signal.sosfilt(sos, np.random.default_rng(seed).standard_normal(16000 * seconds))
    return noise / noise.std()


@settings(max_examples=12)
@given(st.floats(0.5, 60), st.floats(-180, 180), st.booleans(), st.integers(0, 99))
def test_an_array_scaled_down_with_its_sound_scaled_up_gives_the_same_direction(scale, azimuth, steady, seed):
    positions, band = ring(6, 0.06), np.array([500, 5000])
    sound = band_of_noise(seed, band) * (1 if steady else clock(3) % 0.4 < 0.2)
    audio = heard(sound, positions, 50 * direction(azimuth, 30), 16000, 0.1)
    # The faster sound is as much shorter, and is repeated.
    scaled = track(positions / scale, np.tile(audio, (int(scale / 2) + 1, 1)), 16000 * scale, band=scale * band)
    (usual,), (one,) = track(positions, audio, band=band)[-1].tracks, scaled[-1].tracks
    assert (
        degrees_apart(one.direction, usual.direction) < 2 and degrees_apart(one.direction, direction(azimuth, 30)) < 2
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_steady_noise_that_passes_is_one_track_and_leaves_nothing_behind(seed):
    positions, sound = ring(6, 0.1), band_of_noise(seed, (200, 3000), 4)
    takes = [heard(sound, positions, 10 * direction(at, 10), 16000, 0.1) for at in np.linspace(0, 160, 80)]
    frames = track(positions, np.vstack([take[800 * index :][:800] for index, take in enumerate(takes)]))
    assert len(ids(frames)) == 1 and all(turn(one.tracks[0], 40 * one.time) < 6 for one in frames[10:])


@pytest.mark.parametrize("band", [(300, 1000), (2000, 2400)])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_narrow_or_low_band_still_finds_a_clear_talker(seed, band):
    frames = track(SMALL, with_hiss(indoors(voice(3, seed), SMALL, 1.2 * direction(70, 15), 0.2)), band=band)
    assert share_found(frames, 70, 1.2) > 0.9


def test_a_talker_straight_before_a_camera_is_tracked_and_hum_in_the_wires_is_named():
    board, picture = MicArray.load("uma-16").positions, Box((-1, -1, 1.5), (1, 1, 1.5))
    (one,) = track(board, with_hiss(indoors(voice(3), board, (0, 0.005, 1.5))), region=picture)[-1].tracks
    assert one.position == pytest.approx((0, 0, 1.5), abs=0.05)
    hum = glide(np.full(48000, 150), harmonics=range(1, 20))
    frames = track(board, with_hiss(np.tile(hum[:, None], 16), 20), region=picture)
    assert not ids(frames) and [one.kind for frame in frames for one in frame.warnings] == ["no-delay"]
