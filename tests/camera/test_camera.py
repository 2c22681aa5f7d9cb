import csv
import subprocess
import tracemalloc
from urllib.error import HTTPError
from urllib.request import urlopen

import numpy as np
import pytest
import soundfile
from PIL import Image
from programs import installed, refused, run, serving
from scenes import WALLS, degrees_apart, direction, heard_by

import gpuaslt
from gpuaslt.camera.bands import Bands, a_weights

RATE, TURNS = 32000, np.arange(40) + 0.5
SPIRAL = 0.3 * np.sqrt(TURNS / 40)[:, None] * np.c_[np.cos(2.39996 * TURNS), np.sin(2.39996 * TURNS), 0 * TURNS]
PLANE, PLACES = ((-0.8, -0.6, 1.5), (0.8, 0.6, 1.5)), np.array([(-0.41, 0.207, 1.5), (0.353, -0.3, 1.5)])
LEVELS = {"band": (2000, 8000), "bands": "third-octave", "full_scale_db": 120}


def hissing(positions, places, levels_db, seconds=1.0, seed=0):
    """White noise, with those levels at the array's centre if full scale is 120 dB."""
    rng, size, spectra = np.random.default_rng(seed), round(seconds * RATE), 0
    for place, level_db in zip(places, levels_db):
        paths = np.linalg.norm(positions - place, axis=1)[:, None]
        gains = 10 ** (level_db / 20 - 6) * np.linalg.norm(place - positions.mean(axis=0)) / paths
        turns = np.fft.rfftfreq(size, 1 / RATE) * paths / 343
        spectra = spectra + gains * np.fft.rfft(rng.standard_normal(size)) * np.exp(-2j * np.pi * turns)
    return (np.fft.irfft(spectra, size).T + 3e-4 * rng.standard_normal((size, len(positions)))).astype("f4")


def in_bands(level_db, found):
    return level_db + 10 * np.log10(0.2308 * found.bands_hz / (RATE / 2))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, audio = tmp_path_factory.mktemp("camera"), hissing(SPIRAL, PLACES, (80, 72))
    audio[:, 3] = 0
    soundfile.write(folder / "<b>.wav", audio, RATE, "FLOAT")
    np.savetxt(folder / "mics.csv", SPIRAL, delimiter=",", header="x,y,z", comments="")
    Image.new("RGB", (400, 300), "navy").save(folder / "photo.jpg")
    return folder / "<b>.wav", "--array", folder / "mics.csv", "--band", "2000:8000"


def test_the_bands_and_the_weighting_are_the_standards():
    assert Bands.within((60, 9000), "octave", 16000).nominal_hz.tolist() == [63, 125, 250, 500, 1000, 2000, 4000]
    thirds = Bands.within((900, 1700), "third-octave", 48000)
    assert thirds.edges_hz[0] == pytest.approx([891.25, 1122.02], abs=0.01) and thirds.nominal_hz[-1] == 1600
    assert 10 * np.log10(a_weights(np.array([100, 1000, 10000.0]))) == pytest.approx([-19.1, 0, -2.5], abs=0.1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("deconvolve", [True, False])
def test_a_source_18_db_under_another_is_listed_with_its_place_and_levels(deconvolve, seed):
    audio = hissing(SPIRAL, PLACES, (80, 62), seed=seed)
    found = gpuaslt.sound_map(audio, RATE, array=SPIRAL, region=PLANE, deconvolve=deconvolve, **LEVELS)
    rows = found.sources()
    np.testing.assert_allclose(np.c_[rows["x"], rows["y"], rows["z"]], PLACES, atol=0.02)
    np.testing.assert_allclose(rows["band_levels_db"], [in_bands(80, found), in_bands(62, found)], atol=1)
    np.testing.assert_allclose(found.levels_db.max(axis=1), in_bands(80, found), atol=3 if deconvolve else 0.7)
    sums = found.sources(region=[((0, -1, 0), (1, 0, 9)), ((-1, 0, 0), (0, 1, 9))])
    assert sums["level_db"] == pytest.approx(rows["level_db"][::-1], abs=0.2)


def test_a_room_and_an_array_that_is_not_flat():
    found = gpuaslt.sound_map(
        hissing(WALLS, [(1.1, 2.2, 1.3)], [80]), RATE, array=WALLS, room=(4, 3, 2.5), band=(500, 1500), deconvolve=True
    )
    assert [found.sources()[axis][0] for axis in "xyz"] == pytest.approx((1.1, 2.2, 1.3), abs=0.06)
    cloud, wanted = np.random.default_rng(0).uniform(-0.15, 0.15, (24, 3)), [direction(179, -30), direction(40, 50)]
    audio = hissing(cloud, 500 * np.array(wanted), (80, 70))
    found = gpuaslt.sound_map(audio, RATE, array=cloud, deconvolve=True, **LEVELS)
    rows = found.sources()
    assert len(rows["level_db"]) == 2
    for row, (towards, level_db) in enumerate(zip(wanted, (80, 70))):
        assert degrees_apart(direction(rows["azimuth_deg"][row], rows["elevation_deg"][row]), towards) < 2
        np.testing.assert_allclose(rows["band_levels_db"][row], in_bands(level_db, found), atol=1.5)


def test_ambisonics_has_the_level_of_its_first_channel():
    audio = heard_by(
        gpuaslt.MicArray.load("ambix"), np.random.default_rng(0).standard_normal(RATE), direction(40, 10), RATE
    )
    found = gpuaslt.sound_map(audio, RATE, array="ambix", deconvolve=True, spacing=5, **LEVELS)
    rows = found.sources()
    assert (rows["azimuth_deg"][0], rows["elevation_deg"][0]) == pytest.approx((40, 10), abs=1)
    np.testing.assert_allclose(
        rows["band_levels_db"][0], in_bands(120 + 20 * np.log10(audio[:, 0].std()), found), atol=1
    )


def test_a_full_scale_sine_reads_3_db_under_full_scale_and_is_a_weighted():
    audio = np.sin(2 * np.pi * 250 * np.arange(RATE) / RATE)[:, None] * np.ones(40)
    audio += 1e-4 * np.random.default_rng(0).standard_normal(audio.shape)
    for weighting, wanted_db in (None, 117), ("A", 117 - 8.6):
        options = {"band": (125, 1000), "bands": "octave", "full_scale_db": 120, "weighting": weighting}
        levels = gpuaslt.sound_map(audio, RATE, array=SPIRAL, fov=40, **options).levels_db
        assert levels[1].max() == pytest.approx(wanted_db, abs=0.2)


@pytest.mark.parametrize(("every_s", "deconvolve"), [(0.004, False), (0.04, False), (0.5, False), (0.25, True)])
def test_maps_over_time_follow_the_sound_and_take_a_batch(every_s, deconvolve):
    audio = np.vstack([hissing(SPIRAL, [place], [80], 0.5) for place in PLACES])
    options = {"array": SPIRAL, "region": PLANE, "spacing": 0.03, "every_s": every_s, "deconvolve": deconvolve} | LEVELS
    found, batch = (gpuaslt.sound_map(one, RATE, **options) for one in (audio, np.stack([audio[::-1], audio])))
    assert found.times == pytest.approx((np.arange(round(1 / every_s)) + 0.5) * every_s)
    assert batch.levels_db.shape == (2, len(found.times), 7, len(found.points))
    np.testing.assert_allclose(found.points[found.power[[0, -1]].argmax(axis=1)], PLACES, atol=0.03)
    np.testing.assert_allclose(batch.power[1], found.power, atol=2e-3 * found.power.max())


def test_phat_over_time_is_the_plain_map_on_average():
    audio, options = hissing(SPIRAL, PLACES, (80, 78)), {"array": SPIRAL, "region": PLANE, "band": (1000, 8000)}
    plain, frames = (gpuaslt.sound_map(audio, RATE, every_s=every_s, **options) for every_s in (None, 0.1))
    np.testing.assert_allclose(frames.power.mean(axis=0), plain.power, atol=0.015)
    assert plain.levels_db is None


def test_the_view_is_the_right_way_round_and_can_be_aligned():
    upright = SPIRAL[:, [2, 0, 1]]  # which faces +x, so that -y is to the right
    audio = hissing(upright, [500 * direction(-20, 10)], [80], 0.2)
    for align, wanted in ((0, 0), (0.364, 0.188)), ((20, 10), (0, 0)), ((0, 0, 90), (-0.188, 0.364)):
        found = gpuaslt.sound_map(audio, RATE, array=upright, side="+x", fov=80, align=align)
        across, up = np.unravel_index(found.image.argmax(), found.image.shape)
        assert (found.axes["right"][across], found.axes["up"][up]) == pytest.approx(wanted, abs=0.012)


@pytest.mark.parametrize("where", [{"distance": 1.5}, {"region": PLANE}])
def test_the_map_lies_on_the_photo_where_the_source_is_seen(files, where):
    photo = files[0].with_name("photo.jpg")
    found = gpuaslt.sound_map(files[0], array=SPIRAL, photo=photo, **LEVELS, **where)
    drawn = found.plot().axes[0].images[1]
    alphas, (left, right, bottom, top) = drawn.get_array()[..., 3], drawn.get_extent()
    row, column = np.unravel_index(alphas.argmax(), alphas.shape) / np.array(alphas.shape)
    # Seen along +z with +y up, +x is to the left.
    assert (left + column * (right - left), bottom + row * (top - bottom)) == pytest.approx((0.273, 0.138), abs=0.02)


def test_the_command_writes_a_table_a_report_and_a_video(files, tmp_path):
    outputs = [word for ending in ("csv", "html") for word in ("-o", tmp_path / f"a.{ending}")]
    for _ in range(2):  # each replaces its own
        said = run("map", *files, "--fov", 60, "--distance", 1.5, "--full-scale-db", 120, *outputs)
        run("map", *files, "--fov", 60, "--every-s", 0.1, "-o", tmp_path / "a.mp4")
    first, second = csv.DictReader((tmp_path / "a.csv").open())
    assert float(first["level_db_4000_hz"]) == pytest.approx(67.6, abs=0.5) and float(second["x"]) > 0.3
    page = (tmp_path / "a.html").read_text()
    assert "channel 3: dead" in said.stderr and "channel 3: dead" in page and first["level_db"] in page
    assert "<b>" not in page and page.count('src="data:') == page.count("src=") == 2
    probe = [installed("ffprobe"), "-v", "error", "-show_entries", "stream=nb_frames,duration", "-of", "csv"]
    assert subprocess.check_output([*probe, tmp_path / "a.mp4"], text=True).strip() == "stream,1.000000,10"
    assert "--every-s" in refused("map", *files, "-o", tmp_path / "b.mp4")


def test_the_service_maps_an_upload_within_its_limits(files):
    with serving(*files[1:]) as address:
        url = f"http://{address}/v1/map?fov=60&distance=1.5&full_scale_db=120"
        first, _ = csv.DictReader(urlopen(url, files[0].read_bytes()).read().decode().splitlines())
        assert float(first["level_db_4000_hz"]) == pytest.approx(67.6, abs=0.5)
        assert urlopen(f"{url}&output_format=png", files[0].read_bytes()).read().startswith(b"\x89PNG")
        with pytest.raises(HTTPError) as refusal:
            urlopen(f"{url}&spacing=0.1", files[0].read_bytes())
        assert b"limit of 100000 points" in refusal.value.read()


def test_an_empty_band_is_dark_and_names_no_peak():
    audio = np.ones((RATE, 1)) * np.zeros(40) + np.eye(RATE, 40)[::-1] * 1e-30
    audio[:, :2] = np.random.default_rng(0).standard_normal((RATE, 2)) * [1, 1]
    figure = gpuaslt.sound_map(audio, RATE, array=SPIRAL, fov=60).plot()
    assert figure.get_supxlabel() == "No source stands out."


def test_memory_does_not_grow_with_the_length_and_what_cannot_fit_is_refused():
    second, peaks = hissing(SPIRAL[:16], PLACES, (80, 70)), []
    for seconds in 20, 60:
        audio = np.tile(second, (seconds, 1))
        tracemalloc.start()
        gpuaslt.sound_map(audio, RATE, array=SPIRAL[:16], region=PLANE, deconvolve=True, **LEVELS)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]
    with pytest.raises(gpuaslt.InputError, match="past the limit"):
        gpuaslt.sound_map(audio, RATE, array=SPIRAL[:16], region=PLANE, spacing=0.002, every_s=0.001, **LEVELS)


@pytest.mark.real_gpu
@pytest.mark.parametrize("options", [{"deconvolve": True}, {"every_s": 0.04}, {"every_s": 0.5}])
def test_a_tensors_maps_stay_on_the_gpu_and_equal_numpys(options):
    import torch

    audio, options = hissing(SPIRAL, PLACES, (80, 70)), options | LEVELS | {"array": SPIRAL, "region": PLANE}
    wanted = gpuaslt.sound_map(audio, RATE, backend="numpy", **options)
    found = gpuaslt.sound_map(torch.tensor(np.stack([audio] * 2), device="cuda"), RATE, **options)
    assert torch.from_dlpack(found.levels_db).is_cuda and torch.from_dlpack(found.image).is_cuda
    np.testing.assert_allclose(found.power[1].get().sum(axis=-1), wanted.power.sum(axis=-1), rtol=0.01)
    alone = gpuaslt.sound_map(audio, RATE, backend="cuda", **options)
    assert repr(alone) == repr(wanted)
