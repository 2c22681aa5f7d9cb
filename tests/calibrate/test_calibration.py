import numpy as np
import pytest
import soundfile
from programs import refused, run
from scenes import WALLS, heard, voice
from scipy.spatial import procrustes
from scipy.spatial.transform import Rotation

from gpuaslt import Box, Engine, MicArray
from gpuaslt.geometry.array import hardware

PLACES = np.random.default_rng(0).uniform((0.5, 0.5, 0.8), (3.5, 2.5, 1.9), (14, 3))


def record(folder, positions, places):
    words = [np.pad(voice(0.7, seed, 0), (1600, 6400)) for seed in range(len(places))]
    audio = np.vstack([heard(word, positions, place, 16000, 0.02) for word, place in zip(words, places)])
    soundfile.write(folder / "walk.wav", audio / abs(audio).max(), 16000, "FLOAT")
    return audio


def calibrate(folder, plan, *more, call=run):
    np.savetxt(folder / "plan.csv", plan, delimiter=",")
    return call("calibrate", "walk.wav", "--array", "plan.csv", "--room", "4x3x2.5", *more, cwd=folder)


@pytest.mark.parametrize("boards", [4, 12])
def test_poses_polarity_and_order_are_found_and_the_file_carries_them(tmp_path, boards):
    rng = np.random.default_rng(boards)
    plan = WALLS if boards == 4 else rng.uniform(0.1, (3.9, 2.9, 2.4), (12, 3))
    turned = [
        Rotation.from_rotvec(rng.normal(0, 0.05, 3)).apply(board - board.mean(0)) + rng.normal(board.mean(0), 0.03)
        for board in np.split(plan, boards)
    ]
    truth = np.vstack(turned)[[0, 8, 2, 3, 4, 5, 6, 7, 1, *range(9, len(plan))]]
    audio = record(tmp_path, truth, PLACES) * np.where(np.arange(len(plan)) == 5, -1, 1)
    soundfile.write(tmp_path / "walk.wav", audio / abs(audio).max(), 16000, "FLOAT")
    done = calibrate(tmp_path, plan, "-o", "fit.csv", "--plot", "fit.png")
    for said in "polarity: channel 5", "channel 1 is the plan's microphone 8", "moved", "Residual", "Not fixed":
        assert said in done.stdout
    assert "calibrating" in done.stderr and (tmp_path / "fit.png").stat().st_size > 10_000
    fitted = MicArray.load(tmp_path / "fit.csv")
    assert np.sqrt(procrustes(truth, fitted.positions)[2] * truth.var(0).sum()) < 0.004
    np.testing.assert_allclose(fitted.positions.mean(axis=0), plan.mean(axis=0), atol=1e-4)
    with Engine(fitted, 16000, region=Box((0, 0, 0), (4, 3, 2.5))) as engine:
        (found,) = engine.process(audio[:16000])[-1].tracks
        assert engine.checks == {"state": "ok", "inverted": [5], "warnings": []}
    assert np.linalg.norm(found.position - PLACES[0]) < 0.06


@pytest.mark.parametrize(
    ("places", "scale", "cause"),
    [(PLACES[:3], 1, "3 utterances"), (PLACES[[0] * 9], 1, "1 place"), (PLACES, 0.5, "much smaller")],
)
def test_too_little_evidence_is_refused_and_nothing_is_written(tmp_path, places, scale, cause):
    record(tmp_path, WALLS * scale, places)
    said = calibrate(tmp_path, WALLS, "-o", "fit.csv", call=refused)
    assert cause in said and ("Record half a minute" in said or scale < 1) and not (tmp_path / "fit.csv").exists()


def test_the_plan_is_never_overwritten(tmp_path):
    assert "is an input" in calibrate(tmp_path, WALLS, "-o", "plan.csv", call=refused)


@pytest.mark.parametrize(("boards", "late"), [(4, {7: 1, 20: 12}), (12, {2: 2, 9: 30})])
def test_late_channels_are_fitted_and_the_file_carries_them(tmp_path, boards, late):
    plan = WALLS if boards == 4 else np.random.default_rng(1).uniform(0.1, (3.9, 2.9, 2.4), (12, 3))
    audio = record(tmp_path, plan, PLACES)
    for channel, samples in late.items():
        audio[:, channel] = np.roll(audio[:, channel], samples)
    soundfile.write(tmp_path / "walk.wav", audio / abs(audio).max(), 16000, "FLOAT")
    assert calibrate(tmp_path, plan, "-o", "fit.csv").stdout.count("Delay: channel") == 2
    fitted = MicArray.load(tmp_path / "fit.csv")
    expected = [late.get(channel, 0) for channel in range(len(plan))]
    np.testing.assert_allclose(np.multiply(hardware(fitted).delays_s, 16000), expected, atol=0.2)
    np.testing.assert_allclose(fitted.positions, plan, atol=0.005)
