"""ROS's messages of audio and of poses. They have the same fields from rclpy and from a bag."""

from typing import Any

import numpy as np

from .._types import Floats
from ..errors import InputError
from .pcm import PcmDecoder

INFO_TYPE = "audio_common_msgs/msg/AudioInfo"
POSE_TYPES = ("nav_msgs/msg/Odometry", "geometry_msgs/msg/PoseStamped")
# Each type of audio, and its sample format if the type says that.
AUDIO_TYPES = {
    "audio_common_msgs/msg/AudioData": None,
    "audio_common_msgs/msg/AudioDataStamped": None,
    "std_msgs/msg/UInt8MultiArray": None,
    "std_msgs/msg/Int16MultiArray": "s16le",
    "std_msgs/msg/Int32MultiArray": "s32le",
    "std_msgs/msg/Float32MultiArray": "f32le",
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
    """Where the audio's first sample lies on ROS's clock. Messages are never early, so the earliest say most."""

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


class AudioReader:
    def __init__(self, kind: str, sample_format: str | None, channels: int) -> None:
        self._decoder = PcmDecoder(AUDIO_TYPES[kind] or sample_format or "s16le", channels)

    def samples(self, message: Any) -> Floats:
        return self._decoder.decode(np.asarray(getattr(message, "audio", message).data).tobytes())
