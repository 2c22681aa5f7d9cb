import io
import json
import os
import shutil
import socket

import httpx
import numpy as np
import pytest
import soundfile
from programs import Running, refused, run, serving, until
from scenes import lines_of

import gpuaslt
from gpuaslt.service.upload import in_chunks

PRESET = "respeaker-usb-4"


@pytest.fixture(scope="module")
def wav(samples):
    return samples / "table/audio.wav"


@pytest.fixture(scope="module")
def client(room):
    """The service's own array is another one."""
    with serving(*room.flags, "--token", "secret") as address, client_of(address) as client:
        yield client


def client_of(address):
    return httpx.Client(base_url=f"http://{address}/v1/", headers={"authorization": "Bearer secret"}, timeout=60)


def submit(client, body, **query):
    reply = client.post("jobs", content=body, params=query)
    assert reply.status_code == 202, reply.text
    return f"jobs/{reply.json()['id']}"


def ended(client, job):
    until(lambda: client.get(job).json()["state"] in ("done", "failed"))
    return client.get(job).json()


def long_recording(wav, times):
    audio, rate = soundfile.read(wav, dtype="int16")
    soundfile.write(body := io.BytesIO(), np.tile(audio, (times, 1)), rate, format="WAV")
    return body.getvalue()


def test_a_request_brings_its_own_array_pose_tracker_and_format(client, wav):
    flags = ["--array", PRESET, "--pose", "0,0,0,90", "--tracker-option", "hold_s=1", "--output-format", "csv"]
    query = {"array": PRESET, "pose": "0,0,0,90", "tracker_options": "hold_s=1", "output_format": "csv"}
    assert client.post("track", content=wav.read_bytes(), params=query).text == run("track", wav, *flags).stdout

    positions = gpuaslt.MicArray.load(PRESET).positions
    query = {"microphones": ";".join(",".join(map(str, row)) for row in positions)}
    frames = gpuaslt.locate(wav, array=positions).frames
    assert lines_of(client.post("track", content=wav.read_bytes(), params=query).text) == [
        one.to_dict() for one in frames
    ]


def test_a_job_gives_every_format_its_turns_and_its_audio(client, wav):
    job = submit(client, wav.read_bytes(), array=PRESET, hindsight=1, separate=1, name="audio.wav")
    result = gpuaslt.locate(wav, array=PRESET, hindsight=True, separate=True)
    assert ended(client, job)["progress"] == 1
    frames = [one.to_dict() for one in result.frames]
    assert lines_of(client.get(f"{job}/result").text) == frames
    assert lines_of(client.get(f"{job}/result?start=2&end=3").text) == [one for one in frames if 2 <= one["time"] < 3]
    for name in "rttm", "csv", "dcase":
        direct = run("track", wav, "--array", PRESET, "--hindsight", "--output-format", name).stdout
        assert client.get(f"{job}/result?output_format={name}").text == direct
    assert client.get(f"{job}/turns").json() == [turn.to_dict() for turn in result.turns()]
    samples, rate = soundfile.read(io.BytesIO(client.get(f"{job}/audio?source=2&start=1").content), dtype="float32")
    assert np.array_equal(samples, result.audio(2)[rate:])
    assert "one of 1, 2, 3" in client.get(f"{job}/audio?source=9").json()["error"]

    assert client.get(job, headers={"authorization": ""}).status_code == 401
    assert client.delete(job).status_code == 204
    assert client.get(job).status_code == 404


def test_a_bad_query_is_refused_at_once_and_a_bad_file_fails(client):
    assert client.post("jobs?array=../mics.csv", content=b"x").status_code == 400
    job = submit(client, b"not audio")
    assert "cannot read" in ended(client, job)["error"]
    assert client.get(f"{job}/result").status_code == 409


def test_openapi_describes_the_frames(client, wav):
    described = client.get("../openapi.json").json()
    assert "application/x-ndjson" in described["paths"]["/v1/track"]["post"]["responses"]["200"]["content"]
    schemas = described["components"]["schemas"]
    frames = lines_of(client.post(f"track?array={PRESET}&separate=1", content=wav.read_bytes()).text)
    frame = next(one for one in frames if one["turns"] and one["tracks"] and "audio" in one)
    for name, item in ("Frame", frame), ("Track", frame["tracks"][0]), ("Turn", frame["turns"][0]):
        assert set(schemas[name]["properties"]) == set(item)


def test_any_failure_ends_a_reply_with_an_error():
    def lines():
        yield "second\n"
        raise MemoryError("/a/path")

    *whole, last = "".join(in_chunks("first\n", lines())).splitlines()
    assert whole == ["first", "second"] and "MemoryError" in json.loads(last)["error"] and "path" not in last


def test_jobs_survive_a_kill_and_no_upload_is_left_behind(wav, tmp_path):
    flags, temporary = ["--array", PRESET, "--data-dir", tmp_path / "data"], tmp_path / "temporary"
    temporary.mkdir()
    environment = os.environ | {"TMPDIR": str(temporary)}
    with Running("serve", *flags, "--port", 0, env=environment) as server:
        client = client_of(server.said(r"serving at http://(\S+)/")[1])
        assert "another service" in refused("serve", *flags, "--port", 0)
        short = submit(client, wav.read_bytes(), token="secret")
        before = ended(client, short), client.get(f"{short}/result").text
        long = submit(client, long_recording(wav, 20))
        until(lambda: client.get(long).json()["progress"] > 0)
        assert client.get(long).json()["state"] == "running"
    (left,) = temporary.glob("gpuaslt-*")
    assert "secret" not in (tmp_path / "data" / short / "job.json").read_text()
    later = shutil.copytree(tmp_path / "data" / short, tmp_path / "data/jobs" / ("f" * 32))
    (later / "job.json").write_text('{"format": 2}')
    with serving(*flags, env=environment) as address, client_of(address) as client:
        assert (ended(client, short), client.get(f"{short}/result").text) == before
        assert ended(client, long)["seconds"] == pytest.approx(20 * before[0]["seconds"])
        assert not left.exists() and (later / "frames.jsonl").exists()
    assert not list(temporary.glob("gpuaslt-*"))


def test_jobs_are_limited_in_number_bytes_and_age(wav):
    limits = ["--max-jobs", 2, "--max-jobs-mb", 4, "--keep-jobs-hours", 3 / 3600]
    with serving("--array", PRESET, *limits) as address, client_of(address) as client:
        assert "limit of 4 MiB" in client.post("jobs", content=bytes(2**22 + 1)).json()["error"]
        job, _ = submit(client, b"1"), submit(client, b"2")
        assert "limit of 2 jobs" in client.post("jobs", content=b"3").json()["error"]
        until(lambda: client.get(job).status_code == 404)


def test_no_other_upload_fails_a_job_that_was_accepted(wav):
    body = long_recording(wav, 6)
    limit_mb = len(body) // 2**20 + 3
    with serving("--array", PRESET, "--backend", "numpy", "--max-jobs-mb", limit_mb) as address:
        client, (host, port) = client_of(address), address.split(":")
        job = submit(client, body)
        for size in 2**29, (limit_mb << 20) - len(body) - 10**5:
            with socket.create_connection((host, port)) as link:
                link.sendall(f"POST /v1/jobs HTTP/1.1\r\nHost: {address}\r\nContent-Length: {size}\r\n\r\n".encode())
                assert b" 507 " in link.recv(99) or client.get(job).json()["state"] == "done"
        assert ended(client, job)["state"] == "done"
        assert ended(client, submit(client, wav.read_bytes()))["state"] == "done"


def test_a_queued_job_keeps_its_settings_across_a_restart(table, tmp_path):
    mics, data = tmp_path / "mics.csv", ["--data-dir", tmp_path / "data"]
    np.savetxt(mics, table.array.positions, delimiter=",")
    (tmp_path / "settings.toml").write_text('array = "mics.csv"\nexclude = "0:60"')
    with Running("serve", "--config", tmp_path / "settings.toml", *data, "--port", 0) as server:
        client = client_of(server.said(r"serving at http://(\S+)/")[1])
        before = submit(client, table.wav.read_bytes())
        wanted = ended(client, before) and client.get(f"{before}/result").text
        mics.unlink()
        ahead, queued = submit(client, long_recording(table.wav, 200)), submit(client, table.wav.read_bytes())
        assert client.get(queued).json()["state"] == "queued"
    shutil.rmtree(tmp_path / "data" / ahead)
    with serving("--array", PRESET, *data) as address, client_of(address) as client:
        assert ended(client, queued)["state"] == "done" and client.get(f"{queued}/result").text == wanted


@pytest.mark.parametrize("failing", ["os.mkdir", "os.fsync"])
def test_a_full_disk_is_507(wav, tmp_path, failing):
    (tmp_path / "sitecustomize.py").write_text(
        f"import os\nusual = {failing}\n"
        "def full(*arguments):\n"
        f"    if os.path.exists({str(tmp_path / 'full')!r}): raise OSError(28, 'No space left on device')\n"
        "    return usual(*arguments)\n"
        f"{failing} = full"
    )
    with serving("--array", PRESET, env=os.environ | {"PYTHONPATH": str(tmp_path)}) as address:
        (tmp_path / "full").touch()
        reply = client_of(address).post("jobs", content=wav.read_bytes())
        assert reply.status_code == 507 and "disk is full" in reply.json()["error"]
        (tmp_path / "full").unlink()
        submit(client_of(address), wav.read_bytes())
