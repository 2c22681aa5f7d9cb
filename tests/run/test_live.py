import csv
import json
import signal
import sys
import time
from pathlib import Path

import httpx
import numpy as np
import pytest
import soundfile
from jack_card import jack_server, playing
from loudspeaker import azimuths_heard, call
from programs import Running, refused, run, serving, until
from scenes import lines_of, ring, stage
from websockets.sync.client import connect


@pytest.fixture(scope="module", autouse=True)
def server():
    with jack_server(16000):
        yield


def tracked(program, since=0):
    return any(len(frame["tracks"]) == 2 for frame in lines_of("".join(program.out[since:])))


def test_devices_lists_the_card_and_shows_its_levels(table):
    with playing(table.wav):
        assert "studio  (JACK Audio Connection Kit, 8 channels" in run("devices").stdout
        assert "7:-" in run("devices", "studio", "--seconds", 1.5).stdout
        assert "8 input channels, and 16 are needed" in refused("listen", "--device", "studio", "--array", "uma-16")
        assert "studio" in refused("listen", "--device", "absent", *table.flags)


def test_the_example_prints_the_pan_to_whoever_has_the_floor(tmp_path):
    talkers = [{"position": [3.6, 2.6, 1.5], "pauses": [[2, 4]]}, {"position": [1.7, 1.1, 1.6], "pauses": [[0, 2]]}]
    keys = {"room": [5, 4, 3], "t60": 0.25, "seconds": 4, "sample_rate": 16000, "directions": True, "talkers": talkers}
    table = stage(tmp_path, ring(8, 0.06, (2.5, 2.1, 0.8)), **keys)
    example = Path(__file__).resolve().parents[2] / "examples/loudest_talker.py"
    with playing(table.wav), Running(example, "studio", table.folder / "mics.csv", program=sys.executable) as program:
        until(lambda: {20, -130} <= {round(float(line.split()[-3].rstrip(",")), -1) for line in program.out[:]})
        assert program.stop(signal.SIGINT) == 0


def test_listen_hears_the_talker_through_the_devices_own_loudspeaker(tmp_path):
    call(tmp_path / "call.wav")
    with (
        playing(tmp_path / "call.wav"),
        Running("listen", "--device", "studio", "--array", "respeaker-usb-4") as program,
    ):
        until(lambda: len(program.out) > 100)
        assert program.stop(signal.SIGINT) == 0
    frames = lines_of("".join(program.out))
    assert 30 in azimuths_heard(frames) and sum(-120 in azimuths_heard([one]) for one in frames) < len(frames) / 3


def test_listen_outlives_its_source_and_keeps_time_true(table, tmp_path):
    with playing(table.wav):
        listener = Running(
            "listen", "--device", "studio", *table.flags, "--record", tmp_path / "kept.wav", "--separate", tmp_path
        )
        until(lambda: listener.out)
        began = time.monotonic()
        until(lambda: tracked(listener))
    with listener:
        listener.said("lost the device")
        before = len(listener.out)
        with playing(table.wav):
            listener.said("is back")
            until(lambda: tracked(listener, before + 5))
            elapsed = time.monotonic() - began
            assert listener.stop(signal.SIGINT) == 0
            listener.said("sounded for")
    frames = lines_of("".join(listener.out))
    assert max(frame["gap_s"] for frame in frames) > 0.2 and frames[-1]["time"] == pytest.approx(elapsed, abs=1.5)
    starts = list(csv.DictReader((tmp_path / "starts.csv").read_text().splitlines()))
    assert {int(row["source"]) for row in starts} == {one["source"] for frame in frames for one in frame["tracks"]}
    last = max(float(row["time"]) + soundfile.info(tmp_path / row["file"]).duration for row in starts)
    assert last == pytest.approx(frames[-1]["time"], abs=0.3)
    assert soundfile.info(tmp_path / "kept.wav").duration == pytest.approx(frames[-1]["time"], abs=1)


def test_falling_behind_drops_audio_and_a_kill_leaves_the_recording(room, tmp_path):
    slow = ["--method", "src", "--backend", "numpy", "--method-option", "points=30000"]
    with (
        playing(room.wav),
        Running("listen", "--device", "studio", *room.flags, *slow, "--record", tmp_path / "a.wav") as listener,
    ):
        listener.said("dropped")
        until(lambda: any(frame["gap_s"] for frame in lines_of("".join(listener.out))))
        listener.stop(signal.SIGKILL)
    audio = soundfile.read(tmp_path / "a.wav")[0]
    assert audio.shape[1] == 24 and len(audio) > 16000 and np.abs(audio).max() > 0.1


def test_the_service_follows_the_card_past_a_client_that_never_reads(table):
    with playing(table.wav), serving(*table.flags, "--device", "studio") as address:
        with (
            connect(f"ws://{address}/v1/live?view=1", max_queue=1, close_timeout=0),
            connect(f"ws://{address}/v1/live") as live,
        ):
            frames = [json.loads(live.recv(10)) for _ in range(40)]
        assert len(frames[-1]["tracks"]) == 2 and "heat" not in frames[-1]
        assert httpx.get(f"http://{address}/healthz").status_code == 200
        assert "gpuaslt_tracks 2.0" in httpx.get(f"http://{address}/metrics").text
