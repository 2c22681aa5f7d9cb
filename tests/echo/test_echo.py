import numpy as np
import pytest
import soundfile
from programs import refused, run
from scenes import degrees_apart, direction, heard, lines_of, ring, voice, with_hiss

import gpuaslt
from gpuaslt.devices.choose import open_backend
from gpuaslt.echo.canceller import Canceller
from gpuaslt.echo.kalman import Plan
from gpuaslt.echo.self_test import estimate_echoes
from gpuaslt.lab.simulate.render import render
from gpuaslt.lab.simulate.scene import make_scene

RATE, CENTRE = 16000, np.array([2.5, 2, 0.8])
MICS = gpuaslt.MicArray(gpuaslt.MicArray.load("respeaker-usb-4").positions)


def device(seed=0, delay_s=0.1, seconds=9):
    """A talker at 30 degrees from 4 s on, and a loudspeaker at -120 degrees that is about 15 dB louder."""
    talker = {"position": (CENTRE + 1.3 * direction(30, 15)).tolist(), "pauses": [[0, 4]]}
    speaker = {"position": (CENTRE + 0.2 * direction(-120, 10)).tolist(), "reference": True, "delay_s": delay_s}
    keys = {"room": [5, 4, 2.7], "seconds": seconds, "sample_rate": RATE, "seed": seed, "snr_db": 40}
    audio, truth = render(
        make_scene(keys | {"array": gpuaslt.MicArray(MICS.positions + CENTRE), "talkers": [talker, speaker]})
    )
    assert len(truth.positions) == 1 and audio.shape[1] == 5
    return audio


def share_near(result, azimuth, start_s):
    table = result.table()
    near = table["active"] & (abs(table["azimuth_deg"] - azimuth) < 15) & (table["time"] > start_s)
    return len(set(table["time"][near])) / sum(frame.time > start_s for frame in result.frames)


def test_the_kernels_equal_numpy(backend):
    np.testing.assert_allclose(
        estimate_echoes(open_backend(backend)), estimate_echoes(open_backend("numpy")), atol=1e-4
    )


@pytest.mark.parametrize(("seed", "delay_s"), [(0, 0.0), (1, 0.1), (2, 0.2)])
@pytest.mark.parametrize("hindsight", [False, True])
def test_the_talker_is_tracked_and_the_loudspeaker_is_not(seed, delay_s, hindsight):
    audio = device(seed, delay_s)
    assert share_near(gpuaslt.locate(audio, RATE, array=MICS, channels=range(4)), -120, 2) > 0.6
    result = gpuaslt.locate(audio, RATE, array=MICS, reference=[4], hindsight=hindsight)
    assert share_near(result, -120, 2) < 0.03 and share_near(result, 30, 4.5) > 0.75 and not result.warnings


def test_the_preset_uses_its_playback_channel_unless_it_is_told_not_to(tmp_path):
    soundfile.write(path := tmp_path / "call.wav", device()[:, [0, 0, 1, 2, 3, 4]], RATE)
    for flags, has_a_track in ([], False), (["--reference", "none"], True):
        frames = lines_of(run("track", path, "--array", "respeaker-usb-4", *flags).stdout)
        azimuths = [one["azimuth_deg"] for frame in frames[20:] for one in frame["tracks"] if one["active"]]
        assert any(abs(azimuth + 120) < 15 for azimuth in azimuths) == has_a_track
    assert "both a microphone" in refused("track", path, "--array", "respeaker-usb-4", "--reference", 2)
    assert "audio has 6" in refused("track", path, "--array", "respeaker-usb-4", "--reference", 6)


def test_a_silent_reference_changes_nothing():
    audio = device(seconds=5) * np.float32([1, 1, 1, 1, 0])
    with gpuaslt.Engine(MICS, RATE, reference=[4]) as engine, gpuaslt.Engine(MICS, RATE) as plain:
        assert all(engine.process(block) == plain.process(block[:, :4]) for block in np.split(audio, 50))


def test_the_samples_keep_their_number_and_places_whatever_the_blocks(backend):
    audio, results = np.ascontiguousarray(device(seconds=1).T), []
    audio[4, :3001], audio[0, 9000] = 0, np.nan
    for cuts in [], [1, 3002, 3003, 4500, 15999]:
        canceller = Canceller(open_backend(backend), Plan(RATE, 4, 1), 1)
        parts = [canceller.push({0: block}).get(0, np.zeros((0, 4))) for block in np.split(audio, cuts, axis=1)]
        assert RATE - sum(map(len, parts)) < 0.064 * RATE
        results.append(np.concatenate([*parts, canceller.drain([0])[0]]))
    np.testing.assert_allclose(*results, atol=1e-5)
    assert results[0].shape == (RATE, 4) and np.isnan(results[0]).sum() == 1
    assert (results[0][:3001] == audio[:4, :3001].T).all()


def test_a_groups_streams_equal_lone_engines_and_restart_clean():
    clips = [device(0, seconds=6), device(1, seconds=6) * np.float32([1, 1, 1, 1, 0]), device(2, seconds=5)]
    for result, clip in zip(gpuaslt.locate_all(clips, RATE, array=MICS, reference=[4]), clips):
        assert result.frames == gpuaslt.locate(clip, RATE, array=MICS, reference=[4]).frames
    with gpuaslt.EngineGroup(MICS, RATE, streams=2, reference=[4]) as group:
        first = list(group.process(np.stack(clips[:2]))[0])
        group.restart(0)
        assert list(group.process(np.stack(clips[:2]))[0]) == first


def test_a_reference_that_is_not_heard_or_lags_is_said():
    audio = device()
    for reference, words in (device(7)[:, 4], "not heard"), (np.roll(audio[:, 4], 4000), "lags the microphones by 150"):
        warnings = gpuaslt.locate(np.c_[audio[:, :4], reference], RATE, array=MICS, reference=[4]).warnings
        assert [(one.kind, one.channels, words in one.message) for one in warnings] == [("reference", (4,), True)]


@pytest.mark.parametrize("hindsight", [False, True])
def test_the_focus_holds_through_an_interjection_follows_the_floor_and_shuns_a_fan(backend, hindsight):
    times, positions = np.arange(14 * RATE) / RATE, ring(6, 0.05)
    spans = {
        20: (times > 3) & (times < 6) | (times > 7.5) & (times < 9),
        140: (times > 6.4) & (times < 6.8) | (times > 9.5),
    }
    sounds = {azimuth: voice(14, azimuth, 0) * on for azimuth, on in spans.items()}
    sounds[-90] = 0.15 * sounds[20].std() * np.random.default_rng(0).standard_normal(len(times))
    audio = with_hiss(sum(heard(one, positions, 50 * direction(at, 20), RATE, 0) for at, one in sounds.items()))
    frames = gpuaslt.locate(audio, RATE, array=positions, backend=backend, hindsight=hindsight).frames
    tracks = [(frame.time, one) for frame in frames for one in frame.tracks]
    source_at = {
        at: one.source for at in sounds for _, one in tracks if degrees_apart(one.direction, direction(at, 20)) < 9
    }
    for start_s, end_s, wanted in (0, 3, None), (4.1, 9.5, source_at[20]), (10.6, 14, source_at[140]):
        assert {frame.focus for frame in frames if start_s < frame.time < end_s} == {wanted}
    assert {one.steady for time, one in tracks if one.source == source_at[-90] and 2 < time < 3} == {True}
    assert not any(one.steady for _, one in tracks if one.source != source_at[-90])
