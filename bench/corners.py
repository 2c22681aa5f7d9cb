"""The error in the room's corners, with one array and with two fused (the SPSM paper's section V)."""

from dataclasses import replace
from typing import Any

from common import LAB, Take, cm, standing, table, take

import numpy as np

from gpuaslt import MicArray
from gpuaslt._types import Floats
from gpuaslt.geometry.presets import panel
from gpuaslt.geometry.vectors import lengths
from gpuaslt.run.fusion.fuser import Fuser
from gpuaslt.run.fusion.report import read_report

FIRST = MicArray.load("spsm-panels").positions
SECOND = np.vstack([panel((x, 3.16, 2.49), 0, 8, 8, 0.02) for x in (1.0, 1.4)])
OFFSET = 1500  # samples: the nodes' frames do not coincide


def error_m(frames: list[dict[str, Any]], corner: Floats) -> float:
    """The mean distance of the nearest track, after the first second, with no gate."""
    errors = [
        min(lengths(np.subtract(track["position"], corner)) for track in frame["tracks"])
        for frame in frames
        if frame["time"] > 1 and frame["tracks"]
    ]
    return float(np.mean(errors)) if errors else np.nan


def errors_cm(both: Take, corner: Floats, position_error: float | None) -> list[float | None]:
    """Of the first array alone, and of the two fused."""
    first = replace(both, array=MicArray(FIRST), audio=both.audio[:, :128])
    second = replace(both, array=MicArray(SECOND), audio=both.audio[OFFSET:, 128:])
    one, other = (node.run(position_error=position_error).frames for node in (first, second))
    reports = [read_report(frame, "first") for frame in one]
    reports += [read_report(frame | {"time": frame["time"] + OFFSET / both.rate}, "second") for frame in other]
    fuser = Fuser({"region": both.region})
    fused = [frame.to_dict() for report in sorted(reports, key=lambda one: one.time) for frame in fuser.take(report)]
    return [cm(error_m(one, corner)), cm(error_m(fused, corner))]


rows, array = [], MicArray(np.vstack([FIRST, SECOND]))
for corner in [(x, y, 1.5) for x in (0.4, 4.48) for y in (0.4, 2.77)]:
    both = take(array, LAB, standing(corner), seconds=3, t60=0.3, snr_db=20, sample_rate=46875)
    rows.append((corner[:2], *errors_cm(both, corner, 0.0), *errors_cm(both, corner, None)))
header = ["corner", "one array, cm", "two fused, cm", "one, not told that it is exact", "two, not told"]
print(table(header, [*rows, ("mean", *np.mean([row[1:] for row in rows], axis=0))]))
