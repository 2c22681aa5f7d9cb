"""Bags as drivers really write them: in bursts, with losses, and in many types of message."""

from contextlib import ExitStack

import numpy as np
import pytest
from rosbags import rosbag1
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from gpuaslt import InputError
from gpuaslt.io.read.bags import DEFINITIONS, BagOptions, open_bag
from gpuaslt.io.read.ros import fitted, other_pace

RATE, SIZE, START_NS = 16000, 400, 1_700_000_000 * 10**9
AUDIO = np.random.default_rng(0).integers(-9999, 9999, (80 * SIZE, 4), np.int16)
FRAME = "std_msgs/Header header\nstring format\nuint32 channel_count\nuint32 sampling_frequency\nuint8[] data"
OF_MGONZS13 = {
    "AudioData": "float32[] float32_data\nint16[] int16_data",
    "AudioInfo": "uint8 format\nint32 channels\nint32 rate\nint32 chunk",
    "Audio": "audio_common_msgs/AudioData audio_data\naudio_common_msgs/AudioInfo info",
    "AudioStamped": "std_msgs/Header header\naudio_common_msgs/Audio audio",
}


class Bag:
    def __init__(self, path, definitions=DEFINITIONS):
        self.path, self.store, self.messages = path, get_typestore(Stores.ROS1_NOETIC), []
        for name, text in (definitions | {"audio_utils/msg/AudioFrame": FRAME}).items():
            self.store.register(get_types_from_msg(text, name))

    def new(self, kind, *fields):
        return next(make for name, make in self.store.types.items() if name.endswith(f"/{kind}"))(*fields)

    def header(self, time_s):
        return self.new("Header", 0, self.new("msg/Time", *divmod(START_NS + round(1e9 * time_s), 10**9)), "odom")

    def bytes_of(self, samples):
        return np.frombuffer(samples.tobytes(), np.uint8)

    def publish(self, topic, make, left_out=(), delay_s=0.001):
        for number, start in enumerate(range(0, len(AUDIO), SIZE)):
            message = make(AUDIO[start : start + SIZE], start / RATE)
            self.messages += [((start + SIZE) / RATE + delay_s, topic, message)] * (number not in left_out)

    def read(self, rate=RATE, topic=None, channels=4):
        self.path.unlink(missing_ok=True)
        with rosbag1.Writer(self.path) as writer:
            kinds = {topic: message.__msgtype__ for _, topic, message in self.messages}
            links = {topic: writer.add_connection(topic, kind, typestore=self.store) for topic, kind in kinds.items()}
            for time_s, name, message in sorted(self.messages, key=lambda one: one[0]):
                data = self.store.serialize_ros1(message, kinds[name])
                writer.write(links[name], START_NS + round(1e9 * time_s), data)
        with ExitStack() as stack:
            recording, self.poses = open_bag(self.path, BagOptions(rate, None, None, topic, None), channels, stack)
            self.gaps = list(recording.gaps)
            return np.vstack(list(recording.blocks(999))) * 2**15


@pytest.fixture
def bag(tmp_path):
    return Bag(tmp_path / "take.bag")


@pytest.mark.parametrize("seed", range(40))
def test_bursts_are_no_loss_and_a_loss_is_found_among_them(seed):
    rng = np.random.default_rng(seed)
    size, burst_s, drift = rng.choice([160, 512, 1024]), rng.choice([0.001, 0.1, 0.7, 1.5]), rng.uniform(-3e-4, 3e-4)
    starts_s = np.arange(0, 20, size / RATE) * (1 + drift)
    times_s = np.ceil(starts_s / burst_s) * burst_s + rng.exponential(0.002, len(starts_s))
    times_s, counts = np.maximum.accumulate(times_s), np.full(len(starts_s), size)
    kept = abs(starts_s - rng.uniform(5, 12)) > 0.25
    assert not fitted(times_s, counts, RATE).lost.any()
    lost = fitted(times_s[kept], counts[kept], RATE).lost
    assert lost.sum() == pytest.approx(size * (~kept).sum(), abs=1.5 * size + 300)
    assert other_pace(times_s[kept], counts[kept], RATE) is None
    for pace in 0.5, 48 / 44.1, 1.5:
        assert other_pace(times_s, counts * pace, RATE) == pytest.approx(pace, rel=0.03)


@pytest.mark.parametrize(
    ("labels", "is_planar"), [(("channel", "sample"), True), (("", ""), True), (("t", "ch"), False)]
)
@pytest.mark.parametrize("kind", ["Int16MultiArray", "UInt8MultiArray"])
def test_a_multiarray_is_read_by_its_layout(bag, kind, labels, is_planar):
    def make(samples, time_s):
        table = samples.T if is_planar else samples
        axes = [bag.new("MultiArrayDimension", label, size, 0) for label, size in zip(labels, table.shape)]
        data = bag.bytes_of(table) if kind.startswith("U") else np.pad(table, ((0, 0), (0, 3))).ravel()
        return bag.new(kind, bag.new("MultiArrayLayout", axes, 2), np.pad(data, (2, 0)))

    bag.publish("/audio", make)
    assert np.array_equal(bag.read(channels=6), AUDIO)


def test_messages_that_state_their_format(bag, tmp_path):
    bag.publish(
        "/a",
        lambda samples, at: bag.new(
            "AudioFrame", bag.header(at), "float", 4, RATE, bag.bytes_of(samples / np.float32(2**15))
        ),
    )
    assert np.array_equal(bag.read(None, channels=6), AUDIO)
    with pytest.raises(InputError, match="messages are at 16000 Hz"):
        bag.read(48000)

    bag = Bag(tmp_path / "other.bag", {f"audio_common_msgs/msg/{name}": text for name, text in OF_MGONZS13.items()})

    def make(samples, time_s):
        data, info = bag.new("AudioData", np.zeros(0, "f4"), samples.ravel()), bag.new("AudioInfo", 8, 4, RATE, SIZE)
        return bag.new("AudioStamped", bag.header(time_s), bag.new("Audio", data, info))

    bag.publish("/audio", make)
    assert np.array_equal(bag.read(None, channels=6), AUDIO)


@pytest.mark.parametrize("topic", [None, "/audio"])
def test_a_topic_for_each_channel_is_joined_though_some_messages_are_lost(bag, topic):
    for name, channel, left_out in [
        ("", 0, ()),
        *((f"/channel{at}", at, [0] * (at == 1) + [30] * (at == 2)) for at in range(4)),
    ]:
        bag.publish(
            f"/audio{name}",
            lambda samples, at, k=channel: bag.new("AudioData", bag.bytes_of(samples[:, k])),
            left_out,
            0.001 * channel,
        )
    wanted = AUDIO * (np.arange(len(AUDIO)) // SIZE != 30)[:, None]
    assert np.array_equal(bag.read(topic=topic), wanted[SIZE:]) and bag.gaps == [range(29 * SIZE, 30 * SIZE)]


@pytest.mark.parametrize("on_arrival", [False, True])
def test_stamps_place_the_poses_and_a_bad_quaternion_is_passed_over(bag, caplog, on_arrival):
    def data(samples, time_s):
        return bag.new("AudioData", bag.bytes_of(samples))

    bag.publish("/audio", data, delay_s=0.3)
    bag.publish(
        "/audio_stamped",
        lambda samples, at: bag.new("AudioDataStamped", bag.header(at + on_arrival * SIZE / RATE), data(samples, at)),
    )
    for time_s, w in (0.5, 1), (1, 0), (1.5, 1):
        pose = bag.new("Pose", bag.new("Point", 0, 0, 0), bag.new("Quaternion", 0, 0, 0, w))
        bag.messages.append((time_s + 0.1, "/pose", bag.new("PoseStamped", bag.header(time_s), pose)))
    assert np.array_equal(bag.read(), AUDIO)
    assert bag.poses[:, 0] == pytest.approx([0.5, 1.5], abs=1e-3)
    assert "1 of the poses" in caplog.text and ("on arrival" in caplog.text) == on_arrival


@pytest.mark.parametrize(("rate", "channels", "hint"), [(RATE, 2, "4 channels"), (48000, 4, "16000 Hz")])
def test_bytes_that_do_not_fit_the_assumed_format_are_refused(bag, rate, channels, hint):
    bag.publish("/audio", lambda samples, at: bag.new("AudioData", bag.bytes_of(samples)))
    with pytest.raises(InputError, match=hint):
        bag.read(rate, channels=channels)
