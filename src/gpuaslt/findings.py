"""What a pipeline has found, as one table for many frames of many streams."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from ._types import Estimate, Flags, Floats, Ints, Observation
from .devices.records import Vector, zeros_of

HEARD_NOW = 2  # in the column ACTIVE, if that is known


class Column:
    """Of a table's rows. A detection has no id, source, power or velocity, and a track no significance."""

    ID, SOURCE, ACTIVE, POWER, SCORE, SIGNIFICANCE = range(6)
    STEADY = SCORE  # of a track: 1 if its sound is like a fan's
    POINT, VELOCITY, COVARIANCE = slice(6, 9), slice(9, 12), slice(12, 21)
    VARIANCES = slice(12, 21, 4)  # the covariance's diagonal
    WHOLE_NUMBERS, COUNT = 3, 21  # so many come first that hold integers; and all


class Tally(NamedTuple):
    """Of one frame of a table."""

    detection_count: int
    track_count: int
    is_bad: int = 0  # 1 if it may have held a NaN or an absurd sample
    withholds: int = 0  # 1 while sound with no delay is being left out


class Voice(NamedTuple):
    """A tracked source, for the separation. Those that get no audio are still kept out of the others'."""

    key: int  # its own for life, and never 0
    id: int  # 0 for a candidate
    source: int
    silent_s: float
    speed: float
    point: Vector


class Findings(NamedTuple):
    """Of one frame. Points are measured from the array's centre."""

    observations: list[Observation]
    estimates: list[Estimate]
    is_bad: int = 0  # as in Tally
    withholds: int = 0
    voices: Sequence[Voice] = ()


class FindingsTable(NamedTuple):
    """Each frame has rows for its detections, the strongest first, and then for its tracks, the surest first."""

    rows: Floats  # (rows, Column.COUNT)
    tallies: Ints  # (frames, the fields of Tally)
    voices: Floats | None = None  # (frames, most) of Voice, if they are to be separated. The rest have the key 0

    @classmethod
    def of(cls, frames: Sequence[Findings], most_voices: int = 0) -> "FindingsTable":
        rows, voices = list[list[float]](), zeros_of(Voice, len(frames), most_voices)
        for one, own in zip(frames, voices):
            rows += map(_row_of_a_detection, one.observations)
            rows += map(_row_of_a_track, one.estimates)
            own[: len(one.voices)] = list(one.voices[:most_voices])
        tallies = [(len(one.observations), len(one.estimates), one.is_bad, one.withholds) for one in frames]
        return cls(
            np.array(rows, np.float64).reshape(-1, Column.COUNT),
            np.array(tallies, np.int32).reshape(-1, len(Tally._fields)),
            voices if most_voices else None,
        )

    @classmethod
    def joined(cls, tables: Sequence["FindingsTable"]) -> "FindingsTable":
        rows, tallies, voices = zip(*tables)
        return cls(np.concatenate(rows), np.concatenate(tallies), None if voices[0] is None else np.concatenate(voices))

    @property
    def row_counts(self) -> Ints:
        return self.tallies[:, 0] + self.tallies[:, 1]

    def frames_of_rows(self) -> Ints:
        return np.arange(len(self.tallies)).repeat(self.row_counts)

    def where(self, kept: Flags) -> "FindingsTable":
        """With these of its rows."""
        tallies, kinds = self.tallies.copy(), 2 * self.frames_of_rows() + (self.rows[:, Column.ID] != 0)
        tallies[:, :2] = np.bincount(kinds[kept], minlength=2 * len(tallies)).reshape(-1, 2)
        return FindingsTable(self.rows[kept], tallies, self.voices)

    def capped(self, most: int) -> "FindingsTable":
        """With no more detections in a frame, nor tracks."""
        if (counts := self.tallies[:, :2]).max() <= most:
            return self
        return self.where(ranges(0, counts.ravel()) < most)

    def in_order(self, frames: Ints) -> "FindingsTable":
        counts = self.row_counts
        rows = self.rows[ranges((counts.cumsum() - counts)[frames], counts[frames])]
        return FindingsTable(rows, self.tallies[frames], None if self.voices is None else self.voices[frames])

    def each_frame(self) -> Iterator[Findings]:
        """Without the voices."""
        rows = iter(self.rows)
        for detections, tracks, *flags in self.tallies.tolist():
            observations = list(map(_observation, islice(rows, detections)))
            yield Findings(observations, list(map(_estimate, islice(rows, tracks))), *flags)


def ranges(firsts: Ints | int, counts: Ints) -> Ints:
    """So many numbers from each of the firsts on, end to end."""
    return (firsts - counts.cumsum() + counts).repeat(counts) + np.arange(counts.sum())


def _row_of_a_detection(one: Observation) -> list[float]:
    return [0, 0, 0, 0, one.score, one.significance, *one.point.tolist(), 0, 0, 0, *one.covariance.ravel().tolist()]


def _row_of_a_track(one: Estimate) -> list[float]:
    numbers = one.id, one.source, one.active, math.nan if one.power is None else one.power, one.steady, 0
    return [*numbers, *one.point.tolist(), *one.velocity.tolist(), *one.covariance.ravel().tolist()]


def _observation(row: Floats) -> Observation:
    score, significance = float(row[Column.SCORE]), float(row[Column.SIGNIFICANCE])
    return Observation(row[Column.POINT], row[Column.COVARIANCE].reshape(3, 3), score, significance, echo_prone=0)


def _estimate(row: Floats) -> Estimate:
    motion = row[Column.POINT], row[Column.VELOCITY], row[Column.COVARIANCE].reshape(3, 3)
    sound = int(row[Column.SOURCE]), row[Column.POWER], bool(row[Column.STEADY])
    return Estimate(int(row[Column.ID]), *motion, bool(row[Column.ACTIVE]), *sound)
