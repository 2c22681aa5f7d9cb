"""What --hindsight costs: its time against a plain run's, and the peak memory after an hour and after ten."""

import time
from collections import deque
from contextlib import nullcontext

from common import Take, hardware, table

import numpy as np
from rooms import draw

from gpuaslt.io.read.recording import Recording
from gpuaslt.lab.speed.measure import peak_memory_mb
from gpuaslt.run.settings import EngineSettings
from gpuaslt.run.tracking import Tracking


def seconds_for(take: Take, repeats: int, hindsight: bool) -> float:
    """For a meeting of 30 s, so many times over."""

    def looped() -> Recording:
        pieces = np.array_split(take.audio, 8)
        return Recording(take.rate, len(take.array), None, lambda size: (one for _ in range(repeats) for one in pieces))

    settings = EngineSettings(take.array, {"region": take.region})
    with Tracking(settings, looped(), (lambda: nullcontext(looped())) if hindsight else None) as run:
        started = time.perf_counter()
        deque(run, 0)
        return time.perf_counter() - started


print(f"{hardware()}\n")
small = draw("meeting", "ring of 4", 1000).take
for hours in 1, 10:
    seconds_for(small, 120 * hours, True)
    print(f"after {hours} h with a ring of 4, the peak is {peak_memory_mb():.0f} MB", flush=True)
rows = []
for array in "ring of 4", "ring of 8", "16 lone microphones", "4 wall boards of 8":
    take = draw("meeting", array, 1000).take
    ratio = np.median([seconds_for(take, 1, True) / seconds_for(take, 1, False) for _ in range(3)])
    rows.append([array, "yes" if take.region else "no", ratio])
print(table(["Array", "Dereverberated", "Times a plain run"], rows))
