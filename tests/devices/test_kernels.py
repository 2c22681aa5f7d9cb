import os
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import core_cases
import kernel_cases
import numpy as np
import pytest
from drivers import SourceRecorder
from kernel_cases import CASES
from needs import driver_of, missing

from gpuaslt.devices import sources
from gpuaslt.devices.backend import KernelBackend, NumpyBackend, Shape
from gpuaslt.devices.launcher import Kernel, Memory, Traffic
from gpuaslt.engine.self_test import take_in
from gpuaslt.papers.response.operations import operations_on
from gpuaslt.papers.self_test import TURNS_PER_BIN_M, holding, layout_of, noise, transform
from gpuaslt.registry import SUITES

SHAPES = {"opencl-cpu": Shape(lanes=16), "opencl-narrow": Shape(lanes=8), "opencl-gpu": Shape.for_gpu(64), "cuda": None}
SHAPES |= dict.fromkeys(["native:0", "native:1", "native:2"])
PLAIN_BUILD = "-w -cl-opt-disable -Dalways_inline=noinline"  # Oclgrind lacks what optimising and inlining emit


@pytest.fixture(scope="module", params=SHAPES)
def device(request):
    driver = driver_of({"opencl-narrow": "opencl-cpu", "opencl-gpu": "opencl"}.get(request.param, request.param))
    if request.param == "opencl-gpu":
        driver.local_bytes = 32768
    return KernelBackend(driver, SHAPES[request.param])


def assert_agree(computed, expected):
    assert abs(expected).max() > 0
    np.testing.assert_allclose(computed, expected, atol=3e-4 * abs(expected).max())


@pytest.mark.parametrize("case", CASES)
def test_kernel_agrees_with_its_reference(device, case):
    assert_agree(CASES[case](device), CASES[case](NumpyBackend()))


def test_many_pairs_are_pooled_in_parts(device):
    assert_agree(take_in(device, mics=11), take_in(NumpyBackend(), mics=11))


# The GPU's shape is slow on a CPU, so it takes one case with a region and one without.
@pytest.mark.parametrize(
    ("device", "case"),
    [(shape, case) for shape in ("native:0", "cuda") for case in core_cases.CASES]
    + [("opencl-cpu", "boards"), ("opencl-gpu", "boards"), ("opencl-gpu", "turning"), ("opencl-gpu", "fuma-3")]
    + [("opencl-cpu", "head"), ("opencl-cpu", "fuma-3")]
    + [(shape, "ring") for shape in ("opencl-narrow", "native:1", "native:2")],
    indirect=["device"],
)
def test_the_cores_kernels_agree_with_their_references(device, case):
    runner = core_cases.run(device, case)
    assert runner.disagreements() == {} and np.mean(runner.clouds_alike) > 0.7
    idle = ["turn"] * (case not in core_cases.POSES) + ["encode"] * (case not in ("ambix", "fuma-3"))
    written = {(kernel, name) for kernel, names in core_cases.OUTPUTS.items() for name in names}
    written = {key for key in written if key[0] not in idle}
    assert written - {key[:2] for key in runner.errors} == set()


@pytest.mark.parametrize("channels", [2, 3, 17, 1023, 1024])
def test_any_channel_count(device, channels):
    assert_agree(*(transform(operations_on(backend), channels) for backend in (device, NumpyBackend())))


def test_the_sum_over_pairs_is_the_power_of_the_beam():
    backend, layout, points = operations_on(NumpyBackend()), layout_of(9, bins=128), 2 * noise(20, 3)
    spectra, weights = holding(backend, noise(1, 9, 2, 128)), np.full((1, 128), 1 / 128, np.float32)
    backend.whiten(spectra)
    turns = layout.paths(points).T * TURNS_PER_BIN_M
    aligned = (spectra[0, :, 0] + 1j * spectra[0, :, 1]) * np.exp(2j * np.pi * turns[..., None] * np.arange(128))
    expected = ((abs(aligned.sum(axis=1)) ** 2).mean(axis=1) - 9) / 72
    table = backend.zeros(1, layout.length)
    backend.correlate(spectra, weights, layout, table)
    np.testing.assert_allclose(backend.evaluate_pairs(table, layout, points), expected, atol=2e-4)


def test_launcher_refuses_wrong_arguments():
    driver = driver_of("opencl")
    memory, whiten = Memory(driver), Kernel(driver, "whiten", {"THREADS": 1, "LANES": 1, "RUN": 1}, Traffic())
    floats, doubles = memory.holding(np.zeros((2, 64), np.float32)), memory.holding(np.zeros(64))
    for arguments in [
        (doubles, floats, 1, 16, 1, 1),
        (floats, floats, 1.0, 16, 1, 1),
        (floats[1:], floats, 1, 16, 1, 1),
    ]:
        with pytest.raises(TypeError):
            whiten(1, *arguments)
    with pytest.raises(TypeError, match="contiguous"):
        memory.write(floats, np.zeros(64, np.float32)[::2])


def under_oclgrind(script, *limits):
    if not shutil.which("oclgrind"):
        missing("oclgrind is not installed")
    done = subprocess.run(
        [
            "oclgrind",
            "--data-races",
            "--uniform-writes",
            *limits,
            "--build-options",
            PLAIN_BUILD,
            sys.executable,
            "-c",
            f"""
import core_cases, kernel_cases
from gpuaslt.devices import backend, opencl, sources
from gpuaslt.devices.backend import KernelBackend, Shape
backend.usable_cores = lambda: 1  # Oclgrind crashes if two threads compile
driver = opencl.OpenClDriver(opencl.find_devices()[0])
assert "Oclgrind" in driver.device
{script}""",
        ],
        cwd=Path(kernel_cases.__file__).parent,
        capture_output=True,
        text=True,
        env=os.environ | {"PYOPENCL_NO_CACHE": "1"},
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stderr


@pytest.mark.further_drivers
def test_gpu_shapes_are_free_of_races_and_bad_accesses():
    assert (
        under_oclgrind("""
for case in kernel_cases.QUICK.values():
    case(KernelBackend(driver, Shape.for_gpu(32)))
core_cases.run_small(KernelBackend(driver, Shape.for_gpu(32)))
driver.local_bytes = 1024  # as for long frames: a scratch in global memory, and a correlation in several parts
for case in map(kernel_cases.CASES.get, ["transform", "correlate"]):
    case(KernelBackend(driver, Shape.for_gpu(32)))""")
        == ""
    )


def test_kernels_are_fitted_to_a_small_device():
    script = """
from gpuaslt.devices.backend import NumpyBackend
assert (driver.local_bytes, driver.max_threads) == (16384, 24)
for shape in Shape.for_gpu(), Shape(lanes=16):
    for case in map(kernel_cases.CASES.get, ["whiten", "scan", "evaluate_many_microphones"]):
        assert abs(case(KernelBackend(driver, shape)) - case(NumpyBackend())).max() < 1e-3
core_cases.run(KernelBackend(driver, Shape.for_gpu()), "line", 1, None, 4000)"""
    assert under_oclgrind(script, "--local-mem-size", "16384", "--max-wgsize", "24") == ""


def test_the_race_detector_notices_a_missing_barrier():
    assert "race" in under_oclgrind("""
sources.files()["common.h"] = sources.files()["common.h"].replace("#define BARRIER SYNCHRONISE", "#define BARRIER")
kernel_cases.CASES["evaluate_pairs"](KernelBackend(driver, Shape.for_gpu(32)))""")


@pytest.mark.parametrize("architecture", ["sm_75", "sm_87"])
@pytest.mark.further_drivers
def test_cuda_form_compiles(architecture):
    try:
        from cupy_backends.cuda.libs import nvrtc

        nvrtc.getVersion()
    except Exception as error:
        missing(f"no NVRTC: {error}")
    recorder = SourceRecorder()
    for case in CASES.values():
        case(KernelBackend(recorder))
    for suite in SUITES:
        for case in import_module(suite).CASES.values():
            case(KernelBackend(recorder))
    for case in "boards", "turning", "ambix":  # the wiring's check would wait for ever for kernels that do nothing
        core_cases.run(KernelBackend(recorder), case, 1, None, separate=case == "turning", self_check=False)
    assert set().union(*recorder.texts.values()) == {path.stem for path in sources.kernel_folder().glob("*/*.cl")}
    for text, kernels in recorder.texts.items():
        program = nvrtc.createProgram(text, "kernels.cu", [], [])
        try:
            nvrtc.compileProgram(program, [f"-arch={architecture}", "-ftz=true"])
        except nvrtc.NVRTCError:
            pytest.fail(nvrtc.getProgramLog(program))
        assert all(kernel.encode() in nvrtc.getCUBIN(program) for kernel in kernels)
