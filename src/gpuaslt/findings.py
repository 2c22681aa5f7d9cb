"""What a pipeline has found, and how that becomes the detections and tracks that the user gets.

It is done for a whole table at once, which may hold many frames of many streams.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ._types import Estimate, Floats, Observation, Voice
from .results import Detection, Fault, Frame, Track, TrackAudio, Vector

CLEARLY_ACTIVE = 6.0  # the significance at which a frame's activity is 1 - 1/e
# A covariance is rounded to five figures, by the scale for its decade. A float holds no higher power of ten exactly.
DECADES = 10.0 ** np.arange(-17, 5)
COVARIANCE_SCALES = np.array([float(10**power) for power in range(22, -1, -1)])
EACH_AND_BOTH = np.array([[1.0, 0, 1], [0, 1, 1]])
SYMMETRIC = np.array([0, 1, 2, 1, 4, 5, 2, 5, 8])  # a matrix's entries, all taken from above its diagonal


class Column:
    """Of a table's rows. A detection has no id, source, power or velocity, and a track no score or significance."""

    ID, SOURCE, ACTIVE, POWER, SCORE, SIGNIFICANCE = range(6)
    POINT, VELOCITY, COVARIANCE = slice(6, 9), slice(9, 12), slice(12, 21)
    VARIANCES = slice(12, 21, 4)  # the covariance's diagonal
    WHOLE_NUMBERS, COUNT = 3, 21  # so many come first that hold integers; and all


class _Shown:
    """The columns of the numbers that the user gets. Each is rounded to a multiple of one over its scale."""

    POSITION, DIRECTION, ANGLES, VELOCITY, STD = slice(0, 3), slice(3, 6), slice(6, 8), slice(8, 11), slice(11, 14)
    LEVEL, SCORE, SIGNIFICANCE = range(14, 17)
    COVARIANCE = slice(17, 26)
    SCALES = np.repeat([1e4, 1e5, 1e2, 1e3, 1e4, 10, 1e4, 10, 1], [3, 3, 2, 3, 3, 1, 1, 1, 9])
    STD_SCALE_OF_ANGLES = 1e2


class Findings(NamedTuple):
    """Of one frame. Points are measured from the array's centre."""

    observations: list[Observation]
    estimates: list[Estimate]


class Tally(NamedTuple):
    """Of one frame of a table."""

    detection_count: int
    track_count: int
    is_bad: int = 0  # 1 if it held a NaN or an absurd sample
    withholds: int = 0  # 1 while sound with no delay is being left out


class FindingsTable(NamedTuple):
    """Of some frames in a row. Each has rows for its detections, the strongest first, and then for its tracks, the
    surest first."""

    rows: Floats  # (rows, Column.COUNT)
    tallies: Sequence[tuple[int, int, int, int]]  # for each frame, the fields of Tally
    voices: Sequence[list[Voice]] = ()  # for each frame, if they are to be separated

    @classmethod
    def of(cls, frames: Sequence[Findings], voices: Sequence[list[Voice]] = ()) -> "FindingsTable":
        rows: list[list[float]] = []
        for observations, estimates in frames:
            rows += map(_row_of_a_detection, observations)
            rows += map(_row_of_a_track, estimates)
        tallies = [Tally(len(one.observations), len(one.estimates)) for one in frames]
        return cls(np.array(rows, np.float64).reshape(-1, Column.COUNT), tallies, voices)

    def flagged_like(self, other: "FindingsTable") -> "FindingsTable":
        """With what another table of the same frames says of their audio."""
        return self._replace(tallies=[(*own[:2], *flags[2:]) for own, flags in zip(self.tallies, other.tallies)])

    def each_frame(self) -> Iterator[Findings]:
        rows = iter(self.rows)
        for detections, tracks, *_ in self.tallies:
            observations = list(map(_observation, islice(rows, detections)))
            yield Findings(observations, list(map(_estimate, islice(rows, tracks))))


class Placed(NamedTuple):
    """A table, and what the engine knows of all its frames."""

    table: FindingsTable
    centre: Floats  # of the array
    doubt: Floats | None = None  # (3,): added to the variances


class Written(NamedTuple):
    """A frame's findings as the user gets them, but still in the table's order."""

    detections: list[Detection]
    tracks: list[Track]


def write_up(tables: Sequence[Placed], far: bool) -> list[list[Written]]:
    """Each table's frames. If `far`, points are directions."""
    counts = [len(one.table.rows) for one in tables]
    if not any(counts):
        return [[Written([], []) for _ in one.table.tallies] for one in tables]
    rows = np.concatenate([one.table.rows for one in tables])
    if any(one.doubt is not None for one in tables):
        doubts = [np.zeros(3) if one.doubt is None else one.doubt for one in tables]
        rows[:, Column.VARIANCES] += np.repeat(doubts, counts, axis=0)
    centres = None if far else np.array([one.centre for one in tables]).repeat(counts, axis=0)
    detections, tracks = _detections_and_tracks(rows, _shown(rows, centres), far)
    return [
        [Written(list(islice(detections, own[0])), list(islice(tracks, own[1]))) for own in one.table.tallies]
        for one in tables
    ]


def make_frame(
    time: float,
    written: Written,
    centre: Vector,
    gap_s: float = 0.0,
    audio: tuple[TrackAudio, ...] = (),
    warnings: list[Fault] | None = None,
) -> Frame:
    detections, tracks = written
    strongest = max([0.0, *[one.significance for one in detections]])
    activity = round(1 - math.exp(-((strongest / CLEARLY_ACTIVE) ** 2)), 3)
    by_id = sorted(tracks, key=attrgetter("id"))
    return Frame(round(time, 5), activity, detections, by_id, centre, round(gap_s, 5), audio, warnings or [], [])


def rounded_centre(centre: Floats) -> Vector:
    return tuple(round(value * 1e4) / 1e4 for value in centre.tolist())


def _shown(rows: Floats, centres: Floats | None) -> Floats:
    """(rows, _Shown). With no `centres`, the points are directions."""
    points, shown = rows[:, Column.POINT], np.empty((len(rows), len(_Shown.SCALES)))
    scales = np.empty_like(shown)
    scales[:] = _Shown.SCALES
    x, y, z = points.T
    across = np.hypot(x, y)
    angles, lengths = np.array([np.arctan2(y, x), np.arctan2(z, across)]), np.hypot(across, z)
    if not lengths.all():  # a point in the array's very centre is said to be overhead
        at_the_centre = lengths == 0
        points, lengths = points + np.outer(at_the_centre, (0, 0, 1)), lengths + at_the_centre
    shown[:, _Shown.DIRECTION] = points / lengths[:, None]
    shown[:, _Shown.ANGLES] = np.degrees(angles.T)
    if centres is None:
        shown[:, _Shown.POSITION] = 0
        shown[:, _Shown.STD] = _angular_std_deg(angles, rows[:, Column.COVARIANCE].reshape(-1, 3, 3))
        scales[:, _Shown.STD] = _Shown.STD_SCALE_OF_ANGLES
    else:
        shown[:, _Shown.POSITION] = rows[:, Column.POINT] + centres
        shown[:, _Shown.STD] = np.sqrt(abs(rows[:, Column.VARIANCES]))
    shown[:, _Shown.VELOCITY] = rows[:, Column.VELOCITY]
    shown[:, _Shown.LEVEL] = 10 * np.log10(rows[:, Column.POWER] + 1e-12)
    shown[:, _Shown.SCORE], shown[:, _Shown.SIGNIFICANCE] = rows[:, Column.SCORE], rows[:, Column.SIGNIFICANCE]
    shown[:, _Shown.COVARIANCE] = covariances = rows[:, Column.COVARIANCE].take(SYMMETRIC, axis=1)
    scales[:, _Shown.COVARIANCE] = COVARIANCE_SCALES[DECADES.searchsorted(abs(covariances))]
    return np.rint(shown * scales) / scales + 0.0  # which turns a negative zero into zero


def _angular_std_deg(angles: Floats, covariances: Floats) -> Floats:
    """(rows, 3): to the east, to the north, and of the whole angle. `angles` are the azimuths and the elevations."""
    (cos_azimuth, cos_elevation), (sin_azimuth, sin_elevation) = np.cos(angles), np.sin(angles)
    east = -sin_azimuth, cos_azimuth, 0 * cos_azimuth
    south = sin_elevation * cos_azimuth, sin_elevation * sin_azimuth, -cos_elevation
    axes = np.array([east, south]).transpose(2, 0, 1)
    variances = np.vecdot(axes @ covariances, axes) @ EACH_AND_BOTH
    return np.degrees(np.sqrt(abs(variances)))


def _detections_and_tracks(rows: Floats, shown: Floats, far: bool) -> tuple[Iterator[Detection], Iterator[Track]]:
    detections, tracks, whole_numbers = [], [], rows[:, : Column.WHOLE_NUMBERS].astype(int).tolist()
    for (id_, source, active), values in zip(whole_numbers, map(tuple, shown.tolist())):
        position, direction = None if far else values[_Shown.POSITION], values[_Shown.DIRECTION]
        azimuth, elevation = values[_Shown.ANGLES]
        if id_:
            velocity, std, level = values[_Shown.VELOCITY], values[_Shown.STD], values[_Shown.LEVEL]
            level = None if math.isnan(level) else level
            tracks.append(Track(id_, position, direction, azimuth, elevation, velocity, std, active > 0, source, level))
        else:
            score, significance, spread = values[_Shown.SCORE], values[_Shown.SIGNIFICANCE], values[_Shown.COVARIANCE]
            detections.append(Detection(position, direction, azimuth, elevation, score, significance, spread))
    return iter(detections), iter(tracks)


def _row_of_a_detection(one: Observation) -> list[float]:
    return [0, 0, 0, 0, one.score, one.significance, *one.point.tolist(), 0, 0, 0, *one.covariance.ravel().tolist()]


def _row_of_a_track(one: Estimate) -> list[float]:
    numbers = one.id, one.source, one.active, math.nan if one.power is None else one.power, 0, 0
    return [*numbers, *one.point.tolist(), *one.velocity.tolist(), *one.covariance.ravel().tolist()]


def _observation(row: Floats) -> Observation:
    score, significance = float(row[Column.SCORE]), float(row[Column.SIGNIFICANCE])
    return Observation(row[Column.POINT], row[Column.COVARIANCE].reshape(3, 3), score, significance, echo_prone=0)


def _estimate(row: Floats) -> Estimate:
    motion = row[Column.POINT], row[Column.VELOCITY], row[Column.COVARIANCE].reshape(3, 3)
    return Estimate(int(row[Column.ID]), *motion, bool(row[Column.ACTIVE]), int(row[Column.SOURCE]), row[Column.POWER])
