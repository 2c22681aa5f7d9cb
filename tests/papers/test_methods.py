import numpy as np
import pytest
from scenes import SQUARE, WALLS, degrees_apart, direction, heard, indoors, ring, stage, voice, with_hiss
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from gpuaslt import Box, Engine, InputError, MicArray
from gpuaslt.papers.methods.spsm import cluster
from gpuaslt.registry import METHODS

LINE_METHODS = ["far-srp", "root-srp", "root-music"]
POSITION_METHODS = [name for name in METHODS if name not in ("hsda", *LINE_METHODS)]
LINE = np.outer(np.arange(8), (0.04, 0, 0))


@pytest.fixture(scope="module")
def live_walk(tmp_path_factory):
    keys = {"room": [3, 3, 2.5], "t60": 0.3, "seconds": 3.5, "sample_rate": 16000, "snr_db": 20}
    return stage(tmp_path_factory.mktemp("live"), SQUARE, talkers=[{"path": [[0.8, 1, 1.4], [1.4, 2, 1.4]]}], **keys)


@pytest.mark.parametrize("method", POSITION_METHODS)
def test_position_methods_follow_a_walker(walk, method, backend):
    scores = walk.score(walk.frames(walk.audio[: 2 * walk.rate], method=method, backend=backend), settle_s=0.5)
    assert scores.recall > 0.8 and scores.median < 0.08


@pytest.mark.parametrize("method", POSITION_METHODS)
def test_position_methods_report_nothing_when_nothing_sounds(walk, method):
    noise = np.random.default_rng(0).standard_normal((8000, 9))
    audio = np.vstack([np.zeros((4096, 8)), noise[:, :8] + noise[:, 8:]])
    assert not any(frame["tracks"] for frame in walk.frames(audio, method=method))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *(("gcc", {"weighting": name}) for name in ("scot", "roth", "none")),
        ("src", {"variant": 2}),
        ("src", {"variant": 3}),
        *(("pso", {"form": name}) for name in ("inertia", "clerc", "trelea-2")),
        *(("pso", {"boundary": name}) for name in ("absorb", "wrap", "invisible")),
        ("pso", {"height_m": 1.5}),
    ],
    ids=str,
)
def test_variants_find_a_source(method, options):
    source = (1.3, 2.1, 1.5)
    audio = heard(np.random.default_rng(0).standard_normal(8000), WALLS, source, 8000, 0.2)
    frames = Engine(
        MicArray(WALLS),
        8000,
        region=Box((0, 0, 0), (4, 3, 2.5)),
        method=method,
        method_options=options,
        band=(100, 1500),
    ).process(audio)
    errors = [np.linalg.norm(np.subtract(frame.detections[0].position, source)) for frame in frames if frame.detections]
    assert len(errors) > len(frames) / 2 and np.median(errors) < 0.05


@pytest.mark.parametrize("method", ["spsm", "grid", "locust", "niche-pso", "wosp"])
def test_several_sources_in_one_frame(walk, method):
    rng, sources = np.random.default_rng(0), np.array([(0.9, 1.0, 1.4), (2.1, 1.8, 1.4)])
    audio = sum(heard(rng.standard_normal(32768), walk.array.positions, source, 16000) for source in sources)
    *frames, closing = walk.frames(audio, method=method, band=(100, 3000))
    # The audio ends with a whole frame, so the last one has none of its own. It only ends the turns.
    assert closing["time"] == 32768 / 16000 and closing["tracks"] == frames[-1]["tracks"]
    both = [
        len(frame["detections"]) >= 2
        and np.allclose(sorted(one["position"] for one in frame["detections"][:2]), sources, atol=0.05)
        for frame in frames
    ]
    assert np.mean(both) > 0.7


def test_he_src_draws_around_the_heads_that_it_is_given(room):
    with room.engine(method="he-src") as engine:
        engine.set_heads([(1.2, 1.0, 1.5), (2.9, 2.0, 0.9)])
        engine.process(room.audio[:1024])
        for x, y, z in (1.2, 1.0, 1.5), (2.9, 2.0, 0.9):
            column = np.array([(x - 0.05, y - 0.05, 0), (x + 0.05, y + 0.05, 2.5)])
            points = engine.pipeline.method._draw(*column - engine.setup.origin, 500) + engine.setup.origin
            assert np.mean(abs(points[:, 2] - z) < 0.15) > 0.85
        with pytest.raises(InputError, match="heads"):
            engine.set_heads([1, 2])


@pytest.mark.parametrize("method", LINE_METHODS)
@pytest.mark.parametrize("azimuth", [35, 100, 140])
def test_line_methods_find_a_bearing(method, azimuth, backend):
    positions = LINE[[3, 0, 1, 7, 2, 4, 6, 5]]
    audio = heard(np.random.default_rng(0).standard_normal(8000), positions, 500 * direction(azimuth, 0), 16000, 0.3)
    frames = Engine(MicArray(positions), 16000, method=method, backend=backend).process(np.vstack([0 * audio, audio]))
    assert not frames[0].detections
    assert degrees_apart(frames[-1].tracks[0].direction, direction(azimuth, 0)) < 2


@pytest.mark.parametrize("method", LINE_METHODS)
def test_line_methods_refuse_other_arrays(method):
    for positions, cause in (ring(8, 0.1), "one line"), (LINE[[0, 1, 2, 4]], "evenly spaced"):
        with pytest.raises(InputError, match=cause):
            Engine(MicArray(positions), 16000, method=method)


def test_hsda_finds_what_the_full_grid_finds(table):
    fast, full = (table.score(table.frames(method=method), field="detections") for method in ("hsda", "grid"))
    assert fast.median < full.median + 0.3 and fast.recall > full.recall - 0.05 > 0.4


@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_mixture_agrees_with_scikit_learn(count):
    rng = np.random.default_rng(count)
    points = np.vstack(
        [
            centre + rng.normal(0, (0.3, 0.1, 0.15), (120, 3))
            for centre in np.array([(0, 0, 0), (2, 1, 0), (0, 2, 1), (3, 3, 2)])[:count]
        ]
    )
    fits = [GaussianMixture(size, random_state=0, reg_covar=1e-3).fit(points) for size in range(1, 7)]
    labels = cluster(points, 6, 1e-3)
    assert labels.max() + 1 == count
    assert adjusted_rand_score(labels, min(fits, key=lambda fit: fit.bic(points)).predict(points)) > 0.98


def test_a_reflection_is_not_a_source(tmp_path):
    scene = stage(
        tmp_path,
        WALLS,
        room=[4, 3, 2.5],
        t60=0.35,
        seconds=3,
        sample_rate=16000,
        absorption_ratios=[1, 1, 1, 1, 0.02, 1],
        talkers=[{"position": [2.2, 1.4, 0.7]}],
    )
    # The region reaches below the floor, so that the mirror image lies in it.
    scores = scene.score(scene.frames(region=Box((0, 0, -1.5), (4, 3, 2.5))))
    assert scores.recall > 0.9 and scores.precision > 0.9


@pytest.mark.parametrize("method", ["gcc", "pso", "niche-pso", "spsm", "locust"])
def test_detections_are_made_in_most_frames_of_a_reverberant_walk(live_walk, method):
    scores = live_walk.score(live_walk.frames(method=method), field="detections")
    assert scores.recall > 0.7 and scores.median < 0.03


def test_root_srp_is_as_exact_as_the_search_over_angles():
    audio = with_hiss(indoors(voice(2), LINE, 2 * direction(50, 0), 0.25), 20)
    searched, solved = (Engine(MicArray(LINE), 16000, method=name).process(audio)[-1] for name in LINE_METHODS[:2])
    assert degrees_apart(searched.tracks[0].direction, solved.tracks[0].direction) < 0.5
