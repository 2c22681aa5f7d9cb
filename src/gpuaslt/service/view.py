"""What the viewer needs besides tracks: the response as a heat map, the channels' levels, turns and sound."""

import base64
from collections import deque
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .._types import Floats
from ..core.constants import Total
from ..core.on_the_host import HostCore
from ..core.pipeline import SpsmFast
from ..engine.instrumented import InstrumentedEngine
from ..geometry.space import Space, Volume
from ..io.read.samples import levels_db
from ..papers.response.frontend import Frontend, SearchSetup
from ..papers.response.grids import CoarseMap
from ..papers.response.pairs import PairResponse
from ..pipeline import PipelineSetup, Segment
from ..results.frames import TrackAudio
from ..setup import Setup

DISC_PIXELS = 48
DISC_PAIRS = 60
DISC_NEIGHBOURS = 6
DIMMEST = 8.0  # standard deviations of chance, that fill the colour scale at the least


def disc_reach_deg(space: Space) -> float:
    """Directions are drawn on a disc with +z in its middle: out to the horizon, if none below it is searched."""
    front = space.symmetry.front
    if not isinstance(space, Volume) and space.coverage:
        return 90.0 if space.coverage.elevations_rad[0] >= 0 else 180.0
    return 90.0 if front is not None and (front[2] > 0.999 or space.symmetry.line is not None) else 180.0


class _Floor:
    """The highest score above each cell of the floor."""

    def __init__(self, volume: Volume, points: Floats, spacing_m: float) -> None:
        counts = volume.counts(spacing_m).astype(int)
        cells = ((points - volume.low) / np.maximum(volume.size, 1e-9) * counts).astype(int).clip(0, counts - 1)
        self._shape, self._cells = (counts[1], counts[0]), (counts[1] - 1 - cells[:, 1], cells[:, 0])

    def __call__(self, scores: Floats) -> Floats:
        image = np.zeros(self._shape)
        np.maximum.at(image, self._cells, scores)
        return image


class _Disc:
    """Each pixel is a mean over the nearest directions that have a score."""

    def __init__(self, space: Space, directions: Floats, spacing_rad: float) -> None:
        squares = 2 - 2 * space.fold(_disc_directions(space)) @ directions.T
        self._nearest = np.argsort(squares, axis=1)[:, :DISC_NEIGHBOURS]
        weights = np.exp(-np.take_along_axis(squares, self._nearest, 1) * 2 / spacing_rad**2)
        self._weights = weights / (
            weights.sum(axis=1, keepdims=True) + 1e-3
        )  # none far from all, where nothing is searched

    def __call__(self, scores: Floats) -> Floats:
        return np.vecdot(scores[self._nearest], self._weights).reshape(DISC_PIXELS, -1)


def _disc_directions(space: Space) -> Floats:
    ticks = (np.arange(DISC_PIXELS) + 0.5) / DISC_PIXELS * 2 - 1
    x, y = np.meshgrid(ticks, -ticks)
    radius = np.hypot(x, y)
    polar = radius * np.radians(disc_reach_deg(space))
    return np.stack([x / radius * np.sin(polar), y / radius * np.sin(polar), np.cos(polar)], -1).reshape(-1, 3)


Heat = Callable[[Segment, bool], Floats | None]  # a frame's image in standard deviations of chance, if it is wanted


def _heat_of_the_core(setup: Setup, core: SpsmFast | HostCore) -> Heat:
    """From the spectra that the core has already, on its own grid."""
    space, image_class = setup.space, _Floor if isinstance(setup.space, Volume) else _Disc
    image_of = cache(lambda model: image_class(space, model.grid.cells, model.grid.cell_size))  # type: ignore[arg-type]

    def heat(segment: Segment, wanted: bool) -> Floats | None:
        if not wanted:
            return None
        runner = core.runner if isinstance(core, HostCore) else core.runner_of(0)[0]
        (scores, weights), model = runner.heat(), runner.model
        variance = (weights**2).sum(axis=(0, 2)) @ model.band_totals[Total.MAP_VARIANCE] + model.sizes.least_variance
        return image_of(model)((scores - np.median(scores)) / np.sqrt(variance))

    return heat


def _heat_of_a_paper(setup: Setup, context: PipelineSetup) -> Heat:
    search = SearchSetup.of(setup)
    frontend, space = Frontend(search, context), setup.space
    if isinstance(space, Volume):
        coarse = CoarseMap(search, space)
        floor = _Floor(space, coarse.points, coarse.spacing_m)
    else:
        response, directions = PairResponse.over(search, DISC_PAIRS), _disc_directions(space)

    def heat(segment: Segment, wanted: bool) -> Floats | None:
        frame = frontend.spectra_of(segment)  # which learns the noise, wanted or not
        if not wanted or isinstance(space, Volume):
            return floor(coarse.scan(frame)) if wanted else None
        response.load(frame)
        scores = [response(directions, row) / level.std for row, level in enumerate(response.chance_levels)]
        return np.max(scores, axis=0).reshape(DISC_PIXELS, -1)

    return heat


class View:
    """Listens to an engine. `extras` gives the fields for each frame that it has made while `wanted`."""

    def __init__(self, engine: InstrumentedEngine) -> None:
        self._images, self._levels, self.wanted = deque[Floats](), list[int](), True
        self._engine, self._setup = engine, engine.setup
        self._heat = self._heat_of_frames()
        engine.listen(self._listen)

    def hear(self, samples: Floats) -> Floats:
        if self.wanted and len(samples):
            self._levels = levels_db(samples).round().astype(int).tolist()
        return samples

    def extras(self) -> dict[str, Any]:
        if not self._images:
            return {}
        image = self._images.popleft()
        image = np.maximum(image - np.median(image), 0)
        pixels = (255 * image / max(image.max(), DIMMEST)).astype(np.uint8)
        return {
            "checks": self._engine.checks,
            "levels_db": self._levels,
            "heat": {
                "width": image.shape[1],
                "height": image.shape[0],
                "pixels": base64.b64encode(pixels.tobytes()).decode(),
            },
        }

    def _listen(self, time: float, segment: Segment) -> None:
        if self._setup is not self._engine.setup:  # the first block has shown the order of Ambisonics
            self._setup, self._heat = self._engine.setup, self._heat_of_frames()
        if (image := self._heat(segment, self.wanted)) is not None:
            self._images.append(image)

    def _heat_of_frames(self) -> Heat:
        setup, pipeline = self._engine.setup, self._engine.pipeline
        if setup.posed:  # the page is in the world's axes, and a frame's heat is in the array's
            return lambda segment, wanted: np.zeros((1, 1)) if wanted else None
        core = pipeline if isinstance(pipeline, SpsmFast | HostCore) else getattr(pipeline, "core", None)
        return _heat_of_the_core(setup, core) if core else _heat_of_a_paper(setup, self._engine.context)


class RecordingView(View):
    """For an upload, which the viewer also plays. `with_sound`: it gets one microphone's, as audio with id 0."""

    def __init__(self, engine: InstrumentedEngine, with_sound: bool) -> None:
        super().__init__(engine)
        self._with_sound, self._sound = with_sound, list[TrackAudio]()

    def hear(self, samples: Floats) -> Floats:
        if self._with_sound and len(samples):
            own = np.nan_to_num(samples[:, self._engine.microphone_columns[0]], posinf=0, neginf=0)
            self._sound.append(TrackAudio(0, self._engine.received, own))
        return super().hear(samples)

    def sound(self) -> list[TrackAudio]:
        """What has been heard since the last call."""
        pieces, self._sound = self._sound, []
        return pieces

    def extras(self) -> dict[str, Any]:
        return super().extras() | {"sample_rate": self._engine.analysis.sample_rate}
