"""An array that turns and drives."""

import logging

import numpy as np
import pytest
from scenes import degrees_apart, ring, stage

import gpuaslt
from gpuaslt.io.read.poses import read_poses

TALKER, ROOM, SECONDS = np.array([1.2, 3.6, 1.5]), [5, 4.5, 2.8], 6
TETRAHEDRON = 0.04 * np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])
TIMES = np.arange(0, SECONDS + 0.1, 0.02)


def poses_of(positions, yaws):
    zeros = np.zeros((len(TIMES), 2))
    return np.column_stack([TIMES, positions + zeros[:, :1], zeros, np.sin(yaws / 2), np.cos(yaws / 2)])


TURNS = poses_of(np.array([2.6, 2.0, 1.0]), 1.5 * np.sin(1.3 * TIMES))
DRIVES = poses_of(np.array([1.0, 1.6, 1.0]) + np.outer(TIMES, (0.45, 0.05, 0)), 0.3 * TIMES)


def staged(folder, poses):
    keys = {"room": ROOM, "t60": 0.25, "seconds": SECONDS, "sample_rate": 16000, "directions": True}
    return stage(folder, TETRAHEDRON, poses=poses, talkers=[{"position": TALKER.tolist()}], **keys)


@pytest.fixture(scope="module")
def turning(tmp_path_factory):
    return staged(tmp_path_factory.mktemp("turning"), TURNS)


@pytest.fixture(scope="module")
def driving(tmp_path_factory):
    return staged(tmp_path_factory.mktemp("driving"), DRIVES)


def tracks_of(frames):
    return [track for frame in frames for track in frame["tracks"]]


def misses_deg(frames):
    towards = [(TALKER - frame["centre"], track) for frame in frames for track in frame["tracks"] if track["active"]]
    return [degrees_apart(offset / np.linalg.norm(offset), track["direction"]) for offset, track in towards]


@pytest.mark.parametrize(("scene", "poses"), [("turning", TURNS), ("driving", DRIVES)])
def test_a_talker_keeps_one_source_in_the_worlds_axes(request, scene, poses):
    scene = request.getfixturevalue(scene)
    frames = scene.frames(poses=poses)
    assert {track["source"] for track in tracks_of(frames)} == {1}
    assert len(misses_deg(frames)) > 40
    assert np.median(misses_deg(frames)) < 3
    assert scene.score(frames).recall > 0.85
    np.testing.assert_allclose(frames[-1]["centre"], poses[-1, 1:4], atol=0.1)


def test_a_track_that_a_review_moves_keeps_its_place(turning):
    assert max(track["std"][2] for track in tracks_of(turning.frames(poses=TURNS)) if track["active"]) < 60


def test_bearings_cross_into_a_position_once_the_array_has_driven(driving):
    first, *_, last = tracks_of(driving.frames(poses=DRIVES, region=gpuaslt.Box((0, 0, 0), ROOM)))
    assert np.linalg.norm(first["std"]) > 0.5
    assert np.linalg.norm((last["position"] - TALKER)[:2]) < 0.1 * np.linalg.norm(DRIVES[-1, 1:4] - TALKER)
    assert np.linalg.norm(last["position"] - TALKER) < 2 * np.linalg.norm(last["std"]) < 0.8


def test_turning_on_the_spot_leaves_the_range_open(turning):
    tracks = tracks_of(turning.frames(poses=TURNS, region=gpuaslt.Box((0, 0, 0), ROOM)))
    assert min(np.linalg.norm(track["std"]) for track in tracks) > 0.5


@pytest.mark.parametrize("late_s", [-1.0, 0.0, 0.15])
def test_poses_may_come_before_or_a_little_after_their_audio(turning, late_s):
    frames, waiting = [], list(TURNS)
    with turning.engine() as engine:
        for start in range(0, len(turning.audio), 800):
            while waiting and (waiting[0][0] <= start / 16000 - late_s or len(waiting) == len(TURNS)):
                time, *row = waiting.pop(0)
                engine.set_pose(time, row[:3], np.multiply(row[3:], -3))  # any length and sign
            frames += engine.process(turning.audio[start : start + 800])
    expected = turning.frames(poses=TURNS)[: len(frames)]
    assert len(frames) > 55
    for ours, theirs in zip(tracks_of([frame.to_dict() for frame in frames]), tracks_of(expected), strict=True):
        np.testing.assert_allclose(ours["direction"], theirs["direction"], atol=1e-3)


@pytest.mark.parametrize(
    ("poses", "problem"),
    [(TURNS[:150], "the poses end at 3.0 s"), (np.delete(TURNS, slice(151, 250), 0), "between 3.0 and 5.0 s")],
)
def test_missing_poses_are_reported_and_widen_std(turning, poses, problem):
    frames = turning.frames(poses=poses)
    (warning,) = [one for frame in frames for one in frame["warnings"]]
    assert warning["kind"] == "poses"
    assert problem in warning["message"]
    assert min(track["std"][2] for track in tracks_of(frame for frame in frames if 3.6 < frame["time"] < 4.9)) > 45


def test_a_sector_is_fixed_to_the_world_or_to_the_array(turning):
    def times(sector):
        return [frame["time"] for frame in turning.frames(poses=TURNS, exclude=[sector]) if frame["tracks"]]

    assert not times(gpuaslt.Sector((110, 150)))
    seen_at = 131 - np.degrees(1.5 * np.sin(1.3 * np.array(times(gpuaslt.Sector((110, 150), on_array=True)))))
    assert len(seen_at) > 30
    assert abs(seen_at - 130).min() > 15


ROWS = [(0, 1, 2, 3, 0, 0, 0, 1), (0.5, 1.5, 2, 3, 0, 0, 0.6, 0.8)]


@pytest.mark.parametrize(
    "text",
    [
        "# timestamp tx ty tz qx qy qz qw\n0 1 2 3 0 0 0 1\n0.5 1.5 2 3 0 0 0.6 0.8\n",
        "1700000000.5 1.5 2 3 0 0 0.6 0.8\r\n1700000000 1 2 3 0 0 0 1\r\n",
        "\ufeffTime (ms);X (cm);Y (cm);Z (cm);qw;qx;qy;qz\n0;100;200;300;1;0;0;0\n500;150;200;300;0,8;0;0;0,6\n",
        "#timestamp,x,y,z,qx,qy,qz,qw\n1700000000000000000,1,2,3,0,0,0,1\n1700000000500000000,1.5,2,3,0,0,.6,.8\n",
    ],
)
def test_files_of_poses(tmp_path, caplog, text):
    (path := tmp_path / "poses.txt").write_bytes(text.encode())
    with caplog.at_level(logging.WARNING):
        np.testing.assert_allclose(read_poses(path), ROWS, atol=1e-6)
    assert ("a clock's times" in caplog.text) == ("17000" in text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no poses"),
        ("0 1 2 3 0 0 0\n", "line 1 is not"),
        ("0 1 2 3 0 0 0 1\n1 nan 2 3 0 0 0 1\n", "line 2 is not"),
        ("t,x,y,yaw\n0,1,2,3\n", "header must name"),
        ("0 1 2 3 0 0 0 0\n", "quaternion is zero"),
    ],
)
def test_bad_poses_are_refused_with_the_cause(tmp_path, text, cause):
    (path := tmp_path / "poses.txt").write_text(text)
    with pytest.raises(gpuaslt.InputError, match=cause):
        gpuaslt.Engine(gpuaslt.MicArray(ring(4, 0.03)), 16000, poses=path)


def test_the_papers_methods_say_that_they_stand_still():
    with pytest.raises(gpuaslt.InputError, match="only the default method"):
        gpuaslt.Engine(gpuaslt.MicArray(ring(4, 0.03)), 16000, poses=ROWS, method="hsda")
