"""Where an array that moves is, and how it is turned, at any time."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._types import Estimate, Flags, Floats, Ints
from ..errors import InputError
from ..io.read.options import checked_number
from ..io.read.poses import LATEST_S

LONGEST_GAP_S = 0.5  # between two poses, or beyond the last, in which the array cannot have done much unseen
MOST_AHEAD = 2**22  # poses that wait for their audio


class Pose(NamedTuple):
    """A point p of the array's own axes lies at `facing` p + `centre` in the world's."""

    centre: Floats
    facing: Floats  # (3, 3)
    problem: str = ""  # why it is only a guess

    def in_world(self, one: Estimate) -> Estimate:
        """A direction, turned into the world's axes."""
        covariance = self.facing @ one.covariance @ self.facing.T
        return replace(one, point=self.facing @ one.point, velocity=self.facing @ one.velocity, covariance=covariance)


class Poses:
    """Of some frames, each of which has the number of one that is listed."""

    def __init__(self, listed: Sequence[Pose], numbers: Ints) -> None:
        self._listed, self._numbers = listed, numbers
        self.centres, self.facings, problems = (np.array(values)[numbers] for values in zip(*listed))
        self.are_guessed: Flags = problems != ""

    def __getitem__(self, frame: int) -> Pose:
        return self._listed[self._numbers[frame]]


class Trajectory:
    """Poses in any order go in. As more come, those that lie before the time last asked for are forgotten."""

    def __init__(self, origin: Floats, rows: Iterable[Floats] = ()) -> None:
        """`origin` is the array's centre, in the axes that the poses place. `rows` are as in a TUM file."""
        self._origin, self._times, self._rows = origin, list[float](), list[Floats]()
        self._passed = 0  # poses that came before the time last asked for
        for row in rows:
            self.add(row[0], row[1:4], row[4:])

    def __bool__(self) -> bool:
        return bool(self._times)

    @property
    def end_s(self) -> float:
        return self._times[-1]

    def copy(self) -> "Trajectory":
        other = Trajectory(self._origin)
        vars(other).update(_times=self._times[:], _rows=self._rows[:])
        return other

    def add(self, time_s: float, position: ArrayLike, quaternion: ArrayLike) -> None:
        time_s = checked_number("a pose's time", time_s, -1e300, 1e300)
        if abs(time_s) > LATEST_S:
            raise InputError(f"a pose's time counts seconds from the first sample, and {time_s:g} is a clock's time")
        row = np.concatenate([_numbers(position, 3, "position"), _numbers(quaternion, 4, "quaternion (x, y, z, w)")])
        if not 1e-6 < (length := math.hypot(*row[3:])) < math.inf:
            raise InputError("a pose's quaternion is zero, and so gives no turn; no turn at all is (0, 0, 0, 1)")
        if len(self._times) >= MOST_AHEAD:
            raise InputError(f"more than the limit of {MOST_AHEAD} poses are waiting for their audio")
        row[3:] /= length
        if self._passed > max(len(self._times) // 2, 64):
            del self._times[: self._passed - 1], self._rows[: self._passed - 1]
            self._passed = 1
        at = bisect_right(self._times, time_s)
        self._times.insert(at, time_s)
        self._rows.insert(at, row)

    def at(self, time_s: float) -> Pose:
        times, after = self._times, bisect_right(self._times, time_s)
        self._passed = after
        first, last, problem = max(after - 1, 0), min(after, len(times) - 1), ""
        if first == last:
            row = self._rows[first]
            if abs(time_s - times[first]) > LONGEST_GAP_S:
                problem = f"the poses {'end' if after else 'begin'} at {times[first]:.1f} s"
        else:
            row = _between(self._rows[first], self._rows[last], (time_s - times[first]) / (times[last] - times[first]))
            # A gap over which the array has not moved is how some programs say that it stands still.
            if times[last] - times[first] > LONGEST_GAP_S and not np.allclose(self._rows[first], self._rows[last]):
                problem = f"there is no pose between {times[first]:.1f} and {times[last]:.1f} s"
        facing = matrix_of(row[3:])
        return Pose(row[:3] + facing @ self._origin, facing, problem)


def matrix_of(quaternion: Floats) -> Floats:
    """Of a unit quaternion, x, y, z, w. SciPy's Rotation takes longer to import than a short file takes to track."""
    x, y, z, w = quaternion.tolist()
    halves = [
        [0.5 - y * y - z * z, x * y - z * w, x * z + y * w],
        [x * y + z * w, 0.5 - x * x - z * z, y * z - x * w],
        [x * z - y * w, y * z + x * w, 0.5 - x * x - y * y],
    ]
    return 2 * np.array(halves)


def _between(first: Floats, last: Floats, share: float) -> Floats:
    """The position along a line, and the quaternion along the shorter arc."""
    cosine = float(first[3:] @ last[3:])
    angle = max(math.acos(min(abs(cosine), 1)), 1e-6)
    turn = math.sin((1 - share) * angle) * first[3:] + math.copysign(math.sin(share * angle), cosine) * last[3:]
    return np.concatenate([first[:3] + share * (last[:3] - first[:3]), turn / math.hypot(*turn)])


def _numbers(values: ArrayLike, count: int, what: str) -> Floats:
    try:
        numbers = np.array(values, float)
    except (TypeError, ValueError, OverflowError):
        numbers = np.zeros(0)
    if numbers.shape != (count,) or not (abs(numbers) < 1e9).all():
        raise InputError(f"a pose's {what} must be {count} finite numbers, not {str(values)[:80]}")
    return numbers
