"""Builds both images with buildah, and has the first track a recording. It needs root, and no Docker engine.

No registry is asked: the base is made by mmdebstrap, and is given this machine's certificates and pip's settings.
"""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import httpx

ROOT = Path(__file__).resolve().parents[1]
BASE, MOST_MB = "docker.io/library/debian:bookworm-slim", 700
LOCAL_SETTINGS = ("/usr/local/share/ca-certificates", "/etc/pip.conf")

with tempfile.TemporaryDirectory() as work:
    command = ["buildah", "--root", f"{work}/root", "--runroot", f"{work}/run", "--storage-driver", "vfs"]
    os.environ["BUILDAH_ISOLATION"] = "chroot"

    def buildah(*words):
        return subprocess.run([*command, *words], check=True, stdout=subprocess.PIPE, text=True).stdout.strip()

    subprocess.run(["mmdebstrap", "--quiet", "--variant=minbase", "bookworm", f"{work}/base.tar"], check=True)
    base = buildah("from", "scratch")
    buildah("add", base, f"{work}/base.tar", "/")
    for path in filter(os.path.exists, LOCAL_SETTINGS):
        buildah("copy", base, path, path)
    buildah("config", "--env", "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", base)
    buildah("commit", "--quiet", "--rm", base, BASE)

    for target in "cpu", "cuda":
        buildah("bud", "--quiet", "--pull-never", "--format", "docker", "--target", target, "-t", target, str(ROOT))
    listed = {image["names"][0]: image["size"] for image in json.loads(buildah("images", "--json")) if image["names"]}
    print(listed)
    size, unit = listed["localhost/cpu:latest"].split()
    assert unit == "MB" and float(size) < MOST_MB
    buildah("run", buildah("from", "--pull-never", "cuda"), "--", "python", "-c", "import cupy, gpuaslt.engine")

    entry = json.loads(buildah("inspect", "--type", "image", "cpu"))["Docker"]["config"]["Entrypoint"]
    flags = ["--host", "127.0.0.1", "--port", "0", "--array", "respeaker-usb-4"]
    subprocess.run([Path(sys.executable).with_name("gpuaslt"), "demo", "--save", work], check=True, capture_output=True)
    running = [*command, "run", buildah("from", "--pull-never", "cpu"), "--", *entry, *flags]
    with subprocess.Popen(running, stderr=subprocess.PIPE, text=True, start_new_session=True) as service:
        try:
            address = next(found[0] for line in service.stderr if (found := re.search(r"http://\S+", line)))
            assert httpx.get(f"{address}v1/info").json()["device"].startswith("native")
            audio = Path(work, "table/audio.wav").read_bytes()
            turns = httpx.post(f"{address}v1/track?output_format=rttm", content=audio, timeout=60).text
            assert {line.split()[7] for line in turns.splitlines()} == {"source-1", "source-2", "source-3"}, turns
        finally:
            os.killpg(service.pid, signal.SIGTERM)
    print("the image cpu has tracked a recording")
