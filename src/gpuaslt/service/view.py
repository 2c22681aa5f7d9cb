"""What the viewer needs besides tracks: the response as a heat map, the channels' levels, turns and sound."""

import base64
from collections import deque
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from .._types import Floats
from ..checks.health import levels_db
from ..core.beams import BeamPower
from ..engine import InstrumentedEngine
from ..geometry.array import hardware
from ..geometry.space import Space, Volume
from ..limits import LARGEST_SAMPLE
from ..output.turns import TurnFinder
from ..papers.response.coarse import CoarseMap
from ..papers.response.frontend import FrameSpectra, Frontend, SearchSetup
from ..papers.response.pairs import PairResponse
from ..pipeline import Job
from ..results import Frame, TrackAudio

DISC_PIXELS = 48
DISC_PAIRS = 60
BODY_BINS, DIMMEST_POWER = 32, 0.3  # of a body's heat; and the share of a lone source's power that fills its scale
DIMMEST = 8.0  # standard deviations of chance, that fill the colour scale at the least


def disc_reach_deg(space: Space) -> float:
    """Directions are drawn on a disc with +z in its middle: out to the horizon, if none below it is searched."""
    front = space.symmetry.front
    if not isinstance(space, Volume) and space.coverage:
        return 90.0 if space.coverage.elevations_rad[0] >= 0 else 180.0
    return 90.0 if front is not None and (front[2] > 0.999 or space.symmetry.line is not None) else 180.0


class _RoomMap:
    """The highest score above each cell of the floor."""

    def __init__(self, setup: SearchSetup, volume: Volume) -> None:
        self._map = CoarseMap(setup, volume)
        counts = volume.counts(self._map.spacing_m).astype(int)
        cells = ((self._map.points - volume.low) / np.maximum(volume.size, 1e-9) * counts).astype(int)
        cells = cells.clip(0, counts - 1)
        self._shape, self._cells = (counts[1], counts[0]), (counts[1] - 1 - cells[:, 1], cells[:, 0])

    def __call__(self, frame: FrameSpectra) -> Floats:
        image = np.zeros(self._shape)
        np.maximum.at(image, self._cells, self._map.scan(frame))
        return image


def _disc_directions(space: Space) -> Floats:
    ticks = (np.arange(DISC_PIXELS) + 0.5) / DISC_PIXELS * 2 - 1
    x, y = np.meshgrid(ticks, -ticks)
    radius = np.hypot(x, y)
    polar = radius * np.radians(disc_reach_deg(space))
    return np.stack([x / radius * np.sin(polar), y / radius * np.sin(polar), np.cos(polar)], -1).reshape(-1, 3)


class _DiscMap:
    def __init__(self, setup: SearchSetup) -> None:
        self._directions = _disc_directions(setup.space)
        self._response = PairResponse.over(setup, DISC_PAIRS)

    def __call__(self, frame: FrameSpectra) -> Floats:
        self._response.load(frame)
        scores = [
            self._response(self._directions, row) / chance_level.std
            for row, chance_level in enumerate(self._response.chance_levels)
        ]
        return np.max(scores, axis=0).reshape(DISC_PIXELS, -1)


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

    def _listen(self, time: float, job: Job) -> None:
        if self._setup is not self._engine.setup:  # the first block has shown the order of Ambisonics
            self._setup, self._heat = self._engine.setup, self._heat_of_frames()
        if (image := self._heat(job)) is not None:
            self._images.append(image)

    def _heat_of_frames(self) -> Callable[[Job], Floats | None]:
        setup = self._engine.setup
        if setup.posed:  # the page is in the world's axes, and a frame's heat is in the array's
            return lambda job: np.zeros((1, 1)) if self.wanted else None
        if hardware(setup.array).steering:
            beams = BeamPower(setup, _disc_directions(setup.space), True, BODY_BINS)
            return lambda job: _heat_of_a_body(beams, job.samples(setup.analysis)) if self.wanted else None
        search = SearchSetup.of(setup)
        image_of = _RoomMap(search, search.space) if isinstance(search.space, Volume) else _DiscMap(search)
        frontend = Frontend(search, self._engine.context)

        def heat(job: Job) -> Floats | None:
            frame = frontend.spectra_of(job)  # which learns the noise, wanted or not
            return image_of(frame) if self.wanted else None

        return heat


def _heat_of_a_body(beams: BeamPower, samples: Floats) -> Floats:
    beams.clear()
    beams.add(np.where(abs(samples) < LARGEST_SAMPLE, samples, np.float32(0)))
    return beams().reshape(DISC_PIXELS, -1) * (DIMMEST / DIMMEST_POWER)


class RecordingView(View):
    """For an upload, which the viewer also plays. `with_sound`: it gets one microphone's, as audio with id 0."""

    def __init__(self, engine: InstrumentedEngine, with_sound: bool) -> None:
        super().__init__(engine)
        self._finder, self._with_sound, self._sound = TurnFinder(), with_sound, list[TrackAudio]()

    def hear(self, samples: Floats) -> Floats:
        if self._with_sound and len(samples):
            own = np.nan_to_num(samples[:, self._engine.working_channel], posinf=0, neginf=0)
            self._sound.append(TrackAudio(0, self._engine.received, own))
        return super().hear(samples)

    def sound(self) -> list[TrackAudio]:
        """What has been heard since the last call."""
        pieces, self._sound = self._sound, []
        return pieces

    def extras_of(self, frame: Frame, is_last: bool) -> dict[str, Any]:
        turns = self._finder.add(frame) + (self._finder.finish() if is_last else [])
        return self.extras() | {"turns": list(map(asdict, turns)), "sample_rate": self._engine.analysis.sample_rate}
