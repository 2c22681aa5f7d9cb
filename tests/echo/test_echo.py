import httpx
import numpy as np
import pytest
from loudspeaker import MICS, RATE, azimuths_heard, call, device
from programs import refused, run, serving
from scenes import degrees_apart, direction, heard, lines_of, ring, voice, with_hiss
from websockets.sync.client import connect

import gpuaslt
from gpuaslt.devices.choose import open_backend
from gpuaslt.echo.self_test import cancel


def share_near(result, azimuth, start_s):
    table = result.table()
    near = table["active"] & (abs(table["azimuth_deg"] - azimuth) < 15) & (table["time"] > start_s)
    return len(set(table["time"][near])) / sum(frame.time > start_s for frame in result.frames)


def test_the_kernels_equal_numpy(backend):
    np.testing.assert_allclose(cancel(open_backend(backend)), cancel(open_backend("numpy")), atol=1e-4)


@pytest.mark.parametrize(("seed", "delay_s"), [(0, 0.0), (1, 0.1), (2, 0.2)])
@pytest.mark.parametrize("hindsight", [False, True])
def test_the_talker_is_tracked_and_the_loudspeaker_is_not(seed, delay_s, hindsight):
    audio = device(seed, delay_s)
    assert share_near(gpuaslt.locate(audio, RATE, array=MICS, channels=range(4)), -120, 2) > 0.6
    result = gpuaslt.locate(audio, RATE, array=MICS, reference=[4], hindsight=hindsight)
    assert share_near(result, -120, 2) < 0.03 and share_near(result, 30, 4.5) > 0.75 and not result.warnings


def test_the_preset_uses_its_playback_channel_unless_it_is_told_not_to(tmp_path):
    call(path := tmp_path / "call.wav")
    for flags, has_a_track in ([], False), (["--reference", "none"], True):
        frames = lines_of(run("track", path, "--array", "respeaker-usb-4", *flags).stdout)
        azimuths = [one["azimuth_deg"] for frame in frames[20:] for one in frame["tracks"] if one["active"]]
        assert any(abs(azimuth + 120) < 15 for azimuth in azimuths) == has_a_track
    assert "both a microphone" in refused("track", path, "--array", "respeaker-usb-4", "--reference", 2)
    assert "audio has 6" in refused("track", path, "--array", "respeaker-usb-4", "--reference", 6)


def test_the_service_cancels_the_echo_of_streams_and_uploads(tmp_path):
    audio = call(path := tmp_path / "call.wav")
    expected = [frame.to_dict() for frame in gpuaslt.locate(path, array="respeaker-usb-4").frames]
    with serving("--array", "respeaker-usb-4") as address:
        with connect(f"ws://{address}/v1/stream?rate={RATE}&format=f32le", max_queue=None) as stream:
            for block in np.array_split(audio, 40):
                stream.send(block.tobytes())
            stream.send("end")
            assert lines_of("\n".join(stream)) == expected and azimuths_heard(expected[30:]) == {30}
        with_it, without = (
            lines_of(httpx.post(f"http://{address}/v1/track{query}", content=path.read_bytes(), timeout=60).text)
            for query in ("", "?reference=none")
        )
    assert with_it == expected and -120 in azimuths_heard(without[30:])


def test_a_silent_reference_changes_nothing():
    audio = device(seconds=5) * np.float32([1, 1, 1, 1, 0])
    with gpuaslt.Engine(MICS, RATE, reference=[4]) as engine, gpuaslt.Engine(MICS, RATE) as plain:
        assert all(engine.process(block) == plain.process(block[:, :4]) for block in np.split(audio, 50))


def test_frames_and_warnings_do_not_depend_on_the_blocks_and_come_less_than_64_ms_late(backend):
    audio, results = device(seconds=1), []
    audio[:3001, 4], audio[9000, 0] = 0, np.nan
    for cuts in [], [1, 3002, 3003, 4500, 15999], range(100, RATE, 100):
        with gpuaslt.Engine(MICS, RATE, reference=[4], backend=backend) as engine:
            frames = []
            for block, end in zip(np.split(audio, cuts), [*cuts, RATE]):
                frames += engine.process(block)
                assert len(frames) >= (end - 0.064 * RATE) // 1536
            results.append(frames + engine.flush())
    plain = gpuaslt.locate(audio[:, :4], RATE, array=MICS, backend=backend).frames
    assert results[0] == results[1] == results[2] and results[0][0] == plain[0]
    assert [(one.time, one.warnings) for one in results[0]] == [(one.time, one.warnings) for one in plain]


def test_streams_with_and_without_the_playback_channel_share_a_group():
    audio = (device(seconds=5)[:, [0, 0, 1, 2, 3, 4]] * 2**15).astype(np.int16)
    clips = [audio[:30000, 1:5], audio, audio[:, 1:5]]
    for result, clip in zip(gpuaslt.locate_all(clips, RATE, array="respeaker-usb-4"), clips):
        assert result.frames == gpuaslt.locate(clip, RATE, array="respeaker-usb-4").frames


def test_the_separated_talker_keeps_its_place_in_time_across_a_gap_and_has_no_echo():
    audio = device()
    with gpuaslt.Engine(MICS, RATE, reference=[4], separate=True, delays={1: 0.1}) as engine:
        frames = engine.process(audio[:50000])
        engine.skip(777)
        frames += engine.process(audio[50777:]) + engine.flush()
        pieces = [piece for frame in frames for piece in frame.audio] + engine.flush_audio()
    assert max(piece.start + len(piece.samples) for piece in pieces) == len(audio)
    assert max(piece.samples.std() for piece in pieces if piece.start > 4 * RATE) < audio[:, 0].std()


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
