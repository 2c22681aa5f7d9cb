import json
import socket
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import soundfile
from paho.mqtt import publish
from programs import Running, free_port, installed, refused, run, until
from scenes import lines_of, ring, stage

from gpuaslt import MicArray
from gpuaslt.run.fusion.fuser import Fuser
from gpuaslt.run.fusion.report import Report, read_report
from gpuaslt.run.fusion.sources import Timeline

ROOM = ["--room", "4x3x2.5"]


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Two small rings, which give directions alone, as nodes 0 and 1."""
    centres = [(0.9, 0.6, 0.8), (3.2, 0.8, 0.8)]
    scene = stage(
        tmp_path_factory.mktemp("pair"),
        np.vstack([ring(8, 0.08, centre) for centre in centres]),
        room=[4, 3, 2.5],
        t60=0.2,
        seconds=4,
        sample_rate=16000,
        talkers=[{"position": [1.9, 2.0, 1.6]}],
    )
    np.savetxt(scene.folder / "ring.csv", ring(8, 0.08), delimiter=",")
    scene.nodes, scene.results = [], []
    for node, centre in enumerate(centres):
        audio, array = scene.audio[:, 8 * node : 8 * node + 8], MicArray(scene.array.positions[8 * node : 8 * node + 8])
        soundfile.write(scene.folder / f"{node}.wav", audio, scene.rate)
        scene.nodes.append(
            [scene.folder / f"{node}.wav", "--array", scene.folder / "ring.csv", "--pose", ",".join(map(str, centre))]
        )
        scene.results.append(scene.frames(audio, array=array, region=None))
    return scene


def fused(scene, reports):
    fuser = Fuser({"region": scene.region})
    return [frame.to_dict() for report in reports for frame in fuser.take(report)]


def test_result_files_of_directions_are_triangulated(pair, tmp_path):
    for node, frames in enumerate(pair.results):
        (tmp_path / f"{node}.jsonl").write_text("".join(json.dumps(frame) + "\n" for frame in frames))
    scores = pair.score(lines_of(run("fuse", *tmp_path.iterdir(), *ROOM).stdout))
    assert scores.median < 0.1 and scores.recall > 0.9 and scores.precision > 0.9
    assert not any(frame["tracks"] for frame in lines_of(run("fuse", tmp_path / "0.jsonl", *ROOM).stdout))
    assert "--room" in refused("fuse", tmp_path / "0.jsonl")


def test_each_detection_counts_by_its_uncertainty(room):
    def report(time, node, position, variances):
        return read_report(
            {
                "time": time,
                "centre": [0, 0, 0],
                "detections": [
                    {"position": position, "score": 0.3, "significance": 20, "covariance": np.diag(variances).ravel()}
                ],
            },
            node,
        )

    frames = fused(
        room,
        [
            one
            for time in np.arange(0, 2, 0.1)
            for one in (
                report(time, "a", [2.4, 1, 1], [0.25, 1e-4, 1e-4]),
                report(time + 0.03, "b", [2, 1.4, 1], [1e-4, 0.25, 1e-4]),
            )
        ],
    )
    np.testing.assert_allclose([track["position"] for track in frames[-1]["tracks"]], [[2, 1, 1]], atol=0.02)


@pytest.mark.parametrize(("delay_s", "clock_s"), [(0, 0), (1, 0), (0, 3600)], ids=["reordered", "late", "wrong clock"])
def test_the_timeline_survives(pair, delay_s, clock_s):
    rng, timeline, reports = np.random.default_rng(0), Timeline(0.3), []
    messages = [
        (frame["time"] + node * delay_s + rng.uniform(0.01, 0.25), node, frame)
        for node, frames in enumerate(pair.results)
        for frame in frames
    ]
    for now, node, frame in sorted(messages, key=lambda message: message[0]):
        timeline.add(read_report(frame, str(node)), 1e9 + node * clock_s, now)
        reports += timeline.due(now)
    frames = fused(pair, [*reports, Report(4.0)])
    scores = pair.score(frames, settle_s=2)
    assert (
        scores.median < 0.12 and scores.recall > 0.9 and np.allclose(np.diff([frame["time"] for frame in frames]), 0.1)
    )


@contextmanager
def broker(port):
    def answers():
        with socket.socket() as link:
            return link.connect_ex(("127.0.0.1", port)) == 0

    with Running("-p", port, program=installed("mosquitto")):
        until(answers)
        yield


def test_two_nodes_through_a_broker_that_restarts(pair):
    def play():
        with ExitStack() as stack:
            nodes = [
                stack.enter_context(Running("track", *flags, "--publish", url, "--node", f"n{at}"))
                for at, flags in enumerate(pair.nodes)
            ]
            assert [node.wait() for node in nodes] == [0, 0]
        until(
            lambda: (
                "".join(fuser.err).count("gone silent") % 2 == 0
                and fuser.out
                and not json.loads(fuser.out[-1])["tracks"]
            )
        )
        positions = [track["position"] for frame in lines_of("".join(fuser.out)) for track in frame["tracks"]]
        fuser.out.clear()
        assert len(positions) > 10
        np.testing.assert_allclose(np.median(positions, axis=0), (1.9, 2.0, 1.6), atol=0.15)

    port = free_port()
    url = f"mqtt://127.0.0.1:{port}/lab"
    with Running("fuse", url, *ROOM) as fuser:
        fuser.said("no connection")
        for connection in 1, 2:
            with broker(port):
                until(lambda count=connection: "".join(fuser.err).count("connected to") == count)
                publish.single("lab/stray", b'{"time": "soon"}', hostname="127.0.0.1", port=port)
                play()
        assert fuser.stop() == 0 and "n1 has gone silent" in "".join(fuser.err)
