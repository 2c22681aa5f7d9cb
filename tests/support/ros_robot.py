"""A robot's side of ROS, beside `gpuaslt ros`. Run it where there is no network but loopback.

    ros_robot.py AUDIO.npy POSES.npy FLAGS...
    ros_robot.py --device NAME FLAGS...

It prints what the node has published, as JSON.
"""

import array
import json
import sys
import time

import numpy as np
import rclpy
from geometry_msgs.msg import PoseArray
from nav_msgs.msg import Odometry
from programs import Running
from std_msgs.msg import Float32MultiArray, String
from visualization_msgs.msg import MarkerArray

RATE, BLOCK = 16000, 800


def odometry(row, start_ns):
    message = Odometry()
    message.header.frame_id = "odom"
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(start_ns + round(1e9 * row[0]), 10**9)
    place, turn = message.pose.pose.position, message.pose.pose.orientation
    place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w = row[1:].tolist()
    return message


def listen(*flags):
    """To a node that has a sound card."""
    rclpy.init()
    node, frames = rclpy.create_node("robot"), []
    node.create_subscription(String, "/gpuaslt/frames", lambda one: frames.append(json.loads(one.data)), 500)
    with Running("ros", *flags) as program:
        while len(frames) < 30 and program.process.poll() is None:
            rclpy.spin_once(node, timeout_sec=0.1)
        now_ns = time.time_ns()
        assert program.stop(2) == 0, program.err
    print(json.dumps({"frames": frames, "now_ns": now_ns}))


def main(audio_path, poses_path, *flags):
    rclpy.init()
    node, heard = rclpy.create_node("robot"), {"frames": [], "sources": [], "markers": []}
    for kind, name in (String, "frames"), (PoseArray, "sources"), (MarkerArray, "markers"):
        node.create_subscription(kind, f"/ears/{name}", heard[name].append, 500)
    microphones, wheels = (
        node.create_publisher(Float32MultiArray, "audio", 500),
        node.create_publisher(Odometry, "odom", 500),
    )
    audio, poses = np.load(audio_path), np.load(poses_path)

    def spin(seconds):
        due = time.monotonic() + seconds
        while (left := due - time.monotonic()) > 0:
            rclpy.spin_once(node, timeout_sec=left)

    with Running("ros", *flags, "--", "--ros-args", "-r", "__node:=ears") as program:
        for _ in range(1200):
            wheels.publish(odometry(poses[0], time.time_ns()))
            spin(0.05)
            if "listening" in "".join(program.err) or program.process.poll() is not None:
                break
        spin(1.0)
        start_ns = time.time_ns()
        for start in range(0, len(audio), BLOCK):
            spin((start + BLOCK) / RATE - (time.time_ns() - start_ns) / 1e9)
            for row in poses[(start / RATE <= poses[:, 0]) & (poses[:, 0] < (start + BLOCK) / RATE)]:
                wheels.publish(odometry(row, start_ns))
            microphones.publish(Float32MultiArray(data=array.array("f", audio[start : start + BLOCK].tobytes())))
        spin(1.5)
        assert program.stop(2) == 0, program.err
    last, markers = heard["sources"][-1], heard["markers"][-1].markers
    told = {
        "start_ns": start_ns,
        "frames": [json.loads(one.data) for one in heard["frames"]],
        "header": [last.header.frame_id, last.header.stamp.sec * 10**9 + last.header.stamp.nanosec],
        "turns": [[getattr(pose.orientation, axis) for axis in "xyzw"] for pose in last.poses],
        "markers": [[one.action, one.type, one.text] for one in markers],
    }
    print(json.dumps(told))


if __name__ == "__main__":
    (listen if "--device" in sys.argv else main)(*sys.argv[1:])
