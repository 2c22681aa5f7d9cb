import threading
import time

import numpy as np
import pytest
import soundfile

import gpuaslt
from gpuaslt.devices.backend import KernelBackend

PRESET = "respeaker-usb-4"


@pytest.fixture(scope="module")
def audio(samples):
    return soundfile.read(samples / "table/audio.wav", dtype="int16")[0]


def alone(recording, *arguments, **options):
    return gpuaslt.locate(recording, *arguments, array=PRESET, **options)


@pytest.mark.parametrize(
    "options", [{}, {"separate": True}, {"hindsight": True}, {"backend": "numpy", "band": (300, 4000)}]
)
def test_each_result_is_that_of_locate_while_streams_are_used_again(audio, monkeypatch, options):
    monkeypatch.setattr("gpuaslt.run.side_by_side.streams_for", lambda *_: 3)
    clips = [audio[9000 * at :][:length] for at, length in enumerate([40000, 300, 52000, 20000, 9000, 33000, 25000])]
    clips[3] = clips[3] * np.int16([1, -1, 1, 1, 1, 1][: audio.shape[1]])
    results = gpuaslt.locate_all(clips, 16000, array=PRESET, **options)
    wanted = [alone(clip, 16000, **options) for clip in clips]
    for ours, theirs in zip(results, wanted, strict=True):
        assert [frame.to_dict() for frame in ours.frames] == [frame.to_dict() for frame in theirs.frames]
    table, turns = results.table(), results.turns()
    for name, column in wanted[2].table().items():
        np.testing.assert_array_equal(table[name][table["recording"] == 2], column)
    listed = [(number, turn.start, turn.source) for number, one in enumerate(wanted) for turn in one.turns()]
    assert len(listed) > 5 and list(zip(turns["recording"], turns["start"], turns["source"])) == listed
    if "separate" in options:
        assert np.array_equal(results[0].audio(1), wanted[0].audio(1))


def test_files_of_any_rate_and_one_bad_file_harms_no_other(audio, tmp_path):
    for name, rate in ("a.wav", 16000), ("c.flac", 24000), ("d.wav", 16000):
        soundfile.write(tmp_path / name, audio[:40000], rate)
    (tmp_path / "b.wav").write_text("no audio")
    soundfile.write(tmp_path / "e.wav", audio[:9000, :3], 16000)
    threads = set(threading.enumerate())
    results = gpuaslt.locate_all(tmp_path, array=PRESET)
    assert len(results) == 5 and list(results.errors) == [1, 4] and set(threading.enumerate()) <= threads
    with pytest.raises(gpuaslt.InputError, match=r"b\.wav"):
        results[1]
    assert results[2].frames == alone(tmp_path / "c.flac").frames and results[-2].frames == results[0].frames
    assert set(results.table()["recording"]) == {0, 2, 3}


def test_no_thread_outlives_the_call_on_a_busy_machine(audio, monkeypatch):
    class LateTimer(threading.Timer):
        def run(self):
            super().run()
            time.sleep(0.05)

    monkeypatch.setattr(threading, "Timer", LateTimer)
    threads = set(threading.enumerate())
    gpuaslt.locate_all([audio[:3000]], 16000, array=PRESET)
    assert set(threading.enumerate()) <= threads


def test_it_takes_as_many_streams_as_fit(audio, monkeypatch):
    monkeypatch.setattr(KernelBackend, "free_bytes", lambda backend: 3 * 10**7)
    results = gpuaslt.locate_all(np.stack([audio[:9000]] * 20), 16000, array=PRESET)
    assert results[19].frames == alone(audio[:9000], 16000).frames


def test_what_is_wrong_for_all_is_raised(audio):
    for recordings, options, cause in [
        (audio, {}, "for one, use locate"),
        ([audio], {"max_source": 2}, "max_source"),
        ([audio], {"backend": "none"}, "backend"),
    ]:
        with pytest.raises(gpuaslt.InputError, match=cause):
            gpuaslt.locate_all(recordings, 16000, array=PRESET, **options)
    assert not len(gpuaslt.locate_all([], array=PRESET).table()["recording"])


class Tensor:
    """It has DLPack, and nothing else."""

    def __init__(self, values):
        self.__dlpack__, self.__dlpack_device__ = values.__dlpack__, values.__dlpack_device__


def test_a_tensor_with_any_strides_is_audio_everywhere(audio):
    clip = np.ascontiguousarray(audio[:30000].T).T
    wanted, two = alone(clip, 16000).frames, Tensor(np.stack([clip, clip], axis=1).swapaxes(0, 1))
    assert alone(Tensor(clip), 16000).frames == gpuaslt.locate_all(two, 16000, array=PRESET)[1].frames == wanted
    with gpuaslt.Engine(PRESET, 16000) as engine, gpuaslt.EngineGroup(PRESET, 16000, streams=2) as group:
        results = group.process(two)
        assert results[1] == engine.process(Tensor(clip)) == wanted[:-1]
    assert np.bincount(results.table()["stream"]).tolist() == [sum(len(frame.tracks) for frame in wanted[:-1])] * 2
    maps = [gpuaslt.sound_map(one, 16000, array=PRESET).power for one in (clip, Tensor(clip))]
    assert np.array_equal(*maps)
