import struct
import subprocess

import h5py
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from programs import installed
from scipy.io import savemat

from gpuaslt import InputError
from gpuaslt.io.read.pcm import PcmDecoder
from gpuaslt.io.read.recordings import open_recording
from gpuaslt.io.read.samples import as_float
from gpuaslt.io.read.sound_files import WavWriter

AUDIO = np.random.default_rng(0).uniform(-0.9, 0.9, (3000, 12)).astype(np.float32)


def read(*paths, **options):
    with open_recording(paths, **options) as recording:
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
    writer = WavWriter(tmp_path / "a.wav", 48000, 12, rf64=True)
    writer.write(0, AUDIO[:1000])
    writer.write(1500, AUDIO[1500:])
    assert soundfile.info(tmp_path / "a.wav").format == "RF64"
    np.testing.assert_array_equal(
        soundfile.read(tmp_path / "a.wav", dtype="float32")[0],
        np.vstack([AUDIO[:1000], np.zeros((500, 12)), AUDIO[1500:]]),
    )
    writer.close()


def test_a_float_header_has_its_extension_size_and_its_count(tmp_path):
    WavWriter(path := tmp_path / "a.wav", 16000, 12).write(0, AUDIO)
    data = path.read_bytes()
    assert data[:4] == b"RIFF" and struct.unpack_from("<I", data, 4)[0] == len(data) - 8
    assert struct.unpack_from("<IH14xH4sII", data, data.index(b"fmt ") + 4) == (18, 3, 0, b"fact", 4, 3000)
    np.testing.assert_array_equal(read(path)[0], AUDIO)


def test_mono_files_with_names_of_their_own_are_taken_as_typed(tmp_path, caplog):
    paths = [tmp_path / f"{name}.wav" for name in ("north", "east", "south", "west", "ch10", "ch2")]
    for path, channel in zip(paths, AUDIO.T):
        soundfile.write(path, channel, 16000, "FLOAT")
    caplog.set_level("INFO")
    for some, order, expected, said in [
        (paths[:4], None, [0, 1, 2, 3], "north.wav, east.wav, south.wav, west.wav: the order typed"),
        (paths[:4], "natural", [1, 0, 2, 3], "natural order"),
        (paths[4:], None, [5, 4], "ch2.wav, ch10.wav: natural order"),
        (paths[4:], "typed", [4, 5], "the order typed"),
    ]:
        np.testing.assert_array_equal(read(*some, order=order)[0], AUDIO[:, expected])
        assert said in caplog.messages[-1]


def save_hdf5(path, userblock=0, **variables):
    with h5py.File(path, "w", userblock_size=userblock) as file:
        file.update(variables)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file"[:userblock])


def save_text(path, values, header="", delimiter=",", decimal="."):
    rows = (delimiter.join(f"{value:.7g}".replace(".", decimal) for value in row) for row in values)
    path.write_text("\r\n".join([header, *rows]), "utf-8-sig")


TIMED, NAMES = np.column_stack([np.arange(3000) / 16000, AUDIO]), ",".join(f"ch{at}" for at in range(12))
MATRICES = {
    "channels first.mat": lambda path: savemat(path, {"y": AUDIO.T, "Fs": 16000}),
    "compressed.mat": lambda path: savemat(path, {"fs": 16e3, "t": TIMED[:, 0], "x": AUDIO}, do_compression=True),
    "struct.mat": lambda path: savemat(path, {"take": {"data": AUDIO, "SampleRate": 16e3, "mics": np.eye(12, 3)}}),
    "old.mat": lambda path: savemat(path, {"y": AUDIO.astype(float), "fs": 16e3}, format="4"),
    "libsndfile.mat": lambda path: soundfile.write(path, AUDIO, 16000, "FLOAT", format="MAT5"),
    "new.mat": lambda path: save_hdf5(path, 512, y=AUDIO.T, Fs=[[16000.0]]),
    "group.h5": lambda path: save_hdf5(path, **{"take/audio": AUDIO, "take/sr": 16000}),
    "a.npz": lambda path: np.savez_compressed(path, audio=AUDIO.T, sample_rate=16000, notes=np.array([{}])),
    "timed.csv": lambda path: save_text(path, TIMED, f"time (s),{NAMES}"),
    "stated.txt": lambda path: save_text(path, AUDIO, "# fs = 16000 Hz", ";", ","),
}
RATELESS = {
    "a.npy": lambda path: np.save(path, AUDIO.T.astype(">f8")),
    "a.h5": lambda path: save_hdf5(path, time_data=AUDIO),
    "a.mat": lambda path: savemat(path, {"y": AUDIO}),
    "named.csv": lambda path: save_text(path, AUDIO, NAMES),
    "counted.csv": lambda path: save_text(path, np.c_[:3000, AUDIO], ",0,1,2,3,4,5,6,7,8,9,10,11"),
    "rows.txt": lambda path: save_text(path, AUDIO.T, "", " "),
}


@pytest.mark.parametrize("name", MATRICES | RATELESS)
def test_matrices_in_either_orientation(tmp_path, name):
    (MATRICES | RATELESS)[name](path := tmp_path / name)
    audio, rate = read(path, rate=16000 if name in RATELESS else None)
    np.testing.assert_allclose(audio, AUDIO, atol=1e-6)
    assert rate == 16000
    with pytest.raises(InputError, match="--rate"):
        read(path, rate=None if name in RATELESS else 8000)


def test_several_matrices_are_listed_and_one_can_be_named(tmp_path):
    savemat(path := tmp_path / "a.mat", {"clean": AUDIO[:, :4], "noisy": AUDIO, "fs": 16000})
    with pytest.raises(InputError, match=r"clean \(3000 x 4\), noisy \(3000 x 12\).*--variable"):
        read(path)
    np.testing.assert_array_equal(read(path, variable="noisy")[0], AUDIO)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"audio": AUDIO}]))
    with pytest.raises(InputError, match="never unpickled"):
        read(tmp_path / "a.npy", rate=16000)


@given(
    st.sampled_from(["a.npz", "compressed.mat", "group.h5", "timed.csv"]), st.integers(0, 700), st.binary(max_size=3)
)
def test_a_damaged_matrix_is_read_or_refused(tmp_path_factory, name, at, junk):
    MATRICES[name](path := tmp_path_factory.getbasetemp() / name)
    path.write_bytes(path.read_bytes()[:at] + junk + path.read_bytes()[at + 3 :])
    try:
        assert read(path)[0].ndim == 2
    except InputError as error:
        assert name in str(error)


def ffmpeg(tmp_path, *output):
    soundfile.write(tmp_path / "in.wav", AUDIO[:, :4], 16000, "PCM_16")
    command = [installed("ffmpeg"), "-v", "error", "-i", tmp_path / "in.wav", *output]
    return subprocess.run(command, capture_output=True, check=True).stdout


def test_a_piped_flac_is_read_to_its_end(tmp_path):
    (path := tmp_path / "a.flac").write_bytes(ffmpeg(tmp_path, "-f", "flac", "-"))
    np.testing.assert_allclose(read(path)[0], AUDIO[:, :4], atol=1e-4)
    with open_recording([path]) as recording:
        assert recording.samples is None


@pytest.mark.parametrize(("name", "codec"), [("a.m4a", "alac"), ("a.mkv", "flac")])
def test_containers_go_through_ffmpeg_or_name_the_command(tmp_path, monkeypatch, name, codec):
    ffmpeg(tmp_path, "-c:a", codec, tmp_path / name)
    np.testing.assert_allclose(read(tmp_path / name)[0][:, :2], AUDIO[:, :2], atol=1e-4)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="ffmpeg -i FILE"):
        read(tmp_path / name)


@pytest.mark.parametrize(("suffix", "kind"), [("mp3", "MP3"), ("oga", "OGG")])
def test_a_folder_of_compressed_files(tmp_path, suffix, kind):
    for channel in range(3):
        soundfile.write(tmp_path / f"{channel}.{suffix}", AUDIO[:, channel], 16000, format=kind)
    np.save(tmp_path / "mics.npy", np.eye(4, 3))
    assert read(tmp_path)[0].shape == (3000, 3)


@pytest.mark.parametrize("channels", [3, 4, 5, 6, 7, 8])
@pytest.mark.parametrize("encoder", ["libvorbis", "libopus", "sox", "libsndfile"])
def test_ogg_gives_the_channels_in_their_original_order(tmp_path, encoder, channels):
    pitches = 40 + 10 * np.arange(channels)  # low enough for a surround system's bass channel
    tones = 0.5 * np.sin(2 * np.pi * np.outer(np.arange(48000) / 48000, pitches))
    soundfile.write(source := tmp_path / "a.wav", tones, 48000)
    if encoder == "libsndfile":
        soundfile.write(tmp_path / "a.ogg", tones, 48000)
    elif encoder == "sox":
        subprocess.run([installed("sox"), source, tmp_path / "a.ogg"], check=True)
    else:
        layout = {3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}[channels]
        family = ["-mapping_family", "1"] * (encoder == "libopus" and channels in (5, 7))
        labels = f"channelmap={'|'.join(map(str, range(channels)))}:{layout}"
        arguments = ["-v", "error", "-i", source, "-af", labels, "-c:a", encoder, *family, tmp_path / "a.ogg"]
        subprocess.run([installed("ffmpeg"), *arguments], check=True)
    audio = read(tmp_path / "a.ogg")[0]
    assert abs(np.fft.rfft(audio, 48000, axis=0)).argmax(axis=0).tolist() == pitches.tolist()


@pytest.mark.parametrize("names", [["take", "take-2", "take-3", "take-10"], ["a", "a (2)", "a (3)", "a (4)"]])
def test_a_take_without_a_number_comes_first(tmp_path, names):
    for channel, name in enumerate(names):
        soundfile.write(tmp_path / f"{name}.wav", AUDIO[:, channel], 16000, "FLOAT")
    for paths in [tmp_path], sorted(tmp_path.iterdir()):
        np.testing.assert_array_equal(read(*paths)[0], AUDIO[:, :4])


@pytest.mark.parametrize("tracks", [[[0], [1], [2], [3]], [[0, 1, 2, 3]]])
def test_a_recorders_stereo_mix_is_left_out(tmp_path, tracks):
    soundfile.write(tmp_path / "ZOOM0001_LR.WAV", AUDIO[:, 8:10], 16000, "FLOAT")
    for number, channels in enumerate(tracks, 1):
        soundfile.write(tmp_path / f"ZOOM0001_Tr{number}.WAV", AUDIO[:, channels], 16000, "FLOAT")
    np.testing.assert_array_equal(read(tmp_path)[0], AUDIO[:, :4])


def test_a_flac_that_a_crash_cut_short_is_read_up_to_there(tmp_path, caplog):
    whole = np.tile(AUDIO[:, :4], (20, 1))
    soundfile.write(path := tmp_path / "a.flac", whole, 16000)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    audio = read(path)[0]
    assert 36000 < len(audio) <= 40000 and "cut short" in caplog.text
    np.testing.assert_allclose(audio, whole[: len(audio)], atol=1e-4)


def test_wavpack_is_read_through_ffmpeg(tmp_path):
    soundfile.write(tmp_path / "a.wav", AUDIO[:, :6], 16000)
    subprocess.run([installed("ffmpeg"), "-v", "error", "-i", tmp_path / "a.wav", tmp_path / "a.wv"], check=True)
    np.testing.assert_allclose(read(tmp_path / "a.wv")[0], AUDIO[:, :6], atol=1e-4)


def test_24_bits_in_32_ignore_the_top_byte():
    samples = np.array([0x00FFFFFF, 0x7F000001, 0x00800000, 0x007FFFFF], "<u4")
    assert (PcmDecoder("S24_LE", 2).decode(samples.tobytes()) >> 8).tolist() == [[-1, 1], [-(2**23), 2**23 - 1]]
