"""What decides how well each kernel fits a GPU: its blocks, the loads of its busiest thread, and its barriers.

They are counted by running the CUDA backend on the simulated GPU of the tests, so this needs the extra cuda12 and g++.
The case is that of `gpuaslt bench` at 128 channels; then come 32 streams of 8. A launch has blocks for every source
that there may be, and those of the absent ones leave at once. g++ may keep other values in registers than NVRTC would.
"""

import sys
from collections import defaultdict
from pathlib import Path

from common import table

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))
import simulated_cuda

from gpuaslt import MicArray
from gpuaslt.devices import choose
from gpuaslt.group import InstrumentedGroup
from gpuaslt.lab.speed.measure import RATE, ROOM, looped_audio, wall_array

machine = simulated_cuda.install(counting=True)
choose.problem_of = lambda *device: ""  # the self-test's own process would have no GPU


def counted(array, region, streams, samples):
    """Each kernel's counts; and the launches, submissions and reads for each frame of each stream."""
    with InstrumentedGroup(array, RATE, streams=streams, region=region, backend="cuda") as group:
        traffic, by_kernel = group.engines[0].setup.backend.traffic, defaultdict(list)
        machine.launches.clear()
        graphs, reads = machine.graph_launches, traffic.reads
        frames = sum(map(len, group.process([looped_audio(array)[:samples]] * streams)))
        totals = len(machine.launches), machine.graph_launches - graphs, traffic.reads - reads
    for counts in machine.launches:
        by_kernel[counts.kernel].append(counts[1:])
    return by_kernel, [f"{total / frames:.3g}" for total in totals]


lone, of_lone = counted(wall_array(128), ROOM, 1, None)
many, of_many = counted(MicArray.load("matrix-creator"), None, 32, 5000)
rows = [
    (f"`{name}`", *np.median(counts, axis=0).astype(int).tolist(), min(one[0] for one in many[name]))
    for name, counts in lone.items()
]
print(table(["kernel", "blocks", "loads of the busiest thread", "barriers", "blocks for 32 streams"], rows), "\n")
cases = [("a recording of 128 channels", *of_lone), ("32 live streams", *of_many)]
print(table(["for each frame of each stream", "launches", "submissions", "reads"], cases))
