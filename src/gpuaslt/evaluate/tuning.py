"""Johansson's PFES (thesis, part II): an evolution strategy inside a particle filter tunes its motion model.

The particles are dealt into groups, each of which moves by one candidate's parameters. All are weighed and resampled
together, so a poor candidate never loses the talker. A candidate's cost is its particles' distance from the truth.
"""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats, lengths
from ..audio.files import open_recording
from ..errors import InputError, import_extra, quietly
from ..observation import Estimate
from ..offline import track_recording
from ..options import read_options
from ..response.frontend import Sound
from ..settings import Recipe
from ..track.motion import PARAMETERS, Motion, MotionOptions
from ..track.pf_vad import PfVad, PfVadOptions
from ..track.tracker import Arena
from .truth import Truth

log = logging.getLogger(__name__)

CANDIDATES, GROUP = 8, 96
FIRST_STEP = 0.7  # in the logarithm of a parameter
FITTED_ESTIMATES, OVERSHOOT = 9, 0.8
SMOOTHING = 0.2  # of the parameters that are reported, from one generation to the next


@dataclass(frozen=True)
class _Trial:
    candidates: list[MotionOptions]
    truth: Truth | None


class _GroupedFilter(PfVad):
    def __init__(self, arena: Arena, options: PfVadOptions, trial: _Trial, first_s: float) -> None:
        super().__init__(arena, options)
        self._motions, self._truth = [Motion(one, arena.space) for one in trial.candidates], trial.truth
        self._time, self._path = first_s - self._step_s, list[Floats]()
        self.costs, self.frames = np.zeros(CANDIDATES), 0

    def predict(self, elapsed_s: float, sound: Sound | None) -> list[Estimate]:
        self._time += elapsed_s
        estimates = super().predict(elapsed_s, sound)
        self._path = [*self._path[1 - FITTED_ESTIMATES:], estimates[0].point] if estimates else []
        if len(self._path) == FITTED_ESTIMATES:
            weights = self._weights.reshape(CANDIDATES, GROUP)
            errors = lengths(self._states[:, 0] - self._target()).reshape(CANDIDATES, GROUP)
            self.costs += np.sqrt((weights * errors**2).sum(axis=1) / weights.sum(axis=1))
            self.frames += 1
        return []

    def _advance(self, elapsed_s: float) -> None:
        # Dealt afresh only after resampling, so that through a pause each group shows its own model's drift.
        if not np.ptp(self._weights):
            self._states = self._rng.permutation(self._states)
        groups, noise = np.split(self._states, CANDIDATES), self._rng.standard_normal((GROUP, 2, 3))
        self._states = np.concatenate([motion.advance(group, elapsed_s, noise)
                                       for motion, group in zip(self._motions, groups)])

    def _target(self) -> Floats:
        """With no truth: the latest estimate, which lags, carried on along a line through the last few."""
        if self._truth is not None:
            points = self._truth.points(self._space.far, self._truth.step_at(self._time))
            return points[lengths(points - self._path[-1]).argmin()]
        path = np.array(self._path)
        heading = np.linalg.svd(path - path.mean(axis=0))[2][0]
        along = (path - path.mean(axis=0)) @ heading
        return path.mean(axis=0) + heading * (along[-1] + OVERSHOOT * np.diff(along).mean())


def tune_motion(recipe: Recipe, audio: Sequence[Path], truth: Truth | None, motion: str | None,
                generations: int) -> dict[str, Any]:
    """The tracker's options: the model's name and its parameters. A generation is one pass through the recording."""
    given = recipe.arguments.get("tracker_options", {}) | ({"motion": motion} if motion else {})
    start = replace(read_options(PfVadOptions, given, "tune"), particles=CANDIDATES * GROUP)
    if truth is not None and not len(truth.active):
        raise InputError("the truth has no talker")
    names, ranges = PARAMETERS[start.motion], {one.name: one.metadata.get("range") for one in fields(MotionOptions)}

    def options_at(logarithms: Floats) -> dict[str, Any]:
        return {name: float(f"{np.clip(np.exp(value), *ranges[name]):.3g}") for name, value in zip(names, logarithms)}

    # cma needs two dimensions at least; a spare one does no harm.
    smoothed = np.resize(np.log([getattr(start, name) for name in names]), max(len(names), 2))
    rng = np.random.default_rng(recipe.arguments.get("seed", 0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        strategy = import_extra("cma", "tune").CMAEvolutionStrategy(smoothed, FIRST_STEP, {
            "popsize": CANDIDATES, "verbose": -9, "seed": np.nan, "maxstd": 1.0,
            "randn": lambda *shape: rng.standard_normal(shape)})
    for generation in range(1, generations + 1):
        candidates = strategy.ask()
        costs = _costs(recipe, audio, start, _Trial([replace(start, **options_at(one)) for one in candidates], truth), rng)
        strategy.tell(candidates, costs.tolist())
        smoothed = smoothed + max(SMOOTHING, 1 / generation) * (strategy.mean - smoothed)
        log.info("generation %d: %s, cost %.4f", generation, options_at(smoothed), costs.mean())
    return {"motion": start.motion} | options_at(smoothed)


def _costs(recipe: Recipe, audio: Sequence[Path], options: PfVadOptions, trial: _Trial,
           rng: np.random.Generator) -> Floats:
    quiet = recipe.changed(tracker="kalman", tracker_options=None)
    with quietly(), open_recording(audio) as recording, quiet.engine(recording.sample_rate) as engine:
        tracker = engine._tracker = _GroupedFilter(Arena(engine._setup.space, rng, 1, engine._setup), options, trial,
                                                   engine.latency_s)
        for _ in track_recording(engine, recording):
            pass
    if not tracker.frames:
        raise InputError("no talker was followed in this recording, so there is nothing to tune to")
    return tracker.costs / tracker.frames


def as_toml(options: Mapping[str, Any], tracker: str | None) -> str:
    lines = [f'tracker = "{tracker}"\n'] * (tracker in ("particle", "pf-vad", "kalman")) + ["[tracker_options]"]
    return "\n".join([*lines, *(f"{name} = {value!r}".replace("'", '"') for name, value in options.items()), ""])
