import numpy as np
import pytest
from programs import refused, run
from scenes import WALLS, degrees_apart, direction, heard, ring

import gpuaslt

SOUND = np.random.default_rng(0).standard_normal(16000)
PLANE = ((0, 0, 1.5), (4, 3, 1.5))


def peak(found):
    return found.points[found.power.argmax()]


def test_the_map_is_the_steered_response_by_its_definition(backend):
    positions = ring(5, 0.1)
    audio = heard(SOUND[:4096], positions, 50 * direction(70, 30), 16000, 0.5)
    found = gpuaslt.sound_map(audio, 16000, array=positions, band=(500, 4000), spacing=15, backend=backend)
    pieces = np.lib.stride_tricks.sliding_window_view(audio, 512, axis=0)[::256]
    spectra = np.fft.rfft(pieces * np.hanning(513)[:-1])[..., 16:129]
    turns = (found.points @ positions.T)[..., None] * np.arange(16, 129) * 16000 / 512 / 343
    beams = np.einsum("smb,pmb->psb", spectra / abs(spectra), np.exp(-2j * np.pi * turns))
    np.testing.assert_allclose(found.power, ((abs(beams) ** 2).mean(axis=(1, 2)) - 5) / 20, atol=0.005)


def test_without_phat_a_source_gives_its_mean_square_in_the_band():
    audio = heard(0.1 * SOUND, ring(8, 0.1), 50 * direction(-120, 40), 16000)
    found = gpuaslt.sound_map(audio, 16000, array=ring(8, 0.1), band=(2000, 4000), phat=False)
    assert found.power.max() == pytest.approx(0.01 / 4, rel=0.1)
    assert degrees_apart(peak(found), direction(-120, 40)) < 1 and found.points[:, 2].min() >= 0


def test_a_stretch_of_time_shows_who_sounded_then():
    places = [(1.2, 1.0, 1.5), (3.1, 2.2, 1.5)]
    audio = np.vstack([heard(SOUND, WALLS, place, 16000) for place in places])
    for place, stretch in zip(places, [{"end": 1}, {"start": 1.5, "end": 1.51}]):
        found = gpuaslt.sound_map(audio, 16000, array=WALLS, region=PLANE, **stretch)
        assert peak(found) == pytest.approx(place, abs=0.02)
        assert found.image.shape == (len(found.axes["x"]), len(found.axes["y"]), 1)


def test_the_command_writes_a_room_as_a_picture_and_as_arrays(room, tmp_path):
    said = run("map", room.wav, *room.flags, "-o", tmp_path / "a.png", "-o", tmp_path / "a.npz").stdout
    saved = np.load(tmp_path / "a.npz")
    strongest = saved["points"][saved["power"].argmax()]
    assert np.linalg.norm(room.truth.positions[:, 0] - strongest, axis=1).min() < 0.1 and "the peak is at x" in said
    assert saved["image"].shape == tuple(len(saved[axis]) for axis in "xyz") and (tmp_path / "a.png").stat().st_size
    assert ".npz" in refused("map", room.wav, *room.flags, "-o", tmp_path / "a.txt")
    assert "ends before" in refused("map", room.wav, *room.flags, "--start", 9, "-o", tmp_path / "b.png")


def test_the_airfoils_trailing_edge_shows(data):
    folder, plane = data / "airfoil", ((-0.6, -0.3, -0.68), (0, 0.3, -0.68))
    found = gpuaslt.sound_map(folder / "example_data.h5", array=folder / "array_56.xml", region=plane)
    x, y, _ = found.points[found.power > 0.8 * found.power.max()].T
    assert -0.3 < x.min() < x.max() < -0.2 and y.min() < -0.07 and y.max() > 0.07


@pytest.mark.parametrize(
    "where",
    [
        {"array": "ps-eye"},
        {"array": ring(4, 0.1)[:, [0, 2, 1]]},
        {"array": ring(4, 1.0), "region": ((-1, 0, 0), (1, 0, 0))},
        {"array": ring(4, 1.0), "region": ((-1, 0.3, -1), (1, 0.3, 1)), "phat": False},
    ],
)
def test_every_kind_of_map_has_a_picture(where, tmp_path):
    found = gpuaslt.sound_map(SOUND.reshape(-1, 4), 16000, **where)
    assert found.plot(tmp_path / "a.png").axes[0].has_data() and np.isfinite(found.power).all()


def test_what_cannot_be_mapped_is_refused_and_a_coarse_grid_is_said(caplog):
    for audio, cause in (np.zeros((4000, 4)), "silent"), (np.full((4000, 4), np.nan), "NaN"):
        with pytest.raises(gpuaslt.InputError, match=cause):
            gpuaslt.sound_map(audio, 16000, array="ps-eye")
    with pytest.raises(gpuaslt.InputError, match="limit"):
        gpuaslt.sound_map(SOUND.reshape(-1, 4), 16000, array="ps-eye", spacing=0.01)
    audio = heard(SOUND, WALLS, (1, 1, 1.5), 16000)
    gpuaslt.sound_map(audio, 16000, array=WALLS, region=PLANE, spacing=0.3, band=(100, 7000))
    assert "may fall between the points" in caplog.text
