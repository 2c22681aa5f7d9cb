import csv
import io
import json
import re
import resource
import socket
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from needs import opencl_on_a_cpu
from programs import GPUASLT, Running, free_port, refused, run
from scenes import lines_of

PNG = b"\x89PNG"


def test_track_gives_what_the_engine_gives(room, tmp_path):
    done = run(
        "track", room.wav, "--array", room.folder / "mics.csv", "--room", "4x3x2.5", "--plot", tmp_path / "a.png"
    )
    assert lines_of(done.stdout) == room.frames()
    assert "times real time" in done.stderr and (tmp_path / "a.png").read_bytes().startswith(PNG)


def test_raw_audio_on_standard_input(table, tmp_path):
    done = run(
        "track",
        "-",
        *table.flags,
        "--rate",
        table.rate,
        "--format",
        "f32le",
        "--plot",
        tmp_path / "a.png",
        input=table.audio.tobytes(),
    )
    assert lines_of(done.stdout) == table.frames()
    assert "+z side" in done.stderr and (tmp_path / "a.png").read_bytes().startswith(PNG)


def test_settings_come_from_a_file_and_flags_win(walk, tmp_path):
    (tmp_path / "mics.csv").write_bytes((walk.folder / "mics.csv").read_bytes())
    (tmp_path / "s.toml").write_text(
        'array = "mics.csv"\nregion = "0:3,0:3,1.4:1.4"\nseed = 5\nignore-mics = [2]\n[tracker_options]\nspeed = 0.3\n',
        "utf-16",
    )
    done = run("track", walk.wav, "--config", tmp_path / "s.toml", "--seed", 2)
    assert lines_of(done.stdout) == walk.frames(seed=2, ignore_mics=[2], tracker_options={"speed": 0.3})


def test_csv_and_odas(table):
    rows = list(csv.DictReader(io.StringIO(run("track", table.wav, *table.flags, "--output-format", "csv").stdout)))
    frames = table.frames()
    assert [float(row["azimuth_deg"]) for row in rows if row["kind"] == "track"] == [
        track["azimuth_deg"] for frame in frames for track in frame["tracks"]
    ]
    assert all(None not in row and None not in row.values() for row in rows)
    text = run("track", table.wav, *table.flags, "--output-format", "odas").stdout
    messages = [json.loads("{" + part + "}") for part in text.strip()[1:-1].split("}\n{")]
    assert [message["timeStamp"] for message in messages] == list(range(1, len(frames) + 1))
    assert [source["id"] for source in messages[-1]["src"]] == [1, 2, 0, 0]
    text = run("track", table.wav, *table.flags, "--output-format", "odas", "--odas-rate", 125).stdout
    stamps = list(map(int, re.findall(r'"timeStamp": (\d+)', text)))
    assert stamps == list(range(1, round(125 * frames[-1]["time"]) + 1))


def test_connect_waits_for_a_listener_and_reconnects(table):
    port = free_port()
    with Running(
        "track",
        "-",
        *table.flags,
        "--rate",
        table.rate,
        "--format",
        "f32le",
        "--connect",
        f"127.0.0.1:{port}",
        stdin=subprocess.PIPE,
    ) as tracker:

        def feed():
            tracker.process.stdin.buffer.write(table.audio.tobytes())
            tracker.process.stdin.flush()

        feed()
        tracker.said("no connection")
        with socket.create_server(("127.0.0.1", port)) as listener:
            listener.settimeout(30)
            for _ in range(2):
                with listener.accept()[0] as link, link.makefile() as lines:
                    assert "tracks" in json.loads(lines.readline())
                feed()
        tracker.process.stdin.close()
        assert tracker.wait() == 0


def test_a_file_shorter_than_a_frame(room, tmp_path):
    soundfile.write(tmp_path / "a.wav", room.audio[:300], room.rate)
    assert len(lines_of(run("track", tmp_path / "a.wav", *room.flags).stdout)) == 1


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--array", "uma-16"], "24 channels, but the array has 16"),
        (["--array", "nowhere.csv"], "no geometry file"),
        (["--region", "1:0,0:1,0:1"], "empty"),
        (["--backend", "opencl:99"], "cannot use opencl"),
        (["--band", "high"], "band"),
    ],
)
def test_a_refused_run_leaves_the_output_untouched(room, tmp_path, flags, cause):
    (tmp_path / "out.jsonl").write_text(earlier := '{"time": 0.1, "detections": [], "tracks": []}\n')
    assert cause in refused("track", room.wav, *room.flags, *flags, "-o", tmp_path / "out.jsonl")
    assert (tmp_path / "out.jsonl").read_text() == earlier


def test_an_input_is_never_overwritten(room, tmp_path):
    (tmp_path / "link").symlink_to(room.wav)
    for output in tmp_path / "link", room.folder / "mics.csv":
        assert "is an input" in refused("track", room.wav, *room.flags, "-o", output)
    assert "cannot read the audio" in refused("track", room.folder / "truth.json", *room.flags)


def test_a_full_disk_leaves_whole_lines(room, tmp_path):
    done = run(
        "track",
        room.wav,
        *room.flags,
        "--backend",
        "numpy",
        "-o",
        tmp_path / "out.jsonl",
        status=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)),
    )
    assert "cannot write" in done.stderr and len(lines_of((tmp_path / "out.jsonl").read_text())) > 2


def test_a_closed_pipe_ends_the_run_cleanly(room):
    with subprocess.Popen(
        [GPUASLT, "track", room.wav, *room.flags], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdout.close()
        assert b"rror:" not in process.stderr.read().replace(b"cudaError", b"") and process.wait() == 0


def test_with_no_driver_auto_takes_machine_code_and_a_name_does_not_fall_back(walk, tmp_path):
    env = {"OCL_ICD_VENDORS": str(tmp_path), "OCL_ICD_FILENAMES": ""}
    assert "on native" in run("track", walk.wav, *walk.flags, env=env).stderr
    assert "cannot use opencl" in refused("track", walk.wav, *walk.flags, "--backend", "opencl", env=env)
    assert re.search("absent +opencl.*\n +cure", run("doctor", env=env).stdout)


def test_array_says_what_can_be_resolved(table, tmp_path):
    text = run("array", "uma-8", "--room", "5x4x3", cwd=tmp_path).stdout
    assert (
        re.search(r"aperture: +0.086 m", text) and re.search(r"above 4\d{3} Hz", text) and "cannot be resolved" in text
    )
    assert (tmp_path / "uma-8-array.png").read_bytes().startswith(PNG)
    assert "cannot resolve range" in run("track", table.wav, *table.flags, "--room", "5x4x3").stderr


def test_help_imports_nothing_heavy():
    code = "import sys, gpuaslt.cli; print({'numpy', 'scipy', 'pyopencl', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_bench_reports_every_figure(tmp_path):
    opencl_on_a_cpu()
    text = run(
        "bench",
        "--backend",
        "opencl",
        "--channels",
        "8",
        "--frame-lengths",
        "128,2048",
        "--seconds",
        0.5,
        "--throughput",
        "--streams",
        2,
        "--json",
        tmp_path / "b.json",
        "--plot",
        tmp_path / "b.png",
    ).stdout
    report = json.loads((tmp_path / "b.json").read_text())
    lone, *rungs = (one for one in report["results"] if one["sweep"] == "streams")
    first, too_short, *others = (one for one in report["results"] if one["sweep"] != "streams")
    assert [(one["streams"], one["launches"] < 2) for one in (lone, *rungs[:2])] == [(1, False), (4, True), (16, True)]
    assert min(one["tracks"] for one in (lone, *rungs)) > 0.9
    speeds = lone["yardsticks"]
    assert speeds["bus"] > speeds["fft"] > max(speeds["srp"], speeds["gcc"]) > 0
    assert all(words in text for words in ("streams tracked in real time", "latency", "GCC-PHAT", "the bus"))
    assert any(one.get("self_test") == "passed" and one["driver"] for one in report["devices"])
    assert 0 < first["host_ms"] < 96 < 96 * first["host_ceiling"] and first["device_ms"] > 0 and "ceiling" in text
    assert 4 <= first["launches"] <= 6 and first["bytes_up"] > 8 * 4 * 4096
    assert "refused" in too_short and "p99 ms" in text and (tmp_path / "b.png").read_bytes().startswith(PNG)
    assert [(one["frame_length"], one["streams"]) for one in others] == [(2048, 1), (2048, 1), (2048, 2)]
    assert (
        others[2]["frames_a_launch"] > 1 and first["points_per_s"] > 0 and np.min(list(first["stages_ms"].values())) > 0
    )
