"""Choosing a device, and what passes between it and the host."""

import re
from unittest.mock import patch

import kernel_cases
import numpy as np
import pytest
import soundfile
from drivers import Counting
from needs import driver_of
from programs import refused, run
from scenes import WALLS, heard

from gpuaslt import Box, Engine, MicArray
from gpuaslt.core import self_test as core_suite
from gpuaslt.core.separation import self_test as separation_suite
from gpuaslt.devices import backend as backends
from gpuaslt.devices import choose, cuda, kinds, opencl, verdicts
from gpuaslt.devices.backend import KernelBackend, NumpyBackend, Shape
from gpuaslt.devices.launcher import Device
from gpuaslt.devices.self_test import WrongResultError
from gpuaslt.papers import self_test as papers_suite

CORE = [core_suite.__name__]


def engine_on(driver, **arguments):
    with patch("gpuaslt.engine.open_backend", lambda *_: KernelBackend(driver)):
        return Engine(MicArray(WALLS), 16000, region=Box((0, 0, 0), (4, 3, 2.5)), **arguments)


def talkers(count, samples=32000):
    sounds, places = np.random.default_rng(0).standard_normal((count, samples)), [(1, 1, 1.5), (3, 2, 1.2), (1, 2.2, 1)]
    sounds *= np.arange(samples) // 800 % 3 == np.arange(count)[:, None]
    return sum(heard(sound, WALLS, place, 16000) for sound, place in zip(sounds, places))


@pytest.mark.parametrize(("count", "kind"), [(1, "opencl"), (3, "opencl"), (3, "cuda")])
def test_a_frame_takes_two_uploads_one_read_and_the_same_launches_for_any_number_of_tracks(count, kind):
    driver, audio = Counting(driver_of(kind)), talkers(count)
    engine, launches = engine_on(driver), 19 if driver.is_gpu else 1
    engine.process(audio[:-3072])
    driver.counted()
    frames = engine.process(audio[-3072:-1536]) + engine.process(audio[-1536:])
    assert [len(frame.tracks) for frame in frames] == [count] * 2
    waits = {"follow": 2} if driver.is_gpu else {}  # a CPU reads the audio in place
    assert driver.counted() == {"send": 2, "write": 2, "start": 2, "read": 2, "launch": 2 * launches} | waits


def test_a_driver_that_keeps_its_own_copies_gives_the_same():
    usual = driver_of("opencl")
    with patch.object(opencl.OpenClDriver, "_works_in_place", lambda driver: False):
        copying = opencl.OpenClDriver(opencl.find_devices()[0])
    assert engine_on(copying).process(talkers(2)) == engine_on(usual).process(talkers(2))


def test_one_worker_gives_what_several_do():
    with patch.object(backends, "WORK_PER_CORE", 1):
        several = engine_on(driver_of("opencl")).process(talkers(3))
    with patch.object(backends, "MOST_WORKERS", 1):
        assert engine_on(driver_of("opencl")).process(talkers(3)) == several


def test_the_checks_of_the_input_ask_nothing_of_the_device():
    calls = []
    for self_check in True, False:
        driver = Counting(driver_of("opencl"))
        engine_on(driver, self_check=self_check).process(talkers(1))
        calls.append(driver.calls)
    assert calls[0] == calls[1]


def test_a_long_block_shares_uploads_and_the_host_works_while_the_device_does():
    driver = Counting(driver_of("opencl"))
    engine = engine_on(driver, self_check=False, position_error=0)  # which would take a second read now and then
    driver.counted()
    with patch("gpuaslt.engine.make_frame", lambda *arguments: driver.calls.append("frame")):
        frames = engine.process(talkers(1))
    order = " ".join(call for call in driver.calls if call in ("send", "launch", "frame", "read"))
    assert re.fullmatch("send launch read( launch frame( send)? read)+ frame", order)
    assert len(frames) >= 4 * order.count("send") > 4


def test_pinned_staging_and_a_second_queue_change_no_result():
    """The path that a GPU takes."""
    usual, apart = driver_of("opencl"), opencl.OpenClDriver(opencl.find_devices()[0]._replace(kind="accelerator"))
    assert engine_on(apart).process(talkers(2)) == engine_on(usual).process(talkers(2))


def test_a_kernel_gets_no_more_threads_than_its_own_limit():
    backend = KernelBackend(Counting(driver_of("opencl"), 64), Shape.for_gpu(128))
    for case in map(kernel_cases.CASES.get, ["whiten", "scan"]):
        np.testing.assert_allclose(case(backend), case(NumpyBackend()), atol=1e-3)


def test_a_broken_device_hides_no_other_and_none_is_opened_in_vain():
    working, tested, opened = driver_of("opencl"), [], []
    named_kinds = {"emulator": "accelerator", "cpu": "CPU", "laptop": "integrated GPU", "broken": "GPU", "full": "GPU"}
    devices = [Device(index, *named) for index, named in enumerate(named_kinds.items())]

    def problem_of(kind, index, device, *rest):
        tested.append(device.name)
        return "wrong results" * (device.name == "broken")

    def open_device(device):
        opened.append(device.name)
        if device.name == "full":
            raise RuntimeError("out of memory")
        return working

    with (
        patch.dict(choose.KINDS, {"opencl": kinds.Kind(lambda: devices, open_device, "")}),
        patch.object(choose, "problem_of", problem_of),
    ):
        assert choose.open_backend("opencl", None, CORE).name == "opencl"
        assert (tested, opened) == (["broken", "full", "laptop"], ["full", "laptop"])
        choose.open_backend("opencl:0")
        assert opened[2:] == ["emulator"]


@pytest.mark.parametrize(
    ("check", "right", "wrong", "message"),
    [
        (papers_suite.check, "sums[i] += value", "sums[i] -= value", "evaluate_pairs"),
        (papers_suite.check, "shift <= width", "shift < width", "scan"),
        (separation_suite.check, "trace += column", "trace += 1.1f * column", "separation"),
        (core_suite.check, "powers.past += (power", "powers.past += 1.1f * (power", "weigh gave wrong results"),
    ],
)
def test_a_device_that_gets_a_kernel_wrong_fails_the_self_test(check, right, wrong, message):
    driver = Counting(working := driver_of("opencl"))
    driver.compile = lambda text, *rest: working.compile(text.replace(right, wrong), *rest)
    with pytest.raises(WrongResultError, match=message):
        check(KernelBackend(driver))


def test_a_failed_build_falls_back_and_doctor_shows_the_log(walk, tmp_path):
    driver_of("opencl")
    env = {"XDG_CACHE_HOME": str(tmp_path), "PYOPENCL_BUILD_OPTIONS": "-Dcomplex_of=1"}
    said = run("track", walk.wav, *walk.flags, env=env).stderr
    assert "using numpy" in said and "could not be built" in said and "gpuaslt doctor" in said
    assert "error: " in refused("track", walk.wav, *walk.flags, "--backend", "opencl", env=env).partition("\n")[2]
    assert re.search(r"broken +opencl:0(.|\n)*error: .*expected", run("doctor", env=env).stdout)


def test_a_driver_that_aborts_is_tested_once_and_leaves_the_process_alive(tmp_path, monkeypatch, caplog):
    driver_of("opencl")
    (tmp_path / "sitecustomize.py").write_text(
        f"import os, pyopencl\nopen({str(tmp_path / 'runs')!r}, 'a').write('x')\n"
        "pyopencl.Program.build = lambda *arguments: os.abort()"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cuda, "has_driver", lambda: False)
    assert (
        choose.open_backend("auto", None, CORE).name == "numpy" and "the driver stopped with status -6" in caplog.text
    )
    runs = (tmp_path / "runs").read_text()
    verdicts._known.clear()
    assert choose.open_backend("auto", None, CORE).name == "numpy" and (tmp_path / "runs").read_text() == runs


def test_a_first_run_says_that_it_compiles_and_later_ones_compile_nothing(walk, table, tmp_path):
    driver_of("opencl")
    env = {"XDG_CACHE_HOME": str(tmp_path), "POCL_CACHE_DIR": str(tmp_path / "pocl")}
    first = run("track", walk.wav, *walk.flags, env=env).stderr
    assert first.count("compiling") == 1 and "warning" not in first and ("cuda" not in first or cuda.has_driver())
    built = set(tmp_path.rglob("*.so"))
    soundfile.write(tmp_path / "other.wav", table.audio[:16000], 44100)
    run("track", tmp_path / "other.wav", *table.flags, env=env)
    assert set(tmp_path.rglob("*.so")) == built
