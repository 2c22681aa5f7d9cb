"""The CUDA driver. The other files' tests of kernels and of the engine run on it too."""

import gc
import sys
import threading

import numpy as np
import pytest
from needs import driver_of

from gpuaslt import Engine, EngineGroup, InputError, MicArray
from gpuaslt.devices import cuda, sequence, sources
from gpuaslt.devices.backend import KernelBackend
from gpuaslt.devices.choose import open_backend
from gpuaslt.devices.launcher import BuildError
from gpuaslt.engine.instrumented import InstrumentedGroup


@pytest.fixture
def machine():
    driver_of("cuda")
    if not getattr(sys.modules.get("simulated_cuda"), "machine", None):
        pytest.skip("only the simulated GPU lists its memory and its open devices")
    return sys.modules["simulated_cuda"].machine


def test_the_engine_finds_on_cuda_what_it_does_with_numpy(room):
    driver_of("cuda")
    on_cuda, with_numpy = (room.frames(backend=name)[-2]["tracks"] for name in ("cuda", "numpy"))
    assert len(on_cuda) == 2
    places = [sorted(one["position"] for one in tracks) for tracks in (on_cuda, with_numpy)]
    np.testing.assert_allclose(*places, atol=0.01)


@pytest.mark.parametrize("arguments", [{}, {"separate": True}, {"method": "hsda"}])
def test_closing_a_cuda_engine_frees_all_its_memory(machine, table, arguments):
    table.frames(table.audio[:4000], backend="numpy", **arguments)  # a first import can leave frames in a cycle
    gc.collect()
    before = set(machine.blocks)
    gc.disable()
    try:
        with table.engine(backend="cuda", **arguments) as engine:
            engine.process(table.audio[:4000])
            assert set(machine.blocks) > before
        assert set(machine.blocks) == before
    finally:
        gc.enable()


def test_the_second_cuda_device_leaves_the_first_unopened(machine, table):
    frames = []
    gc.collect()
    machine.opened_devices.clear()
    thread = threading.Thread(target=lambda: frames.extend(table.frames(table.audio[:4000], backend="cuda:1")))
    thread.start()
    thread.join()
    assert frames and machine.opened_devices == {1}


def test_a_thread_keeps_the_cuda_device_that_it_had_chosen(machine, table):
    machine.set_device(0)
    table.frames(table.audio[:2000], backend="cuda:1")
    assert machine.current_device() == 0


def test_a_cuda_tensor_is_read_where_it_lies_once_its_producer_is_done(table):
    driver_of("cuda")
    import cupy
    import cupyx

    shorts = (np.stack([table.audio[:5000].T, table.audio[3000:8000].T]) * 2**15).astype(np.int16, "C")
    pinned, tensor = cupyx.empty_like_pinned(shorts), cupy.empty(shorts.shape, np.int16)
    pinned[:] = shorts
    with InstrumentedGroup(table.array, table.rate, streams=2, backend="cuda") as group:
        expected, traffic = group.process(shorts.mT), group.engines[0].setup.backend.traffic
        group.restart(0), group.restart(1)
        before = traffic.bytes_up, traffic.bytes_down
        with cupy.cuda.Stream(non_blocking=True) as producer:
            tensor.data.copy_from_host_async(pinned.ctypes.data, pinned.nbytes, producer)
            found = group.process(tensor.swapaxes(1, 2))
        assert list(map(list, found)) == list(map(list, expected)) != [[], []]
        assert traffic.bytes_up - before[0] + traffic.bytes_down - before[1] < shorts.nbytes / 4


def test_a_failed_cuda_build_shows_the_log():
    with pytest.raises(BuildError, match="no_such_name"):
        KernelBackend(driver_of("cuda")).bound("whiten", {"RUN": "no_such_name"}, sources.program("whiten"))


def test_a_gpu_that_nvrtc_13_has_dropped_is_sent_to_cuda12(machine, monkeypatch):
    import cupy

    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceProperties", lambda _: {"name": b"V100", "major": 7, "minor": 0})
    monkeypatch.setattr(cupy.cuda.nvrtc, "getVersion", lambda: (13, 0))
    assert "NVRTC 13.0" in cuda.find_devices()[0].driver_version
    with pytest.raises(InputError, match=r"too old.*cuda12"):
        open_backend("cuda")


def test_cuda_groups_that_take_turns_in_branches_give_a_lone_engines_frames(table, monkeypatch):
    driver_of("cuda")
    recordings = [table.audio[start : start + 8000] for start in (0, 3000, 20000)]
    lone = [table.frames(audio, backend="cuda", self_check=False)[:-1] for audio in recordings]
    monkeypatch.setattr(cuda, "GROUPS_PER_UNIT", 0.05)
    monkeypatch.setattr(sequence, "BRANCH_STREAMS", 1)
    with EngineGroup(table.array, table.rate, streams=3, backend="cuda", self_check=False) as group:
        assert [[frame.to_dict() for frame in own] for own in group.process(recordings)] == lone
    assert any(frame["tracks"] for frame in lone[-1])


def test_cuda_compiles_only_what_a_stream_needs_and_nothing_for_a_geometry_that_is_corrected(table, monkeypatch):
    driver_of("cuda")
    compiled, compile_ = {}, cuda.CudaDriver.compile

    def noting(driver, text, kernel, *rest):
        compiled[text] = kernel
        return compile_(driver, text, kernel, *rest)

    monkeypatch.setattr(cuda.CudaDriver, "compile", noting)
    for scale in 1, 1.07:
        Engine(MicArray(table.array.positions * scale), table.rate, backend="cuda").close()
    assert len(compiled) == 27 and not {"encode", "turn", "sounding", "echo_filter"} & set(compiled.values())


def test_a_cuda_run_is_replayed_as_one_graph_for_all_streams(machine, table):
    audio = table.audio[:4000]
    with EngineGroup(table.array, table.rate, streams=3, backend="cuda", self_check=False) as group:
        before = machine.graph_launches
        frames = group.process([audio, None, audio])
    assert machine.graph_launches - before == 1
    lone = table.frames(audio, backend="cuda", self_check=False)[:-1]
    assert [[frame.to_dict() for frame in own] for own in frames] == [lone, [], lone]
