"""Where the talkers really were. docs/laboratory.md gives the file's format."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._types import Flags, Floats
from ...errors import InputError
from ...geometry.vectors import unit
from ...io.read.text import decode, read_bytes

LARGEST_FILE_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class Truth:
    room: Floats | None  # None where only directions from the centre are to be scored
    centre: Floats
    step_s: float
    positions: Floats  # (talkers, steps, 3)
    active: Flags  # (talkers, steps)

    @classmethod
    def load(cls, path: Path) -> "Truth":
        data = read_bytes(path, "truth file", LARGEST_FILE_BYTES)
        try:
            document = json.loads(decode(data))
            sources, step_s, room = document["sources"], float(document["step_s"]), document.get("room")
            steps = len(sources[0]["position"]) if sources else round(document["seconds"] / step_s)
            truth = cls(
                None if room is None else np.array(room, float).reshape(3),
                np.array(document["centre"], float).reshape(3),
                step_s,
                np.array([one["position"] for one in sources], float).reshape(len(sources), steps, 3),
                np.array([one["active"] for one in sources], bool).reshape(len(sources), steps),
            )
            if not (0 < step_s < np.inf and steps and np.isfinite(truth.positions + truth.centre).all()):
                raise ValueError("it needs a positive step_s, and finite positions")
            if truth.room is not None and not (np.isfinite(truth.room).all() and truth.room.min() >= 0):
                raise ValueError("its room needs three finite lengths")
        except (ValueError, TypeError, KeyError, ArithmeticError, RecursionError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise InputError(f"{path} is not a truth file: {cause}") from error
        return truth

    @property
    def seconds(self) -> float:
        return self.active.shape[1] * self.step_s

    def points(self, far: bool, steps: int | slice = slice(None)) -> Floats:
        """Positions, or unit directions from the centre."""
        return unit(self.positions[:, steps] - self.centre) if far else self.positions[:, steps]

    def step_at(self, time: float) -> int:
        return min(max(round(time / self.step_s), 0), self.active.shape[1] - 1)

    def curves(self, far: bool) -> list[tuple[Floats, Floats]]:
        """For a plot: times, and each talker's points, NaN while silent."""
        times = np.arange(self.active.shape[1]) * self.step_s
        return [(times, points) for points in np.where(self.active[..., None], self.points(far), np.nan)]

    def to_json(self) -> str:
        return json.dumps(
            {
                "room": None if self.room is None else self.room.tolist(),
                "centre": self.centre.round(6).tolist(),
                "step_s": self.step_s,
                "seconds": round(self.seconds, 6),
                "sources": [
                    {"position": positions.round(4).tolist(), "active": active.tolist()}
                    for positions, active in zip(self.positions, self.active)
                ],
            }
        )
