import resource
from dataclasses import astuple

import numpy as np
import pytest
import soundfile
from needs import driver_of
from programs import refused, run
from scenes import SQUARE, direction, heard, indoors, ring, voice, with_hiss
from scipy import linalg, signal

from gpuaslt import Engine, MicArray
from gpuaslt._types import Estimate
from gpuaslt.audio.ring import Ring
from gpuaslt.audio.slabs import Block
from gpuaslt.core.separation.separator import Separator
from gpuaslt.engine.instrumented import InstrumentedEngine
from gpuaslt.results.findings import Findings, FindingsTable, Voice

RING = ring(6, 0.05)
VOICES = voice(5, 0, 0.5), voice(5, 1, 1.5)


@pytest.fixture(scope="module")
def two():
    return with_hiss(sum(indoors(one, RING, 1.4 * direction(at, 20)) for one, at in zip(VOICES, (30, 150))), 30)


def joined(pieces, length):
    sounds, ends = {}, {}
    for piece in pieces:
        assert piece.start >= ends.get(piece.id, 0) and piece.samples.dtype == np.float32
        ends[piece.id] = piece.start + len(piece.samples)
        sounds.setdefault(piece.id, np.zeros(length))[piece.start : ends[piece.id]] = piece.samples
    return sounds


def separated(audio, blocks=1, array=None, **arguments):
    with Engine(array or MicArray(RING), 16000, separate=True, **arguments) as engine:
        frames = [frame for block in np.array_split(audio, blocks) for frame in engine.process(block)]
        return joined([*(piece for frame in frames for piece in frame.audio), *engine.flush_audio()], len(audio))


def clarity_db(dry, sound, taps=800):
    """What a filter of 50 ms on the dry voice explains, over the rest."""
    own, shared = (signal.correlate(one, dry)[len(dry) - 1 :][:taps] for one in (dry, sound))
    explained = linalg.solve_toeplitz(own + 1e-6 * own[0] * (np.arange(taps) == 0), shared) @ shared
    return 10 * np.log10(explained / (sound @ sound - explained))


def test_each_track_is_clearer_than_any_microphone(two, backend):
    sounds = separated(two, backend=backend)
    assert list(sounds) == [1, 2]
    for dry, sound in zip(VOICES, sounds.values()):
        assert clarity_db(dry, sound) > max(clarity_db(dry, channel) for channel in two.T) + 5


@pytest.mark.parametrize("work_group", [None, 32])
def test_the_kernels_agree_with_their_references(two, work_group):
    driver_of("opencl")
    arguments = {"method": "hsda", "blocks": 2}  # whose kernels are quick to compile in a GPU's shape
    computed = separated(two[:40000], backend="opencl", work_group=work_group, **arguments)
    expected = separated(two[:40000], backend="numpy", **arguments)
    assert list(computed) == list(expected) != []
    for id_, sound in expected.items():
        assert np.std(computed[id_] - sound) < 0.02 * np.std(sound)


def test_the_first_word_and_the_last_are_kept_on_the_inputs_clock():
    audio = heard(voice(2.1, 0, 0.7), RING, 9 * direction(0, 10), 16000)
    (sound,) = separated(audio).values()
    for part in slice(11200, 14400), slice(-4000, None):
        assert np.std(sound[part] - audio[part, 0]) < 0.35 * np.std(audio[part, 0])


def test_the_audio_is_causal_within_its_latency_and_does_not_depend_on_the_cut(two):
    whole = separated(two)
    np.testing.assert_equal(separated(two, 37), whole)
    with Engine(MicArray(RING), 16000, separate=True) as engine:
        pieces = [piece for frame in engine.process(two[:50000]) for piece in frame.audio]
        assert engine.audio_latency_s < 0.4
        certain = 50000 - round(16000 * engine.audio_latency_s)
    np.testing.assert_array_equal(joined(pieces, 50000)[1][:certain], whole[1][:certain])


def test_a_chunk_of_frames_takes_few_more_reads(two):
    reads = []
    for separate in False, True:
        with InstrumentedEngine(MicArray(RING), 16000, separate=separate, backend="native") as engine:
            frames = engine.process(two)
            reads.append(engine.setup.backend.traffic.reads)
    assert 0 < reads[1] - reads[0] < len(frames) / 3


def test_tracks_that_come_and_go_overflow_no_batch(two):
    """Each new id looks back, so these frames want more rows than one batch has."""
    voices = [
        [Voice(1 + key, 1 + 4 * frame + key, 0, 0, 0, direction(90 * key, 0)) for key in range(4)]
        for frame in range(16)
    ]
    tracks = [[Estimate(one.id, one.point, one.point, np.eye(3), True) for one in own] for own in voices]
    table, given = FindingsTable.of([Findings([], *own[:1], voices=own[1]) for own in zip(tracks, voices)], 4), []
    for each in 1, 16:
        with InstrumentedEngine(MicArray(RING), 16000, max_sources=1, backend="native") as engine:
            ring, pieces = Ring(engine.setup.backend, engine.analysis, 1, 6, 16), []
            separator, (chunk,) = Separator(engine.setup, ring), ring.chunks(Block(two[None, : 16 * ring.step + 256]))
            for first in range(0, 16, each):
                part, found = (
                    chunk.part(np.array([first]), np.array([each]), ring.step),
                    table.in_order(first + np.arange(each)),
                )
                for sounds in separator.take(part, np.array([first * ring.step]), found):
                    pieces += [sounds.pieces(sounds.frames == frame) for frame in np.unique(sounds.frames)]
        given.append(pieces)
    expected, computed = given
    assert sum(map(len, expected)) > 100
    np.testing.assert_equal(*([[astuple(one) for one in frame] for frame in frames] for frames in (computed, expected)))


def test_time_stays_true_across_a_gap():
    audio = heard(voice(4), RING, 9 * direction(0, 10), 16000)
    with Engine(MicArray(RING), 16000, separate=True) as engine:
        frames = engine.process(audio[:30000])
        engine.skip(5001)
        frames += engine.process(audio[35001:])
        (sound,) = joined([piece for frame in frames for piece in frame.audio], len(audio)).values()
    assert not sound[30000:35001].any() and np.corrcoef(sound[36000:56000], audio[36000:56000, 0])[0, 1] > 0.95


def test_a_walker_is_followed_without_clicks(walk):
    """A click is wide-band, so it would show above a voice that has nothing there."""
    audio = signal.sosfilt(signal.butter(12, 4000, fs=16000, output="sos"), walk.audio, axis=0)
    sound = sum(separated(audio, array=MicArray(SQUARE), region=walk.region).values())
    above = signal.sosfilt(signal.butter(12, 6500, "high", fs=16000, output="sos"), sound)
    assert abs(above).max() < 2e-3 * abs(sound).max()
    assert all(np.std(sound[at : at + 16000]) > 0.3 * np.std(audio[at : at + 16000]) for at in (8000, 56000))


def test_files_are_whole_never_overwritten_and_readable_after_a_full_disk(table, tmp_path):
    track = ["track", table.wav, *table.flags, "--backend", "numpy", "--separate-by", "track", "--separate"]
    run(*track, tmp_path / "all")
    firsts = dict(np.loadtxt(tmp_path / "all/starts.csv", int, delimiter=",", skiprows=1, usecols=(0, 2)).tolist())
    for id_, sound in separated(table.audio, array=table.array, backend="numpy").items():
        written, rate = soundfile.read(tmp_path / f"all/track-{id_}.wav")
        assert rate == table.rate and np.array_equal(np.pad(written, (firsts[id_], 0)), sound)
    assert "never overwritten" in refused(*track, tmp_path / "all")
    done = run(
        *track, tmp_path / "cut", status=1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**5,) * 2)
    )
    assert "cannot write" in done.stderr and 20000 < len(soundfile.read(tmp_path / "cut/track-1.wav")[0]) <= 25000
