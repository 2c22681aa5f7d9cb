"""Nothing of the user's is overwritten, and nothing that is missing goes unsaid."""

import json
import shutil
import signal
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from matplotlib.image import imsave
from programs import GPUASLT, Running, installed, refused, run, until
from scenes import lines_of

import gpuaslt
from gpuaslt.io.write import voices
from gpuaslt.io.write.files import is_own
from gpuaslt.io.write.formats import make_format
from gpuaslt.lab.simulate.render import write_scene
from gpuaslt.lab.simulate.scene import make_scene

PRESET = "respeaker-usb-4"


@pytest.fixture(scope="module")
def wav(samples):
    return samples / "table/audio.wav"


@pytest.mark.parametrize("name", ["take2.wav", "take2", "notes.xlsx", "result.png", "new.flac"])
def test_results_replace_no_recording(wav, tmp_path, name):
    shutil.copy(wav, tmp_path / "take2.wav")
    shutil.copy(wav, tmp_path / "take2")
    (tmp_path / "notes.xlsx").write_bytes(b"PK\3\4\0\0")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert name in refused("track", wav, "--array", PRESET, "-o", tmp_path / name)
    if name != "result.png":
        with pytest.raises(gpuaslt.InputError, match=name):
            gpuaslt.locate(wav, array=PRESET).save(tmp_path / name)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


OTHERS = {
    "take.csv": "12,-7,3,0\n" * 50,
    "mics.csv": "x,y,z\n0,0,0\n0.1,0,0\n",
    "labels.csv": "0,0,1,90,0\n1,4,0,90,0\n",
    "checked.rttm": "SPEAKER audio 1 0.376 2.058 <NA> <NA> Ann <NA> <NA>\n",
    "log.jsonl": '{"time": 1, "event": "start"}\n',
}


@pytest.fixture(scope="module")
def result(wav):
    return gpuaslt.locate(wav, array=PRESET)


@pytest.mark.parametrize("name", [*OTHERS, "photo.png", "take.npz"])
def test_an_output_replaces_nothing_that_is_somebody_elses(wav, result, tmp_path, name):
    path = tmp_path / name
    if name in OTHERS:
        path.write_text(OTHERS[name])
    else:
        np.savez(path, audio=np.ones((99, 4))) if name == "take.npz" else imsave(path, np.eye(4))
    before = path.read_bytes()
    with pytest.raises(gpuaslt.InputError, match="no earlier result"):
        (gpuaslt.sound_map(wav, array=PRESET) if name == "take.npz" else result).save(path)
    assert "no earlier result" in refused("calibrate", wav, "--array", PRESET, "-o", path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", ["jsonl", "text", "csv", "rttm", "dcase", "odas", "odas-potential"])
def test_each_kind_of_result_is_known_again(result, tmp_path, name):
    form = make_format(name)
    text = "".join(map(form.text, result.frames))
    for copies in 1, 1 + 2**16 // len(text):
        (tmp_path / "out").write_text(form.header + text * copies)
        assert is_own(tmp_path / "out")


@pytest.mark.parametrize("ending", ["png", "svg", "pdf", "jpg", "npz"])
def test_pictures_and_maps_are_known_again(wav, tmp_path, ending):
    gpuaslt.sound_map(wav, array=PRESET, end=1).save(path := tmp_path / f"map.{ending}")
    assert is_own(path)


@pytest.mark.parametrize("name", ["audio.wav", "mics.csv", "truth.json"])
def test_simulate_replaces_only_its_own_scene(wav, tmp_path, name):
    keys = {"room": [5, 4, 3], "array": "uma-8", "seconds": 0.3, "pose": [1, 1, 1], "talkers": []}
    for seed in 0, 1:
        write_scene(make_scene(keys | {"seed": seed}), tmp_path)
    if name == "audio.wav":
        soundfile.write(tmp_path / name, *soundfile.read(wav))
    else:
        (tmp_path / name).write_text(OTHERS["mics.csv"])
    before = [path.read_bytes() for path in tmp_path.iterdir()]
    with pytest.raises(gpuaslt.InputError, match=name):
        write_scene(make_scene(keys), tmp_path)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == before


@pytest.mark.parametrize("flags", [[], ["-write_xing", "0"], ["-q:a", "2", "-ar", "44100"], ["-write_id3v1", "1"]])
def test_a_cut_mp3_is_among_the_warnings(wav, tmp_path, flags):
    path, pair = tmp_path / "take.mp3", [(0, 0, 0), (0.06, 0, 0)]
    subprocess.run([installed("ffmpeg"), "-v", "error", "-i", wav, "-t", "3", "-ac", "2", *flags, path], check=True)
    for size, is_cut in (None, False), (path.stat().st_size // 2, True):
        path.write_bytes(path.read_bytes()[:size])
        assert ("cut-short" in [one.kind for one in gpuaslt.locate(path, array=pair).warnings]) == is_cut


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
    run("track", wav, *flags, "--max-sources", 1)
    earlier = [path.read_bytes() for path in outputs]
    with Running("track", long, *flags, "--backend", "numpy") as program:
        until((tmp_path / "a.partial.rttm").exists)
        assert program.stop(number) == 130
    assert "cover only the first" in "".join(program.err) and "a.partial.png" in "".join(program.err)
    assert [path.read_bytes() for path in outputs] == earlier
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


@pytest.mark.parametrize("kind", [None, "track"])
def test_the_voices_grow_no_faster_than_the_recording(tmp_path, kind):
    """Every second, another source passes."""
    sizes = []
    for seconds in 40, 160:
        files = voices.VoiceFiles(tmp_path / str(seconds), 1000, kind=kind)
        for at in range(seconds):
            piece = gpuaslt.TrackAudio(at + 1, 1000 * at, np.ones(900, np.float32))
            files.write(SimpleNamespace(tracks=[SimpleNamespace(id=at + 1, source=at + 1)], audio=[piece]))
        files.finish([], 1000 * seconds)
        files.close()
        sizes.append(sum(path.stat().st_size for path in (tmp_path / str(seconds)).iterdir()))
    assert sizes[1] < 4.1 * sizes[0]
    name = f"{kind or 'source'}-30.wav"
    assert f"30,{name},29000,29.00000" in (tmp_path / "160/starts.csv").read_text()
    assert soundfile.info(tmp_path / f"160/{kind or 'source'}-2.wav").frames == (900 if kind else 160_000)


def test_audio_that_is_kept_in_a_file_is_the_same(wav, monkeypatch):
    held = gpuaslt.locate(wav, array=PRESET, separate=True)
    monkeypatch.setattr(voices, "HELD_SAMPLES", 1000)
    mapped = gpuaslt.locate(wav, array=PRESET, separate=True)
    assert not mapped.turns()[0].audio.flags.owndata and np.array_equal(mapped.audio(2), held.audio(2))
    assert all(np.array_equal(one.audio, other.audio) for one, other in zip(mapped.turns(), held.turns()))
