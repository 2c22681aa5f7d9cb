"""Time per kernel, by waiting for the device after every launch. That slows the run, so it is a pass of its own."""

import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from ...core.pipeline import SpsmFast
from ...engine import InstrumentedEngine
from ...methods.pipeline import DetectAndTrack

STAGES = {
    "transform": ("transform", "spectra"),
    "whiten": ("whiten", "weigh"),
    "correlate": ("correlate", "pyramids", "windows", "pool", "archive"),
    "scan": ("scan", "sweep", "paths"),
    "steer": ("steer", "refit"),
    "search": ("evaluate_pairs", "peaks", "contract"),
    "project": ("share",),
    "tracker": ("tracker", "respond", "advance", "locate"),
    "host": ("host",),
}
_POINTS: dict[str, Callable[..., int]] = {
    "scan": lambda table, layout, widths, grid: len(grid.shares),
    "evaluate_pairs": lambda table, layout, points, *rest: len(points),
    "peaks": lambda table, layout, hierarchy, shapes, floors, sources: (
        table.shape[0] * sources * (len(hierarchy.match_bounds) + len(hierarchy.matches) // len(hierarchy.match_bounds))
    ),
}


class Stopwatch:
    """Wraps an engine's backend, core and tracker. A call inside another counts for its own stage alone."""

    def __init__(self, engine: InstrumentedEngine) -> None:
        self._backend, pipeline = engine.setup.backend, engine.pipeline
        self.seconds, self.points, self._inner_s = defaultdict[str, float](float), 0, 0.0
        for name in "transform", "whiten", "correlate", *_POINTS:
            self._wrap(self._backend, name, name)
        core = pipeline.core if isinstance(pipeline, DetectAndTrack) else pipeline
        if isinstance(core, SpsmFast):
            self._wrap(core.runner, "launch", None)
            self._searched = core.model.sizes.cells
        if isinstance(pipeline, DetectAndTrack):
            self._wrap(pipeline.tracker, "predict", "tracker")
            self._wrap(pipeline.tracker, "update", "tracker")
        self._wrap(engine, "process", "host")

    def _wrap(self, owner: object, name: str, stage: str | None) -> None:
        """With no `stage`, the call's first argument is the core's stage."""
        call = getattr(owner, name)

        def timed(*arguments: Any) -> Any:
            before, self._inner_s, started = self._inner_s, 0.0, time.perf_counter()
            result = call(*arguments)
            self._backend.synchronise()
            elapsed = time.perf_counter() - started
            self.seconds[stage or arguments[0].name] += elapsed - self._inner_s
            self._inner_s = before + elapsed
            if name in _POINTS:
                self.points += _POINTS[name](*arguments)
            elif not stage and arguments[0].name == "sweep":
                self.points += self._searched
            return result

        setattr(owner, name, timed)
