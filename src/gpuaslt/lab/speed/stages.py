"""Time per kernel, by waiting for the device after every launch. That slows the run, so it is a pass of its own."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from ...engine import Engine, Tap

STAGES = {
    "transform": ("transform", "spectra"),
    "whiten": ("whiten", "weigh", "neighbours", "flip"),
    "correlate": ("correlate", "residual", "gather"),
    "scan": ("scan", "sweep"),
    "steer": ("beams", "respond"),
    "search": ("evaluate_pairs", "peaks", "contraction", "propose"),
    "project": ("mixture",),
    "tracker": ("tracker", "locate", "advance"),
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

    def __init__(self, engine: Engine) -> None:
        tap = Tap(engine)
        self._backend = tap.setup.backend
        self.seconds, self.points, self._inner_s = Counter[str](), 0, 0.0
        for name in "transform", "whiten", "correlate", *_POINTS:
            self._wrap(self._backend, name, name)
        if tap.core:
            self._wrap(tap.core.stages, "launch", None)
            self._searched = tap.core.points_a_frame
        for name in ("predict", "update") if tap.tracker else ():
            self._wrap(tap.tracker, name, "tracker")
        self._wrap(engine, "process", "host")

    def _wrap(self, owner: object, name: str, stage: str | None) -> None:
        """With no `stage`, the call's first argument names it."""
        call = getattr(owner, name)

        def timed(*arguments: Any) -> Any:
            before, self._inner_s, started = self._inner_s, 0.0, time.perf_counter()
            result = call(*arguments)
            self._backend.synchronise()
            elapsed = time.perf_counter() - started
            self.seconds[stage or arguments[0]] += elapsed - self._inner_s  # type: ignore[assignment]
            self._inner_s = before + elapsed
            if name in _POINTS:
                self.points += _POINTS[name](*arguments)
            elif not stage and arguments[0] == "sweep":
                self.points += self._searched
            return result

        setattr(owner, name, timed)
