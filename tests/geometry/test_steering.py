"""The kinds of Steering, against closed forms and against each other."""

import numpy as np
import pytest
from scenes import direction, ring
from scipy import special
from sofa_files import EARS, measured_head, write_head

from gpuaslt import InputError, MicArray
from gpuaslt.geometry.ambisonics import Ambisonics, harmonics
from gpuaslt.geometry.array import hardware, on_body, steering_of
from gpuaslt.geometry.body import Ball
from gpuaslt.geometry.pose import placed
from gpuaslt.geometry.vectors import spiral

LEVEL = np.array([direction(azimuth, 0) for azimuth in range(3, 360, 17)])


def test_the_harmonics_are_ambix():
    x, y, z = (directions := spiral(50)).T
    values = harmonics(directions, 7)
    np.testing.assert_allclose(values[:, :5].T, [x * 0 + 1, y, z, x, 3**0.5 * x * y], atol=1e-12)
    for order in range(8):  # SN3D's addition theorem
        own = values[:, order**2 : (order + 1) ** 2]
        np.testing.assert_allclose(own @ own.T, special.eval_legendre(order, directions @ directions.T), atol=1e-9)


def test_fumas_channels_peak_at_one():
    fuma, directions = Ambisonics.named("fuma-3"), spiral(50_000)
    np.testing.assert_allclose(abs(fuma.amplitudes(directions)).max(axis=0), [0.5**0.5, *[1] * 15], atol=2e-3)
    x, y, z = directions.T
    expected = [x, y, z, 1.5 * z * z - 0.5, 2 * z * x, 2 * y * z, x * x - y * y, 2 * x * y, z * (2.5 * z * z - 1.5)]
    np.testing.assert_allclose(fuma.amplitudes(directions)[:, 1:10].T, expected, atol=1e-9)


def test_a_ball_has_rayleighs_limits():
    low, high = Ball(0.1 * np.array([(1, 0, 0), (-1, 0, 0)])).responses(np.eye(3)[:1], np.array([0.3, 800]))[:, 0]
    assert np.angle(low[0] / low[1]) / 0.3 == pytest.approx(3 * 0.1, rel=0.01)  # half as long again as in free air
    assert abs(low) == pytest.approx(1, abs=0.01)
    assert abs(high[0]) == pytest.approx(2, abs=0.02)  # a wall doubles the pressure


def test_a_ball_is_fitted_to_its_microphones():
    assert Ball.through(ring(6, 0.05, (1, 2, 3))).radius_m == pytest.approx(0.05)
    assert Ball.through(0.07 * spiral(30)[:12] + 5).radius_m == pytest.approx(0.07)
    with pytest.raises(InputError, match="do not lie on a sphere"):
        MicArray.load("uma-8", body="sphere")
    with pytest.raises(InputError, match="unknown body"):
        on_body(MicArray(EARS), "cube")


def test_the_presets_on_balls():
    tetra = MicArray.load("dcase-tetra")
    expected = [direction(45, 35), direction(-45, -35), direction(135, -35), direction(-135, 35)]
    np.testing.assert_allclose(tetra.positions, 0.042 * np.array(expected), atol=1e-9)
    assert steering_of(MicArray.load("em32")).radius_m == pytest.approx(0.042)
    assert abs(MicArray.load("em32").positions.mean(axis=0)).max() < 1e-4
    assert hardware(MicArray.load("em32", body="none")).steering is None


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rate": 44100},
        {"form": "transfer"},
        {"form": "delays"},
        {"form": "turning", "elevations": [0]},
        {"ears": 4},
    ],
    ids=str,
)
def test_measured_responses_are_believed_and_interpolated(options):
    measured, wavenumbers = steering_of(measured_head(**options)), np.linspace(10, 70, 9)
    ball = Ball(EARS[: options.get("ears", 2)])
    ours, theirs = (one.responses(LEVEL, wavenumbers) for one in (measured, ball))
    likeness = abs(np.vecdot(ours, theirs)) / np.linalg.norm(ours, axis=2) / np.linalg.norm(theirs, axis=2)
    assert likeness.min() > 0.97
    np.testing.assert_allclose(measured.paths(LEVEL), ball.paths(LEVEL), atol=0.008)


@pytest.mark.parametrize("name", ["em32", "ambix-2", "head"])
def test_a_pose_turns_the_responses(name):
    array = measured_head() if name == "head" else MicArray.load(name)
    before = steering_of(array).responses(direction(20, 10)[None], np.array([40.0]))
    after = steering_of(placed(array, (1, 2, 3, 70))).responses(direction(90, 10)[None], np.array([40.0]))
    np.testing.assert_allclose(after, before, atol=0.02)


def test_only_measured_directions_are_covered():
    coverage = steering_of(measured_head(azimuths=range(-90, 91, 10), elevations=(0, 30))).coverage
    inside, outside = [(0, 15), (-92, 0), (90, 33)], [(180, 15), (105, 0), (0, 45), (0, -15)]
    assert (
        coverage.contains(np.array([direction(*one) for one in inside + outside])).tolist() == [True] * 3 + [False] * 4
    )


def test_a_file_with_too_few_directions_gives_its_positions(tmp_path, caplog):
    array = MicArray.load(write_head(tmp_path / "one.sofa", [0], [30]))
    assert hardware(array).steering is None
    assert "only 1 direction," in caplog.text
    np.testing.assert_allclose(array.positions, 2 * EARS[:2])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"SourcePosition": np.zeros((1, 3))}, "no directions"),
        ({"SourcePosition": np.ones((7, 3))}, "1 or 144 by 3"),
        ({"Data.SamplingRate": [0]}, "SamplingRate"),
        ({"Data.IR": np.full((144, 2, 64), np.nan)}, "NaN"),
        ({"Data.IR": np.tile(np.eye(64)[8], (144, 2, 1))}, "no delays"),
        ({"Data.IR": np.tile([np.eye(64)[8], np.zeros(64)], (144, 1, 1))}, "receiver 1 are all zero"),
    ],
)
def test_bad_files_are_refused_with_the_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        MicArray.load(write_head(tmp_path / "bad.sofa", **changes))


def test_real_files(data):
    with pytest.raises(InputError, match="no directions"):
        MicArray.load(data / "bodies/hpir_nh5.sofa")
    for name in "mit_kemar_normal_pinna", "UniS_Anechoic_BRIR_16k", "UniS_Room_A_BRIR_16k":
        near, far = sorted(steering_of(MicArray.load(data / f"bodies/{name}.sofa")).paths(direction(90, 0)))
        assert 0.21 < far - near < 0.28  # a head's longest delay is 0.6 to 0.8 ms
