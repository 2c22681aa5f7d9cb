"""Results as columns of NumPy arrays. The objects of frames.py are made from them when they are asked for."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from operator import attrgetter
from typing import Any

import numpy as np

from .._types import Floats, Ints
from ..devices.records import dtype_of
from .findings import FindingsTable, Found
from .frames import Detection, Fault, Frame, Track, TrackAudio, Turn
from .track_audio import Sounds

Columns = dict[str, np.ndarray]
PLACE = ["x", "y", "z", "azimuth_deg", "elevation_deg", "direction_x", "direction_y", "direction_z"]
MOTION = ["velocity_x", "velocity_y", "velocity_z", "std_1", "std_2", "std_3", "level_db"]
TRACK_COLUMNS = ["time", "source", "id", "active", *PLACE, *MOTION, "steady"]
TURN_COLUMNS = ["source", "start", "end", *PLACE, "confidence"]
TYPES = {"source": int, "id": int, "active": bool, "steady": bool, "number": int}

CLEARLY_ACTIVE = 6.0  # the significance at which a frame's activity is 1 - 1/e
# A covariance is rounded to five figures, by the scale for its decade. A float holds no higher power of ten exactly.
DECADES = 10.0 ** np.arange(-17, 5)
COVARIANCE_SCALES = np.array([float(10**power) for power in range(22, -1, -1)])
SYMMETRIC = np.array([0, 1, 2, 1, 4, 5, 2, 5, 8])  # all taken from above the diagonal
NUDGE = np.array([[1e-150], [0], [1e-100]])  # by which the array's very centre lies overhead, at the azimuth 0
LABELS = dtype_of(Found)[["id", "source", "active", "steady"]]
NO_TURNS = np.zeros((0, 1 + len(TURN_COLUMNS)))


class Shown:
    """The rows of the numbers that the user gets: PLACE, MOTION, and a detection's. Each is rounded to a multiple of
    one over its scale."""

    POSITION, ANGLES, DIRECTION, VELOCITY, STD = slice(0, 3), slice(3, 5), slice(5, 8), slice(8, 11), slice(11, 14)
    LEVEL, SCORE, SIGNIFICANCE, COUNT = range(14, 18)
    SCALES, FAR_SCALES = (
        np.repeat([1e4, 1e2, 1e5, 1e3, std, 10, 1e4, 10], [3, 2, 3, 3, 3, 1, 1, 1])[:, None] for std in (1e4, 1e2)
    )
    STEPS, FAR_STEPS = SCALES.copy(), FAR_SCALES.copy()  # the same, from radians
    STEPS[ANGLES] = FAR_STEPS[ANGLES] = FAR_STEPS[STD] = np.degrees(1e2)


@dataclass(eq=False)
class FrameTable:
    """The frames of one chunk, one stream's after another's."""

    streams: Ints
    times: Floats
    found: FindingsTable
    far: bool  # whether the points are directions
    centres: Floats  # (frames, 3) of the array, or (1, 3) if it stands still
    gaps_s: dict[int, float] = field(default_factory=dict)  # by frame, as is the next
    warnings: dict[int, list[Fault]] = field(default_factory=dict)
    sounds: Sequence[Sounds] = ()
    turns: Floats = field(default_factory=lambda: NO_TURNS)  # (turns, the frame and TURN_COLUMNS), in order
    turn_audio: Callable[[int], Floats | None] | None = None  # takes a row of that
    focus: Ints | None = None  # each frame's source, or 0

    def frames(self, first: int = 0, end: int | None = None) -> list[Frame]:
        end = len(self.times) if end is None else end
        found, frames = self._found(self._first_rows[first], self._first_rows[end]), []
        centres = (np.rint(self.centres * 1e4) / 1e4 + 0.0).tolist()
        for number, time, tally in zip(range(first, end), self.times[first:end].tolist(), self._tallies[first:end]):
            detections, tracks = list(islice(found, tally[0])), sorted(islice(found, tally[1]), key=attrgetter("id"))
            strongest = max([0.0, *[one.significance for one in detections]])
            activity = round(1 - math.exp(-((strongest / CLEARLY_ACTIVE) ** 2)), 3)
            centre, gap_s = tuple(centres[number % len(centres)]), round(self.gaps_s.get(number, 0.0), 5)
            audio, warnings = self._audio_of(number) if self.sounds else (), list(self.warnings.get(number, ()))
            focus = None if self.focus is None else int(self.focus[number]) or None
            frames.append(Frame(time, activity, detections, tracks, centre, gap_s, audio, warnings, [], focus))
        for row in range(*self.turns[:, 0].searchsorted([first, end])) if len(self.turns) else ():
            frame, *values = self.turns[row].tolist()
            frames[int(frame) - first].turns.append(turn_of(values, self.turn_audio(row) if self.turn_audio else None))
        return frames

    def frames_of(self, stream: int) -> list[Frame]:
        first, end = self.streams.searchsorted([stream, stream + 1]).tolist()
        return self.frames(first, end) if end > first else []

    def track_columns(self, numbers: Ints) -> Columns:
        """With each frame's `number`."""
        ids, frames = self.found.rows["id"], np.arange(len(self.times)).repeat(self.found.tallies[:, 1])
        tracks = ids.nonzero()[0]
        rows = self.found.rows.take(tracks[np.argsort((frames << 32) + ids[tracks], kind="stable")])
        shown = _shown(rows, None if self.far else self.centres[frames] if len(self.centres) > 1 else self.centres)
        labels = rows["source"].astype(int), rows["id"].astype(int), rows["active"] > 0
        values = *labels, *shown[: Shown.SCORE], rows["steady"] > 0
        return dict(zip(["number", *TRACK_COLUMNS], [numbers[frames], self.times[frames], *values]))

    def turn_columns(self, numbers: Ints) -> Columns:
        return _columns(np.column_stack([numbers[self.turns[:, 0].astype(int)], self.turns[:, 1:]]), TURN_COLUMNS)

    @cached_property
    def _tallies(self) -> list[list[int]]:
        return self.found.tallies.tolist()

    @cached_property
    def _first_rows(self) -> list[int]:
        return [0, *self.found.row_counts.cumsum().tolist()]

    @cached_property
    def _numbers(self) -> tuple[Floats, Floats]:
        """For each row, those of Shown, and a detection's covariance."""
        rows, is_moving = self.found.rows, len(self.centres) > 1
        centres = None if self.far else self.centres[self.found.frames_of_rows()] if is_moving else self.centres
        covariances = rows["covariance"].reshape(-1, 9).take(SYMMETRIC, axis=1)
        scales = COVARIANCE_SCALES[DECADES.searchsorted(abs(covariances))]
        return _shown(rows, centres).T, np.rint(covariances * scales) / scales + 0.0

    def _audio_of(self, frame: int) -> tuple[TrackAudio, ...]:
        own = (one.pieces(slice(*one.frames.searchsorted([frame, frame + 1]))) for one in self.sounds)
        return tuple(chain.from_iterable(own))

    def _found(self, first: int, end: int) -> Iterator[Any]:
        """Those rows as detections and tracks."""
        if first == end:
            return
        labels = self.found.rows[first:end].view(LABELS).tolist()
        shown, covariances = (values[first:end].tolist() for values in self._numbers)
        for (id_, source, active, steady), values, covariance in zip(labels, map(tuple, shown), covariances):
            position, direction = None if self.far else values[Shown.POSITION], values[Shown.DIRECTION]
            azimuth, elevation = values[Shown.ANGLES]
            place = position, direction, azimuth, elevation
            if id_:
                motion, level = (values[Shown.VELOCITY], values[Shown.STD]), values[Shown.LEVEL]
                yield Track(id_, *place, *motion, active > 0, source, None if math.isnan(level) else level, steady > 0)
            else:
                yield Detection(*place, values[Shown.SCORE], values[Shown.SIGNIFICANCE], tuple(covariance))


def _shown(rows: Floats, centres: Floats | None) -> Floats:
    """(Shown, rows). With no `centres`, the points are directions."""
    shown = np.empty((Shown.COUNT, len(rows)))
    points = shown[Shown.POSITION]
    points[:], shown[Shown.VELOCITY] = rows["point"].T, rows["velocity"].T
    shown[Shown.SCORE], shown[Shown.SIGNIFICANCE] = rows["score"], rows["significance"]
    shown[Shown.LEVEL] = 10 * np.log10(rows["power"].astype(float) + 1e-12)
    x, y, z = nudged = points + NUDGE
    squares = x * x + y * y
    across = np.sqrt(squares)
    direction = np.divide(nudged, np.sqrt(squares + z * z), out=shown[Shown.DIRECTION])
    np.arctan2(y, x, out=shown[Shown.ANGLES.start])
    np.arctan2(z, across, out=shown[Shown.ANGLES.start + 1])
    if centres is None:
        points[:], scales = np.nan, Shown.FAR_SCALES
        _angular_variances(shown[Shown.STD], rows["covariance"], x / across, y / across, direction)
    else:
        points, scales = np.add(points, centres.T, out=points), Shown.SCALES
        shown[Shown.STD] = rows["covariance"].diagonal(0, 1, 2).T
    np.sqrt(abs(shown[Shown.STD]), out=shown[Shown.STD])
    shown *= Shown.FAR_STEPS if centres is None else Shown.STEPS
    np.rint(shown, out=shown)
    shown /= scales
    shown += 0.0  # which turns a negative zero into zero
    return shown


def _angular_variances(out: Floats, covariances: Floats, cos: Floats, sin: Floats, direction: Floats) -> None:
    """(3, rows): to the east, to the north, and of the whole angle. `cos` and `sin` are the azimuths'."""
    axes, up = np.zeros((2, 3, len(cos))), direction[2]
    axes[0, 0], axes[0, 1] = -sin, cos
    axes[1, 0], axes[1, 1], axes[1, 2] = -up * cos, -up * sin, direction[0] * cos + direction[1] * sin
    turned = np.einsum("air,ijr->ajr", axes, covariances.T.astype(float, order="C"))
    np.einsum("ajr,ajr->ar", turned, axes, out=out[:2])
    np.add(out[0], out[1], out=out[2])


def turn_of(values: Sequence[float], audio: Floats | None = None) -> Turn:
    """From TURN_COLUMNS."""
    source, start, end, x, y, z, azimuth, elevation, *direction, confidence = values
    position = None if math.isnan(x) else (x, y, z)
    return Turn(int(source), start, end, position, tuple(direction), azimuth, elevation, confidence, audio)


def values_of(turn: Turn) -> tuple[float, ...]:
    return turn.source, turn.start, turn.end, *_place(turn), turn.confidence


def track_columns(frames: Sequence[Frame], number: int = 0) -> Columns:
    rows = [
        (
            number,
            frame.time,
            one.source,
            one.id,
            one.active,
            *_place(one),
            *one.velocity,
            *one.std,
            one.level_db,
            one.steady,
        )
        for frame in frames
        for one in frame.tracks
    ]
    return _columns(rows, TRACK_COLUMNS)


def turn_columns(frames: Sequence[Frame], number: int = 0) -> Columns:
    return _columns([(number, *values_of(one)) for frame in frames for one in frame.turns], TURN_COLUMNS)


def joined_tracks(parts: Sequence[Columns], numbered_as: str) -> Columns:
    """In the order of their `number`, whose column gets that name, or is left out; and then of time."""
    is_sorted = len(parts) == 1 and (np.diff(parts[0]["number"]) >= 0).all()
    return _joined(parts or [track_columns([])], [] if is_sorted else ["time", "number"], numbered_as)


def joined_turns(parts: Sequence[Columns], numbered_as: str) -> Columns:
    """Likewise, and then in the order of their starts."""
    return _joined(parts or [turn_columns([])], ["source", "start", "number"], numbered_as)


def _joined(parts: Sequence[Columns], keys: list[str], numbered_as: str) -> Columns:
    columns = {name: np.concatenate([one[name] for one in parts]) for name in parts[0]} if parts[1:] else parts[0]
    order = np.lexsort([columns[name] for name in keys]) if keys else slice(None)
    names = {name: name for name in columns} | {"number": numbered_as}
    return {names[name]: values[order] for name, values in columns.items() if names[name]}


def _place(one: Track | Turn) -> tuple[float, ...]:
    return *(one.position or (np.nan,) * 3), one.azimuth_deg, one.elevation_deg, *one.direction


def _columns(rows: Any, names: list[str]) -> Columns:
    values = np.array(rows, float).reshape(-1, 1 + len(names)).T
    return {name: own.astype(TYPES.get(name, float)) for name, own in zip(["number", *names], values)}
