"""Time per stage, by waiting for the device after every call. That slows the run, so it is a pass of its own."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from ..backends.protocol import Backend
from ..backends.tables import STENCIL_ROOM
from ..engine import Engine

STAGES = ("transform", "whiten", "correlate", "scan", "steer", "search", "project", "tracker", "host")
_STAGE_OF = {
    "transform": "transform",
    "whiten": "whiten",
    "correlate": "correlate",
    "scan": "scan",
    "steer": "steer",
    "evaluate_pairs": "search",
    "evaluate_beams": "search",
    "contract": "search",
    "peaks": "search",
    "project": "project",
}
_POINTS: dict[str, Callable[..., int]] = {
    "scan": lambda table, layout, widths, grid: len(grid.shares),
    "evaluate_pairs": lambda table, layout, points, steered: len(points),
    "evaluate_beams": lambda spectra, weights, steering: len(steering),
    "contract": lambda table, layout, region, steered: region.points * region.rounds + STENCIL_ROOM,
    "peaks": lambda table, layout, hierarchy, shapes, floors, sources: (
        table.shape[0] * sources * (len(hierarchy.match_bounds) + len(hierarchy.matches) // len(hierarchy.match_bounds))
    ),
}


class Stopwatch:
    """Wraps the calls of an engine's backend and tracker. A call inside another counts for its own stage alone."""

    def __init__(self, engine: Engine) -> None:
        self._backend: Backend = engine._setup.backend
        self.seconds: dict[str, float] = dict.fromkeys(STAGES, 0.0)
        self.counts, self._inner_s = Counter[str](), 0.0
        for name, stage in _STAGE_OF.items():
            self._wrap(self._backend, name, stage)
        for name in "predict", "update":
            self._wrap(engine._tracker, name, "tracker")
        self._wrap(engine, "process", "host")

    def _wrap(self, owner: object, name: str, stage: str) -> None:
        call = getattr(owner, name)

        def timed(*arguments: Any) -> Any:
            before, self._inner_s, started = self._inner_s, 0.0, time.perf_counter()
            result = call(*arguments)
            self._backend.synchronise()
            elapsed = time.perf_counter() - started
            self.seconds[stage] += elapsed - self._inner_s
            self._inner_s = before + elapsed
            self.counts["points"] += _POINTS[name](*arguments) if name in _POINTS else 0
            return result

        setattr(owner, name, timed)
