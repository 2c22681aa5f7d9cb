"""What decides how well each kernel fits a GPU: its blocks, the loads of its busiest thread, and its barriers.

They are counted by running the CUDA backend on the simulated GPU of the tests, so this needs the extra cuda12 and g++.
The case is that of `gpuaslt bench` at 128 channels. g++ may keep other values in registers than NVRTC would.
"""

import sys
from collections import defaultdict
from pathlib import Path

from common import table

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))
import simulated_cuda

from gpuaslt import Engine
from gpuaslt.core.stages import STAGES
from gpuaslt.devices import choose
from gpuaslt.lab.speed.measure import RATE, ROOM, looped_audio, wall_array

machine = simulated_cuda.install(counting=True)
choose.problem_of = lambda *device: ""  # the self-test's own process would have no GPU

array = wall_array(128)
with Engine(array, RATE, region=ROOM, backend="cuda") as engine:
    frames = engine.process(looped_audio(array))

by_kernel = defaultdict(list)
for counts in machine.launches:
    by_kernel[counts.kernel].append(counts[1:])
rows = []
for name in dict.fromkeys(stage.name for stage in STAGES if stage.name in by_kernel):
    blocks, loads, barriers = np.median(by_kernel[name], axis=0).astype(int).tolist()
    rows.append((f"`{name}`", blocks, loads, barriers, *np.max(by_kernel[name], axis=0)[1:].tolist()))
print(
    f"Medians over {len(frames)} frames, the last with {len(frames[-1].tracks)} tracks; then the most in any frame.\n"
)
print(table(["kernel", "blocks", "loads of the busiest thread", "barriers", "most loads", "most barriers"], rows))
