"""ROS's messages of audio and of poses. They have the same fields from rclpy and from a bag."""

from typing import Any, NamedTuple

import numpy as np

from ..._types import Floats, Ints
from ...errors import InputError
from .pcm import PcmDecoder

INFO_TYPE = "audio_common_msgs/msg/AudioInfo"
POSE_TYPES = ("nav_msgs/msg/Odometry", "geometry_msgs/msg/PoseStamped")
# Each type of audio, and its sample format if the type says that.
AUDIO_TYPES = {
    "audio_common_msgs/msg/AudioData": None,
    "audio_common_msgs/msg/AudioDataStamped": None,
    "audio_common_msgs/msg/AudioStamped": None,
    "audio_utils/msg/AudioFrame": None,
    "audio_utils_msgs/msg/AudioFrame": None,
    "std_msgs/msg/UInt8MultiArray": None,
    "std_msgs/msg/Int16MultiArray": "s16le",
    "std_msgs/msg/Int32MultiArray": "s32le",
    "std_msgs/msg/Float32MultiArray": "f32le",
}
# AudioFrame's names of the formats, and the fields of an AudioStamped's data, of which one is filled.
FRAME_FORMATS = {
    "signed_8": "s8",
    "signed_16": "s16le",
    "signed_24": "s24le",
    "signed_padded_24": "s24_32le",
    "signed_32": "s32le",
    "unsigned_8": "u8",
    "float": "f32le",
    "double": "f64le",
}
DATA_FIELDS = {
    "float32_data": "f32le",
    "int32_data": "s32le",
    "int16_data": "s16le",
    "int8_data": "s8",
    "uint8_data": "u8",
}
LEAST_GAP_S = 0.25  # by which audio must be late for some to count as lost; 1 s if its messages have no stamps
DRIFT = 1e-3  # the most by which a sound card's clock may run slow against ROS's


def stamp_of(message: Any) -> int | None:
    """In nanoseconds, unless it has none."""
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    return (stamp and stamp.sec * 10**9 + stamp.nanosec) or None


def pose_of(message: Any) -> tuple[list[float], list[float]]:
    pose = getattr(message.pose, "pose", message.pose)
    place, turn = pose.position, pose.orientation
    return [place.x, place.y, place.z], [turn.x, turn.y, turn.z, turn.w]


def check_type(topic: str, kind: str, known: tuple[str, ...] | dict[str, Any]) -> None:
    if kind not in known:
        raise InputError(f"the topic {topic} is of the type {kind}; these are read: {', '.join(known)}")


class AudioClock:
    """Where live audio's first sample lies on ROS's clock. Messages are never early, so the earliest say most."""

    def __init__(self, sample_rate: float) -> None:
        self._rate, self._samples = sample_rate, 0
        self.start_ns: int | None = None

    def take(self, samples: int, stamp_ns: int | None, arrived_ns: int, dropped: int = 0) -> int:
        """A stamp is of a message's first sample. Gives how many were lost before it, with those known as `dropped`."""
        self._samples += dropped
        length_s = samples / self._rate
        first_ns = arrived_ns - round(1e9 * length_s) if stamp_ns is None else stamp_ns
        if self.start_ns is None:
            self.start_ns = first_ns - round(1e9 * dropped / self._rate)
        late_s = self.seconds_of(first_ns) - self._samples / self._rate
        is_gap = late_s > (
            max(4 * LEAST_GAP_S, 2 * length_s) if stamp_ns is None else min(LEAST_GAP_S, 0.9 * length_s + 0.02)
        )
        lost = round(late_s * self._rate) if is_gap else 0
        if not is_gap:
            self.start_ns += round(1e9 * min(late_s, DRIFT * length_s))
        self._samples += lost + samples
        return dropped + lost

    def seconds_of(self, time_ns: int) -> float:
        assert self.start_ns is not None
        return (time_ns - self.start_ns) / 1e9

    def nanoseconds_of(self, time_s: float) -> int:
        assert self.start_ns is not None
        return self.start_ns + round(1e9 * time_s)


class AudioFormat(NamedTuple):
    """Each is None where it is not said."""

    rate: float | None = None
    sample_format: str | None = None
    channels: int | None = None

    def over(self, other: "AudioFormat") -> "AudioFormat":
        return AudioFormat(*(own or theirs for own, theirs in zip(self, other)))  # type: ignore[arg-type]


def format_of(message: Any, kind: str, usual_channels: int) -> AudioFormat:
    """What a message says of its own samples."""
    if kind.endswith("AudioFrame"):
        name = FRAME_FORMATS.get(message.format, message.format)
        return AudioFormat(message.sampling_frequency, name, message.channel_count)
    if kind.endswith("AudioStamped"):
        return AudioFormat(
            message.audio.info.rate, DATA_FIELDS.get(_filled_field(message)), message.audio.info.channels
        )
    axis = _channel_axis(message, usual_channels)
    return AudioFormat(None, AUDIO_TYPES[kind], None if axis is None else message.layout.dim[axis].size)


def _filled_field(message: Any) -> str:
    return next((name for name in DATA_FIELDS if len(getattr(message.audio.audio_data, name, ()))), "")


def _channel_axis(message: Any, usual_channels: int) -> int | None:
    """Of a MultiArray with two or more: by its label, by its size, or else the shorter of the first two."""
    axes = list(getattr(getattr(message, "layout", None), "dim", ()))[:2]
    ranks = [(axis.label.lower().startswith(("ch", "mic")), axis.size == usual_channels, -axis.size) for axis in axes]
    return int(ranks[1] >= ranks[0]) if len(axes) == 2 else None


class AudioReader:
    """A message's own word on its format holds over the one that is given."""

    def __init__(self, kind: str, given: AudioFormat) -> None:
        self._kind, self._given = kind, given.over(AudioFormat(sample_format="s16le"))
        self._format: AudioFormat | None = None

    def samples(self, message: Any) -> Floats:
        usual_channels = self._given.channels or 0
        if self._kind.endswith("AudioStamped"):
            data = np.asarray(getattr(message.audio.audio_data, _filled_field(message), ()))
        else:
            offset = getattr(getattr(message, "layout", None), "data_offset", 0)
            data = np.asarray(getattr(message, "audio", message).data)[offset:]
        if not len(data):
            return np.zeros((0, (self._format or self._given).channels or 0), np.float32)
        own = format_of(message, self._kind, usual_channels).over(self._given)
        if own.rate != self._given.rate:
            raise InputError(f"the rate is given as {self._given.rate:g} Hz, but a message is at {own.rate:g} Hz")
        if self._format is None:
            self._format, self._decoder = own, PcmDecoder(own.sample_format or "", own.channels or 0)
        elif own != self._format:
            raise InputError("the audio's format changes from one message to the next")
        if (axis := _channel_axis(message, usual_channels)) is not None:
            data = self._interleaved(data, message.layout.dim, axis)
        return self._decoder.decode(data.tobytes())

    def _interleaved(self, data: Floats, axes: Any, channel_axis: int) -> Floats:
        """Without the padding after each row. Bytes may be counted as bytes, or as samples."""
        rows, sample_bytes = axes[0].size, self._decoder.row_bytes // axes[channel_axis].size
        is_of_bytes = data.itemsize < sample_bytes
        if not rows or len(data) % rows or len(data) < rows * axes[1].size:
            raise InputError(f"a message has {len(data)} values, and its layout says {rows} by {axes[1].size}")
        table = data.reshape(rows, -1) if is_of_bytes else data.reshape(rows, -1)[:, : axes[1].size]
        if channel_axis:
            return table
        return np.ascontiguousarray(table).view(np.uint8).reshape(rows, -1, sample_bytes).swapaxes(0, 1)


# The audio's clock, fitted to all the messages of a bag.
#
# A message may be late, and is never early. So a delay that is made up later was only a delay, and one that lasts is a
# loss. With n samples before it, a message at the time t is t - n / rate late; the fit is the lower envelope of that.

JITTER_S = 0.02  # the most that is allowed for unsteady messages, beside their own length
SAME_PACE = 0.03  # the share by which the messages' pace may differ from the sample rate


class Timing(NamedTuple):
    starts_s: Floats  # on ROS's clock, of each message's first sample
    lost: Ints  # samples before each message


def fitted(times_s: Floats, counts: Ints, rate: float) -> Timing:
    """`times_s` are those by which each message's first sample had been taken, and `counts` its samples."""
    audio_s = (counts.cumsum() - counts) / rate
    late_s = times_s - audio_s
    floor_s = np.minimum.accumulate((late_s + DRIFT * audio_s)[::-1])[::-1] - DRIFT * audio_s
    steps_s, delays_s = np.diff(floor_s, prepend=floor_s[0]), late_s - floor_s
    half_s = np.median(counts) / rate / 2
    is_large = steps_s > half_s + min(max(JITTER_S, half_s), 2 * np.quantile(delays_s, 0.9))
    # Near the end, and just before a loss, a usual delay has had no time to be made up.
    patience_s = 2 * delays_s.max() + 6 * half_s
    lasts = (steps_s > 1.5 * delays_s.max()) | (audio_s[-1] - audio_s > patience_s)
    floor_s -= (steps_s * (is_large & ~lasts)).cumsum()
    lost, since = np.zeros(len(counts), int), 0
    for at in np.flatnonzero(is_large & lasts).tolist():
        first = max(int(np.searchsorted(audio_s, audio_s[at] - patience_s)) - 1, since)
        floor_s[first:at], since = floor_s[first], at
        lost[at] = round((floor_s[at] - floor_s[first]) * rate)
    return Timing(audio_s + floor_s, lost)


def other_pace(times_s: Floats, counts: Ints, rate: float) -> float | None:
    """The seconds of audio that come in a second, if neither bursts nor losses explain why that is not 1."""
    audio_s, waits_s = counts.cumsum() / rate, np.diff(times_s)
    if len(counts) < 8:
        return None
    # The last message of a burst is the least late. Few of the spans between such messages hold any one loss.
    usual_s = waits_s.clip(0, max(np.sort(waits_s)[-4], 0))
    ends = np.flatnonzero(waits_s * usual_s.sum() >= usual_s @ usual_s / 2)
    firsts, lasts = ends[: -(apart := max(len(ends) // 4, 1))], ends[apart:]
    spans_s = times_s[lasts] - times_s[firsts]
    if len(ends) < 4 or spans_s.min() <= 0:
        return None
    paces = (audio_s[lasts] - audio_s[firsts]) / spans_s
    doubt = SAME_PACE + np.median(counts) / rate / np.median(spans_s) + np.ptp(np.quantile(paces, [0.25, 0.75]))
    pace = float(np.median(paces))
    has_many_losses = pace < 1 and abs(np.median(waits_s * rate / counts[:-1]) - 1) < SAME_PACE
    return pace if abs(pace - 1) > doubt and not has_many_losses else None
