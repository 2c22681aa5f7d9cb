import numpy as np
import pytest

from gpuaslt import MicArray
from gpuaslt.geometry.pose import placed
from gpuaslt.geometry.presets import PRESETS


@pytest.mark.parametrize(
    ("preset", "file"),
    [
        ("respeaker-usb-4", "odas_respeaker_usb_4_mic_array.cfg"),
        ("uma-8", "odas_minidsp.cfg"),
        ("ps-eye", "odas_pseye.cfg"),
        ("matrix-creator", "odas_matrix_creator.cfg"),
        ("matrix-voice", "odas_matrix_voice.cfg"),
        ("uma-16", "acoular_minidsp_uma-16.xml"),
    ],
)
def test_presets_match_their_origin(data, preset, file):
    np.testing.assert_allclose(
        MicArray.load(preset).positions, MicArray.load(data / "geometry" / file).positions, atol=1e-4
    )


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
