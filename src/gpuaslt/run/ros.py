"""The ROS 2 node: audio from a sound card or a topic, and poses from a topic, in; each frame's messages out."""

import importlib
import json
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import rclpy
from builtin_interfaces.msg import Duration, Time
from geometry_msgs.msg import Point, Pose, PoseArray, Quaternion, Vector3
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import ColorRGBA, Header, String
from visualization_msgs.msg import Marker, MarkerArray

from .._types import Floats
from ..errors import InputError
from ..io.read import ros
from ..io.write.figures import colour_of
from ..results.frames import Frame, Track
from .live import listening, warm_up
from .settings import EngineSettings

log = logging.getLogger(__name__)

ARROW_M, BALL_M, TEXT_M = 1.0, 0.2, 0.15
SILENT_ALPHA = 0.25
LIFETIME_S = 1  # after which RViz drops a marker, should the node have stopped


def header_of(time_ns: int, frame_id: str) -> Any:
    seconds, nanoseconds = divmod(max(time_ns, 0), 10**9)
    return Header(stamp=Time(sec=seconds, nanosec=nanoseconds), frame_id=frame_id)


def poses_of(frame: Frame, header: Any) -> Any:
    """Of the active tracks: at the source, or else at the array, with the x axis along the direction."""
    return PoseArray(header=header, poses=[_pose(track, frame) for track in frame.tracks if track.active])


def markers_of(frame: Frame, header: Any) -> Any:
    """A ball for a position, or an arrow for a direction, and the source's number."""
    markers = [Marker(header=header, action=Marker.DELETEALL)]
    for track in frame.tracks:
        red, green, blue = (value / 255 for value in bytes.fromhex(colour_of(track.source)[1:]))
        colour = ColorRGBA(r=red, g=green, b=blue, a=1.0 if track.active else SILENT_ALPHA)
        shared = {"header": header, "id": track.id, "color": colour, "lifetime": Duration(sec=LIFETIME_S)}
        if track.position:
            kind, size, tip = Marker.SPHERE, Vector3(x=BALL_M, y=BALL_M, z=BALL_M), list(track.position)
        else:
            kind, size = Marker.ARROW, Vector3(x=ARROW_M, y=ARROW_M / 25, z=ARROW_M / 25)
            tip = [start + ARROW_M * along for start, along in zip(frame.centre, track.direction)]
        markers.append(Marker(ns="sources", type=kind, pose=_pose(track, frame), scale=size, **shared))
        above = Pose(position=_point([*tip[:2], tip[2] + BALL_M]))
        label = {"type": Marker.TEXT_VIEW_FACING, "text": str(track.source), "scale": Vector3(z=TEXT_M)}
        markers.append(Marker(ns="labels", pose=above, **label, **shared))
    return MarkerArray(markers=markers)


def _point(values: Any) -> Any:
    x, y, z = map(float, values)
    return Point(x=x, y=y, z=z)


def _pose(track: Track, frame: Frame) -> Any:
    yaw, pitch = math.radians(track.azimuth_deg) / 2, -math.radians(track.elevation_deg) / 2
    turn = Quaternion(
        x=-math.sin(yaw) * math.sin(pitch),
        y=math.cos(yaw) * math.sin(pitch),
        z=math.sin(yaw) * math.cos(pitch),
        w=math.cos(yaw) * math.cos(pitch),
    )
    return Pose(position=_point(track.position or frame.centre), orientation=turn)


QUEUED, MOST_EARLY_POSES = 200, 1000  # messages of a topic; and poses that come before any audio
POLL_S, PATIENCE_S = 0.05, 3.0  # until the user is told what is being waited for


class RosOptions(NamedTuple):
    device: str | None
    audio_topic: str | None
    pose_topic: str | None
    rate: int | None
    sample_format: str | None
    channels: int | None
    frame_id: str | None
    arguments: list[str]  # ROS's own


class _Piece(NamedTuple):
    samples: Floats
    stamp_ns: int | None
    arrived_ns: int
    lost: int = 0  # samples before it, that a sound card is known to have dropped


class Node:
    """Audio from a sound card or a topic, and poses from a topic, in; each frame's messages out.

    One thread does all, so the engine sees poses and audio in the order in which they came.
    """

    def __init__(self, options: RosOptions, stop: threading.Event) -> None:
        self._options, self._stop, self._node = options, stop, rclpy.create_node("gpuaslt")
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self._node)
        self._sources = self._node.create_publisher(PoseArray, "~/sources", 10)
        self._markers = self._node.create_publisher(MarkerArray, "~/markers", 10)
        self._frames = self._node.create_publisher(String, "~/frames", QUEUED)
        self._poses, self._pieces = deque[tuple[int, Any]](maxlen=MOST_EARLY_POSES), deque[_Piece]()
        self._frame_id, self._arrivals = options.frame_id, 0

    def run(self, settings: EngineSettings) -> None:
        options = self._options
        if options.pose_topic:
            self._subscribe(options.pose_topic, ros.POSE_TYPES, lambda kind: self._take_pose)
            self._wait_for(lambda: bool(self._poses), f"a pose on {options.pose_topic}")
            if self._stop.is_set():
                return
            position, quaternion = ros.pose_of(self._poses[-1][1])
            settings = settings.changed(poses=[(-1.0, *position, *quaternion)])
        with ExitStack() as stack:
            if options.device:
                live = stack.enter_context(listening(settings, options.device, options.rate, self._stop))
                engine, pieces = live.engine, self._from_a_card(live.blocks())
            else:
                assert options.rate
                engine, pieces = stack.enter_context(settings.engine(options.rate)), self._from_a_topic(settings)
                warm_up(settings, options.rate)
            clock = ros.AudioClock(engine.analysis.sample_rate)
            for piece in pieces:
                engine.skip(clock.take(len(piece.samples), piece.stamp_ns, piece.arrived_ns, piece.lost))
                while self._poses:
                    time_ns, message = self._poses.popleft()
                    self._pass_on(engine.set_pose, clock.seconds_of(time_ns), message)
                for frame in engine.process(piece.samples):
                    self._publish(frame, clock.nanoseconds_of(frame.time))

    def _from_a_card(self, blocks: Iterator[tuple[int, Any]]) -> Iterator[_Piece]:
        for lost, block in blocks:
            arrived_ns = self._now_ns() - round(1e9 * (time.monotonic() - block.arrived))
            self._spin(0)
            yield _Piece(block.samples, None, arrived_ns, lost)

    def _from_a_topic(self, settings: EngineSettings) -> Iterator[_Piece]:
        options = self._options
        channels = options.channels or settings.stream_channels

        def listener_for(kind: str) -> Callable[[Any], None]:
            reader = ros.AudioReader(kind, ros.AudioFormat(options.rate, options.sample_format, channels))
            return lambda one: self._pieces.append(_Piece(reader.samples(one), ros.stamp_of(one), self._now_ns()))

        self._subscribe(options.audio_topic or "", tuple(ros.AUDIO_TYPES), listener_for)
        log.info("listening to %s: %d channels at %d Hz", options.audio_topic, channels, options.rate)
        while not self._stop.is_set():
            self._spin(POLL_S)
            while self._pieces:
                yield self._pieces.popleft()

    def _subscribe(
        self, topic: str, kinds: tuple[str, ...], listener_for: Callable[[str], Callable[[Any], None]]
    ) -> None:
        """With the type and the reliability that the topic's publisher has."""
        try:
            name = self._node.resolve_topic_name(topic)
        except Exception as error:  # the type differs between ROS's releases
            raise InputError(f"{topic!r} is no name of a topic") from error
        self._wait_for(lambda: bool(self._node.get_publishers_info_by_topic(name)), f"a publisher of {name}")
        if not (publishers := self._node.get_publishers_info_by_topic(name)):
            return
        ros.check_type(name, kind := publishers[0].topic_type, kinds)
        package, _, class_name = kind.split("/")
        try:
            message_type = getattr(importlib.import_module(f"{package}.msg"), class_name)
        except ImportError as error:
            raise InputError(f"the topic {name} needs the ROS package {package}, which is not installed") from error
        is_reliable = all(one.qos_profile.reliability == ReliabilityPolicy.RELIABLE for one in publishers)
        reliability = ReliabilityPolicy.RELIABLE if is_reliable else ReliabilityPolicy.BEST_EFFORT
        listener = listener_for(kind)

        def count_and_listen(message: Any) -> None:
            self._arrivals += 1
            listener(message)

        self._node.create_subscription(
            message_type, name, count_and_listen, QoSProfile(depth=QUEUED, reliability=reliability)
        )

    def _spin(self, timeout_s: float) -> None:
        """Take all the messages that have come. rclpy gives one at a time."""
        for _ in range(QUEUED):
            before = self._arrivals
            self._executor.spin_once(timeout_s)
            if self._arrivals == before:
                return
            timeout_s = 0

    def _wait_for(self, condition: Callable[[], bool], what: str) -> None:
        due = time.monotonic() + PATIENCE_S
        while not (condition() or self._stop.is_set()):
            self._spin(POLL_S)
            if time.monotonic() > due:
                due = float("inf")
                log.info("waiting for %s", what)

    def _now_ns(self) -> int:
        return int(self._node.get_clock().now().nanoseconds)

    def _take_pose(self, message: Any) -> None:
        self._frame_id = self._frame_id or message.header.frame_id
        self._poses.append((ros.stamp_of(message) or self._now_ns(), message))

    def _pass_on(self, set_pose: Callable[..., None], time_s: float, message: Any) -> None:
        """A bad pose does not end the node. The engine reports the gap that many of them leave."""
        try:
            set_pose(time_s, *ros.pose_of(message))
        except InputError as error:
            self._node.get_logger().warning(f"a pose is left out: {error}", throttle_duration_sec=10.0)

    def _publish(self, frame: Frame, time_ns: int) -> None:
        header = header_of(time_ns, self._frame_id or "base_link")
        self._sources.publish(poses_of(frame, header))
        self._markers.publish(markers_of(frame, header))
        self._frames.publish(String(data=json.dumps(frame.to_dict() | {"stamp_ns": time_ns})))


def run_node(settings: EngineSettings, options: RosOptions, stop: threading.Event) -> None:
    try:
        rclpy.init(args=["gpuaslt", *options.arguments], signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise InputError(f"ROS cannot start: {error}") from error
    try:
        Node(options, stop).run(settings)
    finally:
        rclpy.try_shutdown()
