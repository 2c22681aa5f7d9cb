"""Scenes, timing and tables for the benchmarks. Import it first: it sets BLAS as the command line does."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import logging
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuaslt import Box, MicArray
from gpuaslt._types import Floats
from gpuaslt.devices.choose import open_backend
from gpuaslt.engine.instrumented import InstrumentedEngine
from gpuaslt.lab.evaluate.metrics import Scores, score
from gpuaslt.lab.evaluate.truth import Truth
from gpuaslt.lab.simulate.render import render
from gpuaslt.lab.simulate.scene import make_scene

logging.disable(logging.WARNING)

DOCS = Path(__file__).resolve().parents[1] / "docs"
LAB = (4.88, 3.17, 3.0)  # the SPSM paper's room


@dataclass(frozen=True)
class Run:
    frames: list[dict[str, Any]]
    tracks: Scores
    detections: Scores
    ms: float  # the median over the frames with speech, like the rest
    method_ms: float
    tracker_ms: float
    evaluations: float | None


@dataclass(frozen=True)
class Take:
    array: MicArray
    audio: Floats
    rate: int
    truth: Truth
    region: Box | None

    def engine(self, **arguments: Any) -> InstrumentedEngine:
        return InstrumentedEngine(**{"array": self.array, "sample_rate": self.rate, "region": self.region} | arguments)

    def run(self, heads: Floats | None = None, **arguments: Any) -> Run:
        """A frame at a time, as a sound card would give them."""
        engine, frames, costs = self.engine(**arguments), [], []
        if heads is not None:
            engine.set_heads(heads)
        method, tracker = (getattr(engine.pipeline, role, None) for role in ("method", "tracker"))
        in_method, in_tracker = _clock(method, "locate"), _clock(tracker, "predict", "update")
        response = getattr(method, "response", None)
        for start in range(0, len(self.audio), engine.analysis.step):
            before = np.array([time.perf_counter(), *in_method, *in_tracker, response.evaluations if response else 0])
            made = engine.process(self.audio[start : start + engine.analysis.step])
            after = np.array([time.perf_counter(), *in_method, *in_tracker, response.evaluations if response else 0])
            frames += [frame.to_dict() for frame in made]
            if made and self.truth.active[:, self.truth.step_at(made[0].time)].any():
                costs.append(after - before)
        *seconds, evaluations = np.median(costs, axis=0)
        tracks, detections = (
            score(self.truth, frames, field, self.region is None) for field in ("tracks", "detections")
        )
        return Run(frames, tracks, detections, *np.multiply(seconds, 1e3), evaluations or None)


def _clock(owner: object, *names: str) -> list[float]:
    """A running total of the seconds spent in some methods."""
    total = [0.0]

    def timed(call: Any, *arguments: Any) -> Any:
        started, result = time.perf_counter(), call(*arguments)
        total[0] += time.perf_counter() - started
        return result

    for name in names if owner else ():
        setattr(owner, name, partial(timed, getattr(owner, name)))
    return total


def take(
    array: MicArray, room: Sequence[float], talkers: list[dict[str, Any]], height: float | None = None, **keys: Any
) -> Take:
    """With a `height`, only that plane is searched."""
    scene = make_scene({"array": array, "room": room, "talkers": talkers, "sample_rate": 16000} | keys)
    audio, truth = render(scene)
    region = Box((0, 0, 0), room) if height is None else Box((0, 0, height), (*room[:2], height))
    return Take(array, audio, scene.sample_rate, truth, None if scene.directions else region)


def standing(*positions: Sequence[float]) -> list[dict[str, Any]]:
    return [{"position": position} for position in positions]


def ring(count: int, radius: float, centre: Sequence[float]) -> MicArray:
    turn = np.arange(count) * 2 * np.pi / count
    return MicArray(np.add(centre, radius * np.column_stack([np.cos(turn), np.sin(turn), 0 * turn])))


def cm(metres: float | None) -> float | None:
    return None if metres is None else 100 * metres


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}" if abs(value) >= 10 else f"{value:.2f}"
        return "none" if value is None else str(value)

    return "".join(f"| {' | '.join(map(cell, row))} |\n" for row in [header, ["---"] * len(header), *rows])


def hardware() -> str:
    backend = open_backend()
    return f"{backend.name}, {backend.device}, {os.cpu_count()} cores"
