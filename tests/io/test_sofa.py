"""Each way in which AES69 lets a file give the same responses."""

import h5py
import numpy as np
import pytest
from scenes import direction
from scipy import signal
from sofa_files import EARS, write_head

from gpuaslt import InputError, MicArray
from gpuaslt.geometry.array import hardware

AZIMUTHS = np.arange(0, 360, 10)
AROUND = np.array([direction(azimuth, 0) for azimuth in AZIMUTHS])
CHECKED = AROUND[[3, 11, 25]]


@pytest.fixture(scope="module")
def impulses(tmp_path_factory):
    with h5py.File(write_head(tmp_path_factory.mktemp("sofa") / "head.sofa", elevations=[0])) as file:
        return file["Data.IR"][()]


@pytest.fixture
def load(tmp_path):
    def load(variables, kinds=(), convention=""):
        usual = {"Data.SamplingRate": [16000], "ReceiverPosition": EARS[:2], "SourcePosition": 1.5 * AROUND}
        with h5py.File(tmp_path / "head.sofa", "w") as file:
            file.update(usual | variables)
            file.attrs["SOFAConventions"] = convention
            for name, kind in dict(kinds).items():
                file[name].attrs["Type"] = kind
        return hardware(MicArray.load(tmp_path / "head.sofa")).steering

    return load


def turning(radius, **more):
    return {
        "SourcePosition": [(1.5, 0, 0)],
        "ListenerView": np.c_[-AZIMUTHS, 0 * AZIMUTHS, radius + 0 * AZIMUTHS],
    } | more


def test_every_form_gives_the_same_delays(load, impulses, caplog):
    ring = {"SourcePosition": [(0, 0, 0)], "EmitterPosition": 1.5 * AROUND[..., None]}
    turned_ring = ring | {"SourceView": [(0, 1, 0)], "EmitterPosition": 1.5 * np.roll(AROUND, 9, axis=0)}
    spherical, plain = {"ListenerView": "spherical"}, {"Data.IR": impulses}
    forms = [
        load(ring | {"Data.IR": impulses.transpose(1, 2, 0)[None]}),
        load(turned_ring | {"Data.IR": impulses.swapaxes(0, 1)[None]}, convention="MultiSpeakerBRIR"),
        load({"Data.IR": impulses[..., None], "Data.Delay": np.zeros((1, 2, 1))}),
        load({"Data.IR": impulses * (AZIMUTHS % 180 > 0)[:, None, None]}),
        load(plain | turning(0, ListenerUp=[(0, 0, 1)]), spherical),
        load(plain | turning(1, ListenerUp=[(0, 90, 1)]), spherical),
        load(plain | turning(1, ListenerUp=[(0, 0, 2)]), spherical | {"ListenerUp": "cartesian"}),
    ]
    for steering in forms:
        np.testing.assert_allclose(steering.paths(CHECKED), load(plain).paths(CHECKED), atol=0.003)
    assert not caplog.messages


def test_filters_are_responses(load):
    paths_m = -AROUND @ EARS[:2].T
    sections = np.broadcast_to(signal.butter(4, 7000, fs=16000, output="sos").ravel(), (36, 2, 12))
    steering = load({"Data.SOS": sections, "Data.Delay": 8 + paths_m / 343 * 16000})
    np.testing.assert_allclose(np.diff(steering.paths(AROUND)), np.diff(paths_m), atol=0.003)


def test_ears_that_contradict_the_azimuths_are_said(load, impulses, caplog):
    load({"Data.IR": impulses, "SourcePosition": AROUND * (1, -1, 1)})
    assert "clockwise" in caplog.text


def test_what_cannot_be_steered_by_is_refused_with_the_cause(load, impulses):
    b_format = np.c_[np.ones(36), AROUND + 0.01][..., None] * impulses[0, 0]
    for variables, kinds, cause in [
        ({"Data.IR": b_format, "ReceiverPosition": np.zeros((4, 3))}, {}, "Ambisonic"),
        ({"Data.IR": impulses}, {"ReceiverPosition": "spherical harmonics"}, "Ambisonic"),
        (
            {"Data.IR": impulses, "EmitterPosition": [(0, 0, 0)]},
            {"EmitterPosition": "spherical harmonics"},
            "harmonics",
        ),
        ({"Data.IR": np.stack([impulses] * 3, axis=3)}, {}, "EmitterPosition"),
        ({"Data.IR": 0 * impulses}, {}, "all zero"),
        ({"Data.SOS": np.ones((36, 2, 7))}, {}, "six coefficients"),
    ]:
        with pytest.raises(InputError, match=cause):
            load(variables, kinds)
