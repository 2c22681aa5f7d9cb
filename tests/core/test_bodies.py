"""Balls, heads and Ambisonics, in simulated rooms, through all that the product offers."""

import logging

import h5py
import numpy as np
import pytest
import soundfile
from programs import refused, run
from scenes import NOISE_SEED, degrees_apart, direction, heard_by, lines_of, voice, with_hiss
from scipy import signal
from sofa_files import measured_head, write_head

import gpuaslt
from gpuaslt.engine.instrumented import InstrumentedEngine
from gpuaslt.geometry.pose import placed
from gpuaslt.lab.evaluate.metrics import score
from gpuaslt.lab.simulate.render import render
from gpuaslt.lab.simulate.scene import make_scene
from gpuaslt.service.view import DISC_PIXELS, View, _disc_directions

CENTRE, RATE = np.array([2.7, 2.3, 1.4]), 16000
FRONT, BACK = direction(35, 10), direction(-125, -5)
# The median error of each, in degrees.
KINDS = {
    "ambix": 2,
    "fuma": 2,
    "ambix-2": 1.1,
    "fuma-3": 1.1,
    "ambix-4": 0.6,
    "dcase-tetra": 1,
    "em32": 0.5,
    "robot": 1,
}


def array_of(kind):
    return (
        measured_head(ears=4)
        if kind == "robot"
        else measured_head(pinnae=True)
        if kind == "head"
        else gpuaslt.MicArray.load(kind)
    )


def rendered(kind, towards=(FRONT, BACK), seconds=4, **keys):
    """The talkers take turns."""
    pauses = [[[seconds / 2, seconds]], [[0, seconds / 2]]] if len(towards) > 1 else [[]]
    talkers = [{"position": list(CENTRE + 1.5 * one), "pauses": own} for one, own in zip(towards, pauses)]
    array = array_of(kind) if "poses" in keys else placed(array_of(kind), CENTRE)
    keys = {"room": [5.5, 4.5, 2.8], "t60": 0.25, "sample_rate": RATE, "directions": True} | keys
    return render(make_scene({"array": array, "talkers": talkers, "seconds": seconds, **keys}))


def frames_of(result):
    return [frame.to_dict() for frame in result.frames]


@pytest.mark.parametrize("kind", KINDS)
def test_two_talkers_are_found_with_no_warning(kind):
    errors = []
    for seed in range(3):
        audio, truth = rendered(kind, seed=seed)
        result = gpuaslt.locate(audio, RATE, array=array_of(kind.rstrip("-234") if kind != "em32" else kind))
        scores = score(truth, frames_of(result), far=True)
        assert scores.recall > 0.9 and {turn.source for turn in result.turns()} == {1, 2} and not result.warnings
        errors.append(scores.median)
    assert np.median(errors) < KINDS[kind] and max(errors) < 2 * KINDS[kind]


def test_two_ears_tell_the_front_from_the_back():
    turns = gpuaslt.locate(rendered("head")[0], RATE, array=array_of("head")).turns()
    assert [turn.azimuth_deg for turn in (turns[0], turns[-1])] == pytest.approx(
        [35, -125], abs=12
    )  # the others are 145 and -55


@pytest.mark.parametrize("azimuth", [60, 110, 115, 120, 245])
def test_a_talker_behind_a_real_ear_is_not_flipped_to_the_front(data, tmp_path, azimuth):
    with (
        h5py.File(data / "bodies" / "mit_kemar_normal_pinna.sofa") as whole,
        h5py.File(tmp_path / "l.sofa", "w") as file,
    ):
        level = whole["SourcePosition"][:, 1] == 0
        places, responses = whole["SourcePosition"][level], signal.resample_poly(whole["Data.IR"][level], 160, 441, 2)
        file["Data.IR"], file["Data.SamplingRate"], file["SourcePosition"] = responses, [RATE], places
        file["SourcePosition"].attrs["Type"] = "spherical"
    speech = signal.resample_poly(soundfile.read(min((data / "speech").glob("*.wav")))[0], 1, 3)
    audio = signal.fftconvolve(speech[:, None], responses[places[:, 0] == azimuth][0].T, axes=0)
    frames = gpuaslt.locate(with_hiss(audio), RATE, array=tmp_path / "l.sofa").frames
    errors = [degrees_apart(one.direction, direction(azimuth, 0)) for frame in frames for one in frame.tracks]
    assert np.median(errors) < 5


def test_two_ears_follow_a_talker_behind_a_head_that_turns():
    times = np.arange(0, 3.1, 0.05)
    poses = np.column_stack([times, np.tile([*CENTRE, 0, 0], (len(times), 1)), np.sin(times / 10), np.cos(times / 10)])
    audio, _ = rendered("head", [direction(140, 0)], 3, poses=poses, t60=0)
    tracks = [
        one for frame in gpuaslt.locate(audio, RATE, array=array_of("head"), poses=poses).frames for one in frame.tracks
    ]
    assert {one.id for one in tracks} == {1}
    assert np.median([abs(one.azimuth_deg - 140) for one in tracks]) < 6


def test_std_covers_the_side_that_ears_cannot_tell(tmp_path, monkeypatch):
    """With the ears at the very sides of a ball, the front and the back sound the same."""
    monkeypatch.setattr("sofa_files.EARS", 0.0875 * np.array([direction(90, 0), direction(-90, 0)]))
    array = gpuaslt.MicArray.load(write_head(tmp_path / "even.sofa", elevations=[0]))
    (track,) = gpuaslt.locate(heard_by(array, voice(2), direction(150, 0), RATE), RATE, array=array).frames[-1].tracks
    assert min(abs(track.azimuth_deg - 150), abs(track.azimuth_deg - 30)) < 3
    assert track.std[0] > 60


def test_a_level_circle_of_responses_keeps_tracks_level():
    array = measured_head(ears=4, elevations=[0])
    (track,) = gpuaslt.locate(heard_by(array, voice(2), direction(73, 0), RATE), RATE, array=array).frames[-1].tracks
    assert (track.azimuth_deg, track.elevation_deg) == pytest.approx((73, 0), abs=1.5)


@pytest.mark.parametrize("backend", ["native", "numpy"])
def test_a_ball_that_is_not_stated_is_named_and_steered_by_with_the_same_track(backend, caplog):
    audio, _ = rendered("dcase-tetra", [FRONT])
    with caplog.at_level(logging.INFO):
        gpuaslt.locate(audio, RATE, array="dcase-tetra")
        assert "--body sphere" not in caplog.text
        frames = gpuaslt.locate(audio, RATE, array=array_of("dcase-tetra").positions, backend=backend).frames
    assert "--body sphere" in caplog.text and "taken as a ball" in caplog.text
    assert [one.id for one in frames[-1].tracks] == [1]
    assert degrees_apart(frames[-1].tracks[0].direction, FRONT) < KINDS["dcase-tetra"]


@pytest.mark.parametrize("kind", ["ambix", "ambix-3", "dcase-tetra", "head"])
def test_noise_makes_no_track(kind):
    array = array_of(kind)
    noise = np.random.default_rng(0).standard_normal((20 * RATE, len(array)), np.float32)
    assert not any(frame.tracks for frame in gpuaslt.locate(noise, RATE, array=array).frames)


@pytest.mark.parametrize("kind", ["ambix", "fuma-3", "dcase-tetra", "head"])
def test_separation_maps_and_the_viewers_heat(kind):
    NOISE_SEED[:] = [0]  # with which both are tracked from their first frame: see the limits in docs/separation.md
    array, sounds = array_of(kind), [voice(4, seed) for seed in (0, 1)]
    alone = [heard_by(array, sound, towards, RATE, 1e-4) for sound, towards in zip(sounds, (FRONT, BACK))]
    result = gpuaslt.locate(sum(alone), RATE, array=array, separate=True)
    for turn in result.turns()[:2]:
        own = int(degrees_apart(turn.direction, BACK) < degrees_apart(turn.direction, FRONT))
        likeness = [abs(np.corrcoef(result.audio(turn.source), one.T)[0, 1:]).max() for one in alone]
        assert likeness[own] > 0.85 > 0.25 > likeness[1 - own]

    found = gpuaslt.sound_map(alone[1], RATE, array=array, spacing=4)
    assert degrees_apart(found.points[found.power.argmax()], BACK) < (10 if kind == "head" else 4)
    white = heard_by(array, np.random.default_rng(0).standard_normal(RATE), direction(40, 0), RATE)
    assert gpuaslt.sound_map(white, RATE, array=array, spacing=10).power.max() == pytest.approx(1, abs=0.05)

    engine = InstrumentedEngine(array, RATE)
    view = View(engine)
    engine.process(white * (np.arange(RATE) > 14400)[:, None])
    assert view._images[-1].shape == (DISC_PIXELS, DISC_PIXELS)
    hottest, axes = (
        _disc_directions(engine.setup.space)[view._images[-1].argmax()],
        1 if kind == "head" else slice(None),
    )
    assert hottest[axes] == pytest.approx(direction(40, 0)[axes], abs=0.1)  # two ears' heat is a ring


def test_an_amb_file_needs_no_flag(tmp_path):
    soundfile.write(
        path := tmp_path / "take.amb", heard_by(array_of("fuma"), voice(2) / 9, BACK, RATE), RATE, format="WAVEX"
    )
    frames = lines_of(run("track", path, "--plot", tmp_path / "tracks.png").stdout)
    assert degrees_apart(frames[-1]["tracks"][0]["direction"], BACK) < 1
    assert frames == frames_of(gpuaslt.locate(path))


def test_what_does_not_work_says_why(tmp_path):
    soundfile.write(path := tmp_path / "six.wav", np.zeros((RATE, 6)), RATE)
    assert "6 channels fit no order of ambix" in refused("track", path, "--array", "ambix")
    assert "AmbiX" in run("array", "ambix", cwd=tmp_path).stdout
    for arguments, cause in [
        ({"method": "hsda"}, "only the default method"),
        ({"region": gpuaslt.Box((0, 0, 0), (3, 3, 3))}, "only with --poses"),
        ({"ignore_mics": [1]}, "all of an order's channels"),
    ]:
        with pytest.raises(gpuaslt.InputError, match=cause):
            gpuaslt.Engine(array_of("ambix"), RATE, **arguments)


@pytest.mark.parametrize("arguments", [{"method": "hsda"}, {"region": gpuaslt.Box((-2, -2, -1), (2, 2, 1))}], ids=str)
def test_a_sofa_file_still_gives_its_positions_where_its_responses_cannot_serve(arguments, caplog):
    gpuaslt.Engine(array_of("robot"), RATE, **arguments).process(np.zeros((4000, 4)))
    assert "is taken as microphones in free air" in caplog.text
