import base64
import io
import json
import os
import socket
import time
from contextlib import ExitStack, suppress

import httpx
import numpy as np
import psutil
import pytest
import soundfile
from programs import Running, refused, serving, until
from scenes import lines_of
from websockets.exceptions import ConnectionClosedError, InvalidMessage, InvalidStatus
from websockets.sync.client import connect

from gpuaslt.service.guard import Access

STREAM = "/v1/stream?rate=16000&format=f32le"
WIRING = np.where(np.arange(24) == 5, np.float32(-1), np.float32(1))


@pytest.fixture(scope="module")
def address(room):
    with serving(*room.flags, "--max-upload-mb", 8, "--max-streams", 2) as address:
        yield address


def post(address, body, query="", **options):
    return httpx.post(f"http://{address}/v1/track{query}", content=body, timeout=60, **options)


def streams(address):
    return float(httpx.get(f"http://{address}/metrics").text.split("\ngpuaslt_streams ")[1].split()[0])


def test_an_upload_gives_what_track_gives(address, room):
    assert lines_of(post(address, room.wav.read_bytes()).text) == room.frames()
    assert lines_of(post(address, room.wav.read_bytes(), "?seed=3&band=200:6000&tracker=kalman").text) == room.frames(
        seed=3, band=(200, 6000), tracker="kalman"
    )


def test_the_heat_map_changes_no_result(address, room):
    frames = lines_of(post(address, room.wav.read_bytes(), "?view=1").text)
    assert all(frame.pop("heat")["pixels"] and len(frame.pop("levels_db")) == 24 for frame in frames)
    assert [frame.pop("checks")["state"] for frame in frames][-1] == "ok"
    assert [turn["source"] for frame in frames for turn in frame["turns"]] == [1, 2]
    assert {frame.pop("sample_rate") for frame in frames} == {16000}
    assert frames == room.frames()


def test_each_stream_has_its_own_engine(address, room):
    data = room.audio.tobytes()
    with (
        connect(f"ws://{address}{STREAM}", max_queue=None) as first,
        connect(f"ws://{address}{STREAM}&seed=1", max_queue=None) as second,
    ):
        for at in range(0, len(data), 100_001):
            first.send(data[at : at + 100_001])
            second.send(data[at : at + 100_001])
        for stream, seed in (first, 0), (second, 1):
            stream.send("end")
            assert list(map(json.loads, stream)) == room.frames(seed=seed)


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("?array=mics.csv", "cannot name a file"),
        ("?poses=poses.txt", "unknown option"),
        ("?microphones=0,0,0;1,x", "x,y,z"),
        ("?microphones=0,0,0;1,0", "positions"),
        ("?tracker_options=particles=1000000000", "particles"),
        ("?output_format=wav", "output format"),
        ("?config=settings.toml", "unknown option"),
        ("?room=40x40x40", "limit"),
        ("?channels=0-3", "4 channels"),
        ("?seed=x", "seed"),
        ("?method=none", "unknown method"),
    ],
)
def test_bad_options_are_refused(address, room, query, cause):
    reply = post(address, room.wav.read_bytes(), query)
    assert reply.status_code == 400 and cause in reply.json()["error"]


def test_bad_bodies_are_refused(address):
    reply = post(address, b"not audio")
    assert reply.status_code == 400 and "the upload" in reply.text and "/" not in reply.text
    assert post(address, iter([bytes(2**20)] * 9)).status_code == 413
    with socket.create_connection(address.split(":"), 10) as link:
        link.sendall(f"POST /v1/track HTTP/1.1\r\nHost: {address}\r\nContent-Length: 99999999999\r\n\r\n".encode())
        assert b" 413 " in link.recv(1000)
    for path, cause in ("/v1/stream", "rate"), (f"{STREAM}&stream_channels=5000", "1024"), ("/v1/live", "--device"):
        with connect(f"ws://{address}{path}") as stream:
            assert cause in json.loads(stream.recv(30))["error"]


def test_stalled_clients_block_nobody_and_vanished_ones_free_their_place(address, room):
    with ExitStack() as stack:
        link = stack.enter_context(socket.create_connection(address.split(":")))
        link.sendall(f"POST /v1/track HTTP/1.1\r\nHost: {address}\r\nContent-Length: 1000\r\n\r\nRIFF".encode())
        until(lambda: streams(address) == 1)
        assert post(address, room.wav.read_bytes()).status_code == 200
        until(lambda: streams(address) == 1)
        stream = stack.enter_context(connect(f"ws://{address}{STREAM}"))
        until(lambda: streams(address) == 2)
        assert post(address, b"").status_code == 503
        stream.send(room.audio.tobytes())
        stream.socket.shutdown(socket.SHUT_RDWR)
    until(lambda: streams(address) == 0)
    with httpx.stream("POST", f"http://{address}/v1/track", content=room.wav.read_bytes(), timeout=60) as reply:
        next(reply.iter_lines())
    until(lambda: streams(address) == 0)


def test_other_sites_are_kept_out(address):
    for headers, status in (
        ({}, 200),
        ({"Origin": f"http://{address}"}, 200),
        ({"Host": "other.test"}, 403),
        ({"Origin": "http://other.test"}, 403),
        ({"Origin": "null"}, 403),
    ):
        assert httpx.get(f"http://{address}/v1/info", headers=headers).status_code == status
    with pytest.raises(InvalidStatus, match="403"):
        connect(f"ws://{address}{STREAM}", origin="http://other.test")


def test_another_address_needs_a_token(room):
    assert "needs a token" in refused("serve", *room.flags, "--host", "0.0.0.0")
    access, host = Access("0.0.0.0", "secret", ("lab.test",)), {b"host": b"lab.test:8000"}
    assert access.refusal("/healthz", host, b"") is None
    assert access.refusal("/v1/track", host | {b"authorization": b"Bearer secret"}, b"") is None
    assert access.refusal("/v1/live", host, b"token=secret") is None
    assert [access.refusal("/metrics", host, query)[0] for query in (b"", b"token=", b"token=secre%C3%A9")] == [401] * 3


def test_the_service_describes_itself(address):
    assert httpx.get(f"http://{address}/healthz").json() == {"status": "ok"}
    assert "/v1/track" in httpx.get(f"http://{address}/openapi.json").json()["paths"]
    metrics = httpx.get(f"http://{address}/metrics").text
    assert all(
        f"gpuaslt_{name}" in metrics for name in ("latency_seconds_bucket", "dropped_audio_seconds_total", "tracks")
    )


def test_a_flac_of_unknown_length_and_a_matrix_are_taken(address, table, room, tmp_path):
    soundfile.write(flac := io.BytesIO(), table.audio, table.rate, format="FLAC")
    data = bytearray(flac.getvalue())
    data[21:26] = bytes([data[21] & 0xF0, 0, 0, 0, 0])  # the count of samples, as a pipe leaves it
    assert "8 channels" in post(address, bytes(data)).json()["error"]
    np.save(tmp_path / "a.npy", room.audio.T)
    assert lines_of(post(address, (tmp_path / "a.npy").read_bytes(), "?rate=16000").text) == room.frames()


def test_a_stream_can_return_each_tracks_audio_and_info_says_what_was_checked(address, room):
    with room.engine(separate=True) as engine:
        pieces = [
            piece for frame in engine.process(room.audio * WIRING) for piece in frame.audio
        ] + engine.flush_audio()
    with connect(f"ws://{address}{STREAM}&separate=1", max_queue=None) as stream:
        stream.send((room.audio * WIRING).tobytes())
        stream.send("end")
        sent = [piece for message in stream for piece in json.loads(message).get("audio", [])]
    assert len(pieces) > 30 and [(one["id"], one["start"], base64.b64decode(one["f32le"])) for one in sent] == [
        (one.id, one.start, one.samples.tobytes()) for one in pieces
    ]
    checks = httpx.get(f"http://{address}/v1/info").json()["checks"]
    assert (checks["state"], checks["inverted"]) == ("fault", [5])


def test_a_stream_whose_pings_go_unanswered_is_kept(room, tmp_path):
    """As when they wait behind audio. uvicorn's 20 s are shortened, so that a drop would show at once."""
    (tmp_path / "sitecustomize.py").write_text(
        "import uvicorn\nmake = uvicorn.Config.__init__\n"
        "uvicorn.Config.__init__ = lambda *given, **named: make(*given, **{'ws_ping_timeout': 0.1} | named"
        " | {'ws_ping_interval': 0.1})"
    )
    with (
        serving(*room.flags, "--backend", "numpy", env=os.environ | {"PYTHONPATH": str(tmp_path)}) as address,
        connect(f"ws://{address}{STREAM}", max_queue=None) as stream,
    ):
        with stream.protocol_mutex:  # without it, the client cannot answer
            time.sleep(1)
        stream.send(room.audio.tobytes())
        stream.send("end")
        assert len(list(stream)) == len(room.frames())


def test_a_client_hears_of_a_dead_microphone_and_the_log_names_the_stream(table):
    audio = table.audio * np.float32(np.arange(8) != 2)
    with Running("serve", *table.flags, "--port", 0) as server:
        address = server.said(r"serving at http://(\S+)/")[1]
        with connect(f"ws://{address}{STREAM}&name=kitchen&separate=yes", max_queue=None) as stream:
            stream.send(audio.tobytes())
            stream.send("end")
            frames = list(map(json.loads, stream))
        (warning,) = [one for frame in frames for one in frame.get("warnings", [])]
        assert (warning["kind"], warning["channels"]) == ("dead-channel", [2]) and "audio" in frames[-1]
        checks = httpx.get(f"http://{address}/v1/info").json()["checks"]
        assert (checks["state"], checks["warnings"]) == ("fault", [warning])
        server.said(r"(?m)^\d{4}-\d\d-\d\dT.*stream 1 'kitchen' from 127.0.0.1, at 0.0 s: channel 2: dead")

        soundfile.write(wav := io.BytesIO(), np.tile(table.audio, (300, 1)), table.rate, format="WAV")
        with httpx.stream("POST", f"http://{address}/v1/track", content=wav.getvalue(), timeout=60) as reply:
            lines = reply.iter_lines()
            next(lines)
            server.process.terminate()
            assert "stopping" in json.loads(list(lines)[-1])["error"]
        assert server.wait() == 0


@pytest.mark.parametrize(
    ("query", "sent", "cause", "code"),
    [
        ("", lambda room: room.wav.read_bytes(), "has a header", 1008),
        ("", lambda room: bytes(2**24 + 96), "limit of 16 MiB", 1009),
        ("&separate=please", lambda room: b"", "separate must be", 1008),
        ("&stream_channels=30", lambda room: b"", "with the parameter channels", 1008),
        ("&ignore_mics=x", lambda room: b"", "ignore_mics: expected", 1008),
    ],
)
def test_a_stream_is_refused_in_the_querys_own_words(address, room, query, sent, cause, code):
    until(lambda: streams(address) == 0)
    with connect(f"ws://{address}{STREAM}{query}") as stream:
        if data := sent(room):
            stream.send(data)
        assert cause in json.loads(stream.recv(30))["error"]
        with pytest.raises(ConnectionClosedError) as closed:
            stream.recv(30)
    assert closed.value.rcvd.code == code


def test_a_threshold_can_be_set_and_a_tiny_stream_has_a_time_within_it(address, room):
    strict = lines_of(post(address, room.wav.read_bytes(), "?threshold=100").text)
    assert strict == room.frames(method_options={"threshold": 100}) != room.frames()
    with connect(f"ws://{address}{STREAM}") as stream:
        stream.send(room.audio[:100].tobytes())
        stream.send("end")
        assert [json.loads(message)["time"] for message in stream] == [pytest.approx(50 / 16000, abs=1e-5)]


def test_poses_on_a_stream_put_tracks_into_the_worlds_axes(table):
    quarter_turn = {"position": [1, 2, 0], "quaternion": [0, 0, 1, 1]}
    with serving(*table.flags) as address:
        with connect(f"ws://{address}{STREAM}", max_queue=None) as stream:
            for start in range(0, len(table.audio), 4000):
                stream.send(json.dumps({"pose": {"time": start / 16000, **quarter_turn}}))
                stream.send(table.audio[start : start + 4000].tobytes())
            stream.send("end")
            frames = list(map(json.loads, stream))
        for bad, cause in (
            ("{", "A pose is text like"),
            (json.dumps({"pose": {"time": 1.7e9, **quarter_turn}}), "clock"),
        ):
            with connect(f"ws://{address}{STREAM}") as stream:
                stream.send(bad)
                if cause == "clock":
                    stream.send("end")
                assert cause in json.loads(stream.recv(30))["error"]
    assert frames == table.frames(poses=[(0, 1, 2, 0, 0, 0, 1, 1), (99, 1, 2, 0, 0, 0, 1, 1)])
    turned, plain = frames[-1]["tracks"][0]["azimuth_deg"], table.frames()[-1]["tracks"][0]["azimuth_deg"]
    assert (turned - plain) % 360 == pytest.approx(90, abs=3)


def test_streams_that_share_a_group_get_their_own_frames_and_their_own_refusals(table):
    data, expected = table.audio.tobytes(), table.frames()
    with serving(*table.flags) as address, ExitStack() as stack:
        for _ in range(2):  # the second time, the places in the groups have been used before
            idle, bad, *streams = (
                stack.enter_context(connect(f"ws://{address}{STREAM}", max_queue=None)) for _ in range(7)
            )
            bad.send(json.dumps({"pose": {"time": 0, "position": [0], "quaternion": [0, 0, 0, 1]}}))
            for at in range(0, len(data), 200_000):
                for stream in [*streams, *[bad] * (not at)]:
                    stream.send(data[at : at + 200_000])
            assert "position must be" in json.loads(bad.recv(30))["error"]
            for stream in streams:
                stream.send("end")
                assert list(map(json.loads, stream)) == expected
            assert idle.ping().wait(5)


def metric(address, name):
    return float(httpx.get(f"http://{address}/metrics").text.split(f"\n{name} ")[1].split()[0])


def test_a_worker_that_dies_is_replaced_and_the_metrics_count_all_processes(table):
    with Running("serve", *table.flags, "--port", 0) as server:
        address = server.said(r"serving at http://(\S+)/")[1]

        def tracked():
            with (
                suppress(ConnectionClosedError, OSError, InvalidMessage),
                connect(f"ws://{address}{STREAM}", max_queue=None) as stream,
            ):
                stream.send(table.audio.tobytes())
                stream.send("end")
                return list(map(json.loads, stream)) == table.frames()

        assert tracked() and metric(address, "gpuaslt_batch_streams_count") > 0
        front = psutil.Process(server.process.pid)
        workers = [one for one in front.children() if "spawn_main" in " ".join(one.cmdline())]
        assert workers and metric(address, "process_resident_memory_bytes") > front.memory_info().rss + 5e7
        for worker in workers:
            worker.kill()
        until(tracked)
        until(lambda: streams(address) == 0)
        assert server.stop() == 0
