"""Johansson's PFES (thesis, part II): an evolution strategy inside a particle filter tunes its motion model.

The particles are dealt into groups, each of which moves by one candidate's parameters, and all are weighed in one call.
A candidate's cost is its group's distance from the truth. The thesis resamples across the groups. Here each keeps its
own particles between restarts: velocities handed from group to group hide what a candidate's parameters do.
With no truth, the default tracker's path stands in, since the filter's own estimates would reward standing still.
"""

import logging
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..._types import Flags, Floats
from ...errors import InputError, import_extra, quietly
from ...geometry.vectors import lengths
from ...io.read.options import read_options
from ...io.read.recording import Recording
from ...papers.response.frontend import FrameSpectra, Frontend, SearchSetup
from ...papers.trackers.motion import PARAMETERS, Motion, MotionOptions
from ...papers.trackers.pf_vad import PfVad, PfVadOptions
from ...papers.trackers.tracker import TrackerSetup
from ...run.settings import EngineSettings
from ...run.tracking import Tracking
from .truth import Truth

log = logging.getLogger(__name__)

Opener = Callable[[], AbstractContextManager[Recording]]  # the recording is read once a generation

CANDIDATES, GROUP = 8, 96  # sets of parameters in a generation, and particles for each
FIRST_STEP = 1.0  # in the logarithm of a parameter
SMOOTHING = 0.3  # of the parameters that are reported, from one generation to the next
RESTART_S, LOST_M = 2.0, 1.0  # so that one loss does not decide; the most that an error counts


class _GroupedFilter(PfVad):
    def __init__(
        self, setup: SearchSetup, options: PfVadOptions, candidates: list[MotionOptions], rng: np.random.Generator
    ) -> None:
        super().__init__(TrackerSetup(setup.space, rng, 1, setup), options)
        self._motions = [Motion(one, setup.space) for one in candidates]
        self._running_s, self._talker = np.inf, 0

    def costs(self, frame: FrameSpectra, truths: Floats, active: Flags) -> Floats | None:
        """Take one frame, and give each group's error. Now and then, all start afresh at a talker who speaks."""
        self._silent_s, self._running_s = 0.0, self._running_s + self._step_s
        self.predict(self._step_s, frame)
        if self._running_s > RESTART_S and active.any():
            self._running_s, self._talker = 0.0, int(active.argmax())
            self._start(truths[self._talker])
            for motion, group in zip(self._motions, np.split(self._states, CANDIDATES)):
                group[:, 1:] = self._rng.standard_normal(group[:, 1:].shape) * motion.birth_std[1:]
        if not self._id:
            return None
        estimates = (self._shares()[..., None] * self._states[:, 0].reshape(CANDIDATES, GROUP, 3)).sum(axis=1)
        return np.minimum(lengths(estimates - truths[self._talker]), LOST_M)

    def _shares(self) -> Floats:
        weights = self._weights.reshape(CANDIDATES, GROUP)
        return weights / weights.sum(axis=1, keepdims=True)

    def _resample(self) -> None:
        self._weights = self._shares().ravel() / CANDIDATES
        self._draw_by_weight()

    def _advance(self, elapsed_s: float) -> None:
        groups, noise = np.split(self._states, CANDIDATES), self._rng.standard_normal((GROUP, 2, 3))
        self._states = np.concatenate(
            [motion.advance(group, elapsed_s, noise) for motion, group in zip(self._motions, groups)]
        )


def estimated_truth(settings: EngineSettings, audio: Opener) -> Truth:
    """The default tracker's longest track, joined across its pauses.

    The thesis extrapolates the tuned filter's own estimates. That rewards a filter for standing still.
    """
    with audio() as recording, Tracking(settings, recording) as run:
        frames, paths = list(run), defaultdict[int, list[Any]](list)
    for frame in frames:
        for track in frame.tracks:
            paths[track.id] += [(frame.time, *(track.position or track.direction))] * (
                track.active and bool(frame.detections)
            )
    path = np.array(max(paths.values(), key=len, default=[]))
    if len(path) < 2:
        raise InputError("no talker was followed in this recording, so there is nothing to tune to")
    times = np.arange(0, frames[-1].time, 0.01)
    points = np.column_stack([np.interp(times, path[:, 0], axis) for axis in path.T[1:]])
    heard = abs(times - path[:, 0].take(np.searchsorted(path[:, 0], times), mode="clip")) < 0.1
    return Truth(None, np.zeros(3), 0.01, points[None], heard[None])


def tune_motion(
    settings: EngineSettings, audio: Opener, truth: Truth | None, motion: str | None, generations: int
) -> dict[str, Any]:
    """The tracker's options: the model's name and its parameters. A generation is one pass through the recording."""
    given = settings.arguments.get("tracker_options", {}) | ({"motion": motion} if motion else {})
    start = replace(read_options(PfVadOptions, given, "tune"), particles=CANDIDATES * GROUP)
    settings = settings.changed(tracker="auto", tracker_options=None)
    truth = truth or estimated_truth(settings, audio)
    names, ranges = PARAMETERS[start.motion], {one.name: one.metadata.get("range", ()) for one in fields(MotionOptions)}

    def options_at(logarithms: Floats) -> dict[str, Any]:
        return {name: float(f"{np.exp(value).clip(*ranges[name]):.3g}") for name, value in zip(names, logarithms)}

    def costs_of(candidates: Iterable[Floats]) -> Floats:
        return _costs(settings, audio, truth, start, [replace(start, **options_at(one)) for one in candidates], rng)

    # Where every candidate near the start loses the talker, all cost the same, and the strategy has no slope to
    # follow. So a first pass looks far and wide. cma needs two dimensions at least; a spare one does no harm.
    given_at, usual_at = (
        np.resize(np.log([getattr(one, name) for name in names]), max(len(names), 2))
        for one in (start, MotionOptions(start.motion))
    )
    first, rng = np.eye(len(given_at))[0], np.random.default_rng(settings.arguments.get("seed", 0))
    scouts = [given_at + step * first for step in (0, -2, 2, 4)] + [usual_at + step * first for step in (0, -2, -1, 1)]
    smoothed = scouts[costs_of(scouts).argmin()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        strategy = import_extra("cma", "tune").CMAEvolutionStrategy(
            smoothed,
            FIRST_STEP,
            {
                "popsize": CANDIDATES,
                "verbose": -9,
                "seed": np.nan,
                "maxstd": 1.5,
                "randn": lambda *shape: rng.standard_normal(shape),
            },
        )
    for generation in range(1, generations + 1):
        candidates = strategy.ask()
        costs = costs_of(candidates)
        strategy.tell(candidates, costs.tolist())
        smoothed = smoothed + max(SMOOTHING, 1 / generation) * (strategy.mean - smoothed)
        log.info("generation %d: %s, cost %.4f", generation, options_at(smoothed), costs.mean())
    return {"motion": start.motion} | options_at(smoothed)


def _costs(
    settings: EngineSettings,
    audio: Opener,
    truth: Truth,
    options: PfVadOptions,
    candidates: list[MotionOptions],
    rng: np.random.Generator,
) -> Floats:
    with quietly(), audio() as recording, settings.engine(recording.sample_rate) as engine:
        setup = SearchSetup.of(engine.setup)
        tracker, frontend, costs = _GroupedFilter(setup, options, candidates, rng), Frontend(setup, engine.context), []
        origin = engine.setup.origin * (settings.region is not None)
        for time, segment in (heard for block in recording.blocks(2**14) for heard in engine.segments(block)):
            frame = frontend.spectra_of(segment)
            if time < truth.seconds:
                step = truth.step_at(time)
                points = truth.points(settings.region is None, step) - origin
                costs.append(tracker.costs(frame, points, truth.active[:, step]))
    if not (scored := [cost for cost in costs if cost is not None]):
        raise InputError("nobody speaks in the truth while the recording lasts, so there is nothing to tune to")
    return np.mean(scored, axis=0)


def as_toml(options: Mapping[str, Any], tracker: str | None) -> str:
    lines = [f'tracker = "{tracker}"\n'] * (tracker in ("particle", "pf-vad", "kalman")) + ["[tracker_options]"]
    return "\n".join(
        [
            "# Fitted by gpuaslt tune.",
            *lines,
            *(f"{name} = {value!r}".replace("'", '"') for name, value in options.items()),
            "",
        ]
    )
