"""128 channels from a JACK dummy server, through PortAudio: drops, latency and memory. The argument is minutes."""

import os
import sys
import tempfile
import threading
import time
from pathlib import Path

from common import hardware, table

import numpy as np
import soundfile

from gpuaslt.io.write.sinks import Sinks
from gpuaslt.lab.speed.throughput import RATE, ROOM, looped_audio, wall_array
from gpuaslt.run.live import listening
from gpuaslt.run.settings import EngineSettings

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))
from jack_card import jack_server, playing


def resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


seconds, array, stop = 60 * float(sys.argv[1] if sys.argv[1:] else 10), wall_array(128), threading.Event()
latencies, memory, tracked = [], [], 0
with tempfile.NamedTemporaryFile(suffix=".wav") as file, jack_server(RATE):
    soundfile.write(file.name, looped_audio(array), RATE, "FLOAT")
    with (
        playing(file.name),
        listening(EngineSettings(array, {"region": ROOM}), "studio", None, stop) as live,
        Sinks({"output": Path(os.devnull)}, [], None, ROOM, live=True) as sinks,
    ):
        for block, frames in live:
            for frame in frames:
                sinks.write([frame])
                # The block is stamped as PortAudio hands it over, and the frame ends before it does.
                earlier_s = (block.start + len(block.samples)) / RATE - frame.time - live.engine.latency_s
                latencies.append(time.monotonic() - block.arrived + earlier_s)
                memory.append(resident_mb())
                tracked += len(frame.tracks) == 2
                if frame.time > seconds:
                    stop.set()
print(hardware(), "\n")
print(
    table(
        [
            "frames",
            "with both tracks",
            "dropped, s",
            "median, ms",
            "99th percentile, ms",
            "worst, ms",
            "MB after a tenth",
            "MB at the end",
        ],
        [
            (
                len(latencies),
                tracked,
                live.dropped_s,
                *1e3 * np.percentile(latencies, [50, 99, 100]),
                memory[len(memory) // 10],
                memory[-1],
            )
        ],
    )
)
