"""EngineGroup, and the device's decisions beside their reference."""

import itertools
import math
import sys
from contextlib import suppress
from unittest.mock import patch

import numpy as np
import pytest
from needs import driver_of, opencl_on_a_cpu
from scenes import WALLS, direction, heard, ring, voice

import gpuaslt
from gpuaslt import Engine, EngineGroup, InputError, MicArray
from gpuaslt.devices.backend import KernelBackend, Shape
from gpuaslt.engine.instrumented import InstrumentedGroup
from gpuaslt.engine.turn_finder import TurnFinder
from gpuaslt.lab.simulate.render import render
from gpuaslt.lab.simulate.scene import make_scene
from gpuaslt.results.columns import values_of

ROOM, RATE = (4, 3, 2.5), 16000
RING = MicArray(ring(6, 0.05, (2, 1.5, 0.8)))


def busy_scene(seed, array):
    """People who stand, walk and pause."""
    rng, talkers = np.random.default_rng(seed), []
    for _ in range(rng.integers(2, 6)):
        path = rng.uniform((0.4, 0.4, 1.1), (3.6, 2.6, 1.8), (rng.choice([1, 1, 2]), 3))
        talkers.append({"path": path.tolist(), "pauses": np.sort(rng.uniform(0, 12, 6)).reshape(3, 2).tolist()})
    keys = {"room": list(ROOM), "t60": 0.15, "seconds": 12, "sample_rate": RATE, "seed": seed, "snr_db": 20}
    return render(make_scene({"array": array, "talkers": talkers, **keys}))[0]


def summary(frames):
    return [([(one.id, one.source, one.active) for one in frame.tracks], len(frame.detections)) for frame in frames]


CASES = [
    {},
    {"max_sources": 2},
    {"learn_background": 1.5},
    {"tracker_options": {"hold_s": 0.48}},
    {"method_options": {"threshold": 3}},
    {"channels": [0, 3, 2, 1, 4, 5]},  # which the checks doubt
    {"speed_of_sound": 420},  # which they correct
    {"region": gpuaslt.Box((0, 0, 0), ROOM)},
    {"region": gpuaslt.Box((0, 0, 1.4), (4, 3, 1.4))},
]


@pytest.mark.parametrize(("seed", "arguments"), list(enumerate(CASES)), ids=str)
def test_the_device_decides_as_its_reference_does(seed, arguments):
    array = MicArray(WALLS) if "region" in arguments else RING
    audio = busy_scene(seed, array)
    audio[100_000, 2] = np.nan
    on_the_device = Engine(array, RATE, backend="native", **arguments).process(audio)
    with patch("gpuaslt.core.pipeline.decides_on_the_device", lambda context: False):
        on_the_host = Engine(array, RATE, backend="native", **arguments).process(audio)
    assert any(frame.tracks for frame in on_the_host)
    assert summary(on_the_device) == summary(on_the_host)
    for ours, theirs in zip(on_the_device, on_the_host):
        assert ours.warnings == theirs.warnings
        assert [(one.direction, one.position) for one in ours.tracks] == [
            (one.direction, one.position) for one in theirs.tracks
        ]
        np.testing.assert_allclose([one.std for one in ours.tracks], [one.std for one in theirs.tracks], atol=0.011)


def in_random_blocks(group, recordings, seed=0):
    rng, done, frames = np.random.default_rng(seed), [0] * len(recordings), [[] for _ in recordings]
    while any(at < len(one) for at, one in zip(done, recordings)):
        sizes = rng.choice([0, 0, 100, 1536, 5000, 30000], len(recordings))
        blocks = [one[at : at + size] if size else None for one, at, size in zip(recordings, done, sizes)]
        done = np.add(done, sizes)
        for own, more in zip(frames, group.process(blocks)):
            own += more
    return [own + group.flush(stream) for stream, own in enumerate(frames)]


def alone(array, audio, **arguments):
    with Engine(array, RATE, **arguments) as engine:
        return engine.process(audio) + engine.flush()


@pytest.mark.parametrize(
    "arguments",
    [
        {"backend": "native"},
        {"backend": "opencl"},
        {"backend": "opencl", "work_group": 32},
        {"backend": "numpy"},
        {"method": "hsda"},
    ],
    ids=str,
)
def test_each_stream_gives_a_lone_engines_frames_whatever_the_others_do(table, arguments):
    driver_of(arguments.get("backend", "native").replace("numpy", "native"))
    audio = table.audio[: 12000 if "work_group" in arguments else None]
    spoilt, stretched = audio * np.float32([1, 1, -1, 1, 0, 1, 1, 1]), audio[np.arange(0, len(audio), 0.8).astype(int)]
    spoilt[5000:5600] = np.nan
    recordings = [audio, spoilt, audio[7000:], np.zeros_like(audio), stretched, (audio * 2**15).astype(np.int16)]
    with EngineGroup(table.array, RATE, streams=len(recordings), **arguments) as group:
        assert in_random_blocks(group, recordings) == [alone(table.array, one, **arguments) for one in recordings]


def test_positions_and_separation(room):
    arguments = {"region": room.region, "separate": True}
    recordings = [room.audio, room.audio[9000:]]
    with EngineGroup(room.array, RATE, streams=2, **arguments) as group:
        for ours, audio in zip(in_random_blocks(group, recordings), recordings):
            theirs = alone(room.array, audio, **arguments)
            assert [frame.to_dict() for frame in ours] == [frame.to_dict() for frame in theirs]
            sounds = (np.hstack([piece.samples for frame in own for piece in frame.audio]) for own in (ours, theirs))
            np.testing.assert_array_equal(*sounds)


def test_a_stream_begins_anew_and_the_others_go_on(table):
    with EngineGroup(table.array, RATE, streams=2) as group:
        first = group.process([table.audio[::-1], table.audio[:20000]])[1]
        group.restart(0)
        again, rest = group.process([table.audio, table.audio[20000:]])
    assert again == first + rest == alone(table.array, table.audio)[:-1]


def test_the_order_of_ambisonics_follows_each_streams_audio():
    recordings = [np.random.default_rng(0).standard_normal((9000, count)) for count in (9, 4, 9)]
    with EngineGroup(array := MicArray.load("ambix"), RATE, streams=3) as group:
        assert in_random_blocks(group, recordings) == [alone(array, one) for one in recordings]


def test_a_refused_block_costs_no_stream_any_audio(table):
    with EngineGroup(table.array, RATE, streams=2) as group:
        with pytest.raises(InputError, match="stream 1: the audio has 3 channels"):
            group.process([table.audio, table.audio[:, :3]])
        with pytest.raises(InputError, match="each of the 2 streams"):
            group.process(table.audio)
        with pytest.raises(InputError, match="the stream"):
            group.restart(2)
        assert group.process([table.audio, None]) == [alone(table.array, table.audio)[:-1], []]
    with pytest.raises(InputError, match="closed"):
        group.process([None, None])


def test_a_group_that_would_not_fit_is_refused_with_the_number_that_would(room):
    with patch.object(KernelBackend, "free_bytes", lambda backend: 10**8):
        with pytest.raises(InputError, match=r"64 streams would not fit.*; \d+ would") as refusal:
            EngineGroup(room.array, RATE, streams=64, region=room.region)
        EngineGroup(room.array, RATE, streams=int(str(refusal.value).split()[-2]), region=room.region).close()


@pytest.mark.parametrize("options", [{"poses": [(0, 0, 0, 0, 0, 0, 0, 1)]}, {"method": "spsm"}, {"backend": "numpy"}])
def test_every_kind_of_group_is_refused_at_once_with_a_number_that_fits(room, options):
    free = [
        patch(f"gpuaslt.{name}.free_host_bytes", lambda: 10**8)
        for name in ("pipeline", "devices.backend", "engine.assembly")
    ]
    with free[0], free[1], free[2]:
        with pytest.raises(InputError, match="would not") as refusal:
            EngineGroup(room.array, RATE, streams=4096, region=room.region, **options)
        assert 0 < refusal.value.fitting < 30
        EngineGroup(room.array, RATE, streams=refusal.value.fitting * 4 // 5, region=room.region, **options).close()


DRIVE = [(time, 1 + time / 4, 1, 1, 0, 0, 0, 1) for time in np.arange(0, 5, 0.25)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"separate": True},
        {"reference": [8], "self_check": False},
        {"poses": DRIVE, "region": gpuaslt.Box((0, 0, 0), (5, 4, 3))},
    ],
)
def test_the_host_does_the_same_work_for_many_streams_as_for_a_few(table, options):
    """The median step, which leaves out what is rare."""
    medians, audio = [], (np.tile(table.audio, (3, 1)) * 2**15).astype(np.int16)
    audio = np.c_[audio, audio[::-1, :1]] if "reference" in options else audio
    for streams in 8, 128:
        shifted, counts = np.stack([audio[997 * stream % 40000 :][: 40 * 1536] for stream in range(streams)]), []
        with EngineGroup(table.array, RATE, streams=streams, backend="native", **options) as group:
            for step in np.split(shifted, 40, axis=1):
                counts.append(interrupted_at(-1, lambda block: group.process(block).table(), step))
        medians.append(np.median(counts[18:]))
    assert medians[1] <= 1.25 * medians[0]


@pytest.mark.parametrize("layout", ["strided", "by channel", "reversed", "doubles", "big-endian"])
def test_one_array_for_all_streams_may_lie_in_any_way(table, layout):
    shorts = (np.stack([table.audio[:30000], table.audio[9000:39000]]) * 2**15).astype(np.int16)
    block = {
        "strided": np.repeat(shorts, 2, axis=2)[..., ::2],
        "by channel": np.ascontiguousarray(shorts.mT).mT,
        "reversed": shorts[:, ::-1].copy()[:, ::-1],
        "doubles": shorts / 2**15,
        "big-endian": shorts.astype(">i2"),
    }[layout]
    with EngineGroup(table.array, RATE, streams=2, channels=range(7, -1, -1), self_check=False) as group:
        results = group.process(block[..., ::-1].copy() if layout == "doubles" else block[..., ::-1])
    assert results == [alone(table.array, one, self_check=False)[:-1] for one in shorts]
    columns = results.table()
    tracks = [(stream, frame.time, one) for stream in range(2) for frame in results[stream] for one in frame.tracks]
    expected = [(stream, time, one.id, one.azimuth_deg, one.std[2]) for stream, time, one in tracks]
    assert list(zip(*map(columns.get, ["stream", "time", "id", "azimuth_deg", "std_3"]))) == expected != []


def test_streams_that_are_rescaled_alike_share_their_tables():
    audio = heard(voice(4), RING.positions, 9 * direction(30, 5), RATE)
    with InstrumentedGroup(RING, RATE, streams=5, speed_of_sound=480) as group:
        results = group.process([audio] * 4 + [0 * audio])
        assert [len(one.streams) for one in group.engines[0].pipeline._variants] == [1, 1, 2]
    assert results[:4] == [alone(RING, audio, speed_of_sound=480)[:-1]] * 4


def frames_in_step(ours, theirs):
    """Until a tie in the resampling gives the two runs other particles, after which nothing need agree."""
    for count, (one, other) in enumerate(zip(ours, theirs)):
        found = [*zip(one.tracks, other.tracks), *zip(one.detections, other.detections)]
        if summary([one]) == summary([other]) and any(math.dist(a.direction, b.direction) > 1e-4 for a, b in found):
            return count
    return len(ours)


def test_the_device_follows_an_array_that_moves_as_its_reference_does():
    poses = [(step / 4, step / 50, 0, 0, 0, 0, np.sin(step / 300), np.cos(step / 300)) for step in range(50)]
    compared = 0
    for seed in range(6):
        on_the_device = alone(RING, audio := busy_scene(seed, RING)[:128_000], backend="native", poses=poses)
        with patch("gpuaslt.core.pipeline.decides_on_the_device", lambda context: False):
            on_the_host = alone(RING, audio, backend="native", poses=poses)
        count = frames_in_step(on_the_device, on_the_host)
        assert summary(on_the_device[:count]) == summary(on_the_host[:count])
        compared += sum(len(frame.tracks) for frame in on_the_device[:count])
    assert compared > 500


@pytest.mark.parametrize("seed", range(4))
def test_the_device_finds_the_turns_that_their_reference_does(seed):
    array, arguments = (MicArray(WALLS), {"region": gpuaslt.Box((0, 0, 0), ROOM)}) if seed % 2 else (RING, {})
    frames, finder = alone(array, busy_scene(seed, array), backend="native", **arguments), TurnFinder()
    expected = [finder.add(frame) for frame in frames]
    expected[-1] = sorted(expected[-1] + finder.finish(), key=lambda turn: (turn.start, turn.source))
    assert [len(frame.turns) for frame in frames] == list(map(len, expected))
    ours, theirs = [turn for frame in frames for turn in frame.turns], [turn for own in expected for turn in own]
    assert len(ours) > 2
    np.testing.assert_allclose(list(map(values_of, ours)), list(map(values_of, theirs)), atol=0.011)


def as_dicts(frames):
    return [frame.to_dict() for frame in frames]


def interrupted_at(call, process, audio):
    """As Ctrl-C does, when so many functions have begun or returned. Gives how many have."""
    count = itertools.count()

    def interrupt(frame, event, argument):
        if event in ("call", "c_return") and next(count) == call:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        sys.setprofile(interrupt)
        process(audio)
        sys.setprofile(None)
    return next(count)


@pytest.mark.parametrize(
    "options", [{}, {"separate": True}, {"poses": [(0, 0, 0, 0, 0, 0, 0, 1), (99, 0, 0, 0, 0, 0, 0, 1)]}]
)
def test_after_ctrl_c_a_restarted_stream_is_clean_and_an_absent_one_goes_on(table, options):
    clip = table.audio[8000:12000]
    with EngineGroup(table.array, RATE, streams=3, backend="native", **options) as group:
        wanted, absent = group.process([clip, clip, None]), []
        calls = interrupted_at(-1, group.process, [clip, clip, None])
        for call, block in zip(range(0, calls, calls // 150), np.array_split(table.audio, 160)):
            interrupted_at(call, group.process, [clip, clip, None])
            group.restart(0), group.restart(1)
            *again, own = group.process([clip, clip, block])
            assert list(map(as_dicts, again)) == list(map(as_dicts, wanted[:2]))
            absent += own
    lone = alone(table.array, table.audio, backend="native", **options)
    assert len(absent) > 20 and as_dicts(absent) == as_dicts(lone[: len(absent)])


@pytest.mark.parametrize("separate", [False, True])
def test_after_ctrl_c_an_engine_goes_on_with_true_times(table, separate):
    for call in range(50, 3000, 97):
        with Engine(table.array, RATE, backend="native", separate=separate) as engine:
            engine.process(table.audio[:8000])
            interrupted_at(call, engine.process, table.audio[8000:32000])
            last = (engine.process(table.audio[32000:]) + engine.flush())[-1]
        assert last.time == pytest.approx(3, abs=0.1) and len(last.tracks) == 2


def test_the_separations_memory_counts_too(table):
    fitting = []
    for separate in False, True:
        with patch.object(KernelBackend, "free_bytes", lambda backend: 10**8), pytest.raises(InputError) as refusal:
            EngineGroup(table.array, RATE, streams=500, separate=separate)
        fitting.append(int(str(refusal.value).split()[-2]))
    assert 0 < fitting[1] < fitting[0] / 2


def test_on_a_gpu_many_streams_take_less_than_a_launch_a_frame(table):
    backend = KernelBackend(driver_of("opencl"), Shape.for_gpu(32))
    with patch("gpuaslt.engine.assembly.open_backend", lambda *_: backend):
        group = EngineGroup(table.array, RATE, streams=32)
    launches, reads = backend.traffic.launches, backend.traffic.reads
    frames = group.process([table.audio[:1600]] * 32)
    assert sum(map(len, frames)) == 32
    assert (backend.traffic.launches - launches, backend.traffic.reads - reads) == (25, 6)


@pytest.mark.parametrize(
    "arguments", [{"backend": "native"}, {"backend": "opencl"}, {"backend": "opencl", "work_group": 32}], ids=str
)
def test_integers_go_to_the_device_as_they_are_and_change_nothing(table, arguments):
    shorts = (table.audio[:24000] * 2**15).astype(np.int16)
    floats, uploaded = shorts / np.float32(2**15), []
    for blocks in [floats], [shorts], [shorts[:7000], floats[7000:9000], shorts[9000:]]:
        with table.engine(separate=False, **arguments) as engine:
            before = engine.setup.backend.traffic.bytes_up
            frames = [frame for block in blocks for frame in engine.process(block)] + engine.flush()
            uploaded.append(engine.setup.backend.traffic.bytes_up - before)
        assert frames == alone(table.array, floats, **arguments)
    assert uploaded[1] < 0.6 * uploaded[0]


@pytest.mark.parametrize("kind", ["native", "opencl"])
@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_a_long_block_is_read_in_place_changes_nothing_and_is_let_go(kind, dtype):
    kind = opencl_on_a_cpu() if kind == "opencl" else driver_of(kind).name
    array = MicArray(ring(16, 0.1, (2, 1.5, 0.8)))
    audio = busy_scene(0, array)[:120_000]
    audio[:, 3] *= -1  # so that the verdict changes within a run
    audio = (audio * 2**15).astype(dtype) if dtype == np.int16 else audio
    with Engine(array, RATE, backend=kind) as engine:
        in_short_blocks = [frame for block in np.array_split(audio, 100) for frame in engine.process(block)]
    frames = []
    with Engine(array, RATE, backend=kind) as engine, patch.object(KernelBackend, "staging", None):
        for block in np.split(audio, [40_001, 40_002, 78_000]):
            memory = bytearray(block.tobytes())
            frames += engine.process(np.frombuffer(memory, dtype).reshape(block.shape))
            memory.clear()  # which fails while anything still looks into it
    assert frames == in_short_blocks and any(frame.warnings for frame in frames)
