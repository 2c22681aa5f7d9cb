"""Streams paced in real time through the service's WebSocket. They are held if the lag does not grow."""

import json
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import Take, hardware, ring, standing, table, take

import numpy as np
from websockets.sync.client import connect

from gpuaslt.lab.speed.throughput import RATE, ROOM, looped_audio, wall_array

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))
from programs import serving

SECONDS, BLOCK_S = 30, 0.1


def lags(address: str, scene: Take, ready: threading.Barrier) -> list[float]:
    """For each frame, the seconds from when its centre was due to be sent to when its line came."""
    size = int(BLOCK_S * scene.rate)
    blocks = [
        (2**15 * scene.audio[at : at + size]).astype("<i2").tobytes() for at in range(0, len(scene.audio) - size, size)
    ]

    def send() -> None:
        for count in range(1, round(SECONDS / BLOCK_S)):
            time.sleep(max(began + count * BLOCK_S - time.monotonic(), 0))
            stream.send(blocks[count % len(blocks)])
        stream.send("end")

    with connect(f"ws://{address}/v1/stream?rate={scene.rate}", compression=None, max_queue=None) as stream:
        stream.send(blocks[0] * 2)
        stream.recv()
        time.sleep(ready.wait() * BLOCK_S / ready.parties)
        began = time.monotonic()
        threading.Thread(target=send).start()
        return [time.monotonic() - began + 2 * BLOCK_S - json.loads(line)["time"] for line in stream]


def hold(scene: Take, count: int, *flags: str) -> tuple[object, ...]:
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        np.savetxt(file.name, scene.array.positions, delimiter=",")
        with serving("--array", file.name, "--rate", scene.rate, *flags) as address, ThreadPoolExecutor(count) as pool:
            ready = threading.Barrier(count)
            runs = list(pool.map(lambda _: lags(address, scene, ready), range(count)))
    return (
        count,
        len(scene.array),
        scene.rate,
        *(1e3 * np.median([np.median(run[part]) for run in runs]) for part in (slice(20, 50), slice(-30, None))),
        1e3 * np.percentile(np.concatenate(runs), 99),
    )


walls = Take(wall_array(128), looped_audio(wall_array(128)), RATE, None, ROOM)
small = take(ring(16, 0.127, (2.5, 2, 0.7)), ROOM.high, standing((4, 3, 1.6), (1, 1.2, 1.4)), directions=True)
print(hardware(), "\n")
print(
    table(
        ["streams", "channels", "rate, Hz", "lag at first, ms", f"lag after {SECONDS} s, ms", "99th percentile, ms"],
        [hold(walls, 8, "--room", "5x4x3"), hold(small, 32, "--max-streams", "32")],
    )
)
