"""Nothing of the user's is overwritten, and nothing that is missing goes unsaid."""

import json
import shutil
import signal
import subprocess

import numpy as np
import pytest
import soundfile
from programs import GPUASLT, Running, installed, refused, run, until
from scenes import lines_of

import gpuaslt
from gpuaslt.output import spool, voices

PRESET = "respeaker-usb-4"


@pytest.fixture(scope="module")
def wav(samples):
    return samples / "table/audio.wav"


@pytest.mark.parametrize("name", ["take2.wav", "take2", "notes.xlsx", "result.png", "new.flac"])
def test_results_replace_only_text(wav, tmp_path, name):
    shutil.copy(wav, tmp_path / "take2.wav")
    shutil.copy(wav, tmp_path / "take2")
    (tmp_path / "notes.xlsx").write_bytes(b"PK\3\4\0\0")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert name in refused("track", wav, "--array", PRESET, "-o", tmp_path / name)
    if name != "result.png":
        with pytest.raises(gpuaslt.InputError, match=name):
            gpuaslt.locate(wav, array=PRESET).save(tmp_path / name)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("ending", ["wav", "rf64", "flac", "aiff", "w64", "au", "ogg", "mka"])
def test_a_cut_file_is_among_the_warnings(wav, tmp_path, ending):
    path = tmp_path / f"take.{ending}"
    if ending == "mka":
        subprocess.run([installed("ffmpeg"), "-v", "error", "-i", wav, "-c:a", "pcm_s16le", path], check=True)
    else:
        soundfile.write(path, *soundfile.read(wav))
    assert "cut-short" not in [fault.kind for fault in gpuaslt.locate(path, array=PRESET).warnings]
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    for hindsight in False, True:
        result = gpuaslt.locate(path, array=PRESET, hindsight=hindsight)
        (fault,) = [one for one in result.warnings if one.kind == "cut-short"]
        assert float(fault.message.split()[-4]) == pytest.approx(result.frames[-1].time, abs=0.15)


def test_the_summary_gives_the_length_that_was_read_and_fuse_keeps_the_warning(samples, tmp_path):
    soundfile.write(path := tmp_path / "take.aiff", *soundfile.read(samples / "office/audio.wav", 48000))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    done = run("track", path, "--array", samples / "office/mics.csv", "--room", "4x3x2.5", "-o", tmp_path / "a.jsonl")
    assert done.stderr.count("cut short") == 1 and 1 < float(done.stderr.splitlines()[-1].split()[1]) < 1.6
    fused = lines_of(run("fuse", tmp_path / "a.jsonl", "--room", "4x3x2.5").stdout)
    assert [one["kind"] for frame in fused for one in frame["warnings"] if "a.jsonl" in one["message"]] == ["cut-short"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_keeps_the_earlier_results(wav, tmp_path, number):
    audio, rate = soundfile.read(wav, dtype="int16")
    soundfile.write(long := tmp_path / "long.wav", np.tile(audio, (30, 1)), rate)
    outputs = turns, picture = tmp_path / "a.rttm", tmp_path / "a.png"
    flags = ["--array", PRESET, "-o", turns, "--plot", picture]
    for path in outputs:
        path.write_text("earlier")
    with Running("track", long, *flags, "--backend", "numpy") as program:
        until((tmp_path / "a.partial.rttm").exists)
        assert program.stop(number) == 130
    assert "cover only the first" in "".join(program.err) and "a.partial.png" in "".join(program.err)
    assert [path.read_text() for path in outputs] == ["earlier"] * 2
    run("track", wav, *flags)
    assert turns.read_text().count("SPEAKER") == 5 and len(list(tmp_path.glob("*partial*"))) == 2


def test_a_full_standard_output_gets_a_message(wav, tmp_path):
    with open("/dev/full", "w") as full:
        command = [GPUASLT, "map", wav, "--array", PRESET, "-o", tmp_path / "map.npz"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1 and done.stderr.endswith("cannot write the output: No space left on device\n")


def test_a_map_refuses_a_delay_for_no_microphone(wav, tmp_path):
    assert "channel 9" in refused("map", wav, "--array", PRESET, "--delays", "9:1", "-o", tmp_path / "map.npz")


def test_a_truths_room_must_be_finite(samples, tmp_path):
    truth = json.loads((samples / "office/truth.json").read_text()) | {"room": [4, float("nan"), 2]}
    (path := tmp_path / "truth.json").write_text(json.dumps(truth))
    assert "finite" in refused("evaluate", path, "--truth", path)


def test_each_turn_gets_a_file_of_its_own_length(wav, tmp_path):
    run("track", wav, "--array", PRESET, "--separate", tmp_path / "turns", "--separate-by", "turn")
    turns = gpuaslt.locate(wav, array=PRESET, separate=True).turns()
    rows = [line.split(",") for line in (tmp_path / "turns/starts.csv").read_text().splitlines()[1:]]
    assert [(int(source), float(time)) for source, _, _, time in rows] == [(one.source, one.start) for one in turns]
    for (_, name, _, _), turn in zip(rows, turns):
        assert np.array_equal(soundfile.read(tmp_path / "turns" / name, dtype="float32")[0], turn.audio)


def test_much_padding_draws_one_warning(wav, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(voices, "MUCH_PADDING", 16000)
    files = voices.VoiceFiles(tmp_path, 16000)
    for frame in gpuaslt.locate(wav, array=PRESET, separate=True).frames:
        files.write(frame)
    files.close()
    assert caplog.text.count("--separate-by turn") == 1


def test_audio_that_is_kept_in_a_file_is_the_same(wav, monkeypatch):
    held = gpuaslt.locate(wav, array=PRESET, separate=True)
    monkeypatch.setattr(spool, "HELD_SAMPLES", 1000)
    mapped = gpuaslt.locate(wav, array=PRESET, separate=True)
    assert not mapped.turns()[0].audio.flags.owndata and np.array_equal(mapped.audio(2), held.audio(2))
    assert all(np.array_equal(one.audio, other.audio) for one, other in zip(mapped.turns(), held.turns()))
