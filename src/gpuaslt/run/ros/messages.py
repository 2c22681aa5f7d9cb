"""A frame as the standard messages that RViz shows."""

import math
from typing import Any

from builtin_interfaces.msg import Duration, Time
from geometry_msgs.msg import Point, Pose, PoseArray, Quaternion, Vector3
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from ...output.figures import colour_of
from ...results import Frame, Track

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
