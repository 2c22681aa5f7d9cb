"""The kernels as machine code: their threads, forks, and builds. The other files' tests run on it too."""

import ctypes
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from needs import driver_of

from gpuaslt.devices import sources
from gpuaslt.devices.backend import KernelBackend
from gpuaslt.devices.choose import probe
from gpuaslt.devices.launcher import BuildError
from gpuaslt.devices.native import driver, libraries
from gpuaslt.devices.native.targets import this_target
from gpuaslt.registry import SUITES


def printed_by(script, scene, before=""):
    start = f"""
        import multiprocessing, os, time
        {before}
        import gpuaslt, soundfile
        from gpuaslt.devices import backend
        backend.WORK_PER_CORE = 1
        audio, rate = soundfile.read({str(scene.wav)!r})
        array = gpuaslt.MicArray.load({str(scene.folder / "mics.csv")!r})
        def engine_on(name): return gpuaslt.Engine(array, rate, backend=name)
        def tracks(engine): return len(engine.process(audio)[-1].tracks)
        def threads(): return time.sleep(0.3) or len(os.listdir("/proc/self/task"))
    """
    program = textwrap.dedent(start) + textwrap.dedent(script)
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout.strip()


@pytest.fixture
def run_kernel(tmp_path, monkeypatch):
    """Builds a statement that sets `y` from `x`, and runs it."""
    backend = KernelBackend(driver_of("native"))
    monkeypatch.setattr(driver, "BUILT", tmp_path)

    def run(statement, values):
        text = sources.files()["common.h"] + (
            "KERNEL void probe(IN(float) given, OUT(float) found) {"
            f"vec x = LOAD(given + GROUP * LANES), y; {statement}; STORE(found + GROUP * LANES, y); }}"
        )
        arrays = {"given": backend.holding(np.float32(values)), "found": backend.zeros(len(values))}
        backend.bound("probe", arrays, text).again(len(values) // backend.shape.lanes)
        return backend.download(arrays["found"])

    return run


@pytest.mark.parametrize(
    ("name", "reference", "values"),
    [
        ("exp", np.exp, np.linspace(-80, 80, 4096)),
        ("log", np.log, np.geomspace(1e-30, 1e30, 4096)),
        ("acos", np.arccos, np.linspace(-1, 1, 4096)),
    ],
)
def test_the_series_are_right_to_single_precision(run_kernel, name, reference, values):
    expected = reference(np.float32(values).astype(float))
    np.testing.assert_allclose(run_kernel(f"y = {name}(x)", values), expected, 5e-7, 2e-7 * (name != "exp"))


def test_denormals_are_flushed_in_the_kernels_alone(run_kernel):
    tiny = np.full(64, 1e-30, np.float32)
    assert not run_kernel("y = x * 1e-10f", tiny).any() and (tiny * np.float32(1e-10)).all()


def test_the_gil_is_released():
    assert not driver._pool().pool_finish._flags_ & ctypes._FUNCFLAG_PYTHONAPI


def test_a_failed_build_shows_the_log(run_kernel):
    with pytest.raises(BuildError, match="no_such_name"):
        run_kernel("y = no_such_name", np.zeros(16))


def test_a_changed_kernel_has_another_library():
    target, text = this_target(), sources.program("widen")
    changed = text.replace("shift <= width", "shift < width")
    first, second = (
        libraries.kernel_library(one, "widen", target, target.instruction_sets[0]) for one in (text, changed)
    )
    assert first.file_name != second.file_name


def test_no_array_method_or_rate_needs_a_build_of_its_own(room, table, monkeypatch):
    assert next(probe("native", suites=SUITES)).driver  # or the self-tests' own builds would count
    asked, load = set(), driver._load
    monkeypatch.setattr(driver, "_load", lambda library: asked.add(library) or load(library))
    for scene, method in (room, "auto"), (table, "auto"), (room, "spsm"), (room, "gcc"), (table, "hsda"):
        for arguments in {}, {"frame_length": 8192, "ignore_mics": [1], "work_group": 64}:
            scene.frames(scene.audio[:12000], backend="native", method=method, separate=True, **arguments)
    names = [one.name for one in asked]
    assert names.count("fused") == 2 and len(names) == len(set(names)) + 1


@pytest.mark.skipif(not Path("/proc/self/task").is_dir(), reason="threads are counted through /proc")
@pytest.mark.parametrize("cores", [1, 2])
def test_it_takes_the_cores_that_the_process_may_use_and_its_threads_end_with_the_engine(table, cores):
    script = """
        tracks(engine_on("numpy"))  # which starts the libraries' own threads
        engine_on("native").close()
        before = threads()
        with engine_on("native") as engine:
            tracks(engine)
            print(threads() - before)
        print(threads() == before)
    """
    before = f"os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])"
    helpers, ended = printed_by(script, table, before).split()
    assert int(helpers) == min(cores, driver.usable_cores()) - 1 and ended == "True"


@pytest.mark.parametrize("parent", ["auto", "opencl"])
def test_a_forked_child_tracks_or_says_why_not(table, parent):
    driver_of("opencl")
    script = f"""
        inherited = engine_on({parent!r})
        tracks(inherited)
        def in_child(name):
            try:
                with engine_on(name) if name else inherited as engine:
                    return engine.backend, tracks(engine)
            except gpuaslt.InputError as error:
                return "fork" in str(error) and "spawn" in str(error)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(inherited.backend, pool.map(in_child, ["auto", "opencl", None]))
    """
    backend, _, in_child = printed_by(script, table).partition(" ")
    assert in_child == str([("native", 2), True, ("native", 2) if backend == "native" else True])
