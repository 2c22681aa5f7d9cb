import subprocess
import sys

import numpy as np
import pandas
import pytest
import soundfile
from programs import refused, run
from pyannote.core import Annotation, Segment, Timeline
from pyannote.database.util import load_rttm
from pyannote.metrics.diarization import DiarizationErrorRate
from scenes import direction, heard, lines_of, ring, voice

import gpuaslt
from gpuaslt.io.write.figures import colour_of
from gpuaslt.run import calls

PRESET = "respeaker-usb-4"
TURNS = [(1, 0.4, 2.4, 24), (2, 2.7, 5.0, 180), (3, 4.8, 7.0, -76), (1, 7.3, 9.0, 24), (2, 9.2, 10.0, 180)]


@pytest.fixture(scope="module")
def wav(samples):
    return samples / "table/audio.wav"


@pytest.fixture(scope="module")
def meeting(wav):
    return gpuaslt.locate(wav, array=PRESET, separate=True)


def test_the_turns_say_who_spoke_when_and_where(meeting):
    turns = meeting.turns()
    assert [turn.source for turn in turns] == [source for source, *_ in TURNS] and not meeting.warnings
    for turn, (_, start, end, azimuth) in zip(turns, TURNS):
        assert (turn.start, turn.end) == (pytest.approx(start, abs=0.1), pytest.approx(end, abs=0.2))
        assert abs((turn.azimuth_deg - azimuth + 180) % 360 - 180) < 3 and turn.position is None
    assert list(pandas.DataFrame(turns)["source"]) == [1, 2, 3, 1, 2]


def test_a_turn_starts_with_its_sound_and_not_with_its_track():
    positions = ring(4, 0.04)
    audio = heard(voice(4, start_s=1.0), positions, 2 * direction(60, 20), 16000, 0.05)
    result = gpuaslt.locate(audio, 16000, array=positions, method="hsda", tracker="kalman")
    (turn,) = result.turns()
    assert turn.start == pytest.approx(1.0, abs=0.1) and turn.start < result.table()["time"][0] - 0.1


def test_pyannote_reads_the_rttm(meeting, wav, tmp_path):
    meeting.save(tmp_path / "saved.rttm")
    errors = run("track", wav, "--array", PRESET, "-o", tmp_path / "tracked.rttm").stderr
    assert (tmp_path / "saved.rttm").read_text() == (tmp_path / "tracked.rttm").read_text()
    truth = Annotation()
    for source, start, end, _ in TURNS:
        truth[Segment(start, end)] = source
    found = load_rttm(tmp_path / "saved.rttm")["audio"]
    assert DiarizationErrorRate(collar=0.25)(truth, found, uem=Timeline([Segment(0, 10)])) < 0.03
    assert errors.count("sounded for") == 3 and "source 3: azimuth -7" in errors and "in 1 turn\n" in errors


def test_samples_and_positions_give_what_the_command_gives(room, tmp_path):
    result = gpuaslt.locate(room.audio, 16000, array=room.array.positions.tolist(), room=(4, 3, 2.5))
    result.save(tmp_path / "a.jsonl")
    assert lines_of((tmp_path / "a.jsonl").read_text()) == lines_of(run("track", room.wav, *room.flags).stdout)
    table = pandas.DataFrame(result.table())
    places = sorted(table.groupby("source")[["x", "y", "z"]].median().to_numpy().tolist())
    assert np.array(places) == pytest.approx(np.array([(1.2, 1.0, 1.5), (2.9, 2.0, 1.2)]), abs=0.05)
    assert table["active"].dtype == bool and len(table) == sum(len(frame.tracks) for frame in result.frames)
    assert sorted(turn.position[0] for turn in result.turns()) == pytest.approx([1.2, 2.9], abs=0.05)


def test_each_source_gets_one_file_in_step_with_the_recording(meeting, wav, tmp_path):
    run("track", wav, "--array", PRESET, "--separate", tmp_path, "--separate-by", "source")
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"source-{number}.wav" for number in (1, 2, 3)]
    first = soundfile.read(tmp_path / "source-1.wav", dtype="float32")[0]
    powers = (first.reshape(10, -1) ** 2).mean(axis=1)
    assert len(first) == 160000 and min(powers[[1, 8]]) > 30 * max(powers[[3, 6]])
    np.testing.assert_allclose(meeting.audio(1), first, atol=1e-6)
    assert "never overwritten" in refused(
        "track", wav, "--array", PRESET, "--separate", tmp_path, "--separate-by", "source"
    )
    assert "needs --separate" in refused("track", wav, "--array", PRESET, "--separate-by", "source")


def test_text_lines_are_few_and_readable(wav):
    lines = run("track", wav, "--array", PRESET, "--output-format", "text").stdout.splitlines()
    assert 10 < len(lines) < 25 and lines[0].split() == ["0.0", "s", "quiet"] and "source 1: azimuth 2" in lines[1]


def test_a_talker_at_180_degrees_stays_in_one_piece(meeting, tmp_path):
    above, azimuth, elevation = meeting.plot(tmp_path / "a.png").axes
    drawn = np.concatenate([line.get_ydata() for line in azimuth.lines if line.get_color() == colour_of(2)])
    assert above.name == "polar" and np.ptp(drawn) < 10 and np.ptp(elevation.get_ylim()) < 40


def test_silence_gives_an_empty_result_that_still_works(tmp_path):
    result = gpuaslt.locate(np.zeros((8000, 4)), 16000, array=PRESET)
    assert result.turns() == [] and len(pandas.DataFrame(result.table())) == 0 and "silent" in repr(result)
    for name in "a.rttm", "a.csv", "a.png":
        result.save(tmp_path / name)
    assert (tmp_path / "a.rttm").read_text() == "" and [one.kind for one in result.warnings] == ["silence"]


def test_a_files_name_stays_text_and_inputs_are_never_overwritten(wav, tmp_path):
    (named := tmp_path / "<b>my take.wav").write_bytes(wav.read_bytes()[:200_000])
    result = gpuaslt.locate(str(named), array=PRESET)
    assert "&lt;b&gt;my take.wav" in result._repr_html_() and "<td>azimuth 2" in result._repr_html_()
    result.save(tmp_path / "a.rttm")
    assert list(load_rttm(tmp_path / "a.rttm")) == ["_b_my_take"]
    with pytest.raises(gpuaslt.InputError, match="is an input"):
        result.save(named)


NOISE = np.random.default_rng(0).standard_normal((8000, 4))


@pytest.mark.parametrize(
    ("arguments", "keywords", "cure"),
    [
        ((NOISE,), {}, "second argument"),
        ((NOISE, ring(4, 0.1)), {}, "array="),
        ((NOISE, 16000), {"array": None}, "array="),
        ((NOISE, 0), {}, "sample rate must be"),
        ((NOISE, 16000), {"array": ring(4, 0.1).T}, r"positions\.T"),
        ((NOISE.T, 16000), {}, r"block\.T"),
        ((list(NOISE.T), 16000), {}, "column_stack"),
        (((NOISE, 16000),), {}, "two arguments"),
        ((NOISE[:, 0], 16000), {}, r"\(samples, channels\)"),
        ((np.hstack([NOISE, NOISE]), 16000), {}, "with channels="),
        ((NOISE, 16000), {"room": (5, 4)}, r"room=\(5, 4, 3\)"),
        ((NOISE, 16000), {"region": (5, 4, 3)}, "two corners"),
        ((NOISE, 16000), {"max_source": 2}, "did you mean max_sources"),
        ((NOISE, 16000), {"array": "respeaker"}, PRESET),
        (("missing.wav",), {}, r"missing\.wav"),
    ],
)
def test_a_wrong_argument_names_its_cure(arguments, keywords, cure):
    with pytest.raises(gpuaslt.InputError, match=cure):
        gpuaslt.locate(*arguments, **{"array": PRESET} | keywords)


def test_long_work_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(calls, "QUIET_S", 0)
    gpuaslt.locate(NOISE, 16000, array=PRESET, progress=False)
    assert capsys.readouterr().err == ""
    gpuaslt.locate(NOISE, 16000, array=PRESET)
    assert "%)" in capsys.readouterr().err


def test_a_notebook_shows_a_plot_once():
    cell = "import gpuaslt, numpy; gpuaslt.locate(numpy.zeros((4000, 4)), 16000, array='ps-eye').plot()"
    program = f"""
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output
from matplotlib import pyplot
shell = InteractiveShell.instance()
with capture_output() as shown:
    shell.run_cell({cell!r})
assert [list(one.data) for one in shown.outputs] == [["image/png"]] and not pyplot.get_fignums()
"""
    subprocess.run([sys.executable, "-c", program], check=True)
