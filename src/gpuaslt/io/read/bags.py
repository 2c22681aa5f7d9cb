"""Audio and poses from a bag of ROS 1 or ROS 2."""

import logging
import re
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._types import Floats, Ints
from ...errors import InputError, import_extra
from ...limits import MAX_SAMPLE_RATE_HZ, MIN_SAMPLE_RATE_HZ
from . import ros
from .options import checked_number
from .recording import Recording
from .ros import Timing, fitted, other_pace
from .samples import as_float

log = logging.getLogger(__name__)


def messages(bag: Any, topics: list[str]) -> Iterator[tuple[str, int, Any]]:
    """Each with its topic, and its arrival in nanoseconds."""
    connections = [connection for topic in topics for connection in bag.topics[topic].connections]
    for connection, arrived_ns, data in bag.messages(connections):
        yield connection.topic, arrived_ns, bag.deserialize(data, connection.msgtype)


def one_topic(bag: Any, named: str | None, kinds: tuple[str, ...], flag: str) -> str | None:
    """The one that is named, or else the only one of these types. Of audio, a stamped one comes first."""
    if named:
        if (name := named if named in bag.topics else f"/{named}") not in bag.topics:
            raise InputError(f"it has no topic {named}, but {', '.join(list(bag.topics)[:30])}")
        ros.check_type(name, bag.topics[name].msgtype, kinds)
        return name
    found = _of_types(bag, kinds)
    for preferred in "audio", "audio.*(Stamped|Frame)":
        found = [name for name in found if re.match(preferred, bag.topics[name].msgtype)] or found
    if len(found) > 1:
        raise InputError(f"it has {', '.join(found[:30])}; choose one with {flag}")
    return found[0] if found else None


def audio_topics(bag: Any, named: str | None) -> list[str]:
    """One topic, or one for each channel. Those are numbered, and may lie below a topic that is a mix of them."""
    families = defaultdict[tuple[str, str], dict[int, str]](dict)
    for name in _of_types(bag, tuple(ros.AUDIO_TYPES)):
        if numbered := re.fullmatch(r"(.*\D)(\d{1,4})", name):
            families[numbered[1], bag.topics[name].msgtype][int(numbered[2])] = name
    parent = "/" + (named or "").strip("/")
    found = [
        [family[number] for number in sorted(family)]
        for (stem, _), family in families.items()
        if len(family) > 1 and (not named or parent in (stem.rpartition("/")[0], stem))
    ]
    if len(found) == 1:
        others = [name for name in _of_types(bag, tuple(ros.AUDIO_TYPES)) if name not in found[0]]
        wider = [name for name in others if _first_bytes(bag, name) > 1.5 * _first_bytes(bag, found[0][0])]
        if not (parent in wider if named else wider):
            return found[0]
        named = named or (wider[0] if len(wider) == 1 else None)
    topic = one_topic(bag, named, tuple(ros.AUDIO_TYPES), "--audio-topic")
    if not topic or not bag.topics[topic].msgcount:
        raise InputError(f"it has no audio, of any of the types {', '.join(ros.AUDIO_TYPES)}")
    return [topic]


def _of_types(bag: Any, kinds: tuple[str, ...]) -> list[str]:
    return [name for name, topic in bag.topics.items() if topic.msgtype in kinds and topic.msgcount]


def _first_bytes(bag: Any, topic: str) -> int:
    return len(next(bag.messages(bag.topics[topic].connections))[2])


LONGEST_GAP_S = 600.0
# Older bags of ROS 2 do not describe their messages.
DEFINITIONS = {
    "audio_common_msgs/msg/AudioData": "uint8[] data",
    "audio_common_msgs/msg/AudioDataStamped": "std_msgs/Header header\naudio_common_msgs/AudioData audio",
    ros.INFO_TYPE: "uint8 channels\nuint32 sample_rate\nstring sample_format\nuint32 bitrate\nstring coding_format",
}


class BagOptions(NamedTuple):
    """What the user has said. The first three are needed unless the bag says them."""

    rate: float | None
    sample_format: str | None
    channels: int | None
    audio_topic: str | None
    pose_topic: str | None


def is_bag(path: Path) -> bool:
    return path.suffix.lower() in (".bag", ".mcap", ".db3") or (path / "metadata.yaml").is_file()


class _Audio(NamedTuple):
    """The messages of one topic, or of a topic for each channel, that are kept."""

    topics: list[str]
    form: ros.AudioFormat  # of each topic
    numbers: list[Ints]  # of each topic's messages
    counts: Ints  # of their samples
    timing: Timing  # in seconds from the bag's start


def open_bag(path: Path, options: BagOptions, usual_channels: int, stack: ExitStack) -> tuple[Recording, Floats | None]:
    """The audio, and the poses as rows of a TUM file, in seconds from its first sample."""
    highlevel, typesys = (import_extra(f"rosbags.{name}", "bags") for name in ("highlevel", "typesys"))
    types = typesys.get_typestore(typesys.Stores.LATEST)
    for name, definition in DEFINITIONS.items():
        types.register(typesys.get_types_from_msg(definition, name))
    with _reading(path):
        bag = stack.enter_context(highlevel.AnyReader([path], default_typestore=types))
        audio = _survey(bag, audio_topics(bag, options.audio_topic), options, usual_channels)
        rate, channels, lost = audio.form.rate or 0, len(audio.topics) * (audio.form.channels or 0), audio.timing.lost
        if lost.max() > LONGEST_GAP_S * rate:
            raise InputError(f"its audio stops for more than the limit of {LONGEST_GAP_S:g} s")
        firsts = (lost + audio.counts).cumsum() - audio.counts
        pose_topic = options.pose_topic != "none" and one_topic(bag, options.pose_topic, ros.POSE_TYPES, "--pose-topic")
        poses = _poses(bag, pose_topic, audio.timing.starts_s, firsts / rate) if pose_topic else None
    names = " to ".join(dict.fromkeys([audio.topics[0], audio.topics[-1]]))
    log.info("audio from %s, %d channels at %g Hz; poses from %s", names, channels, rate, pose_topic or "no topic")
    gaps = [range(first - count, first) for first, count in zip(firsts[lost > 0].tolist(), lost[lost > 0].tolist())]
    if gaps:
        more = f", in {len(gaps)} gaps, the first" * (len(gaps) > 1)
        log.warning("%.2f s of audio are missing%s at %.1f s", lost.sum() / rate, more, gaps[0].start / rate)

    def blocks(size: int) -> Iterator[Floats]:
        with _reading(path):
            for missing, samples in zip(lost.tolist(), _samples(bag, audio)):
                yield from (np.zeros((min(size, missing - at), channels), np.float32) for at in range(0, missing, size))
                yield samples

    return Recording(rate, channels, int(firsts[-1] + audio.counts[-1]), blocks, raw=True, gaps=gaps), poses


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # on a damaged bag, its libraries raise almost anything
        raise InputError(f"cannot read the bag {path}: {error}") from error


def _survey(bag: Any, topics: list[str], options: BagOptions, usual_channels: int) -> _Audio:
    """A first pass over the audio."""
    given, usual = ros.AudioFormat(*options[:3]), ros.AudioFormat(None, "s16le", usual_channels)
    if len(topics) > 1:
        given, usual = given._replace(channels=None), usual._replace(channels=1)
    first = next(messages(bag, topics[:1]))[2]
    stated = ros.format_of(first, bag.topics[topics[0]].msgtype, given.channels or usual_channels)
    stated = stated.over(given).over(_info(bag, topics[0]) if len(topics) == 1 else ros.AudioFormat())
    if not stated.rate:
        raise InputError("it does not say the sample rate; give --rate, and --format unless it is s16le")
    if given.rate not in (None, stated.rate):
        raise InputError(f"--rate says {given.rate:g} Hz, but its messages are at {stated.rate:g} Hz")
    rate = checked_number("the sample rate", stated.rate, float(MIN_SAMPLE_RATE_HZ), MAX_SAMPLE_RATE_HZ)
    form = stated.over(usual)._replace(rate=rate)

    numbers, counts, times_s = zip(*(_times(bag, topic, form) for topic in topics))
    if pace := other_pace(times_s[0], counts[0], rate):
        problem = (
            f"{topics[0]} has {pace:.3g} times the bytes a second of {form.channels} channels of {form.sample_format} "
            f"at {rate:g} Hz. It may have {pace * (form.channels or 0):.3g} channels, a rate of {pace * rate:.0f} Hz "
            "or another format, or be MP3"
        )
        if not all(stated) or len(topics) > 1:
            raise InputError(f"{problem}; give --rate, --format and --stream-channels, or another --audio-topic")
        log.warning("%s; its format is believed, and lost messages go unnoticed", problem)
        return _Audio(topics, form, [numbers[0]], counts[0], Timing(np.maximum.accumulate(times_s[0]), 0 * counts[0]))

    # The channels' messages belong together if they begin at the same time. Where one is lost, all are left out.
    starts_s = [fitted(own_s, own, rate).starts_s for own_s, own in zip(times_s, counts)]
    partners = [
        np.searchsorted(own_s, starts_s[0] - counts[0] / rate / 2).clip(max=len(own_s) - 1) for own_s in starts_s
    ]
    partners[0], is_whole = np.arange(len(counts[0])), np.ones(len(counts[0]), bool)
    for own, own_s, sizes in zip(partners, starts_s, counts):
        is_whole &= (abs(own_s[own] - starts_s[0]) < counts[0] / rate / 2) & (sizes[own] == counts[0])
    if is_whole.mean() < 0.5:
        raise InputError(f"the messages of {', '.join(topics[:8])} do not go together; choose one with --audio-topic")
    kept = [own[partner[is_whole]] for own, partner in zip(numbers, partners)]
    return _Audio(topics, form, kept, counts[0][is_whole], fitted(starts_s[0][is_whole], counts[0][is_whole], rate))


def _times(bag: Any, topic: str, form: ros.AudioFormat) -> tuple[Ints, Ints, Floats]:
    """Of each message that has samples: its number, how many, and the time by which the first had been taken."""
    reader, rows = ros.AudioReader(bag.topics[topic].msgtype, form), []
    for number, (_, arrived_ns, message) in enumerate(messages(bag, [topic])):
        if count := len(reader.samples(message)):
            rows.append(
                (number, count, arrived_ns - bag.start_time, (ros.stamp_of(message) or arrived_ns) - arrived_ns)
            )
    if not rows:
        raise InputError(f"its topic {topic} holds no samples")
    numbers, counts, arrivals_ns, stamps_ns = np.array(rows).T
    lengths_s = counts / form.rate
    # No message can arrive before its last sample. So a stamp that is as late as the arrival is not that of the first.
    is_of_arrival = abs(np.median(stamps_ns / 1e9 / lengths_s)) < 0.5
    if is_of_arrival and ros.stamp_of(message):
        log.warning("the stamps of %s were set on arrival, and are taken for the ends of its messages", topic)
    return numbers, counts, (arrivals_ns + stamps_ns) / 1e9 - lengths_s * is_of_arrival


def _samples(bag: Any, audio: _Audio) -> Iterator[Floats]:
    """Of each message that is kept, with those of the other channels."""
    readers = [ros.AudioReader(bag.topics[topic].msgtype, audio.form) for topic in audio.topics]
    wanted, waiting = [Counter(own.tolist()) for own in audio.numbers], [deque[Floats]() for _ in audio.topics]
    seen = [0] * len(audio.topics)
    for topic, _, message in messages(bag, audio.topics):
        at = audio.topics.index(topic)
        waiting[at] += [as_float(readers[at].samples(message))] * wanted[at][seen[at]]
        seen[at] += 1
        while all(waiting):
            yield np.hstack([own.popleft() for own in waiting])


def _info(bag: Any, audio_topic: str) -> ros.AudioFormat:
    """An AudioInfo counts if it is the only one, or lies beside the audio's topic."""
    infos = [name for name, topic in bag.topics.items() if topic.msgtype == ros.INFO_TYPE]
    infos = [name for name in infos if len(infos) == 1 or name.rpartition("/")[0] == audio_topic.rpartition("/")[0]]
    info: Any = next((message for name in infos for _, _, message in messages(bag, [name])), None)
    if not hasattr(info, "coding_format"):  # another package has another message of that name
        return ros.AudioFormat()
    if info.coding_format.lower() not in ("", "wave", "wav", "raw", "pcm"):
        raise InputError(f"its audio is coded as {info.coding_format[:20]}; record it with format:=wave")
    return ros.AudioFormat(info.sample_rate, info.sample_format, info.channels)


def _poses(bag: Any, topic: str, ros_s: Floats, audio_s: Floats) -> Floats:
    """`ros_s` are times since the bag's start, and `audio_s` the same on the audio's clock."""
    rows = []
    for _, arrived_ns, message in messages(bag, [topic]):
        position, quaternion = ros.pose_of(message)
        rows.append([((ros.stamp_of(message) or arrived_ns) - bag.start_time) / 1e9, *position, *quaternion])
    poses = np.array(rows).reshape(-1, 8)
    is_good = np.isfinite(poses).all(axis=1) & (np.linalg.norm(poses[:, 4:], axis=1) > 1e-6)
    if not len(poses := poses[is_good]):
        raise InputError(f"its topic {topic} has no poses with a quaternion; leave it out with --pose-topic none")
    if not is_good.all():
        log.warning(
            "%d of the poses of %s have no valid place or quaternion, and are left out", (~is_good).sum(), topic
        )
    poses[:, 0] += np.interp(poses[:, 0], ros_s, audio_s - ros_s)
    if poses[:, 0].max() < 0 or poses[:, 0].min() > audio_s[-1]:
        raise InputError(f"the stamps of {topic} are all outside the audio's time; leave it out with --pose-topic none")
    return poses
