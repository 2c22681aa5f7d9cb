import numpy as np
import pytest
from scenes import direction

from gpuaslt import Engine, MicArray
from gpuaslt.geometry.directivity import Directivity
from gpuaslt.geometry.pose import placed
from gpuaslt.geometry.presets import PRESETS
from gpuaslt.geometry.shape import Symmetry
from gpuaslt.geometry.space import Sphere


@pytest.mark.parametrize(
    ("preset", "file"),
    [
        ("respeaker-usb-4", "odas_respeaker_usb_4_mic_array.cfg"),
        ("uma-8", "odas_minidsp.cfg"),
        ("ps-eye", "odas_pseye.cfg"),
        ("matrix-creator", "odas_matrix_creator.cfg"),
        ("matrix-voice", "odas_matrix_voice.cfg"),
    ],
)
def test_presets_match_their_origin(data, preset, file):
    np.testing.assert_allclose(
        MicArray.load(preset).positions, MicArray.load(data / "geometry" / file).positions, atol=1e-4
    )


def test_the_uma_16_is_seen_from_its_front_and_acoulars_file_from_behind(data, caplog):
    preset, theirs = MicArray.load("uma-16"), MicArray.load(data / "geometry/acoular_minidsp_uma-16.xml")
    np.testing.assert_allclose(preset.positions[:2], [[-0.021, -0.063, 0], [-0.063, -0.063, 0]])
    np.testing.assert_allclose(preset.positions, theirs.positions * [-1, 1, 1], atol=1e-4)
    for array, side, warned in (preset, None, False), (theirs, "-z", False), (theirs, None, True):
        Engine(array, 16000, side=side).close()
        assert ("from behind" in caplog.text) == warned


def test_a_spatial_filter_counts_for_both_microphones_of_a_pair():
    sphere = Sphere(Symmetry(np.zeros(3)), Directivity(np.array([[0, 0, 1.0]]), np.array([[80.0, 100.0]])))
    # The logistic gain is the root of 0.1 at 90.77 degrees from the axis, and 0.1 at 92.2.
    assert sphere.contains(np.array([direction(0, -0.7), direction(0, -0.85)])).tolist() == [True, False]


def test_presets_load_by_any_spelling():
    assert [len(MicArray.load(name.upper().replace("-", "_"))) for name in PRESETS] == [
        4,
        4,
        7,
        16,
        8,
        8,
        4,
        32,
        4,
        128,
    ]


def test_a_pose_turns_and_then_moves():
    np.testing.assert_allclose(
        placed(MicArray([(1, 0, 0), (0, 0, 1)]), (5, 5, 0, 90)).positions, [(5, 6, 0), (5, 5, 1)], atol=1e-9
    )
