"""Tracks and turns as columns of NumPy arrays, which pandas.DataFrame takes."""

from collections.abc import Sequence

import numpy as np

from .results import Frame, Track, Turn

Columns = dict[str, np.ndarray]
PLACE = ["x", "y", "z", "azimuth_deg", "elevation_deg", "direction_x", "direction_y", "direction_z"]
MOTION = ["velocity_x", "velocity_y", "velocity_z", "std_1", "std_2", "std_3"]
TRACK_COLUMNS = ["time", "source", "id", "active", *PLACE, *MOTION, "level_db"]
TURN_COLUMNS = ["source", "start", "end", *PLACE, "confidence"]
TYPES = {"source": int, "id": int, "active": bool}


def track_columns(each: Sequence[Sequence[Frame]], numbered_as: str = "") -> Columns:
    """Of the frames of each stream or recording, whose number becomes the column `numbered_as`."""
    rows = [
        (number, frame.time, one.source, one.id, one.active, *_place(one), *one.velocity, *one.std, one.level_db)
        for number, frames in enumerate(each)
        for frame in frames
        for one in frame.tracks
    ]
    return _columns(rows, TRACK_COLUMNS, numbered_as)


def turn_columns(each: Sequence[Sequence[Frame]], numbered_as: str) -> Columns:
    """Each one's are in the order of their starts."""
    rows = [
        (number, one.source, one.start, one.end, *_place(one), one.confidence)
        for number, frames in enumerate(each)
        for frame in frames
        for one in frame.turns
    ]
    return _columns(sorted(rows, key=lambda row: (row[0], row[2], row[1])), TURN_COLUMNS, numbered_as)


def _place(one: Track | Turn) -> tuple[float, ...]:
    return *(one.position or (np.nan,) * 3), one.azimuth_deg, one.elevation_deg, *one.direction


def _columns(rows: Sequence[Sequence[float | None]], names: list[str], numbered_as: str) -> Columns:
    numbers, *values = np.array(rows, float).reshape(-1, 1 + len(names)).T
    columns = {name: own.astype(TYPES.get(name, float)) for name, own in zip(names, values)}
    return {numbered_as: numbers.astype(int), **columns} if numbered_as else columns
