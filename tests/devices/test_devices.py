"""Choosing a device, and what passes between it and the host."""

from contextlib import nullcontext
from types import SimpleNamespace
from unittest.mock import patch

import kernel_cases
import numpy as np
import pytest
from drivers import Counting
from needs import driver_of
from scenes import WALLS, heard, ring

import gpuaslt
from gpuaslt import Box, Engine, EngineGroup, MicArray
from gpuaslt.core import self_test as core_suite
from gpuaslt.core.separation import self_test as separation_suite
from gpuaslt.devices import backend as backends
from gpuaslt.devices import choose, kinds, opencl
from gpuaslt.devices.backend import KernelBackend, NumpyBackend, Shape
from gpuaslt.devices.launcher import BuildError, Device
from gpuaslt.devices.self_test import WrongResultError
from gpuaslt.engine import self_test as engine_suite
from gpuaslt.engine.instrumented import InstrumentedEngine
from gpuaslt.lab.speed.throughput import wall_array
from gpuaslt.papers import self_test as papers_suite
from gpuaslt.results.columns import FrameTable

CORE = [core_suite.__name__]


def engine_on(driver, **arguments):
    with patch("gpuaslt.engine.assembly.open_backend", lambda *_: KernelBackend(driver)):
        return Engine(MicArray(WALLS), 16000, region=Box((0, 0, 0), (4, 3, 2.5)), **arguments)


def talkers(count, samples=32000):
    sounds, places = np.random.default_rng(0).standard_normal((count, samples)), [(1, 1, 1.5), (3, 2, 1.2), (1, 2.2, 1)]
    sounds *= np.arange(samples) // 800 % 3 == np.arange(count)[:, None]
    return sum(heard(sound, WALLS, place, 16000) for sound, place in zip(sounds, places))


@pytest.mark.parametrize(("count", "kind"), [(3, "native"), (1, "opencl-cpu"), (3, "opencl-cpu"), (3, "cuda")])
def test_a_frame_takes_four_submissions_for_any_number_of_tracks(count, kind):
    driver, audio = Counting(driver_of(kind)), talkers(count)
    engine = engine_on(driver)
    for block in np.split(audio[:-3072], [-3072, -1536]):  # a GPU records a graph for each buffer's first lone frame
        engine.process(block)
    driver.counted()
    frames = engine.process(audio[-3072:-1536]) + engine.process(audio[-1536:])
    assert [len(frame.tracks) for frame in frames] == [count] * 2
    # The ring, the screening, the core and the turns. A GPU replays a graph for the core.
    calls = driver.counted()
    assert (calls["launch"], calls["send"]) == ((6, 2) if driver.is_gpu else (8, 0))
    assert calls["write"] == calls["read"] == 8


def test_a_driver_that_keeps_its_own_copies_gives_the_same():
    usual = driver_of("opencl-cpu")
    with patch.object(opencl.OpenClDriver, "_works_in_place", lambda driver: False):
        copying = driver_of("opencl-cpu")
    assert engine_on(copying).process(talkers(2)) == engine_on(usual).process(talkers(2))


@pytest.mark.parametrize("kind", ["native", "opencl-cpu"])
def test_one_worker_gives_what_several_do(kind):
    with patch.object(backends, "WORK_PER_CORE", 1):
        several = engine_on(driver_of(kind)).process(talkers(3))
    with patch.object(backends, "MOST_WORKERS", 1):
        assert engine_on(driver_of(kind)).process(talkers(3)) == several


def test_while_the_wirings_check_rests_it_asks_nothing_of_the_device():
    calls, audio = [], talkers(1, 48000)
    for self_check in True, False:
        engine = engine_on(driver := Counting(driver_of("opencl")), self_check=self_check)
        engine.process(audio[:32000])
        driver.counted()
        engine.process(audio[32000:])
        calls.append(driver.calls)
    assert calls[0] == calls[1]


def test_a_long_block_shares_launches_and_reads_and_the_host_works_while_the_device_does():
    driver = Counting(driver_of("opencl-cpu"))
    engine = engine_on(driver)
    driver.counted()
    frames_of = FrameTable.frames
    with patch.object(FrameTable, "frames", lambda table: driver.calls.append("frames") or frames_of(table)):
        frames = engine.process(talkers(1, 80000))
    order = " ".join(call for call in driver.calls if call in ("start", "frames", "read"))
    assert order.count("start frames read") == order.count("start") - 1 > 1
    assert len(frames) >= 8 * order.count("start")


def test_pinned_staging_and_a_second_queue_change_no_result():
    """The path that a GPU takes."""
    usual, cpu = driver_of("opencl-cpu"), next(one for one in opencl.find_devices() if one.kind == "CPU")
    apart = opencl.OpenClDriver(cpu._replace(kind="accelerator"))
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
        (engine_suite.check, "moment += own * row", "moment += own", "the input's kernels"),
        (engine_suite.check, "- finder->half_step;", "- 3 * finder->half_step;", "the turns"),
        (separation_suite.check, "trace += (row", "trace += 1.1f * (row", "separation"),
        (
            core_suite.check,
            "history->powers.past += (power",
            "history->powers.past += 1.1f * (power",
            "weigh gave wrong results",
        ),
    ],
)
def test_a_device_that_gets_a_kernel_wrong_fails_the_self_test(check, right, wrong, message):
    driver = Counting(working := driver_of("opencl"))
    driver.compile = lambda text, *rest: working.compile(text.replace(right, wrong), *rest)
    with pytest.raises(WrongResultError, match=message):
        check(KernelBackend(driver))


def test_auto_takes_a_gpu_if_the_work_is_worth_it_then_machine_code_then_opencl_on_a_cpu_then_numpy():
    def kind_of(name, *ranks):
        devices = [Device(None, name, rank) for rank in ranks]
        driver = SimpleNamespace(name=name, device="", is_gpu=True, local_bytes=0, cores=1, most_groups=0)
        return {name: kinds.Kind(lambda: devices, lambda device: driver, "")}

    for present, for_much, for_little in [
        (kind_of("opencl", "CPU", "integrated GPU") | kind_of("native", "CPU"), "opencl", "native"),
        (kind_of("opencl", "GPU") | kind_of("native"), "opencl", "opencl"),
        (kind_of("opencl", "CPU") | kind_of("native", "CPU"), "native", "native"),
        (kind_of("opencl", "CPU") | kind_of("native"), "opencl", "opencl"),
        (kind_of("opencl") | kind_of("native"), "numpy", "numpy"),
    ]:
        with patch.dict(kinds.KINDS, present | kind_of("cuda")), patch.dict(kinds._loaded_in):
            assert choose.open_backend().name == for_much
            assert choose.open_backend(work=choose.Work(1000)).name == for_little


def test_a_child_of_a_process_that_used_one_driver_leaves_the_other_alone_too():
    with patch.dict(kinds._loaded_in, {"opencl": -1}, clear=True):
        assert [kinds.is_inherited(kind) for kind in ("opencl", "cuda", "native", "numpy")] == [
            True,
            True,
            False,
            False,
        ]


def test_a_gpu_is_for_many_channels_or_streams_and_not_for_a_short_recording():
    asked, small, large, room = [], MicArray(ring(4, 0.03)), wall_array(128), Box((0, 0, 0), (5, 4, 3))

    def opening(name, threads, suites, work):
        asked.append(work.is_worth_a_gpu)
        return NumpyBackend()

    with patch("gpuaslt.engine.assembly.open_backend", opening), patch("gpuaslt.run.mapper.open_backend", opening):
        Engine(small, 16000)
        EngineGroup(small, 16000, streams=32)
        Engine(large, 48000, region=room)
        audio = np.random.default_rng(0).standard_normal((9000, 128))
        gpuaslt.locate(audio, 48000, array=large, region=room)
        gpuaslt.sound_map(audio[:, :16], 48000, array=large.positions[:16], region=[(0, 0, 1), (5, 4, 1)])
        InstrumentedEngine(large, 48000, region=room, seconds=3600)
    assert asked == [False, True, True, False, False, True]


@pytest.mark.parametrize(("log", "threads"), [("Entry function uses too much shared data", 32), ("syntax", None)])
def test_a_build_that_is_refused_for_its_local_memory_gets_fewer_threads(log, threads):
    driver = Counting(working := driver_of("opencl"))

    def refusing(text, kernel, asked, parameters):
        if asked > 32:
            raise BuildError(log)
        return working.compile(text, kernel, asked, parameters)

    driver.compile = refusing
    with nullcontext() if threads else pytest.raises(BuildError):
        assert KernelBackend(driver, Shape.for_gpu(128)).kernel("widen").threads == threads
