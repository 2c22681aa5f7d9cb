"""Audio and poses from a bag of ROS 1 or ROS 2."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats
from ..errors import InputError, import_extra
from ..limits import MAX_SAMPLE_RATE_HZ, MIN_SAMPLE_RATE_HZ
from . import ros
from .options import checked_number
from .recording import Recording
from .samples import as_float

log = logging.getLogger(__name__)

LONGEST_GAP_S = 600.0  # that is filled with silence
# Older bags of ROS 2 do not describe their messages.
DEFINITIONS = {
    "audio_common_msgs/msg/AudioData": "uint8[] data",
    "audio_common_msgs/msg/AudioDataStamped": "std_msgs/Header header\naudio_common_msgs/AudioData audio",
    ros.INFO_TYPE: "uint8 channels\nuint32 sample_rate\nstring sample_format\nuint32 bitrate\nstring coding_format",
}


class BagOptions(NamedTuple):
    """What the user has said. The first three are needed unless the bag has an AudioInfo."""

    rate: float | None
    sample_format: str | None
    channels: int | None
    audio_topic: str | None
    pose_topic: str | None


def is_bag(path: Path) -> bool:
    return path.suffix.lower() in (".bag", ".mcap", ".db3") or (path / "metadata.yaml").is_file()


def open_bag(path: Path, options: BagOptions, usual_channels: int, stack: ExitStack) -> tuple[Recording, Floats | None]:
    """The audio, and the poses as rows of a TUM file, in seconds from its first sample."""
    highlevel, typesys = (import_extra(f"rosbags.{name}", "bags") for name in ("highlevel", "typesys"))
    types = typesys.get_typestore(typesys.Stores.LATEST)
    for name, definition in DEFINITIONS.items():
        types.register(typesys.get_types_from_msg(definition, name))
    with _reading(path):
        bag = stack.enter_context(highlevel.AnyReader([path], default_typestore=types))
        audio_topic = _topic(bag, options.audio_topic, tuple(ros.AUDIO_TYPES), "--audio-topic")
        pose_topic = options.pose_topic != "none" and _topic(bag, options.pose_topic, ros.POSE_TYPES, "--pose-topic")
        if not audio_topic:
            raise InputError(f"it has no audio, of any of the types {', '.join(ros.AUDIO_TYPES)}")
        rate, sample_format, channels = _format_of(bag, audio_topic, options, usual_channels)
        kind = bag.topics[audio_topic].msgtype

        def pieces(clock: ros.AudioClock) -> Iterator[tuple[int, Floats]]:
            reader = ros.AudioReader(kind, sample_format, channels)
            for arrived_ns, message in _messages(bag, audio_topic):
                samples = reader.samples(message)
                if (lost := clock.take(len(samples), ros.stamp_of(message), arrived_ns)) > LONGEST_GAP_S * rate:
                    raise InputError(f"its audio stops for more than the limit of {LONGEST_GAP_S:g} s")
                yield lost, samples

        # A first pass finds the length, and how the sound card's clock has run against ROS's.
        clock, total, marks = ros.AudioClock(rate), 0, []
        for lost, samples in pieces(clock):
            if lost:
                log.warning("%.2f s of audio are missing at %.1f s, and taken as silence", lost / rate, total / rate)
            total += lost + len(samples)
            marks.append((clock.nanoseconds_of(total / rate), total / rate))
        poses = _poses(bag, pose_topic, marks) if pose_topic and marks else None
    log.info(
        "audio from %s, %d channels at %g Hz; poses from %s", audio_topic, channels, rate, pose_topic or "no topic"
    )

    def blocks(size: int) -> Iterator[Floats]:
        with _reading(path):
            for lost, samples in pieces(ros.AudioClock(rate)):
                yield from (np.zeros((min(size, lost - at), channels), np.float32) for at in range(0, lost, size))
                yield as_float(samples)

    return Recording(rate, channels, total, blocks, raw=True), poses


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # on a damaged bag, its libraries raise almost anything
        raise InputError(f"cannot read the bag {path}: {error}") from error


def _messages(bag: Any, topic: str) -> Iterator[tuple[int, Any]]:
    for connection, arrived_ns, data in bag.messages(bag.topics[topic].connections):
        yield arrived_ns, bag.deserialize(data, connection.msgtype)


def _topic(bag: Any, named: str | None, kinds: tuple[str, ...], flag: str) -> str | None:
    """The one that is named, or else the only one of these types."""
    if named:
        if (name := named if named in bag.topics else f"/{named}") not in bag.topics:
            raise InputError(f"it has no topic {named}, but {', '.join(list(bag.topics)[:30])}")
        ros.check_type(name, bag.topics[name].msgtype, kinds)
        return name
    found = [name for name, topic in bag.topics.items() if topic.msgtype in kinds and topic.msgcount]
    found = [name for name in found if bag.topics[name].msgtype.startswith("audio")] or found
    if len(found) > 1:
        raise InputError(f"it has {', '.join(found[:30])}; choose one with {flag}")
    return found[0] if found else None


def _format_of(bag: Any, audio_topic: str, options: BagOptions, usual_channels: int) -> tuple[float, str | None, int]:
    """An AudioInfo counts if it is the only one, or lies beside the audio's topic."""
    infos = [name for name, topic in bag.topics.items() if topic.msgtype == ros.INFO_TYPE]
    infos = [name for name in infos if len(infos) == 1 or name.rpartition("/")[0] == audio_topic.rpartition("/")[0]]
    info = next((message for name in infos for _, message in _messages(bag, name)), None)
    if info and info.coding_format.lower() not in ("", "wave", "wav", "raw", "pcm"):
        raise InputError(f"its audio is coded as {info.coding_format[:20]}; record it with format:=wave")
    if not (rate := options.rate or (info and info.sample_rate)):
        raise InputError("it does not say the sample rate; give --rate, and --format unless it is s16le")
    rate = checked_number("the sample rate", rate, float(MIN_SAMPLE_RATE_HZ), MAX_SAMPLE_RATE_HZ)
    stated_format, stated_channels = (info.sample_format, info.channels) if info else (None, None)
    return rate, options.sample_format or stated_format, options.channels or stated_channels or usual_channels


def _poses(bag: Any, topic: str, marks: list[tuple[int, float]]) -> Floats:
    """`marks` are times on ROS's clock, each with that of the audio."""
    first_ns, rows = marks[0][0], []
    for arrived_ns, message in _messages(bag, topic):
        position, quaternion = ros.pose_of(message)
        rows.append([((ros.stamp_of(message) or arrived_ns) - first_ns) / 1e9, *position, *quaternion])
    if not rows:
        raise InputError(f"its topic {topic} has no messages")
    poses, ros_s = np.array(rows), np.array([(time_ns - first_ns) / 1e9 for time_ns, _ in marks])
    ahead_s = np.array([audio_s for _, audio_s in marks]) - ros_s
    poses[:, 0] += np.interp(poses[:, 0], np.maximum.accumulate(ros_s), ahead_s)
    if poses[:, 0].max() < 0 or poses[:, 0].min() > marks[-1][1]:
        raise InputError(f"the stamps of {topic} are all outside the audio's time; leave it out with --pose-topic none")
    return poses
