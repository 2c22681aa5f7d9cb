import gc
import os
from contextlib import nullcontext

import numpy as np
import pytest
import soundfile
from programs import refused, run
from scenes import lines_of

import gpuaslt
from gpuaslt.io.read.recording import Recording
from gpuaslt.run.hindsight.dereverberation import dereverberated
from gpuaslt.run.settings import EngineSettings
from gpuaslt.run.tracking import Tracking

PRESET = "respeaker-usb-4"


def first_active(frames):
    times = {}
    for frame in frames:
        times = {track.source: frame.time for track in frame.tracks if track.active} | times
    return times


def test_with_hindsight_each_talker_is_tracked_from_sooner_on(samples):
    wav = samples / "table/audio.wav"
    plain, wise = (gpuaslt.locate(wav, array=PRESET, hindsight=asked).frames for asked in (False, True))
    assert [frame.time for frame in wise] == [frame.time for frame in plain]
    assert sorted(first_active(wise)) == [1, 2, 3]
    assert all(first_active(wise)[source] < time for source, time in first_active(plain).items())
    assert lines_of(run("track", wav, "--array", PRESET, "--hindsight").stdout) == [one.to_dict() for one in wise]


def test_positions_with_hindsight_agree_with_the_plain_ones(samples):
    options = {"array": samples / "office/mics.csv", "room": (4, 3, 2.5)}
    plain, wise = (gpuaslt.locate(samples / "office/audio.wav", hindsight=asked, **options) for asked in (False, True))
    assert [turn.source for turn in wise.turns()] == [turn.source for turn in plain.turns()]
    assert np.allclose([one.position for one in wise.turns()], [one.position for one in plain.turns()], atol=0.15)


def test_dereverberation_takes_off_a_tail_however_the_audio_is_cut():
    rng, rate = np.random.default_rng(0), 8000
    on = np.arange(20 * rate) % 4000 < 1000
    responses = 0.05 * rng.standard_normal((6, 600)) * np.exp(-np.arange(600) / 300)
    responses[:, 0] = 1
    dry = rng.standard_normal(len(on)) * on
    wet = np.float32([np.convolve(dry, response)[: len(on)] for response in responses]).T

    def cleaned(size):
        recording = Recording(rate, 6, len(wet), lambda _: (wet[at : at + size] for at in range(0, len(wet), size)))
        return np.concatenate(list(dereverberated(recording, np.arange(6)).blocks(size)))

    audio, tail = cleaned(5000), np.arange(len(on)) % 4000 > 1250
    assert np.array_equal(audio, cleaned(777))
    assert audio[tail].std() < wet[tail].std() / 2 and audio[on].std() > 0.9


def test_hindsight_refuses_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    for name in "-", pipe:
        assert "twice" in refused("track", name, "--array", PRESET, "--rate", 16000, "--hindsight", input=b"")


def test_a_stream_gives_turns_with_their_audio_and_tracks_with_their_level(samples):
    audio, rate = soundfile.read(samples / "table/audio.wav", dtype="float32")
    with gpuaslt.Engine(gpuaslt.MicArray.load(PRESET), rate, separate=True) as engine:
        frames = [frame for at in range(0, len(audio), 999) for frame in engine.process(audio[at : at + 999])]
        frames += engine.flush()
    result = gpuaslt.locate(audio, rate, array=PRESET, separate=True)
    turns = [turn for frame in frames for turn in frame.turns]
    assert len(turns) == 5 and all(frame.time < turn.end + 0.8 for frame in frames for turn in frame.turns)
    for turn in turns:
        assert turn.confidence > 0.9
        assert np.allclose(turn.audio, result.audio(turn.source)[round(turn.start * rate) : round(turn.end * rate)])

    loud, faint = (gpuaslt.locate(audio * gain, rate, array=PRESET).table() for gain in (1, 0.1))
    levels = [np.median(table["level_db"][table["active"]]) for table in (loud, faint)]
    assert levels[0] - levels[1] == pytest.approx(20, abs=0.5)
    assert levels[0] == pytest.approx(20 * np.log10(audio.std()), abs=6)


def test_neither_pass_keeps_its_frames(samples):
    audio, rate = soundfile.read(samples / "table/audio.wav", dtype="float32")

    def looped():
        return Recording(rate, 4, None, lambda size: iter([audio] * 8))

    def frames_alive():
        return sum(isinstance(one, gpuaslt.Frame) for one in gc.get_objects())

    gc.collect()
    before = frames_alive()
    with Tracking(
        EngineSettings(gpuaslt.MicArray.load(PRESET), {}), looped(), lambda: nullcontext(looped())
    ) as tracking:
        count = sum(1 for _ in tracking)
        assert count > 800 and frames_alive() - before < 100
