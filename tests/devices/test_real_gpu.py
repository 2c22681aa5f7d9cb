"""What only an NVIDIA GPU can show. `make test-gpu` runs these, and the other files' tests on CUDA."""

import shutil
import subprocess
import sys
import threading
from pathlib import Path
from unittest.mock import patch

import core_cases
import numpy as np
import pytest
from needs import missing

from gpuaslt import Engine, EngineGroup, MicArray, locate, locate_all
from gpuaslt.devices import cuda
from gpuaslt.devices.backend import KernelBackend
from gpuaslt.devices.choose import GPUS, open_backend, probe
from gpuaslt.lab.speed.throughput import ROOM, wall_array
from gpuaslt.registry import SUITES

pytestmark = pytest.mark.real_gpu

# Every kernel, with many streams whose groups take turns, and with one stream's wider groups.
SANITISED = """
import core_cases, kernel_cases, numpy as np
from gpuaslt import EngineGroup
from gpuaslt.devices import choose, cuda
choose.problem_of = lambda *device: ""
backend = choose.open_backend("cuda")
for case in kernel_cases.QUICK.values():
    case(backend)
for case in "boards", "turning", "ambix":
    core_cases.run(backend, case, 3, None, separate=True)
cuda.GROUPS_PER_UNIT = 1
array, audio = core_cases.CASES["ring"][0], np.random.default_rng(0).standard_normal((2400, 5)).cumsum(axis=1)
with EngineGroup(array, 8000, streams=20, backend="cuda") as group:
    assert all(group.process([audio] * 20))
"""


@pytest.fixture(autouse=True)
def gpu():
    if "simulated_cuda" in sys.modules or not cuda.has_driver():
        missing("this machine has no NVIDIA GPU")


@pytest.mark.parametrize("kind", ["cuda", "opencl"])
def test_the_gpu_passes_every_self_test(kind):
    found = next(probe(kind, suites=SUITES, ranks=GPUS), None)
    assert found and found.driver, found


@pytest.mark.parametrize("threads", [32, 256, 1024])
def test_the_kernels_agree_with_their_references_in_any_work_group(threads):
    assert core_cases.run(open_backend("cuda", threads), "boards").disagreements() == {}


def test_auto_takes_the_gpu_only_for_enough_work():
    with Engine(MicArray.load("respeaker-usb-4"), 16000) as small, Engine(wall_array(128), 48000, region=ROOM) as large:
        assert (small.backend, large.backend) == ("native", "cuda")


def test_each_of_many_streams_finds_what_a_lone_engine_does(room):
    """They have other work-groups, and so other rounding."""
    with EngineGroup(room.array, room.rate, streams=300, region=room.region, backend="cuda") as group:
        first, *others = group.process([room.audio] * 300)
    assert all(frames == first for frames in others)
    lone = room.frames(backend="cuda")[len(first) - 1]["tracks"]
    assert len(lone) == 2
    places = sorted(one.position for one in first[-1].tracks), sorted(one["position"] for one in lone)
    np.testing.assert_allclose(*places, atol=0.01)


def test_torch_and_the_engine_do_not_disturb_each_other(table):
    try:
        import torch
    except ImportError:
        missing("torch is not installed")
    stop, sums, expected = threading.Event(), [], table.frames(backend="cuda")
    values = torch.ones(1000, device="cuda")

    def train():
        while not stop.is_set():
            total = values.sum()
            torch.cuda.synchronize()
            sums.append(total.item())

    (thread := threading.Thread(target=train)).start()
    try:
        for _ in range(10):  # each engine builds its graphs anew
            assert table.frames(backend="cuda") == expected
        assert thread.is_alive()
    finally:
        stop.set()
        thread.join()
    assert set(sums) == {1000}


@pytest.mark.parametrize("kind", ["int16", "float16", "bfloat16", "float32", "float64"])
def test_torchs_tensors_give_what_numpy_does_and_stay_on_the_gpu(table, kind):
    import torch

    audio = np.stack([table.audio[:30000], table.audio[9000:39000]]) * (2**15 if kind == "int16" else 1)
    on_the_host = torch.from_numpy(audio).to(getattr(torch, kind))
    with EngineGroup(table.array, table.rate, streams=2, backend="cuda") as group:
        expected = group.process(on_the_host)
        with torch.cuda.stream(torch.cuda.Stream()), patch.object(KernelBackend, "staging", None):
            for as_a_list in False, True:
                group.restart(0), group.restart(1)
                torch.cuda._sleep(10**8)
                tensor = on_the_host.cuda().mT.contiguous().mT
                assert group.process(list(tensor) if as_a_list else tensor) == expected != [[], []]
            results = locate_all(tensor, table.rate, array=table.array, backend="cuda")
    assert results[1].frames[:-1] == expected[1]


@pytest.mark.parametrize("options", [{"delays": {1: 2.5}}, {"poses": [(0, 0, 0, 0, 0, 0, 0, 1)]}, {"reference": [8]}])
def test_a_tensor_stays_on_the_gpu_whatever_is_done_to_its_samples(table, options):
    import cupy

    audio = np.c_[table.audio, table.audio[::-1, :1]][:, : 8 + ("reference" in options)]
    expected = locate(audio, table.rate, array=table.array, backend="cuda", **options).table()
    with patch.object(KernelBackend, "staging", None):
        found = locate(cupy.asarray(audio), table.rate, array=table.array, backend="cuda", **options).table()
    np.testing.assert_allclose(found["azimuth_deg"], expected["azimuth_deg"], atol=0.5)


@pytest.mark.parametrize("tool", ["memcheck", "racecheck", "initcheck", "synccheck"])
def test_compute_sanitizer_finds_nothing(tool):
    if not shutil.which("compute-sanitizer"):
        missing("compute-sanitizer is not on the PATH")
    command = "compute-sanitizer", "--tool", tool, "--error-exitcode", "1", sys.executable, "-c", SANITISED
    done = subprocess.run(command, cwd=Path(core_cases.__file__).parent, capture_output=True, text=True)
    assert done.returncode == 0 and "SUMMARY: 0 " in done.stdout, done.stdout[:4000] + done.stderr[-2000:]
