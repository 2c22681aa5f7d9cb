"""How well each of the core's kernels fits a GPU, with no GPU. It needs the extra cuda12 and g++.

NVIDIA's compiler gives each kernel's registers and stack frame for an H100. The rest is counted on the simulated GPU of
the tests, over a few frames of one stream, with the work-groups that many streams get:

- Idle threads: the share of a work-group's threads' time in which they wait for the busiest, by accesses to memory.
- Bank conflicts: the share of the passes through local memory that are owed to them.

The case of 16 channels has separation. It exits with 1 if a kernel's stack frame is above 128 bytes.
The counts are of what g++ has built, and overstate the conflicts where some lanes skip a turn of a loop.
"""

import re
import sys
from collections import defaultdict
from pathlib import Path
from unittest.mock import patch

from common import table

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))
import simulated_cuda
from simulated_cuda.programs import Counts

machine = simulated_cuda.install(counting=True)

from cupy_backends.cuda.libs import nvrtc  # noqa: E402
from device import simulated  # noqa: E402

from gpuaslt import Engine  # noqa: E402
from gpuaslt.core import work_groups  # noqa: E402
from gpuaslt.devices import choose, cuda  # noqa: E402

CASES = [(2048, 4), (512, 16), (128, 128), (1, 128)]  # streams and channels
FRAMES, MOST_STACK_BYTES = 5, 128


def resources(text: str) -> list[int]:
    """A kernel's registers, and the bytes of its stack frame."""
    program = nvrtc.createProgram(text, "kernel.cu", [], [])
    nvrtc.compileProgram(program, ["-arch=sm_90", *cuda.OPTIONS, "--ptxas-options=-v"])
    log = nvrtc.getProgramLog(program)
    return [int(re.findall(pattern, log)[0]) for pattern in (r"Used (\d+) registers", r"(\d+) bytes stack frame")]


def rows_for(streams: int, channels: int) -> list[tuple[object, ...]]:
    audio, rate, array, region = simulated(channels)
    texts, compile_, rule = defaultdict(set), cuda.CudaDriver.compile, work_groups.threads_for

    def noting(driver: cuda.CudaDriver, text: str, kernel: str, *rest: object) -> object:
        texts[kernel].add(text)
        return compile_(driver, text, kernel, *rest)

    with (
        patch.object(cuda.CudaDriver, "compile", noting),
        patch.object(choose, "problem_of", lambda *device: ""),  # the self-test's own process would have no GPU
        patch.object(work_groups, "threads_for", lambda *first: rule(*first[:3], streams, first[4])),
        Engine(array, rate, region=region, backend="cuda", separate=streams == 512) as engine,
    ):
        machine.launches.clear()
        engine.process(audio[rate : rate + FRAMES * rate // 10])
    rows = []
    for kernel in dict.fromkeys(one.kernel for one in machine.launches):
        launches = [one for one in machine.launches if one.kernel == kernel]
        total = Counts(kernel, *np.sum([one[1:] for one in launches], axis=0))
        shares = 1 - total.accesses / total.thread_slots, total.shared_conflicts / max(total.shared_passes, 1)
        used = np.max(list(map(resources, texts[kernel])), axis=0).tolist()
        rows.append((f"`{kernel}`", launches[0].threads, *used, *(f"{share:.0%}" for share in shares)))
    return rows


largest_stack = 0
for case in CASES:
    found = rows_for(*case)
    print("{} streams of {} channels\n".format(*case))
    print(table(["kernel", "threads", "registers", "stack frame, bytes", "idle threads", "bank conflicts"], found))
    largest_stack = max(largest_stack, *(row[3] for row in found))
sys.exit(largest_stack > MOST_STACK_BYTES)
