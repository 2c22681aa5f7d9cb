"""One tracker, updated by each node's detections at their own time, and read ten times a second."""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ... import limits
from ..._types import Estimate, Observation
from ...core.table import Seats
from ...errors import InputError
from ...geometry.space import FIXED_COVARIANCE, Volume
from ...geometry.zones import Zones
from ...io.read.options import checked_number
from ...papers.trackers.tracker import TrackerSetup
from ...registry import TRACKERS
from ...results.columns import FrameTable
from ...results.findings import Findings, FindingsTable
from ...results.frames import Fault, Frame
from .bearings import Triangulator
from .report import Report

log = logging.getLogger(__name__)

STEP_S = 0.1  # ten frames a second, as an engine gives
STALE_M_S = 0.3  # how fast a late detection goes stale: most talkers are not walking
LATEST_S = 3.0  # a detection later than this says nothing of where its source is now
LOUDEST_MEMORY_S = 2.0  # for which a node's strongest score is the measure of its others
POSE_ERROR_M = 0.01  # nodes are not placed, nor their clocks set, as finely as they measure


class Fuser:
    def __init__(self, settings: Mapping[str, Any]) -> None:
        if "region" not in settings:
            raise InputError("fuse tracks positions, so it needs --room or --region")
        self._volume = Volume(settings["region"])
        self._centre = (self._volume.low + self._volume.high) / 2
        context = TrackerSetup(
            self._volume,
            np.random.default_rng(checked_number("the seed", settings.get("seed", 0), 0, 2**63)),
            checked_number("max_sources", settings.get("max_sources", limits.DEFAULT_SOURCES), 1, limits.MAX_SOURCES),
        )
        self._tracker = TRACKERS.build(
            TRACKERS.resolve(settings.get("tracker", "auto")),
            context,
            settings.get("tracker_options"),
        )
        self._zones, self._triangulator = (
            Zones(settings.get("exclude", ()), 0, self._centre, False),
            Triangulator(self._volume),
        )
        self._seats = Seats(self._volume)
        self._time: float | None = None
        self._warnings: list[Fault] = []
        self._tick, self._heard, self._loudest = 0, list[Observation](), dict[str, float]()

    def take(self, report: Report) -> Iterator[Frame]:
        """Yield the frames that fall due before the report's time. A report from the past counts for less."""
        if self._time is None:
            self._time, self._tick = report.time, max(math.ceil(report.time / STEP_S), 0)
        while self._tick * STEP_S < report.time:
            yield self._frame(self._tick * STEP_S)
            self._tick += 1
        self._warnings += report.warnings
        for fault in report.warnings:
            log.warning("%s", fault.message)
        late_s = max(self._time - report.time, 0)
        if (report.positions or report.bearings) and late_s < LATEST_S:
            expected = self._advance(report.time)
            found = [
                self._widened(one, late_s)
                for one in (*report.positions, *self._triangulator.positions(report, expected))
                if self._volume.contains(one.point, 0.3)
            ]
            found = [one for one in found if not self._zones.excludes(one.point - self._centre)]
            self._heard += found
            # Scores are compared to tell sources from reflections, and each array has its own scale.
            loudest = self._loudest[report.node] = max(
                [self._loudest.get(report.node, 0), *(one.score for one in found)]
            )
            self._tracker.update([replace(one, score=one.score / loudest) for one in found])

    def _widened(self, observation: Observation, late_s: float) -> Observation:
        free = self._volume.free
        spread = observation.covariance + (POSE_ERROR_M**2 + (STALE_M_S * late_s) ** 2) * np.eye(3)
        return replace(
            observation,
            point=np.where(free, observation.point, self._volume.low),
            covariance=spread * np.outer(free, free) + FIXED_COVARIANCE,
        )

    def _advance(self, time: float) -> list[Estimate]:
        assert self._time is not None
        elapsed_s, self._time = max(time - self._time, 0), max(time, self._time)
        return self._tracker.predict(elapsed_s, None)

    def _frame(self, time: float) -> Frame:
        self._advance(time)
        self._loudest = {
            node: score * math.exp(-STEP_S / LOUDEST_MEMORY_S) for node, score in self._loudest.items() if score > 1e-3
        }
        heard, self._heard = sorted(self._heard, key=lambda one: -one.score)[: limits.MAX_SOURCES], []
        tracks = [replace(one, point=one.point - self._centre) for one in self._tracker.update([]) if one.id]
        warnings, self._warnings = self._warnings, []
        found = Findings(
            [replace(one, point=one.point - self._centre) for one in heard],
            self._seats.label([one for one in tracks if not self._zones.excludes(one.point)], STEP_S),
        )
        table = FrameTable(np.zeros(1, int), np.round([time], 5), FindingsTable.of([found]), False, self._centre[None])
        table.warnings[0] = warnings
        return table.frames()[0]
