import json
import logging
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import run
from scenes import NOISE_SEED, WALLS, degrees_apart, direction, heard, ring, stage

import gpuaslt
from gpuaslt import Box, Engine, InputError, MicArray, Sector
from gpuaslt.devices import sources
from gpuaslt.lab.simulate.voices import synthetic_voice


def last_tracks(frames, key="position"):
    return np.array(sorted(track[key] for track in frames[-1]["tracks"]))


@pytest.fixture(scope="module")
def usual(room):
    return room.frames()


def test_finds_both_talkers_on_every_backend(room, backend):
    scores = room.score(room.frames(backend=backend))
    assert scores.median < 0.03 and scores.recall > 0.9 and scores.precision > 0.95 and scores.id_switches == 0


def test_finds_both_directions_on_every_backend(table, backend):
    frames = table.frames(backend=backend)
    scores = table.score(frames)
    assert scores.median < 3 and scores.recall > 0.9 and scores.precision > 0.9
    assert frames[-1]["tracks"][0]["position"] is None


def test_a_track_holds_through_a_pause_with_an_honest_std(walk):
    frames = walk.frames()
    scores = walk.score(frames)
    assert scores.recall > 0.9 and scores.id_switches == 0 and scores.within_two_std > 0.9
    assert all(
        [track["active"] for track in frame["tracks"]] == [False] for frame in frames if 2.75 < frame["time"] < 2.95
    )


def test_a_track_dies_after_its_time(walk):
    audio = np.vstack([walk.audio[: 2 * walk.rate], np.zeros((2 * walk.rate, 8))])
    held = [frame["time"] for frame in walk.frames(audio, tracker_options={"hold_s": 1.0}) if frame["tracks"]]
    assert 2.6 < held[-1] < 3.3


def test_a_frame_has_the_promised_fields(room, usual):
    frame = usual[-1]
    assert np.diff([one["time"] for one in usual]).max() <= 0.1
    assert {"time", "activity", "detections", "tracks"} <= set(frame)
    track = frame["tracks"][0]
    offset = track["position"] - room.array.positions.mean(axis=0)
    np.testing.assert_allclose(track["direction"], offset / np.linalg.norm(offset), atol=1e-3)
    np.testing.assert_allclose(track["direction"], direction(track["azimuth_deg"], track["elevation_deg"]), atol=1e-3)
    for one in usual:
        scores = [detection["score"] for detection in one["detections"]]
        assert scores == sorted(scores, reverse=True)


@settings(max_examples=4)
@given(st.lists(st.integers(0, 20000), min_size=1, max_size=30))
def test_cutting_blocks_differently_changes_nothing(room, table, usual, cuts):
    for scene, whole in (room, usual), (table, table.frames(table.audio[:20000])):
        with scene.engine() as engine:
            frames = [
                frame.to_dict()
                for block in np.split(scene.audio[:20000], sorted(cuts))
                for frame in engine.process(block)
            ]
        assert len(frames) > 10 and frames == whole[: len(frames)]


@settings(max_examples=3)
@given(st.permutations(range(len(WALLS))))
def test_reordering_microphones_changes_nothing(room, usual, order):
    frames = room.frames(room.audio[:, order], array=MicArray(room.array.positions[order]))
    np.testing.assert_allclose(last_tracks(frames), last_tracks(usual), atol=0.005)


@settings(max_examples=3)
@given(st.tuples(*[st.floats(-50, 50)] * 3))
def test_moving_array_and_room_together_moves_the_tracks(room, usual, shift):
    frames = room.frames(
        array=MicArray(room.array.positions + shift), region=Box(shift, np.add(room.region.high, shift))
    )
    np.testing.assert_allclose(last_tracks(frames) - shift, last_tracks(usual), atol=0.005)


@pytest.mark.parametrize(
    "change",
    [
        lambda audio: audio * 1e-6,
        lambda audio: audio + np.linspace(-0.4, 0.4, 24),
        lambda audio: audio * 1e6,
        lambda audio: (audio * 2**15).astype(np.int16),
        lambda audio: (audio * 2**31).astype(np.int32),
        np.asfortranarray,
    ],
    ids=["quiet", "offset", "loud", "int16", "int32", "columns"],
)
def test_level_offset_and_type_change_nothing(room, usual, change):
    np.testing.assert_allclose(last_tracks(room.frames(change(room.audio))), last_tracks(usual), atol=0.005)


@pytest.mark.parametrize("kind", ["silence", "noise", "common"])
@pytest.mark.parametrize("name", ["room", "table"])
def test_nothing_is_reported_when_nothing_sounds(request, name, kind, backend):
    scene, rng = request.getfixturevalue(name), np.random.default_rng(1)
    audio = rng.standard_normal(scene.audio.shape) * (kind != "silence") + rng.standard_normal(
        (len(scene.audio), 1)
    ) * (kind == "common")
    frames = scene.frames(0.01 * audio, backend=backend)
    json.dumps(frames, allow_nan=False)
    assert len(frames) >= 29 and not any(frame["tracks"] for frame in frames)


def test_faults_are_reported_once_and_poison_nothing(room, caplog):
    audio = room.audio.copy()
    audio[:, 3], audio[:, 5], audio[:, 9] = 0, audio[:, 4], np.clip(40 * audio[:, 9], -1, 1)
    audio[5000:5003, 7], audio[9000, 7] = np.nan, np.inf
    with caplog.at_level(logging.WARNING):
        frames = room.frames(audio)
    for words in "channel 3: dead", "channel 5: a duplicate of channel 4", "channel 9: clipped", "channel 7: NaN":
        assert caplog.text.count(words) == 1
    json.dumps(frames, allow_nan=False)
    assert room.score(frames).recall > 0.9


def test_exclusion_and_the_most_sources(room, table):
    np.testing.assert_allclose(
        last_tracks(room.frames(exclude=[Box((0, 0, 0), (2, 3, 3))])), [[2.9, 2, 1.2]], atol=0.05
    )
    np.testing.assert_allclose(last_tracks(table.frames(exclude=[Sector((180, 270))]), "azimuth_deg"), [24.4], atol=3)
    assert max(len(frame["tracks"]) for frame in room.frames(max_sources=1)) == 1


def test_a_learnt_background_is_ignored():
    positions, rng = ring(8, 0.08), np.random.default_rng(0)
    fan = heard(rng.standard_normal(48000), positions, 50 * direction(40, 20), 16000)
    late = heard(rng.standard_normal(48000) * (np.arange(48000) > 24000), positions, 50 * direction(-100, 30), 16000)
    frames = Engine(MicArray(positions), 16000, learn_background=1).process(fan + late)
    assert [round(track.azimuth_deg / 10) for track in frames[-1].tracks] == [-10]


@pytest.mark.parametrize("hertz", [700, 1234.5, 2500])
def test_a_pure_tone_is_found(hertz):
    array, truth = MicArray.load("respeaker-usb-4"), direction(130, 30)
    tone, errors = 0.1 * np.sin(2 * np.pi * hertz * np.arange(32000) / 16000), []
    for seed in range(9):
        NOISE_SEED[0] = seed
        (track,) = Engine(array, 16000).process(heard(tone, array.positions, 50 * truth, 16000))[-1].tracks
        errors.append(degrees_apart(track.direction, truth))
        assert errors[-1] < 2 * track.std[-1]
    assert np.median(errors) < 5


def test_a_talker_straight_above_a_flat_array_is_not_taken_for_common_noise():
    voice = synthetic_voice(32000, 16000, 150, np.random.default_rng(0))
    frames = Engine(MicArray(ring(8, 0.06)), 16000).process(heard(voice, ring(8, 0.06), (0, 0, 2), 16000, 0.2))
    assert [track.elevation_deg > 87 for track in frames[-1].tracks] == [True]


def test_a_single_clap_is_detected():
    array, truth, clap = MicArray.load("uma-8"), direction(-60, 25), np.zeros(72000)
    clap[40000:40480] = np.random.default_rng(0).standard_normal(480) * np.exp(-np.arange(480) / 100)
    found = [
        (frame.time, one)
        for frame in Engine(array, 48000).process(heard(clap, array.positions, 50 * truth, 48000))
        for one in frame.detections
    ]
    assert found and all(abs(time - 0.83) < 0.1 and degrees_apart(one.direction, truth) < 3 for time, one in found)


@pytest.mark.parametrize(
    ("positions", "side", "source", "expected"),
    [
        (ring(6, 0.05), None, (50, -30), (50, 30)),
        (ring(6, 0.05), "-z", (50, 30), (50, -30)),
        (np.outer(range(4), (0.04, 0, 0)), None, (-60, 0), (60, 0)),
        (np.outer(range(4), (0.04, 0, 0)), "-y", (60, 0), (-60, 0)),
        (ring(5, 0.6), None, (170, 40), (170, 40)),
    ],
    ids=["plane", "other side", "line", "other half", "aliasing"],
)
def test_sides_and_sparse_arrays(positions, side, source, expected):
    audio = heard(np.random.default_rng(0).standard_normal(16000), positions, 500 * direction(*source), 16000, 0.3)
    (track,) = Engine(MicArray(positions), 16000, side=side).process(audio)[-1].tracks
    assert degrees_apart(track.direction, direction(*expected)) < 2


@pytest.mark.parametrize(("count", "rate"), [(5, 8000), (37, 192000), (1024, 16000)])
def test_microphones_spread_over_a_room(count, rate):
    rng, source = np.random.default_rng(count), (1.1, 1.9, 0.8)
    positions = rng.random((count, 3)) * (3, 3, 2)
    audio = heard(rng.standard_normal(rate * 3 // 5), positions, source, rate, 0.3)
    frames = Engine(MicArray(positions), rate, region=Box((0, 0, 0), (3, 3, 2))).process(audio)
    np.testing.assert_allclose([track.position for track in frames[-1].tracks], [source], atol=0.03)


@pytest.mark.parametrize(
    ("positions", "region"),
    [
        (np.array([(0.3 * at, 0, 1) for at in range(6)]), Box((0, 0, 0), (2, 2, 2))),
        (np.array([(0, 0, 1), (2, 0, 1), (1, 2, 1)]), Box((0, 0, 1), (2, 2, 1))),
    ],
    ids=["a line in a room", "three microphones"],
)
def test_the_sparest_arrays_give_a_position(positions, region):
    audio = heard(np.random.default_rng(0).standard_normal(12000), positions, (0.7, 0.9, 1), 16000)
    frames = Engine(MicArray(positions), 16000, region=region).process(np.pad(audio, ((4000, 0), (0, 0))))
    np.testing.assert_allclose([track.position for track in frames[-1].tracks], [(0.7, 0.9, 1)], atol=0.03)


def test_directivity_serves_positions(tmp_path):
    facing = np.repeat([(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0)], 6, axis=0)
    scene = stage(
        tmp_path,
        WALLS,
        facing,
        room=[4, 3, 2.5],
        t60=0.2,
        seconds=2,
        sample_rate=16000,
        talkers=[{"position": [1.5, 1.2, 1.5]}],
    )
    assert scene.score(scene.frames(array=MicArray(WALLS, facing=facing))).median < 0.03
    backwards = scene.frames(array=MicArray(WALLS, facing=-facing))
    assert scene.score(backwards).recall == 0


def test_lost_audio_is_marked_and_time_stays_true(room):
    with room.engine() as engine:
        engine.process(room.audio[:16000])
        engine.skip(8000)
        first, second = engine.process(room.audio[24000:])[:2]
    assert (first.gap_s, second.gap_s) == (0.5, 0) and first.time == pytest.approx(1.5 + engine.latency_s)


def test_engines_run_side_by_side(room, usual):
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda _: room.frames(), range(2))) == [usual] * 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"backend": "metal"}, "no backend"),
        ({"method": "spms"}, "did you mean spsm"),
        ({"tracker": "m3k"}, "directions"),
        ({"sample_rate": 10}, "sample rate"),
        ({"frame_length": 2**21}, "frame length"),
        ({"frame_length": 3000}, "power of two"),
        ({"band": (9000, 12000)}, "band"),
        ({"ignore_mics": [24]}, "ignored"),
        ({"channels": [0, 1]}, "2 channels are chosen"),
        ({"region": Box((0, 0, 0), (4880, 3170, 3000))}, "limit"),
        ({"region": Box((1, 1, 1), (1, 1, 1))}, "empty"),
        ({"method": "grid", "method_options": {"spacing_m": 0.001}}, "limit"),
        ({"method_options": {"treshold": 3}}, "threshold"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(room, arguments, cause):
    with pytest.raises(InputError, match=cause):
        room.engine(**arguments)


def test_bad_blocks_are_refused_and_nothing_is_lost(room, usual):
    with room.engine() as engine:
        frames = engine.process(room.audio[:5000])
        for block, cause in (room.audio.T, "swapped"), (room.audio[:, :5], "5 channels"), (room.audio[0], "shape"):
            with pytest.raises(InputError, match=cause):
                engine.process(block)
        frames += engine.process(room.audio[5000:]) + engine.flush()
        assert [frame.to_dict() for frame in frames] == usual
    with pytest.raises(InputError, match="closed"):
        engine.process(room.audio)


def test_the_public_names_are_few_and_all_there():
    names = "Box Detection Engine EngineGroup Fault Frame InputError MicArray Result Results Sector SoundMap Track"
    names += " TrackAudio Turn locate locate_all sound_map"
    assert [getattr(gpuaslt, name).__name__ for name in dir(gpuaslt)] == names.split()


def test_the_default_tracks_and_separates_with_the_papers_deleted(table, tmp_path):
    shutil.copytree(Path(gpuaslt.__file__).parent, tmp_path / "gpuaslt", ignore=shutil.ignore_patterns("papers"))
    shutil.copytree(sources.kernel_folder(), tmp_path / "gpuaslt/kernels", ignore=shutil.ignore_patterns("papers"))
    arguments, env = ("track", table.wav, *table.flags), {"PYTHONPATH": str(tmp_path)}
    run(*arguments, "--separate", tmp_path / "voices", env=env)
    assert len(list((tmp_path / "voices").glob("*.wav"))) == 2
    with pytest.raises(AssertionError, match=r"No module named 'gpuaslt\.papers'"):
        run(*arguments, "--method", "hsda", env=env)


def test_a_stream_that_is_not_flushed_can_still_end_its_turns(table):
    with table.engine() as stopped, table.engine() as flushed:
        audio = table.audio[: stopped.analysis.span + 20 * stopped.analysis.step]
        assert stopped.process(audio) == flushed.process(audio)
        ended = [(turn.source, turn.start) for turn in stopped.closing_frame().turns]
        assert ended == [(turn.source, turn.start) for frame in flushed.flush() for turn in frame.turns] != []
