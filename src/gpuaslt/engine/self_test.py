"""The kernels of the ring, the checks and the turns against NumPy. devices/self_test.py says what a suite is."""

import numpy as np

from .._types import Floats
from ..audio.analysis import plan_analysis
from ..audio.ring import Ring
from ..audio.slabs import Block
from ..checks.listening import KernelListener, NumpyListener, PeakPlane, Plan, Task
from ..checks.screening import KernelScreen, NumpyScreen
from ..devices.backend import Backend, KernelBackend
from ..devices.records import zeros_of
from ..devices.self_test import compare_cases
from ..geometry.pairing import all_pairs
from ..results.columns import FrameTable
from ..results.findings import FindingsTable, Found
from .turns import KernelTurns, Kind, NumpyTurns

RATE, STREAMS, FRAMES = 4000, 2, 4
MICROPHONES = np.array([(0, 0, 0), (0.3, 0, 0), (0, 0.3, 0)])


def _scaled(*parts: Floats) -> Floats:
    return np.concatenate([np.ravel(one / (abs(one).max(initial=0) or 1)) for one in parts])


def take_in(backend: Backend, mics: int = 3) -> Floats:
    """Bursts of noise that reach the channels in turn, with a gap in the second stream. Channel 2 is not used."""
    positions, rng = np.resize(MICROPHONES, (mics, 3)), np.random.default_rng(0)
    analysis = plan_analysis(positions, True, RATE, 343.0, core=True)
    ring, count = Ring(backend, analysis, STREAMS, mics, FRAMES, analysis.hop), FRAMES * analysis.step
    bursts = rng.standard_normal((STREAMS, count)) * (0.01 + 0.2 * (np.arange(count) % 300 > 180))
    audio = np.stack([np.roll(bursts, lag, axis=1) for lag in (0, 1, 9, *range(3, mics + 1))], axis=2)
    audio = (audio * 2**15 + 30 * rng.standard_normal(audio.shape)).astype(np.int16)
    audio[1, 500:580] = 0
    neighbours, plan = np.eye(mics, dtype=int)[0], Plan(analysis, positions, all_pairs(mics))
    screen, listener = backend.choose(
        lambda one: (KernelScreen(one, ring, analysis, neighbours), KernelListener(one, ring, plan)),
        lambda _: (NumpyScreen(ring, analysis, neighbours), NumpyListener(ring, plan)),
    )
    (chunk,) = ring.chunks(Block(audio, np.r_[0, 1, 3 : mics + 1]))
    screened, statistics, tasks = screen.screen(), screen.statistics(), zeros_of(Task, STREAMS)
    tasks["stream"], tasks["first_sample"], tasks["frames"] = range(STREAMS), chunk.first_sample, chunk.frames
    tasks["look_every"] = 1
    tasks = listener.listen(tasks)
    peaks, levels = listener.look(tasks[tasks["mass"] > 0])
    first_frame = np.array(ring.frames_at(chunk.first_sample[1]), float)
    last_frame = np.array(ring.frames_at(ring.drain(np.array([1]), np.array([9])).first_sample[1]), float)
    return _scaled(
        first_frame,
        last_frame,
        *(screened[name] for name in ("flagged", "level", "zeros")),
        *(statistics[name] for name in ("low", "high", "moment", "energy", "product")),
        *(tasks["frames"], tasks["mass"], levels, peaks[:, :, PeakPlane.HIGHEST], peaks[:, 0, PeakPlane.CHOSEN_LAG]),
    )


def find_turns(backend: Backend) -> Floats:
    """A talker who is detected, then tracked, falls silent, and speaks again until the end."""
    frames = np.arange(24)
    rows = zeros_of(Found, len(frames), 2)
    rows["point"], rows["significance"][:, 0] = (0.6, 0.8, 0), 7
    rows["id"][:, 1], rows["source"][:, 1], rows["active"][:, 1] = 1, 1, frames % 18 < 9
    kept = np.column_stack([frames % 18 < 9, frames > 1])
    found = FindingsTable(rows[kept], np.pad(kept, [(0, 0), (0, 2)]).astype(np.int32))
    table, origin = FrameTable(0 * frames, (frames + 1) / 8, found, True, np.zeros((1, 3))), np.zeros(3)
    turns = backend.choose(lambda one: KernelTurns(one, 1, len(frames), 1, origin), lambda _: NumpyTurns())
    turns.add(table)
    last = FrameTable(frames[:1], table.times[-1:], found.in_order(frames[-1:]), True, table.centres)
    turns.add(last, Kind.CLOSING)
    return _scaled(*np.nan_to_num(np.vstack([table.turns, last.turns])).T, np.array(table.focus))


CASES = {"the input's kernels": take_in, "the turns": find_turns}


def check(backend: KernelBackend) -> None:
    compare_cases(backend, CASES)
