"""Running gpuaslt, and the programs that it talks to, as users do."""

import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from needs import missing

GPUASLT = str(Path(sys.executable).with_name("gpuaslt"))
# A program's results are compared with a Scene's to the last digit, which holds only on one device.
NO_GPU = {"CUDA_VISIBLE_DEVICES": ""}


def run(*arguments, status=0, env=None, **options):
    done = subprocess.run(
        [GPUASLT, *map(str, arguments)],
        capture_output=True,
        timeout=240,
        env=os.environ | NO_GPU | (env or {}),
        **options,
    )
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr[-3000:]
    return done


def refused(*arguments, **options):
    return run(*arguments, status=2, **options).stderr


def installed(name):
    return shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") or missing(f"{name} is not installed")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.05)
    return result


class Running:
    """A program in the background, with the lines that it has written so far."""

    def __init__(self, *arguments, program=GPUASLT, **options):
        options["env"] = options.get("env", os.environ) | NO_GPU
        self.process = subprocess.Popen(
            [program, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
        )
        self.out, self.err = [], []
        self._readers = [
            threading.Thread(target=lines.extend, args=(pipe,), daemon=True)
            for lines, pipe in [(self.out, self.process.stdout), (self.err, self.process.stderr)]
        ]
        for reader in self._readers:
            reader.start()

    def said(self, pattern):
        until(lambda: re.search(pattern, "".join(self.err)) or self.process.poll() is not None)
        found = re.search(pattern, "".join(self.err))
        assert found, self.err
        return found

    def stop(self, number=15):
        self.process.send_signal(number)
        return self.wait()

    def wait(self):
        status = self.process.wait(60)
        for reader in self._readers:
            reader.join(5)
        assert "Traceback" not in "".join(self.err), "".join(self.err)[-4000:]
        return status

    def __enter__(self):
        return self

    def __exit__(self, *details):
        self.process.kill()
        self.process.wait()


@contextmanager
def serving(*arguments, command="serve", **options):
    """Yields the address, as HOST:PORT."""
    with Running(command, *arguments, "--port", 0, **options) as server:
        yield server.said(r"serving at http://(\S+)/")[1]
        assert server.stop() == 0
