"""The ROS 2 node against the real rclpy, and bags against the real rosbags."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from jack_card import jack_server, playing
from loudspeaker import azimuths_heard, call
from needs import missing
from programs import installed, refused, run
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scenes import degrees_apart, lines_of, ring, stage
from scipy.spatial.transform import Rotation

from gpuaslt.io.read.bags import DEFINITIONS
from gpuaslt.io.read.ros import AudioClock

SUPPORT = Path(__file__).resolve().parents[1] / "support"
TIMES, START_NS, BLOCK = np.arange(0, 4.1, 0.02), 1_700_000_000 * 10**9, 800
POSES = np.column_stack([TIMES, np.tile([2.5, 2, 1, 0, 0], (len(TIMES), 1)), np.sin(TIMES / 4), np.cos(TIMES / 4)])


@pytest.fixture(scope="module")
def robot(tmp_path_factory):
    """It turns by 115 degrees, while a talker stands at an azimuth of 45."""
    keys = {"room": [5, 4, 3], "t60": 0.2, "seconds": 4, "sample_rate": 16000, "directions": True, "poses": POSES}
    return stage(tmp_path_factory.mktemp("robot"), ring(6, 0.05), talkers=[{"position": [3.6, 3.1, 1.8]}], **keys)


def azimuths(frames):
    return [track["azimuth_deg"] for frame in frames for track in frame["tracks"] if track["active"]]


def on_loopback(*command, **options):
    """DDS announces itself on every network that it finds."""
    if not importlib.util.find_spec("rclpy"):
        missing("rclpy is not installed")
    alone = [installed("unshare"), "--net", *["--map-root-user"] * bool(os.getuid())]
    if subprocess.run([*alone, "true"], capture_output=True).returncode:
        missing("this system does not let a test have a network of its own")
    script = f'{installed("ip")} link set lo up && exec "$@"'
    return subprocess.run(
        [*alone, "sh", "-c", script, "sh", *map(str, command)], capture_output=True, text=True, **options
    )


def test_the_node_publishes_tracks_in_the_worlds_axes_with_the_audios_time(robot, tmp_path):
    np.save(tmp_path / "audio.npy", robot.audio)
    np.save(tmp_path / "poses.npy", POSES)
    flags = [*robot.flags, "--audio-topic", "audio", "--pose-topic", "odom", "--rate", 16000]
    done = on_loopback(
        *(sys.executable, SUPPORT / "ros_robot.py", tmp_path / "audio.npy", tmp_path / "poses.npy", *flags),
        env=os.environ | {"ROS_HOME": str(tmp_path)},
        timeout=200,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    told = json.loads(done.stdout)
    frames, last = told["frames"], told["frames"][-1]
    assert len(azimuths(frames)) > 25
    assert np.median(azimuths(frames)) == pytest.approx(45, abs=4)
    assert told["header"] == ["odom", last["stamp_ns"]]
    assert (last["stamp_ns"] - told["start_ns"]) / 1e9 == pytest.approx(last["time"], abs=0.1)
    (track,), (turn,) = last["tracks"], told["turns"]
    assert degrees_apart(Rotation.from_quat(turn).apply((1, 0, 0)), track["direction"]) < 0.5
    assert told["markers"] == [[3, 0, ""], [0, 0, ""], [0, 9, "1"]]


def test_the_node_listens_to_a_sound_card(table, tmp_path):
    with jack_server(16000), playing(table.wav):
        done = on_loopback(
            *(sys.executable, SUPPORT / "ros_robot.py", "--device", "studio", *table.flags),
            env=os.environ | {"ROS_HOME": str(tmp_path)},
            timeout=200,
        )
    assert done.returncode == 0, done.stderr[-3000:]
    told = json.loads(done.stdout)
    assert {20, -130} <= {round(azimuth, -1) for azimuth in azimuths(told["frames"])}
    assert 0 < told["now_ns"] - told["frames"][-1]["stamp_ns"] < 5e9


def test_the_node_cancels_the_echo_of_a_reference(tmp_path):
    np.save(tmp_path / "audio.npy", call(tmp_path / "call.wav")[: 6 * 16000])
    np.save(tmp_path / "poses.npy", POSES)
    flags = ["--array", "respeaker-usb-4", "--audio-topic", "audio", "--rate", 16000]
    done = on_loopback(
        *(sys.executable, SUPPORT / "ros_robot.py", tmp_path / "audio.npy", tmp_path / "poses.npy", *flags),
        env=os.environ | {"ROS_HOME": str(tmp_path)},
        timeout=200,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert azimuths_heard(json.loads(done.stdout)["frames"][30:]) == {30}


def test_the_node_says_what_it_lacks(robot):
    assert "either --device" in refused("ros", *robot.flags)
    assert "needs --rate" in refused("ros", *robot.flags, "--audio-topic", "audio")


def write_bag(path, audio, stamped=True, with_info=True, left_out=(), coding="wave"):
    is_old = path.suffix == ".bag"
    store = get_typestore(Stores.ROS1_NOETIC if is_old else Stores.LATEST)
    for name, definition in DEFINITIONS.items():
        store.register(get_types_from_msg(definition, name))
    types = {name.rpartition("/")[2]: kind for name, kind in store.types.items()}

    def header(time_s):
        stamp = store.types["builtin_interfaces/msg/Time"](*divmod(START_NS + round(1e9 * time_s), 10**9))
        return types["Header"](*[0] * is_old, stamp, "odom")

    messages = [(0.0, "/audio_info", types["AudioInfo"](audio.shape[1], 16000, "S16LE", 0, coding))] * with_info
    for number, start in enumerate(range(0, len(audio), BLOCK)):
        data = types["AudioData"]((audio[start : start + BLOCK] * 2**15).astype("<i2").view(np.uint8).ravel())
        message = types["AudioDataStamped"](header(start / 16000), data) if stamped else data
        messages += [((start + BLOCK) / 16000 + 0.02 * (number % 3), "/audio", message)] * (number not in left_out)
    for row in POSES:
        pose = types["Pose"](types["Point"](*row[1:4]), types["Quaternion"](*row[4:]))
        messages.append((row[0] + 0.1, "/pose", types["PoseStamped"](header(row[0]), pose)))

    plugin = rosbag2.StoragePlugin.MCAP if "mcap" in path.name else rosbag2.StoragePlugin.SQLITE3
    with rosbag1.Writer(path) if is_old else rosbag2.Writer(path, version=9, storage_plugin=plugin) as bag:
        links = {topic: message.__msgtype__ for _, topic, message in messages}
        links = {topic: bag.add_connection(topic, kind, typestore=store) for topic, kind in links.items()}
        for time_s, topic, message in sorted(messages, key=lambda one: one[0]):
            data = (store.serialize_ros1 if is_old else store.serialize_cdr)(message, message.__msgtype__)
            bag.write(links[topic], START_NS + round(1e9 * time_s), data)
    return path


@pytest.mark.parametrize(("name", "stamped"), [("take-mcap", True), ("take-sqlite", False), ("take.bag", False)])
def test_a_bag_gives_audio_and_poses(robot, tmp_path, name, stamped):
    bag = write_bag(tmp_path / name, robot.audio, stamped)
    found = azimuths(lines_of(run("track", bag, *robot.flags).stdout))
    np.testing.assert_allclose(found, azimuths(robot.frames(poses=POSES)), atol=1)
    if stamped:
        (file,) = bag.glob("*.mcap")
        assert np.ptp(azimuths(lines_of(run("track", file, *robot.flags, "--pose-topic", "none").stdout))) > 80


@pytest.mark.parametrize(("stamped", "flags"), [(True, []), (False, ["--hindsight"])])
def test_lost_messages_are_a_gap_and_do_not_shift_the_poses(robot, tmp_path, stamped, flags):
    done = run(
        "track", write_bag(tmp_path / "take", robot.audio, stamped, left_out=range(21, 33)), *robot.flags, *flags
    )
    assert "0.60 s of audio are missing at 1." in done.stderr
    assert [frame["gap_s"] for frame in lines_of(done.stdout) if frame["gap_s"]] == pytest.approx([0.6], abs=0.01)
    assert azimuths(lines_of(done.stdout))[-1] == pytest.approx(45, abs=3)


def test_bad_bags_are_refused_with_the_cause(robot, tmp_path):
    short = robot.audio[:8000]
    bare, broken = write_bag(tmp_path / "bare", short, with_info=False), tmp_path / "broken.mcap"
    broken.write_bytes(b"\x89MCAP0\r\n" + bytes(50))
    assert "give --rate" in refused("track", bare, *robot.flags)
    assert "no topic sound, but /audio" in refused("track", bare, *robot.flags, "--audio-topic", "sound")
    assert "coded as mp3" in refused("track", write_bag(tmp_path / "coded", short, coding="mp3"), *robot.flags)
    assert "cannot read the bag" in refused("track", broken, *robot.flags)


@pytest.mark.parametrize("drift", [-2e-4, 2e-4])
def test_the_clock_follows_a_sound_card_that_drifts_for_an_hour(drift):
    clock, delays = AudioClock(16000), np.random.default_rng(0).exponential(0.02, 36_000)
    for number, delay_s in enumerate(delays, 1):
        assert clock.take(1600, None, START_NS + round(1e9 * (number / 10 * (1 + drift) + delay_s))) == 0
    assert (clock.nanoseconds_of(3600) - START_NS) / 1e9 == pytest.approx(3600 * (1 + drift), abs=0.01)
