import numpy as np
import pytest
from scenes import PLANE, direction, ring, stage

from gpuaslt import Box, MicArray, locate
from gpuaslt._types import Observation
from gpuaslt.geometry.shape import Symmetry
from gpuaslt.geometry.space import RADIAL_VARIANCE, Sphere, Volume
from gpuaslt.geometry.vectors import unit
from gpuaslt.lab.simulate.render import render
from gpuaslt.lab.simulate.scene import make_scene
from gpuaslt.papers.response.frontend import Frontend, SearchSetup
from gpuaslt.papers.trackers.motion import PARAMETERS, Motion, MotionOptions
from gpuaslt.papers.trackers.pf_vad import VoiceDetector
from gpuaslt.papers.trackers.tracker import TrackerSetup
from gpuaslt.registry import TRACKERS


@pytest.mark.parametrize(
    ("tracker", "options"),
    [
        ("kalman", {}),
        ("gm-phd", {}),
        *(("pf-vad", {"vad": name}) for name in ("snr", "speech", "binary", "none")),
        *((tracker, {"motion": name}) for tracker in ("particle", "pf-vad") for name in PARAMETERS),
    ],
    ids=str,
)
def test_trackers_follow_a_walker(walk, tracker, options):
    for seed in range(8 if "vad" in options else 2):
        scores = walk.score(walk.frames(tracker=tracker, tracker_options=options, seed=seed))
        assert scores.recall > 0.75 and scores.median < 0.06, seed


@pytest.mark.parametrize("tracker", ["m3k", "kalman", "gm-phd"])
def test_trackers_work_on_the_sphere(table, tracker):
    assert table.score(table.frames(tracker=tracker)).recall > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_pf_vad_follows_its_one_talker_on_the_sphere(tmp_path, seed):
    keys = {"room": [5, 4, 3], "t60": 0.25, "seconds": 3, "sample_rate": 16000, "directions": True, "seed": seed}
    scene = stage(tmp_path, ring(8, 0.06, (2.5, 2.1, 0.8)), talkers=[{"position": [3.6, 2.6, 1.5]}], **keys)
    scores = scene.score(scene.frames(tracker="pf-vad", seed=seed))
    assert scores.recall > 0.95 and scores.precision > 0.95 and scores.median < 3.5


@pytest.mark.parametrize("name", ["particle", "kalman", "m3k", "gm-phd"])
def test_ids_survive_a_crossing_and_clutter_starts_no_track(name):
    rng = np.random.default_rng(0)
    tracker, owners = TRACKERS.build(name, TrackerSetup(Sphere(Symmetry(np.zeros(3))), rng, 10), None), {}

    def seen(point, significance):
        point = point + rng.normal(0, 0.012, 3)
        point /= np.linalg.norm(point)
        radial = np.outer(point, point)
        return Observation(point, 0.015**2 * (np.eye(3) - radial) + RADIAL_VARIANCE * radial, 0.3, significance)

    for step in range(80):
        truth = np.array([direction(-48 + 1.2 * step, 22), direction(48 - 1.2 * step, 16), direction(150, -20)])
        tracker.predict(0.1, None)
        found = [seen(point, 14) for point in truth if rng.random() < 0.8]
        for track in tracker.update([*found, seen(rng.standard_normal(3), 6.5)]):
            if track.id and not 30 < step < 50:
                owners.setdefault(track.id, set()).add(int((truth @ track.point).argmax()))
    assert sorted(map(tuple, owners.values())) == [(0,), (1,), (2,)]


@pytest.mark.parametrize("name", ["particle", "kalman", "m3k", "gm-phd"])
@pytest.mark.parametrize("seed", range(12))
def test_no_detections_break_a_tracker(name, seed):
    """Sources come, go and wander. Their covariances span eight orders, and are rounded as a kernel rounds them."""
    rng, far = np.random.default_rng(seed), name == "m3k" or seed % 3 > 0
    space = Sphere(Symmetry(np.zeros(3))) if far else Volume(Box((-1, -1, -1), (1, 1, 1)))
    tracker, points = TRACKERS.build(name, TrackerSetup(space, rng, 10), None), rng.standard_normal((3, 3))
    for _ in range(40):
        points = unit(points + rng.normal(0, 0.02, (3, 3)))
        axes = np.linalg.qr(rng.standard_normal((3, 3, 3)))[0]
        covariances = np.float32(axes * 10 ** rng.uniform(-8, 0.5, (3, 1, 3)) @ axes.mT).astype(float)
        tracker.predict(rng.choice([0.01, 0.1, 0.1, 1]), None)
        found = [Observation(*pair, 0.3, rng.uniform(5, 40)) for pair in zip(points, covariances) if rng.random() < 0.8]
        assert all(np.isfinite(one.point + one.covariance).all() for one in tracker.update(found))


@pytest.mark.parametrize("seed", range(8))
def test_every_tracker_gets_through_a_random_meeting(seed):
    rng = np.random.default_rng(seed)
    array = MicArray([np.add((2.5, 2, 0.8), 0.06 * direction(45 * at, 0)) for at in range(8)])
    seats = rng.uniform((0.5, 0.5, 1.1), (4.5, 3.5, 1.7), (3, 3))
    talkers = [{"position": seat, "pauses": [[start, start + 1.5]]} for seat, start in zip(seats, rng.uniform(0, 2, 3))]
    keys = {"room": (5, 4, 2.7), "t60": 0.25, "seconds": 3, "sample_rate": 16000, "seed": seed}
    audio, _ = render(make_scene(keys | {"array": array, "talkers": talkers}))
    for tracker in "particle", "kalman", "m3k", "gm-phd", "pf-vad":
        table = locate(audio, 16000, array=array, tracker=tracker).table()
        assert table["active"].any() and np.isfinite(table["azimuth_deg"] + table["std_3"]).all(), tracker


@pytest.mark.parametrize("elapsed_s", [0.02, 0.3])
def test_langevin_motion_settles_to_its_speed_at_any_step(elapsed_s):
    rng, motion = np.random.default_rng(0), Motion(MotionOptions(speed=0.8, damping=5), Volume(PLANE))
    states = np.zeros((4000, 2, 3))
    for _ in range(round(1.5 / elapsed_s)):
        states = motion.advance(states, elapsed_s, rng.standard_normal((4000, 2, 3)))
    np.testing.assert_allclose(states[:, 1].std(axis=0), [0.8, 0.8, 0], atol=0.04)


def listen(engine, listener):
    frontend = Frontend(SearchSetup.of(engine.setup), engine.context)
    engine.listen(lambda time, job: listener(frontend.spectra_of(job)))


def test_the_voice_detector_tells_speech_from_a_pause(walk):
    with walk.engine() as engine:
        detector, heard = VoiceDetector(engine.analysis, (300, 3000)), []
        listen(engine, lambda sound: heard.append(detector.hear(sound)[0]))
        times = np.array([frame.time for frame in engine.process(walk.audio)])
    speaking = np.array([walk.truth.active[0, walk.truth.step_at(time)] for time in times]) & (times > 3)
    for output in "snr", "speech", "binary":
        values = np.array([getattr(activity, output) for activity in heard])
        assert values.min() >= 0 and values.max() <= 1
        assert values[speaking].mean() > values[(times > 2.6) & (times < 2.95)].mean() + 0.25


def test_the_speech_output_recovers_from_a_shout(walk):
    audio = walk.audio * np.where(np.arange(len(walk.audio)) < 8000, 5, 1)[:, None]
    with walk.engine() as engine:
        detector, heard = VoiceDetector(engine.analysis, (300, 3000)), []
        listen(engine, lambda sound: heard.extend(one.speech for one in detector.hear(sound)))
        engine.process(audio)
    assert max(heard[-len(heard) // 4 :]) > 0.8
