"""What a pipeline has found, as one table for many frames of many streams."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._types import Estimate, Flags, Floats, Ints, Observation
from ..devices.records import Matrix, Vector, dtype_of, zeros_of

STILL = np.zeros(3)
HEARD_NOW = 2  # in the field `active`, if that is known


class Found(NamedTuple):
    """A detection or a track."""

    id: int  # 0 for a detection, which has none of the next five
    source: int
    active: int
    steady: int  # 1 if its sound is like a fan's
    power: float
    velocity: Vector
    point: Vector
    score: float  # of a detection, as is the next
    significance: float
    covariance: Matrix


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

    rows: Floats  # of Found
    tallies: Ints  # (frames, the fields of Tally)
    voices: Floats | None = None  # (frames, most) of Voice, if they are to be separated. The rest have the key 0

    @classmethod
    def of(cls, frames: Sequence[Findings], most_voices: int = 0) -> "FindingsTable":
        rows, voices = list[Found](), zeros_of(Voice, len(frames), most_voices)
        for one, own in zip(frames, voices):
            rows += map(_row_of_a_detection, one.observations)
            rows += map(_row_of_a_track, one.estimates)
            own[: len(one.voices)] = list(one.voices[:most_voices])
        tallies = [(len(one.observations), len(one.estimates), one.is_bad, one.withholds) for one in frames]
        return cls(
            np.array(rows, dtype_of(Found)),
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
        tallies, kinds = self.tallies.copy(), 2 * self.frames_of_rows() + (self.rows["id"] != 0)
        tallies[:, :2] = np.bincount(kinds[kept], minlength=2 * len(tallies)).reshape(-1, 2)
        return FindingsTable(self.rows.compress(kept), tallies, self.voices)

    def capped(self, most: int) -> "FindingsTable":
        """With no more detections in a frame, nor tracks."""
        if (counts := self.tallies[:, :2]).max() <= most:
            return self
        return self.where(ranges(0, counts.ravel()) < most)

    def in_order(self, frames: Ints) -> "FindingsTable":
        counts = self.row_counts
        rows = self.rows.take(ranges((counts.cumsum() - counts)[frames], counts[frames]))
        return FindingsTable(rows, self.tallies[frames], None if self.voices is None else self.voices[frames])

    def each_frame(self) -> Iterator[Findings]:
        """Without the voices."""
        rows = map(Found._make, self.rows.tolist())
        for detections, tracks, *flags in self.tallies.tolist():
            observations = list(map(_observation, islice(rows, detections)))
            yield Findings(observations, list(map(_estimate, islice(rows, tracks))), *flags)


def ranges(firsts: Ints | int, counts: Ints) -> Ints:
    """So many numbers from each of the firsts on, end to end."""
    return (firsts - counts.cumsum() + counts).repeat(counts) + np.arange(counts.sum())


def _row_of_a_detection(one: Observation) -> Found:
    return Found(0, 0, 0, 0, 0, STILL, one.point, one.score, one.significance, one.covariance)


def _row_of_a_track(one: Estimate) -> Found:
    power = math.nan if one.power is None else one.power
    return Found(one.id, one.source, one.active, one.steady, power, one.velocity, one.point, 0, 0, one.covariance)


def _observation(row: Found) -> Observation:
    return Observation(row.point.astype(float), row.covariance.astype(float), row.score, row.significance, echo_prone=0)


def _estimate(row: Found) -> Estimate:
    point, velocity, covariance = (values.astype(float) for values in (row.point, row.velocity, row.covariance))
    return Estimate(row.id, point, velocity, covariance, bool(row.active), row.source, row.power, bool(row.steady))
