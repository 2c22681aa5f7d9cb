"""Choosing a device, and what passes between it and the host."""

import ctypes
import sys
from types import SimpleNamespace
from unittest.mock import MagicMock, patch

import kernel_cases
import numpy as np
import pytest
from drivers import Counting
from needs import driver_of
from programs import run
from scenes import WALLS, heard

from gpuaslt import Box, Engine, MicArray
from gpuaslt.backends import choose, cuda, opencl
from gpuaslt.backends.kernel_backend import KernelBackend, Shape
from gpuaslt.backends.launcher import Device
from gpuaslt.backends.numpy_backend import NumpyBackend


def engine_on(driver, **arguments):
    with patch("gpuaslt.engine.open_backend", lambda *_: KernelBackend(driver)):
        return Engine(MicArray(WALLS), 16000, region=Box((0, 0, 0), (4, 3, 2.5)), **arguments)


def talkers(count, samples=32000):
    sounds, places = np.random.default_rng(0).standard_normal((count, samples)), [(1, 1, 1.5), (3, 2, 1.2), (1, 2.2, 1)]
    sounds *= np.arange(samples) // 800 % 3 == np.arange(count)[:, None]
    return sum(heard(sound, WALLS, place, 16000) for sound, place in zip(sounds, places))


@pytest.mark.parametrize("count", [1, 3])
def test_a_frame_takes_two_uploads_one_read_and_seventeen_launches_for_any_number_of_tracks(count):
    driver, audio = Counting(driver_of("opencl")), talkers(count)
    engine = engine_on(driver)
    engine.process(audio[:-3072])
    driver.counted()
    frames = engine.process(audio[-3072:-1536]) + engine.process(audio[-1536:])
    assert [len(frame.tracks) for frame in frames] == [count] * 2
    assert driver.counted() == {"send": 2, "follow": 2, "write": 2, "read": 2, "launch": 34}


def test_the_checks_of_the_input_ask_nothing_of_the_device():
    calls = []
    for self_check in True, False:
        driver = Counting(driver_of("opencl"))
        engine_on(driver, self_check=self_check).process(talkers(1))
        calls.append(driver.calls)
    assert calls[0] == calls[1]


def test_a_long_block_shares_uploads_and_its_next_upload_starts_before_the_work():
    driver = Counting(driver_of("opencl"))
    engine = engine_on(driver, self_check=False)
    driver.counted()
    frames = engine.process(talkers(1))
    assert driver.calls[:3] == ["send", "send", "write"]
    counts = driver.counted()
    assert counts["read"] == len(frames) >= 4 * counts["send"]


def test_pinned_staging_and_a_second_queue_change_no_result():
    """The path that a GPU takes."""
    usual, apart = driver_of("opencl"), opencl.OpenClDriver(opencl.find_devices()[0]._replace(kind="accelerator"))
    assert engine_on(apart).process(talkers(2)) == engine_on(usual).process(talkers(2))


def test_a_kernel_gets_no_more_threads_than_its_own_limit():
    backend = KernelBackend(Counting(driver_of("opencl"), 64), Shape.for_gpu(128))
    for case in kernel_cases.whiten, kernel_cases.scan:
        np.testing.assert_allclose(case(backend), case(NumpyBackend()), atol=1e-3)


def test_a_broken_device_hides_no_other_and_none_is_opened_in_vain():
    working, opened = driver_of("opencl"), []
    devices = [Device(0, "emulator", "accelerator"), Device(1, "cpu", "CPU"), Device(2, "broken", "GPU")]

    def open_device(device):
        opened.append(device.name)
        if device.name == "broken":
            raise RuntimeError("out of memory")
        return working

    with patch.dict(choose.KINDS, {"opencl": (lambda: devices, open_device, "")}):
        assert choose.open_backend("opencl").name == "opencl" and opened == ["broken", "cpu"]
        choose.open_backend("opencl:0")
        assert opened[2:] == ["emulator"]


def test_a_device_that_gets_a_later_kernel_wrong_fails_the_self_test():
    driver = Counting(working := driver_of("opencl"))
    driver.compile = lambda text, *rest: working.compile(text.replace("sums[i] += value", "sums[i] -= value"), *rest)
    with patch.dict(choose.KINDS, {"opencl": (lambda: [Device(0, "wrong", "GPU")], lambda _: driver, "")}):
        assert "wrong results" in next(choose.probe("opencl")).problem


def test_cuda_copies_only_from_and_to_pinned_memory():
    cupy, pinned, copies = MagicMock(), [], []
    cupy.cuda.alloc_pinned_memory = lambda size: pinned.append(ctypes.create_string_buffer(size)) or pinned[-1]
    pointer = MagicMock(copy_from_host_async=lambda at, *_: copies.append(at))
    pointer.copy_to_host_async, pointer.__add__ = pointer.copy_from_host_async, lambda self, offset: self
    with patch.dict(sys.modules, cupy=cupy):
        driver, memory = cuda.CudaDriver(Device(0, "gpu", "GPU")), SimpleNamespace(data=pointer)
    driver.write(memory, 0, np.ones((2, 3), np.float32))
    driver.send(memory, driver.staging(8)[0])
    driver.read(memory, 0, np.ones(4, np.float32))
    assert copies == [ctypes.addressof(buffer) for buffer in pinned] and len(copies) == 3
    assert np.frombuffer(pinned[0], np.float32).tolist() == [1] * 6


def test_the_compiler_says_nothing(tmp_path):
    driver_of("opencl")
    assert "warning" not in run("doctor", env={"POCL_CACHE_DIR": str(tmp_path), "PYOPENCL_NO_CACHE": "1"}).stderr
