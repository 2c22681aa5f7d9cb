import numpy as np
import pytest
import soundfile
from programs import refused, run
from scenes import SQUARE

from gpuaslt import InputError, MicArray
from gpuaslt.lab.evaluate.truth import Truth
from gpuaslt.lab.simulate.render import render
from gpuaslt.lab.simulate.room import LEAD, Room, fitted_t60, reflection_for
from gpuaslt.lab.simulate.scene import make_scene

SIZE, SOURCE = np.array([4.0, 5.0, 2.9]), np.array([1.1, 1.3, 1.5])
MICS = MicArray([(2.9, 3.6, 1.2), (2.2, 4.1, 2.0), (3.3, 0.9, 0.8)])


def test_a_direct_path_and_one_echo_arrive_between_samples():
    room = Room(SIZE, np.array([0, 0, 0, 0, 0.5, 0]))
    response = room.responses(SOURCE, MICS, 16000, np.array([(0, 0, 0), (0, 0, -1), (0, 0, 1)]))[0]
    paths = np.linalg.norm([SOURCE, SOURCE * (1, 1, -1)] - MICS.positions[0], axis=1)
    cycles = np.fft.rfftfreq(len(response))
    expected = np.exp(-2j * np.pi * np.outer(cycles, paths / 343 * 16000 + LEAD)) @ (np.array([1, -0.5]) / paths)
    np.testing.assert_allclose(np.fft.rfft(response)[cycles < 0.45], expected[cycles < 0.45], atol=0.003)


@pytest.mark.parametrize(("t60_s", "ratios"), [(0.15, [1] * 6), (0.4, [1] * 6), (0.3, [1, 1, 0.6, 0.6, 0.3, 0.9])])
def test_the_t60_is_the_one_asked_for(t60_s, ratios):
    room = Room(SIZE, reflection_for(SIZE, t60_s, np.array(ratios), 343))
    energy = (room.responses(SOURCE, MICS, 16000, room.cells()).astype(float) ** 2).sum(axis=0)
    left = np.cumsum(energy[::-1])[::-1]
    assert fitted_t60(np.arange(len(left)) / 16000, 10 * np.log10(left / left[0])) == pytest.approx(t60_s, rel=0.05)


def test_noise_is_at_the_snr_asked_for():
    clean, noisy = (
        render(
            make_scene(
                {"room": SIZE, "array": MICS, "seconds": 1, "t60": 0, "snr_db": snr, "talkers": [{"position": SOURCE}]}
            )
        )[0]
        .ravel()
        .astype(float)
        for snr in (200, 12)
    )
    signal = clean * (clean @ noisy) / (clean @ clean)
    assert 20 * np.log10(signal.std() / (noisy - signal).std()) == pytest.approx(12, abs=0.2)


def test_a_walker_who_barely_moves_sounds_like_one_who_stands():
    still, walking = (
        render(
            make_scene(
                {"room": SIZE, "array": MICS, "seconds": 1, "t60": 0, "snr_db": 200, "talkers": [{"path": path}]}
            )
        )[0]
        for path in ([SOURCE], [SOURCE, SOURCE + 1e-6])
    )
    assert (still - walking).std() < 0.03 * still.std()


def test_simulate_takes_the_users_speech(tmp_path):
    soundfile.write(tmp_path / "tone.wav", np.sin(np.arange(22050) * 2 * np.pi * 1000 / 44100) / 2, 44100)
    (tmp_path / "office.toml").write_text(
        'room = [4, 3, 3]\narray = "uma-8"\npose = [2, 1, 1]\nseconds = 2\n[[talkers]]\n'
        'position = [1, 2, 1.5]\nspeech = "tone.wav"\npauses = [[1.0, 1.5]]\n'
    )
    run("simulate", "office.toml", cwd=tmp_path)
    audio, truth = soundfile.read(tmp_path / "office/audio.wav")[0], Truth.load(tmp_path / "office/truth.json")
    assert audio.shape == (96000, 7) and abs(np.fft.rfft(audio[:48000, 0])).argmax() == 1000
    assert truth.active[0, [50, 125, 175]].tolist() == [True, False, True]
    np.testing.assert_allclose(MicArray.load(tmp_path / "office/mics.csv").positions[0], (2, 1, 1))
    assert "cannot read the scene" in refused("simulate", "absent.toml", cwd=tmp_path)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"talkers": [{"position": [9, 1, 1]}]}, "outside the room"),
        ({"room": [1, 1, 1]}, "pose"),
        ({"rt60": 1}, "t60"),
        ({"t60": 0.001}, "cannot give"),
        ({"seconds": 3600, "sample_rate": 192000}, "limit"),
        ({"t60": 9}, "limit"),
        ({"talkers": [{}]}, "position"),
        ({"absorption_ratios": [0, 0, 1, 1, 1, 1]}, "must absorb"),
    ],
)
def test_bad_scenes_are_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        render(make_scene({"room": [3, 3, 3], "array": MicArray(SQUARE), "seconds": 0.1} | keys))
