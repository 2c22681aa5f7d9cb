from itertools import takewhile

import numpy as np
import pytest
from scenes import WALLS, direction, heard, indoors, ring, voice, with_hiss

from gpuaslt import Box, Engine, MicArray

SEEDS, SCATTERED = [0, 1, 2], np.random.default_rng(0).uniform(0.1, (3.9, 2.9, 2.4), (12, 3))
ROOM, CUBE = Box((0, 0, 0), (4, 3, 2.5)), 0.12 * np.indices((2, 2, 2)).reshape(3, -1).T


def talk(positions, seed, t60=0.3):
    return with_hiss(indoors(voice(3, seed), positions, 1.5 * direction(40 + 100 * seed, 15), t60))


def follow(positions, audio, **arguments):
    with Engine(MicArray(positions), 16000, **arguments) as engine:
        return engine.process(audio), engine.checks


def bearings(frames):
    return [one.azimuth_deg % 360 for one in frames[-1].tracks]


@pytest.mark.parametrize("seed", SEEDS)
def test_an_inverted_microphone_is_named_once_and_corrected(seed, backend, caplog):
    wider = np.pad(talk(ring(4, 0.032), seed) * [1, 1, -1, 1], [(0, 0), (1, 1)])
    frames, checks = follow(ring(4, 0.032), wider, channels=[1, 2, 3, 4], backend=backend)
    assert bearings(frames) == pytest.approx([40 + 100 * seed], abs=5)
    assert (checks["state"], checks["inverted"]) == ("fault", [3])
    assert [message[:28] for message in caplog.messages] == ["channel 3: inverted polarity"]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_channel_that_is_inverted_in_mid_stream_is_noticed_soon_and_ends_no_track(seed):
    audio = with_hiss(indoors(voice(12, seed), ring(6, 0.046), 1.5 * direction(40 + 100 * seed, 15)))
    audio[6 * 16000 :, 2] *= -1
    frames, checks = follow(ring(6, 0.046), audio)
    assert checks["inverted"] == [2] and 6 < next(frame.time for frame in frames if frame.warnings) < 9
    assert [one.id for one in frames[-1].tracks] == [1]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("count", "scale"), [(2, 1.0), (2, 1.6), (4, 1.3), (6, 1.0)])
def test_a_check_changes_no_result_before_it_speaks(count, scale, seed):
    order = [0, 3, 2, 1, 4, 5] if count == 6 else slice(None)
    audio = talk(ring(count, 0.05 * scale)[order], seed, 0.6)
    checked, unchecked = (follow(ring(count, 0.05), audio, self_check=checks)[0] for checks in (True, False))
    before = list(takewhile(lambda frame: not frame.warnings, checked))
    assert before == unchecked[: len(before)]


def test_half_the_channels_inverted_cannot_be_told_from_the_other_half():
    frames, checks = follow(ring(4, 0.032), talk(ring(4, 0.032), 0) * [1, -1, -1, 1])
    assert "cannot say which" in checks["warnings"][0]["message"] and bearings(frames) == pytest.approx([40], abs=5)


def test_a_correction_does_not_depend_on_how_the_audio_is_cut():
    audio = talk(ring(4, 0.032), 0) * [-1, 1, 1, 1]
    with Engine(MicArray(ring(4, 0.032)), 16000) as engine:
        pieces = [frame for block in np.array_split(audio, 41) for frame in engine.process(block)]
    assert pieces == follow(ring(4, 0.032), audio)[0]


def test_inverted_channels_among_boards(room):
    with room.engine() as engine:
        engine.process(room.audio * np.where(np.isin(range(24), [4, 17]), -1, 1))
        assert engine.checks["inverted"] == [4, 17]


@pytest.mark.parametrize("seed", SEEDS)
def test_swapped_channels_are_said_and_give_no_swarm(seed):
    frames, checks = follow(ring(6, 0.046), talk(ring(6, 0.046), seed)[:, [0, 3, 2, 1, 4, 5]])
    assert "wrong order" in checks["warnings"][0]["message"] and max(len(frame.tracks) for frame in frames[12:]) <= 1
    assert all(one.std[-1] > 20 for one in frames[-1].tracks)


def test_swapped_microphones_far_apart_are_named():
    audio = heard(voice(3), SCATTERED, (1.1, 0.9, 1.5), 16000)[:, [6, 1, 2, 3, 4, 5, 0, *range(7, 12)]]
    assert "0 and 6 may be swapped" in follow(SCATTERED, audio, region=ROOM)[1]["warnings"][0]["message"]


@pytest.mark.parametrize(("positions", "scale", "word"), [(ring(3, 0.105), 1.2, "larger"), (CUBE, 0.7, "smaller")])
@pytest.mark.parametrize("seed", SEEDS)
def test_an_array_of_another_size_is_said_and_gives_one_track(positions, scale, word, seed):
    frames, checks = follow(positions, talk((positions - positions.mean(axis=0)) * scale, seed, 0.15))
    assert word in checks["warnings"][0]["message"] and bearings(frames) == pytest.approx([40 + 100 * seed], abs=5)


def test_a_wrong_speed_of_sound_is_said_in_a_room():
    audio = heard(voice(3), SCATTERED, (0.7, 0.6, 1.7), 16000)
    frames, checks = follow(SCATTERED, audio, region=ROOM, speed_of_sound=310)
    assert "nearer 34" in checks["warnings"][0]["message"]
    np.testing.assert_allclose([one.position for one in frames[-1].tracks], [(0.7, 0.6, 1.7)], atol=0.05)


def test_a_healthy_array_gets_no_message_and_the_check_can_be_switched_off(room, table, walk):
    for scene in room, table, walk:
        with scene.engine() as engine:
            engine.process(scene.audio)
            assert engine.checks == {"state": "ok", "inverted": [], "warnings": []}
    audio = room.audio * np.where(np.arange(24) == 3, -1, 1)
    assert follow(WALLS, audio, region=ROOM, self_check=False)[1] == {
        "state": "off",
        "inverted": [],
        "warnings": [],
    }
