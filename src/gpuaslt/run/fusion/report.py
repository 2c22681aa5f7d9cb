"""One frame of one node, as the fuser takes it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ... import limits
from ..._types import Floats, Observation
from ...errors import InputError
from ...geometry.space import FIXED_VARIANCE
from ...geometry.vectors import unit
from ...results.frames import Fault

MOST_WARNINGS = 32  # of a frame
ROUNDING = 1e-4  # covariances travel with five digits


@dataclass(frozen=True, eq=False)
class Report:
    """With no node, it only says that time has passed."""

    time: float
    node: str = ""
    centre: Floats = field(default_factory=lambda: np.zeros(3))
    positions: list[Observation] = field(default_factory=list)
    bearings: list[Observation] = field(default_factory=list)
    warnings: list[Fault] = field(default_factory=list)


def read_report(frame: dict[str, Any], node: str) -> Report:
    """`frame` has passed `parse_frame`."""
    try:
        report = Report(frame["time"], node, np.array(frame["centre"], float))
        for one in frame["detections"]:
            covariance = np.array(one["covariance"], float).reshape(3, 3)
            variances, axes = np.linalg.eigh((covariance + covariance.T) / 2)
            covariance = axes * np.maximum(variances, FIXED_VARIANCE + ROUNDING**2 * abs(variances).max()) @ axes.T
            point = (
                unit(np.array(one["direction"], float)) if one["position"] is None else np.array(one["position"], float)
            )
            (report.bearings if one["position"] is None else report.positions).append(
                Observation(point, covariance, max(one["score"], 1e-3), one["significance"])
            )
    except KeyError as error:
        raise InputError(f"a frame of {node} has no {error}, which fusion needs") from error
    try:
        report.warnings.extend(_fault(one, node) for one in frame.get("warnings", [])[:MOST_WARNINGS])
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"a frame of {node} has a warning that lacks its kind, channels or message") from error
    return report


def _fault(fields: dict[str, Any], node: str) -> Fault:
    """Its text comes from another machine, and goes to a terminal."""
    kind, message = ("".join(filter(str.isprintable, str(fields[name])[:1000])) for name in ("kind", "message"))
    return Fault(kind, tuple(map(int, fields["channels"][: limits.MAX_CHANNELS])), f"{node}: {message}")
