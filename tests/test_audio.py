import h5py
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from gpuaslt import InputError
from gpuaslt.audio.files import open_recording
from gpuaslt.audio.framing import as_float
from gpuaslt.audio.pcm import PcmDecoder
from gpuaslt.audio.wav import Rf64Writer

AUDIO = np.random.default_rng(0).uniform(-0.9, 0.9, (3000, 12)).astype(np.float32)


def read(*paths):
    with open_recording(paths) as recording:
        return np.vstack([as_float(block) for block in recording.blocks(700)]), recording.sample_rate


@pytest.mark.parametrize(
    ("kind", "subtype", "rate"),
    [
        ("WAV", "PCM_U8", 8000),
        ("WAV", "PCM_16", 44100),
        ("WAVEX", "PCM_24", 96000),
        ("RF64", "PCM_32", 192000),
        ("W64", "FLOAT", 48000),
        ("WAV", "DOUBLE", 16000),
        ("FLAC", "PCM_24", 46875),
    ],
)
def test_formats_are_told_by_content(tmp_path, kind, subtype, rate):
    soundfile.write(tmp_path / "take.raw", AUDIO[:, :8], rate, subtype, format=kind)
    audio, found_rate = read(tmp_path / "take.raw")
    assert found_rate == rate
    np.testing.assert_allclose(audio, AUDIO[:, :8], atol=0.01 if subtype == "PCM_U8" else 1e-4)


def test_acoular_files(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file, h5py.File(tmp_path / "link.h5", "w") as link:
        file.create_dataset("time_data", data=AUDIO).attrs["sample_freq"] = 51200.0
        link["time_data"] = h5py.ExternalLink("a.h5", "time_data")
    np.testing.assert_array_equal(read(tmp_path / "a.h5")[0], AUDIO)
    with pytest.raises(InputError, match="of its own"):
        read(tmp_path / "link.h5")


def test_mono_files_are_taken_in_natural_order(tmp_path):
    for channel in range(12):
        soundfile.write(tmp_path / f"Track {channel + 1}.wav", AUDIO[:, channel], 16000, "FLOAT")
    np.testing.assert_array_equal(read(tmp_path)[0], AUDIO)
    np.testing.assert_array_equal(read(*sorted(tmp_path.iterdir()))[0], AUDIO)
    soundfile.write(tmp_path / "Track 13.wav", AUDIO[:, 0], 8000)
    with pytest.raises(InputError, match="8000 Hz"):
        read(tmp_path)


@pytest.mark.parametrize("size", [0, 240, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_header_that_was_never_finished(tmp_path, size):
    soundfile.write(path := tmp_path / "a.wav", AUDIO, 16000, "PCM_16")
    data = path.read_bytes()
    at = data.index(b"data") + 4
    path.write_bytes(data[:4] + bytes(4) + data[8:at] + size.to_bytes(4, "little") + data[at + 4 : -5])
    np.testing.assert_allclose(read(path)[0], AUDIO[:-1], atol=1e-4)


@given(st.integers(0, 60), st.binary(min_size=1, max_size=4))
def test_a_damaged_header_is_read_or_refused(tmp_path_factory, at, junk):
    soundfile.write(path := tmp_path_factory.getbasetemp() / "damaged.wav", AUDIO, 16000, "PCM_16")
    path.write_bytes(path.read_bytes()[:at] + junk + path.read_bytes()[at + len(junk) :])
    try:
        assert read(path)[0].ndim == 2
    except InputError as error:
        assert "damaged.wav" in str(error) or "channels" in str(error)


@given(
    st.sampled_from(
        [
            ("u8", "PCM_U8"),
            ("s8", "PCM_S8"),
            ("s16le", "PCM_16"),
            ("s24le", "PCM_24"),
            ("S32_LE", "PCM_32"),
            ("f32le", "FLOAT"),
        ]
    ),
    st.lists(st.integers(0, 9000), max_size=8),
)
def test_raw_audio_however_it_is_cut(tmp_path_factory, names, cuts):
    soundfile.write(path := tmp_path_factory.getbasetemp() / "pcm.raw", AUDIO, 16000, names[1])
    decoder, pieces = PcmDecoder(names[0], 12), np.split(np.fromfile(path, np.uint8), sorted(cuts))
    np.testing.assert_allclose(
        np.vstack([as_float(decoder.decode(piece.tobytes())) for piece in pieces]), AUDIO, atol=0.01
    )


def test_a_recording_is_whole_before_it_is_closed(tmp_path):
    writer = Rf64Writer(tmp_path / "a.wav", 48000, 12)
    writer.write(0, AUDIO[:1000])
    writer.write(1500, AUDIO[1500:])
    assert soundfile.info(tmp_path / "a.wav").format == "RF64"
    np.testing.assert_array_equal(
        soundfile.read(tmp_path / "a.wav", dtype="float32")[0],
        np.vstack([AUDIO[:1000], np.zeros((500, 12)), AUDIO[1500:]]),
    )
    writer.close()
