import json
import shutil
import tomllib

import numpy as np
import pytest
from distributed import LocalCluster
from programs import refused, run
from scenes import lines_of

from gpuaslt.lab.evaluate.metrics import score
from gpuaslt.lab.evaluate.truth import Truth
from gpuaslt.run.batch import plan
from gpuaslt.run.batch_task import Order
from gpuaslt.run.settings import EngineSettings


def test_scores_of_a_case_worked_by_hand():
    def frame(time, *tracks):
        return {
            "time": time,
            "tracks": [{"id": number, "position": [x, 0, 0], "std": [0.06, 0, 0]} for number, x in tracks],
        }

    truth = Truth(np.ones(3), np.zeros(3), 1.0, np.zeros((1, 6, 3)), np.array([[1, 1, 1, 1, 1, 0]], bool))
    scores = score(
        truth,
        [
            frame(0, (1, 0.1)),
            frame(1, (1, 0.1), (2, 3)),
            frame(2),
            frame(3, (3, 0.4)),
            frame(4, (3, 0.2)),
            frame(5, (3, 0.2)),
        ],
        settle_s=0,
    )
    assert (scores.recall, scores.track_loss, scores.losses, scores.id_switches) == (0.8, 0.4, 1, 1)
    assert (scores.rmse, scores.precision, scores.within_two_std) == pytest.approx((0.055**0.5, 5 / 6, 0.5), abs=1e-4)
    assert scores.ospa == pytest.approx((0.1 + 0.3 + 0.5 + 0.4 + 0.2 + 0) / 6, abs=1e-4)


def test_evaluate_scores_and_draws(walk, tmp_path):
    results, truth = tmp_path / "r.jsonl", walk.folder / "truth.json"
    results.write_text("".join(json.dumps(frame) + "\n" for frame in walk.frames()), "utf-16")
    scores = json.loads(run("evaluate", results, "--truth", truth, "--plot", tmp_path / "a.png").stdout)
    assert scores["rmse"] < 0.1 and (tmp_path / "a.png").stat().st_size > 10_000
    assert "line 1" in refused("evaluate", truth, "--truth", truth)
    assert "not a truth file" in refused("evaluate", results, "--truth", results)


@pytest.mark.parametrize(("with_truth", "speed"), [(True, 8.0), (False, 8.0), (True, 0.002)])
def test_tuning_mends_poor_parameters(walk, tmp_path, with_truth, speed):
    poor = {"speed": speed, "damping": 0.5}
    run(
        "tune",
        walk.wav,
        *walk.flags,
        "--tracker",
        "pf-vad",
        "--generations",
        5,
        "-o",
        tmp_path / "t.toml",
        *(f"--tracker-option={name}={value}" for name, value in poor.items()),
        *["--truth", walk.folder / "truth.json"] * with_truth,
    )
    assert tomllib.loads((tmp_path / "t.toml").read_text())["tracker_options"]["motion"] == "langevin"
    tuned = walk.score(lines_of(run("track", walk.wav, *walk.flags, "--config", tmp_path / "t.toml").stdout))
    assert tuned.ospa < 0.7 * walk.score(walk.frames(tracker="pf-vad", tracker_options=poor)).ospa


def test_each_correction_of_the_geometry_makes_a_batch_stale(walk, tmp_path):
    def stamp(text, **flags):
        (tmp_path / "mics.csv").write_text(text)
        settings = EngineSettings.from_flags({"array": str(tmp_path / "mics.csv"), **flags})
        return plan([walk.wav], Order(settings, tmp_path))[0].stamp

    table = "x,y,z,polarity,channel delay (ms)\n0,0,0,1,0\n0.1,0,0,{},{}\n0,0.1,0,1,0\n"
    plain = table.format(1, 0)
    changed = [stamp(table.format(-1, 0)), stamp(table.format(1, 0.1)), stamp(f"# position_error = 0.002\n{plain}")]
    changed += [stamp(plain, pose="0,0,0,90"), stamp(plain, exclude=["1:9"]), stamp(plain, room="4x3x2")]
    assert len({stamp(plain), *changed}) == 7 and stamp(plain) == stamp(plain, backend="numpy")
    for name in "em32", "ambix-2", "respeaker-usb-4":
        assert len({stamp("", array=name), stamp("", array=name), stamp("", array=name, pose="0,0,0,90")}) == 2


def test_batch_survives_a_bad_file_and_resumes(walk, tmp_path):
    takes, results = tmp_path / "takes", tmp_path / "results"
    takes.mkdir()
    for name in "a.wav", "c.wav":
        shutil.copy(walk.wav, takes / name)
    (takes / "b.wav").write_text("not audio")
    done = run("batch", takes, *walk.flags, "-o", results, "--workers", 2, status=1)
    assert "b.wav: cannot read" in done.stderr
    assert sorted(path.name for path in results.iterdir() if path.is_file()) == ["a.wav.jsonl", "c.wav.jsonl"]
    assert lines_of((results / "c.wav.jsonl").read_text()) == walk.frames()

    shutil.copy(walk.wav, takes / "b.wav")
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        flags = [takes, *walk.flags, "-o", results, "--scheduler", cluster.scheduler_address]
        assert "1 tracked, 2 done before" in run("batch", *flags).stderr
        assert "3 tracked, 0 done before" in run("batch", *flags, "--seed", 1).stderr


def test_a_batch_gives_one_table_resumes_it_and_separates_with_hindsight(table, tmp_path):
    from pyarrow import parquet

    (takes := tmp_path / "takes").mkdir()
    flags = [takes, *table.flags, "--workers", 1, "--hindsight", "--separate", tmp_path / "voices"]
    for name, said in ("a.wav", "1 tracked, 0 done"), ("b.wav", "1 tracked, 1 done"):
        shutil.copy(table.wav, takes / name)
        assert said in run("batch", *flags, "-o", tmp_path / "all.parquet").stderr
    rows, alone = (
        parquet.read_table(tmp_path / "all.parquet"),
        lines_of(run("track", table.wav, *table.flags, "--hindsight").stdout),
    )
    assert rows["azimuth_deg"].to_pylist() == 2 * [one["azimuth_deg"] for frame in alone for one in frame["tracks"]]
    assert len(set(rows["recording"].to_pylist())) == 2 and len(list(tmp_path.glob("voices/**/source-1.wav"))) == 2
    run("batch", takes, *table.flags, "--workers", 1, "--output-format", "rttm", "-o", tmp_path / "turns")
    assert (tmp_path / "turns/a.wav.rttm").read_text().startswith("SPEAKER a 1")
