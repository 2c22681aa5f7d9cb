"""Time per kernel: the core's by the device's own clock, and the papers' by waiting for the device after every launch.

That slows the run, so it is a pass of its own.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

from ...core.on_the_host import HostCore
from ...core.pipeline import SpsmFast
from ...core.runners import CALLS
from ...core.stages import STAGES as CORE_STAGES
from ...devices.backend import KernelBackend
from ...engine.instrumented import InstrumentedEngine
from ...papers.pipeline import DetectAndTrack

STAGES = {
    "transform": ("transform", "spectra", "encode"),
    "whiten": ("whiten", "weigh"),
    "correlate": ("correlate", "pyramids", "gcc_phat", "pool", "archive", "fit_powers"),
    "scan": ("scan", "sweep", "track_before_detect"),
    "steer": ("steer", "refit"),
    "search": ("evaluate_pairs", "peaks", "contract", "birth"),
    "project": ("share",),
    "tracker": ("tracker", "respond", "advance", "locate", "turn", "begin_frame", "decide"),
    "host": ("host",),
}
_POINTS: dict[str, Callable[..., int]] = {
    "scan": lambda table, layout, widths, grid: len(grid.shares),
    "evaluate_pairs": lambda table, layout, points, *rest: len(points),
    "peaks": lambda table, layout, hierarchy, shapes, floors, sources: (
        table.shape[0] * sources * (len(hierarchy.match_bounds) + len(hierarchy.matches) // len(hierarchy.match_bounds))
    ),
}


def _only(index: int) -> range:
    return range(index, index + 1)


class Stopwatch:
    """Wraps an engine's backend, core and tracker. A call inside another counts for its own stage alone."""

    def __init__(self, engine: InstrumentedEngine) -> None:
        self._backend, pipeline = engine.setup.backend, engine.pipeline
        self.seconds, self.points, self._inner_s = defaultdict[str, float](float), 0, 0.0
        core = pipeline.core if isinstance(pipeline, DetectAndTrack) else pipeline
        if isinstance(core, SpsmFast | HostCore):
            self._launch_one_by_one(core)
        if isinstance(pipeline, DetectAndTrack):
            for name in "transform", "whiten", "correlate", *_POINTS:
                self._wrap(pipeline.operations, name, name)
            self._wrap(pipeline.tracker, "predict", "tracker")
            self._wrap(pipeline.tracker, "update", "tracker")
        self._wrap(engine, "process", "host")

    def _launch_one_by_one(self, core: SpsmFast | HostCore) -> None:
        if isinstance(core, HostCore):
            launch = core.runner.launch

            def each_stage(first: int, end: int) -> None:
                stages = range(first, end)
                self._time_each([(CORE_STAGES[index].name, partial(launch, index, index + 1)) for index in stages])
                self.points += core.runner.model.sizes.cells

            setattr(core.runner, "launch", each_stage)  # noqa: B010
            return
        submit = core.runner.launch_frames

        def each_call(stages: range, frames: range, streams: range) -> None:
            for frame in map(_only, frames):
                self._time_each([(CALLS[one].kernel, partial(submit, _only(one), frame, streams)) for one in stages])
                self.points += core.runner.model.sizes.cells

        setattr(core.runner, "launch_frames", each_call)  # noqa: B010

    def _time_each(self, launches: list[tuple[str, Callable[[], None]]]) -> None:
        if not isinstance(self._backend, KernelBackend):
            for stage, launch in launches:
                self._timed(launch, stage)()
            return
        started = time.perf_counter()
        for (stage, _), seconds in zip(launches, self._backend.time_each([launch for _, launch in launches])):
            self.seconds[stage] += seconds
        self._inner_s += time.perf_counter() - started

    def _wrap(self, owner: object, name: str, stage: str) -> None:
        setattr(owner, name, self._timed(getattr(owner, name), stage))

    def _timed(self, call: Callable[..., Any], stage: str) -> Callable[..., Any]:
        def timed(*arguments: Any) -> Any:
            before, self._inner_s, started = self._inner_s, 0.0, time.perf_counter()
            result = call(*arguments)
            self._backend.synchronise()
            elapsed = time.perf_counter() - started
            self.seconds[stage] += elapsed - self._inner_s
            self._inner_s = before + elapsed
            if stage in _POINTS:
                self.points += _POINTS[stage](*arguments)
            return result

        return timed
