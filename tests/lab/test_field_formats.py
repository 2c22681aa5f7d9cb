import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from programs import refused, run
from pyannote.core import Annotation, Segment, Timeline
from pyannote.metrics.diarization import DiarizationErrorRate

from gpuaslt import InputError
from gpuaslt.lab.evaluate.labels import Spoken, diarisation_error, parse_dcase, parse_rttm, seld_scores


@pytest.mark.parametrize("seed", range(10))
def test_the_diarisation_error_is_pyannotes(seed):
    rng, sides, annotations = np.random.default_rng(seed), [], []
    for count in 3, 4:
        times = np.sort(rng.uniform(0, 60, (count, 12))).reshape(count, -1, 2)
        sides.append([Spoken(str(talker), *turn) for talker in range(count) for turn in times[talker].tolist()])
        annotations.append(Annotation())
        for one in sides[-1]:
            annotations[-1][Segment(one.start, one.end), one.talker] = one.talker
    collar = 0.25 * (seed % 3)
    theirs = DiarizationErrorRate(collar=collar)(*annotations, uem=Timeline([Segment(0, 60)]))
    assert diarisation_error(*sides, collar)["der"] == pytest.approx(theirs, abs=1e-4)


def test_dcases_figures_count_hits_misses_and_wrong_places():
    truth = parse_dcase("0,3,0,170,0\n0,5,1,0,40,120\n1,3,0,170,0\n2,3,0,170,0\n", "")
    found = {0: [(0, 30), (-175, 0)], 1: [(120, 0)], 5: [(0, 0)]}
    expected = {"localisation_error_deg": 25, "localisation_recall": 0.75, "f_score": 0.5, "error_rate": 0.75}
    assert seld_scores(truth, found, None) == expected
    old = "sound_event_recording,start_time,end_time,ele,azi,dist\ncough,0.2,0.4,-10,170,2\n"
    assert parse_dcase(old, "") == {2: [(170, -10)], 3: [(170, -10)]}


@given(st.lists(st.sampled_from(["SPEAKER", "1", "nan", "-5", "1e99", ",", " ", " ", "\n", "start_time"])).map("".join))
def test_labels_are_read_or_refused(text):
    with suppress(InputError):
        assert all(0 <= one.start <= one.end for one in parse_rttm(text, ""))
    with suppress(InputError):
        assert all(frame >= 0 for frame in parse_dcase(text, ""))


def test_evaluate_takes_rttm_and_dcase_as_truth(samples, tmp_path):
    track = ["track", samples / "table/audio.wav", "--array", "respeaker-usb-4"]
    run(*track, "-o", results := tmp_path / "results.jsonl")
    truth = json.loads((samples / "table/truth.json").read_text())
    labels, turns, step_s = [], [], truth["step_s"]
    for talker, one in enumerate(truth["sources"]):
        x, y, z = np.subtract(one["position"][0], truth["centre"])
        angles = np.degrees([np.arctan2(y, x), np.arctan2(abs(z), np.hypot(x, y))])
        for start, end in np.flatnonzero(np.diff([0, *one["active"], 0])).reshape(-1, 2) * step_s:
            turns.append(f"SPEAKER a 1 {start} {end - start} <NA> <NA> t{talker} <NA> <NA>\n")
            labels += [
                f"{frame},1,{talker},{angles[0]:.0f},{angles[1]:.0f}\n"
                for frame in range(round(10 * start), round(10 * end))
            ]
    (tmp_path / "truth.rttm").write_text("".join(turns))
    (tmp_path / "truth.csv").write_text("".join(labels))
    assert json.loads(run("evaluate", results, "--truth", tmp_path / "truth.rttm").stdout)["der"] < 0.3
    scores = run("evaluate", results, "--truth", tmp_path / "truth.csv").stdout
    assert json.loads(scores)["f_score"] > 0.8 and json.loads(scores)["localisation_error_deg"] < 10
    run(*track, "--output-format", "dcase", "-o", written := tmp_path / "found.csv")
    assert run("evaluate", written, "--truth", tmp_path / "truth.csv").stdout == scores
    assert "cannot be scored" in refused("evaluate", written, "--truth", tmp_path / "truth.rttm")
