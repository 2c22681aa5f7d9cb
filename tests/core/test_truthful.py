"""With the defaults, each source is reported once, with its own numbers, and nothing else is."""

import numpy as np
import pytest
from scenes import degrees_apart, direction, heard, heard_by, indoors, ring, voice, with_hiss
from scipy import signal

import gpuaslt
from gpuaslt.geometry.pose import placed
from gpuaslt.geometry.vectors import spiral
from gpuaslt.lab.simulate.scene import make_scene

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


def levels_towards(result, directions, from_s=1.5):
    tracks = [one for frame in result.frames if frame.time > from_s for one in frame.tracks if one.active]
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
    assert levels_towards(locate(audio, positions), directions) == pytest.approx(levels_db, abs=2)


@pytest.mark.parametrize("seed", range(2))
def test_more_sources_than_one_fit_holds_keep_their_levels(backend, seed):
    rng, positions, levels_db = np.random.default_rng(seed), spiral(24) * 0.2, -28 + 2 * np.arange(5)
    directions, hops, audio = [direction(72 * number, 20) for number in range(5)], np.arange(96000) // 256, 0
    for number, (at, level_db) in enumerate(zip(directions, levels_db)):
        # They join one by one, and then sound in turn, so that each is in every frame.
        sounds = (hops >= 24 * number) & ((hops - number) % 6 == 0)
        sound = np.tile(band_of_noise(rng, 300, 7000, level_db + 10 * np.log10(6)), 2) * sounds
        audio = audio + heard(sound, positions, 50 * at, 16000, 0.001)
    result = locate(audio, positions, backend=backend)
    assert levels_towards(result, directions, 3) == pytest.approx(levels_db, abs=1)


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


def active_tracks(result):
    return [one for frame in result.frames for one in frame.tracks if one.active]


def common_hiss(seed, channels, clean_db):
    """Of unit power, and the same in all channels but for their gains."""
    rng = np.random.default_rng(seed)
    hiss = signal.lfilter([1], [1, -rng.uniform(0, 0.9)], rng.standard_normal(64000))
    return with_hiss(np.outer(hiss / hiss.std(), rng.uniform(0.9, 1.1, channels)), clean_db)


@pytest.mark.parametrize("seed", range(8))
def test_hiss_that_is_common_to_all_channels_is_no_source(seed):
    positions = ring((4, 6, 8, 16)[seed % 4], 0.05)
    hiss = common_hiss(seed, len(positions), 10 + 3 * seed)
    result = locate(0.01 * hiss, positions)
    assert not active_tracks(result) and [one.kind for one in result.warnings] == ["no-delay"]

    talker = indoors(voice(4, seed), positions, 1.2 * direction(45 * seed, 25))
    tracks = active_tracks(locate(0.01 * hiss + 0.03 * talker / talker.std(), positions))
    assert len(tracks) > 25 and max(one.elevation_deg for one in tracks) < 50


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", ["talker", "talker in hiss", "machine"])
def test_a_source_straight_overhead_is_found(kind, seed):
    positions, rng = ring((4, 6, 8)[seed % 3], 0.05), np.random.default_rng(seed)
    audio = indoors(rng.standard_normal(64000) if kind == "machine" else voice(4, seed), positions, (0, 0.01, 1.2))
    audio = with_hiss(audio / audio.std(), 25) + 0.2 * common_hiss(seed, len(positions), 30) * ("hiss" in kind)
    result = locate(0.02 * audio, positions)
    assert sum(one.elevation_deg > 85 for one in active_tracks(result)) > 0.7 * len(result.frames)
    assert "electrical-noise" not in [one.kind for one in result.warnings]


def test_a_tick_is_left_out_only_with_a_message_and_hides_no_talker_after_it():
    positions = ring(6, 0.05)
    audio = with_hiss(indoors(voice(4, start_s=1.5), positions, (0, 0.01, 1.2)))
    audio[8000:8040] += 5 * audio.std() * np.random.default_rng(0).standard_normal((40, 1))
    result = locate(audio, positions)
    assert [one.kind for one in result.warnings] == ["electrical-noise"]
    assert 1.5 < next(frame.time for frame in result.frames if frame.tracks or frame.detections) < 2


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("count", [4, 8])
def test_a_wide_machine_is_one_source_and_two_machines_are_two(count, seed):
    rng, positions, azimuth = np.random.default_rng(seed), ring(count, 0.034), 80 * seed
    parts = [0.55 * direction(azimuth + across, 5) for across in np.linspace(-13, 13, 7)]
    wide = sum(heard(rng.standard_normal(80000), positions, part, 16000, 0.1) for part in parts)
    assert {one.id for one in active_tracks(locate(wide, positions))} == {1}

    places = [1.2 * direction(azimuth + across, 5) for across in (0, 50)]
    both = sum(
        gain * heard(rng.standard_normal(80000), positions, at, 16000, 0.1) for gain, at in zip((1, 0.5), places)
    )
    assert len(locate(both, positions).frames[-1].tracks) == 2


@pytest.mark.parametrize("kind", ["tone", "rumble", "motor"])
def test_the_std_of_a_low_steady_sound_in_a_room_covers_its_error(kind):
    times, errors = np.arange(80000) / 16000, []
    for seed in range(9):
        rng, positions, towards = np.random.default_rng(seed), ring(4 + seed % 3 * 2, 0.06), direction(80 * seed, 15)
        orders = np.arange(1, 25 if kind == "motor" else 2)[:, None]
        cycles = orders * times * rng.uniform(90, 180) * (1 if kind == "motor" else 2) + rng.random(orders.shape)
        sound = (np.sin(2 * np.pi * cycles) / orders**0.7).sum(axis=0)
        if kind == "rumble":
            sound = signal.sosfilt(signal.butter(4, 300, fs=16000, output="sos"), rng.standard_normal(len(times)))
        audio = with_hiss(indoors(sound, positions, 1.8 * towards, t60=0.45)[16000:], 20)
        tracks = active_tracks(locate(0.02 * audio / audio.std(), positions))
        errors += [degrees_apart(one.direction, towards) / one.std[2] for one in tracks]
    assert len(errors) > 50 and np.quantile(errors, 0.9) < 3


@pytest.mark.parametrize(("seed", "count"), [(0, 32), (1, 32), (2, 64)])
def test_independent_noise_at_scattered_microphones_is_nobody(seed, count):
    rng = np.random.default_rng(seed)
    positions, noise = rng.random((count, 3)) * (4, 3, 2.5), rng.standard_normal((30 * 16000, count), np.float32)
    assert not any(frame.tracks for frame in locate(noise, positions, room=(4, 3, 2.5)).frames)


def passing(sound, positions, azimuths_deg):
    """From afar, at each sample's own azimuth."""
    path, times = np.array([direction(one, 23) for one in azimuths_deg[::16]]), np.arange(len(sound)) / 16000
    arrivals = times[:, None] + path.repeat(16, axis=0) @ positions.T / 343
    return np.interp(arrivals, np.arange(8 * len(sound)) / 128000, signal.resample_poly(sound, 8, 1))


def test_a_walker_who_paces_close_by_is_followed():
    positions, times, misses = ring(8, 0.07), np.arange(96000) / 16000, []
    for seed in range(8):
        azimuths = 40 * seed + 35 * np.sin(2 * np.pi * times / 2.4)
        frames = locate(with_hiss(passing(voice(6, seed, 0), positions, azimuths), 10), positions).frames
        for frame in frames[5:-1]:
            towards = direction(azimuths[round(frame.time * 16000)], 23)
            misses += [degrees_apart(one.direction, towards) for one in frame.tracks if one.active]
    assert len(misses) > 400 and np.mean(np.greater(misses, 10)) < 0.03


def test_a_walkers_echo_does_not_stay_active():
    """At first he faces a wall, and only his echo is heard. Then he turns, and is hardly louder than it."""
    positions, times, counts = ring(8, 0.07), np.arange(96000) / 16000, []
    for seed in range(8):
        walker = passing(sound := voice(6, seed, 0), positions, 40 * seed + 60 + 25 * times)
        echo = heard(np.roll(sound, 60), positions, 2 * direction(40 * seed, 20), 16000, 0)
        frames = locate(with_hiss(walker * (times > 1)[:, None] + 0.95 * echo, 20), positions).frames
        counts += [sum(one.active for one in frame.tracks) for frame in frames if frame.time > 2.5]
    assert min(counts) == 1 and np.mean(np.greater(counts, 1)) < 0.08


@pytest.mark.parametrize("seed", range(6))
def test_a_machines_echo_gets_no_track_in_first_order_ambisonics(seed):
    centre, noise = np.array([2.7, 2.3, 1.4]), np.random.default_rng(seed).standard_normal((80000, 1))
    array = placed(gpuaslt.MicArray.load("ambix-1"), centre)
    room = make_scene({"array": array, "room": [5.5, 4.5, 2.8], "t60": 0.5, "sample_rate": 16000, "talkers": []}).room
    responses = room.responses(centre + 1.7 * direction(60 * seed + 20, 15), array, 16000, room.cells())
    audio = with_hiss(signal.fftconvolve(noise, responses.T, axes=0)[16000:80000])
    assert {one.id for one in active_tracks(gpuaslt.locate(audio, 16000, array="ambix"))} == {1}
