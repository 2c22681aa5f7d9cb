"""The turns of all streams, on the device or by their reference, which is turn_finder.py."""

from collections import defaultdict
from enum import IntEnum
from typing import Annotated, Any, NamedTuple

import numpy as np

from .._types import Floats, Ints
from ..core.constants import Fixed
from ..devices.backend import KernelBackend
from ..devices.records import Vector, declared_in, dtype_of, struct_definitions, zeros_of
from ..results.columns import NO_TURNS, FrameTable, values_of
from ..results.findings import Found
from . import turn_finder as reference
from .turn_finder import TurnFinder, Turning

Ticks = Annotated[int, "Ticks {}", np.dtype(np.int64)]
MOST_RECENT = 512  # detections that are remembered
MOST_TURNS = 2 * Fixed.MOST_ENTRIES  # that are open, or have just ended


class Kind(IntEnum):
    """Of a frame. The last of a stream ends every turn. So does one that is only there for that."""

    ORDINARY, LAST, CLOSING = range(3)


class Moment(NamedTuple):
    """A frame."""

    time: Ticks
    stream: int
    kind: int
    has_gap: int
    end_row: int
    detections: int
    tracks: int
    centre: Vector  # of an array that moves


class Heard(NamedTuple):
    """A recent detection. Distances are squared, in units of what counts as near."""

    time: Ticks
    spot: Vector
    significance: float
    nearest_source: int
    nearest: float
    of_another: float  # source than that


class Finder(NamedTuple):
    time: Ticks
    half_step: Ticks
    newest_id: int
    next: int  # place for a detection
    recent: int
    turns: int
    focus: int
    spare: int  # which fills the record up to a multiple of its longest field


class Turn(NamedTuple):
    start: Ticks
    end: Ticks
    first_active: Ticks
    last_active: Ticks
    source: int
    frames: int  # in which it was active; 0 once it has ended
    frame: int  # of the table, in which it has
    is_real: int
    steady_frames: int
    spare: int
    evidence: float
    position: Vector
    direction: Vector


class KernelTurns:
    def __init__(self, backend: KernelBackend, streams: int, frames: int, most_tracks: int, origin: Floats) -> None:
        """A table has at most so many `frames` of each stream. Places are reckoned from `origin`, in float32."""
        self._backend, self._origin, empty = backend, origin, backend.memory.empty
        rows = streams * frames * 2 * most_tracks
        self._arrays = {
            "moments": empty((streams * frames,), dtype_of(Moment)),
            "rows": empty((rows,), dtype_of(Found)),
            "finders": backend.holding(zeros_of(Finder, streams)),
            "recent": empty((streams, MOST_RECENT), dtype_of(Heard)),
            "turns": empty((streams, MOST_TURNS), dtype_of(Turn)),
            "count": backend.holding(np.zeros(1 + streams * frames, np.int32)),  # and then each frame's focus
            "closed": empty((streams * (MOST_TURNS + frames * most_tracks),), dtype_of(Turn)),
        }
        values: dict[str, Any] = declared_in(Turning) | declared_in(Kind) | self._arrays | {"frames": 0, "far": 0}
        values |= {"RECORDS": struct_definitions(Found, Moment, Heard, Finder, Turn)}
        self._kernel = backend.bound("turns", values | {"MOST_RECENT": MOST_RECENT, "MOST_TURNS": MOST_TURNS})

    def add(self, table: FrameTable, kind: Kind = Kind.ORDINARY) -> None:
        """Fill in its `turns` and its `focus`."""
        backend, arrays, found = self._backend, self._arrays, table.found
        moments = zeros_of(Moment, len(table.times))
        moments["time"], moments["stream"] = table.times / Turning.TICK_S + 0.5, table.streams
        moments["detections"], moments["tracks"] = found.tallies[:, :2].T
        moments["end_row"] = found.row_counts.cumsum()
        if kind or table.gaps_s:
            moments["kind"], moments["has_gap"][list(table.gaps_s)] = kind, 1
        if not table.far:
            moments["centre"] = table.centres - self._origin
        backend.upload(arrays["moments"], moments)
        backend.upload(arrays["rows"], found.rows)
        self._kernel.again(-(-len(moments) // self._kernel.threads), len(moments), table.far)
        told = backend.download(arrays["count"][: 1 + len(moments)])
        table.focus = told[1:].copy()
        if count := told[0]:
            backend.memory.clear(arrays["count"][:1])
            table.turns = self._columns(backend.download(arrays["closed"][:count]), table.far)

    def open_turns(self) -> tuple[Ints, Ints, Floats]:
        """Their streams, sources and starts."""
        counts, turns = (self._backend.download(self._arrays[name]) for name in ("finders", "turns"))
        at = ((turns["frames"] > 0) & (np.arange(MOST_TURNS) < counts["turns"][:, None])).nonzero()
        return at[0], turns["source"][at], turns["start"][at] * Turning.TICK_S

    def restart(self, streams: Ints) -> None:
        self._backend.memory.clear_rows(self._arrays["finders"], streams)
        self._backend.memory.clear(self._arrays["count"])

    def _columns(self, turns: Floats, far: bool) -> Floats:
        turns, columns = (
            turns[np.lexsort([turns["source"], turns["start"], turns["frame"]])],
            np.empty((NO_TURNS.shape[1], len(turns))),
        )
        columns[0], columns[1], columns[2], columns[3] = turns["frame"], turns["source"], turns["start"], turns["end"]
        positions = turns["position"] + (np.nan if far else self._origin)
        reference.describe(columns[2:], positions, turns["direction"].astype(float), turns["evidence"].astype(float))
        return columns.T


class NumpyTurns:
    def __init__(self) -> None:
        self._finders = defaultdict[int, TurnFinder](TurnFinder)

    def add(self, table: FrameTable, kind: Kind = Kind.ORDINARY) -> None:
        ended, frames, table.focus = [], table.frames(), np.zeros(len(table.times), int)
        for number, (stream, frame) in enumerate(zip(table.streams.tolist(), frames)):
            finder = self._finders[stream]
            turns = ([] if kind == Kind.CLOSING else finder.add(frame)) + (finder.finish() if kind else [])
            table.focus[number] = finder.focus or 0
            ended += [(number, *values_of(one)) for one in sorted(turns, key=lambda one: (one.start, one.source))]
        table.turns = np.array(ended, float) if ended else NO_TURNS

    def open_turns(self) -> tuple[Ints, Ints, Floats]:
        return reference.open_turns(self._finders)

    def restart(self, streams: Ints) -> None:
        for stream in streams.tolist():
            self._finders.pop(stream, None)
