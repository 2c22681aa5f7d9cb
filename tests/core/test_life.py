"""People who walk, who talk through noise, and who speak again."""

import numpy as np
import pytest
from scenes import WALLS, degrees_apart, direction, heard, indoors, ring, stage, voice, with_hiss
from scipy import signal
from scipy.spatial.transform import Rotation

from gpuaslt import Box, Engine, MicArray
from gpuaslt._types import Estimate
from gpuaslt.core.constants import Fixed
from gpuaslt.core.table import Seats
from gpuaslt.geometry.space import Volume

SMALL, ROOM, SEEDS = ring(4, 0.032), Box((0, 0, 0), (4, 3, 2.5)), [0, 1, 2]


def follow(positions, audio, rate=16000, **arguments):
    with Engine(MicArray(positions), rate, **arguments) as engine:
        return engine.process(audio) + engine.flush()


def turn(one, azimuth_deg):
    return abs((one.azimuth_deg - azimuth_deg + 180) % 360 - 180)


def active(frames, start_s, end_s):
    return [one for frame in frames if start_s < frame.time < end_s for one in frame.tracks if one.active]


def turns_of(positions, azimuths_deg, length_s, pause_s):
    pieces = [
        heard(np.pad(voice(length_s, seed, 0.1), (0, int(16000 * pause_s))), positions, 9 * direction(at, 20), 16000)
        for seed, at in enumerate(azimuths_deg)
    ]
    return np.vstack(pieces)


def test_a_brisk_walker_who_turns_keeps_one_track_without_lag(tmp_path):
    """Now and then, the track is lost at the turn and found with a new id."""
    keys = {"room": [4, 3, 2.5], "t60": 0.3, "seconds": 4, "sample_rate": 16000, "snr_db": 25}
    talkers, scores = [{"path": [[0.9, 0.9, 1.6], [3, 1, 1.6], [1.4, 2.2, 1.6]]}], []
    for seed in range(8):
        scene = stage(tmp_path, WALLS, talkers=talkers, seed=seed, **keys)
        found = scene.score(scene.frames())
        scores.append((found.median, found.recall, found.id_switches, found.within_two_std))
    errors, recalls, id_switches, covered = np.transpose(scores)
    assert np.sum((errors < 0.08) & (recalls > 0.9)) >= 6 and id_switches.sum() <= 1 and covered.min() > 0.8
    assert errors.mean() < 0.027  # particles that stay beside the talker after the turn make it 0.036


def test_a_walker_who_falls_silent_admits_that_it_may_be_anywhere_near(walk):
    audio = np.vstack([walk.audio[: 2 * walk.rate], np.zeros((walk.rate, 8))])
    (last,) = walk.frames(audio)[-1]["tracks"]
    assert not last["active"] and np.linalg.norm(last["std"]) > 0.3 and np.linalg.norm(last["velocity"]) < 0.3


@pytest.mark.parametrize("seed", SEEDS)
def test_a_faint_walker_is_followed_within_its_std(seed):
    positions, sound = ring(4, 0.04), voice(5, seed, 0)
    azimuths = np.linspace(20, 77, 50)
    takes = [heard(sound / sound.std(), positions, 5 * direction(at, 20), 16000, 0.5) for at in azimuths]
    audio = np.vstack([take[1600 * index :][:1600] for index, take in enumerate(takes)])
    frames = [frame for frame in follow(positions, audio) if frame.time > 0.6]
    misses, stds = np.transpose([(turn(f.tracks[0], 20 + 11.6 * (f.time - 0.05)), f.tracks[0].std[0]) for f in frames])
    assert np.median(misses) < 3 and np.mean(misses < 3 * stds) > 0.9


@pytest.mark.parametrize("seed", SEEDS)
def test_a_talker_is_heard_through_a_machine_that_is_far_louder(seed):
    sound, hum = voice(5, seed, 2), np.random.default_rng(seed).standard_normal(80000)
    audio = heard(sound / sound.std(), WALLS, (1.2, 1, 1.5), 16000) + heard(4 * hum, WALLS, (3, 2.2, 0.7), 16000, 0.1)
    places = sorted(one.position for one in follow(WALLS, audio, region=ROOM)[-2].tracks)
    np.testing.assert_allclose(places, [(1.2, 1, 1.5), (3, 2.2, 0.7)], atol=0.1)


@pytest.mark.parametrize("seed", SEEDS)
def test_two_machines_each_keep_a_track(seed):
    positions, hums = ring(8, 0.08), np.random.default_rng(seed).standard_normal((2, 64000)) * [[1], [0.5]]
    audio = sum(heard(hum, positions, 9 * direction(at, 15), 16000, 0.05) for hum, at in zip(hums, (30, 160)))
    for frame in follow(positions, audio)[20:-1]:
        assert sorted(one.azimuth_deg for one in frame.tracks) == pytest.approx([30, 160], abs=3)


@pytest.mark.parametrize("method", ["auto", "hsda"])
def test_who_speaks_again_from_a_seat_has_a_new_id_and_the_same_source(method):
    frames = follow(ring(8, 0.06), turns_of(ring(8, 0.06), [20, 130, 20, -100, 130], 1.5, 3.5), method=method)
    last = [active(frames, 5 * index + 0.5, 5 * index + 1.5)[-1] for index in range(5)]
    assert [one.source for one in last] == [1, 2, 1, 3, 2] and len({one.id for one in last}) == 5


def test_the_seats_that_are_remembered_are_bounded():
    seats = Seats(Volume(Box((0, 0, 0), (100, 100, 3))))
    sitters = [Estimate(1, np.array([at, 5.0, 1]), np.zeros(3), 1e-4 * np.eye(3), True, at) for at in range(1, 100)]
    for one in sitters:
        seats.hear(one, 0.1)
    assert [seats.likeliest(one, set())[1] for one in sitters] == [0] * (99 - Fixed.MOST_SEATS) + [
        *range(100 - Fixed.MOST_SEATS, 100)
    ]


def test_with_room_for_one_track_the_next_talker_takes_it():
    frames = follow(SMALL, turns_of(SMALL, [20, 140], 2, 0.3), max_sources=1)
    assert all(turn(frame.tracks[0], 140) < 5 for frame in frames if 2.9 < frame.time < 4.3)


def test_exact_geometry_leaves_no_pull_toward_the_middle_of_the_room(tmp_path):
    keys = {"room": [4, 3, 2.5], "t60": 0.3, "seconds": 3, "sample_rate": 16000}
    scene = stage(tmp_path, WALLS, talkers=[{"position": [1.3, 1.9, 0.5]}], **keys)
    usual, told = (scene.frames(position_error=error)[-1]["tracks"][0] for error in (None, 0.0005))
    assert 0.46 < usual["position"][2] < 0.51 and 0.46 < told["position"][2] < 0.51
    assert np.linalg.norm(told["std"]) < np.linalg.norm(usual["std"]) / 2


@pytest.mark.parametrize("askew_deg", [0, 2])
def test_the_sound_shows_whether_the_boards_hang_as_their_file_says(tmp_path, askew_deg):
    turn = Rotation.from_euler("zyx", [askew_deg] * 3, degrees=True)
    hung = np.vstack([turn.apply(board - board.mean(axis=0)) + board.mean(axis=0) for board in np.split(WALLS, 4)])
    keys = {"room": [4, 3, 2.5], "t60": 0.3, "seconds": 3, "sample_rate": 16000}
    scene = stage(tmp_path, hung, talkers=[{"position": [1.3, 1.9, 1.7]}], **keys)
    with scene.engine(array=MicArray(WALLS)) as engine:
        (track,) = engine.process(scene.audio)[-1].tracks
        share = engine.pipeline._exactness.error_shares[0]
    assert share > 0.9 if askew_deg else share < 0.15 and track.position == pytest.approx((1.3, 1.9, 1.7), abs=0.01)
    assert np.linalg.norm(track.std) > 0.02


def test_a_geometry_file_says_how_exact_it_is(tmp_path, room):
    (tmp_path / "mics.csv").write_text("# position_error = 0.002\n" + (room.folder / "mics.csv").read_text())
    assert room.frames(array=MicArray.load(tmp_path / "mics.csv")) == room.frames(position_error=0.002) != room.frames()


@pytest.mark.parametrize("start", [400, 2300, 4700, 5700])
def test_a_short_burst_is_placed_wherever_it_lies_in_a_clip(start):
    """The last of these lies after the last whole frame."""
    positions = np.array([(0, 0, 1), (4, 0, 1), (4, 4, 1), (0, 4, 1), (2, 4, 1.3)])
    sound = np.zeros(6600)
    sound[start : start + 600] = np.sin(np.arange(600) * 0.78) * np.random.default_rng(0).integers(2, size=40).repeat(
        15
    )
    frames = follow(positions, heard(sound, positions, (1.3, 2.6, 1), 44100), 44100, region=Box((0, 0, 1), (4, 4, 1)))
    best = max((one for frame in frames for one in frame.detections), key=lambda one: one.significance)
    assert best.position == pytest.approx((1.3, 2.6, 1), abs=0.03)


@pytest.mark.parametrize("seed", SEEDS)
def test_resampling_to_a_higher_rate_adds_no_ghost(seed):
    audio = with_hiss(indoors(voice(3, seed), SMALL, 1.5 * direction(70, 20)))
    resampled = follow(SMALL, signal.resample_poly(audio, 3, 1), 48000)
    assert {one.id for frame in resampled for one in frame.tracks} == {1}
    (one,) = resampled[-1].tracks
    assert turn(one, 70) < 3 and degrees_apart(one.direction, direction(70, 20)) < 5


def test_sound_below_the_band_gets_a_hint_that_finds_it(caplog):
    positions, low = ring(5, 3), signal.butter(4, (25, 70), "band", fs=8000, output="sos")
    rumble = signal.sosfilt(low, np.random.default_rng(0).standard_normal(48000))
    audio = heard(rumble / rumble.std(), positions, 300 * direction(60, 0), 8000, 0.1)
    follow(positions, audio, 8000)
    assert "--band 20:100 --frame-length 2048" in caplog.text
    (one,) = follow(positions, audio, 8000, band=(20, 100), frame_length=2048)[-2].tracks
    assert turn(one, 60) < 3


@pytest.mark.parametrize("seed", SEEDS)
def test_neighbours_who_take_turns_stay_two_people(seed):
    positions, azimuths = ring(8, 0.06), [40 + 100 * seed, 62 + 100 * seed]
    turns = [
        indoors(voice(2, seed + index, 0.2), positions, 1.3 * direction(azimuths[index % 2], 20)) for index in range(4)
    ]
    frames = follow(positions, with_hiss(np.vstack(turns), 25))
    last = [active(frames, 2 * index + 1, 2 * index + 2)[-1] for index in range(4)]
    assert [one.source for one in last] == [1, 2, 1, 2]
    assert all(turn(one, azimuths[index % 2]) < 4 for index, one in enumerate(last))


def test_a_walker_who_passes_behind_a_silent_sitter_does_not_take_her_source(tmp_path):
    kept = 0
    talkers = [
        {"position": [3.7, 2.5, 1.2], "pauses": [[1.5, 6.2]]},
        {"path": [[4.8, 0.6, 1.6], [4.8, 4.4, 1.6]], "pauses": [[0, 1.7], [6, 8]]},
    ]
    keys = {"room": [6, 5, 2.8], "t60": 0.25, "seconds": 8, "sample_rate": 16000, "directions": True}
    for seed in range(6):
        frames = stage(tmp_path, ring(8, 0.06, (2.5, 2.5, 0.8)), talkers=talkers, seed=seed, **keys).frames()
        sitter, walker, again = (
            {one["source"] for one in frames[at]["tracks"] if one["active"]} for at in (12, 60, -4)
        )
        kept += len(sitter) == 1 and sitter == again and not sitter & walker
    assert kept >= 5
