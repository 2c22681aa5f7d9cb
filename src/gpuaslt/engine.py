"""The engine wires the stages together. It is the only module that knows them all."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from . import limits
from ._types import Estimate, Floats, Ints, Observation, Voice
from .audio.channels import ChannelMap
from .audio.framing import Framer, Run, checked_block
from .audio.health import INSPECT_EVERY, Health
from .backends.choose import open_backend
from .core.pipeline import SpsmFast
from .core.self_check import SelfCheck
from .core.separation.separator import Separator
from .errors import InputError
from .formats.options import checked_flag, checked_number
from .geometry.array import USUAL_SPEED, MicArray, hardware, subset
from .geometry.box import Box, moved
from .geometry.resolution import aperture_m, resolves_range
from .geometry.sector import Sector
from .geometry.space import Volume, make_space
from .methods.registry import CORE, METHODS
from .response.analysis import plan_analysis
from .response.frontend import FrameSpectra, Frontend, Setup
from .results import Frame, TrackAudio, make_frame
from .track.particle import Particle
from .track.registry import TRACKERS
from .track.tracker import TrackerSetup
from .track.zones import Zones

log = logging.getLogger(__name__)

SPARE_SOURCES = 3  # an excluded source must still be found, to be taken out of the way


class Engine:
    """Blocks of audio in, frames of detections and tracks out. docs/python.md describes the arguments.

    With a `region` it finds positions; without one, directions. One engine serves one stream, from one thread.
    """

    def __init__(
        self,
        array: MicArray,
        sample_rate: float,
        *,
        region: Box | None = None,
        backend: str = "auto",
        method: str = "auto",
        tracker: str = "auto",
        seed: int = 0,
        channels: Sequence[int] | None = None,
        ignore_mics: Sequence[int] = (),
        band: tuple[float, float] | None = None,
        speed_of_sound: float | None = None,
        exclude: Sequence[Box | Sector] = (),
        max_sources: int = limits.DEFAULT_SOURCES,
        side: str | None = None,
        frame_length: int | None = None,
        learn_background: float = 0.0,
        work_group: int | None = None,
        method_options: Mapping[str, Any] | None = None,
        tracker_options: Mapping[str, Any] | None = None,
        self_check: bool = True,
        separate: bool = False,
    ) -> None:
        if not isinstance(array, MicArray) or not isinstance(region, Box | None):
            raise InputError("array must be a gpuaslt.MicArray, and region a gpuaslt.Box or None")
        self_check = checked_flag("self_check", self_check)
        self._channels = ChannelMap(array, channels, ignore_mics)
        self.method, self.tracker = METHODS.resolve(method), TRACKERS.resolve(tracker)
        # Every stage works about the array's centre, where float32 is fine enough, whatever the user's coordinates.
        origin = array.positions.mean(axis=0)
        used = subset(array, self._channels.kept, origin)
        space = make_space(used, region and moved(region, -origin), side)
        if speed_of_sound is None:
            speed_of_sound = hardware(array).speed_of_sound or USUAL_SPEED
        core = self.method == CORE
        self._analysis = analysis = plan_analysis(
            used.positions, space.far, sample_rate, speed_of_sound, band, frame_length, core
        )
        self._max_sources = checked_number("max_sources", max_sources, 1, limits.MAX_SOURCES)
        learning = round(checked_number("learn_background", learn_background, 0.0, 3600.0) / analysis.step_s)
        self._zones = Zones(exclude, 0 if core else learning, origin, space.far)
        for_method, for_tracker = np.random.default_rng(checked_number("the seed", seed, 0, 2**63)).spawn(2)

        device = open_backend(backend, work_group)
        self.backend, self.device, self.latency_s = device.name, device.device, analysis.span / 2 / analysis.sample_rate
        most = self._max_sources + SPARE_SOURCES * bool(exclude or learning)
        self._setup = setup = Setup(device, used, space, analysis, for_method, most, origin)
        frame_bytes = 4 * len(used) * analysis.frame_length * analysis.snapshots
        self._batch = int(np.clip(device.batch_bytes // frame_bytes, 1, INSPECT_EVERY))
        self._health = Health(len(used))
        self._inverted = np.isin(self._channels.kept, hardware(array).inverted)
        self._core = self._method = self._tracker = self._check = None
        tracking = TRACKERS.options_of(self.tracker, tracker_options)
        # The core's own particle filter knows Langevin's model. Any other tracker follows the core's detections.
        fused = core and self.tracker == "particle" and tracking.motion in ("langevin", "cu-tcve")
        if core:
            options = METHODS.options_of(self.method, method_options)
            health = self._health
            self._check = SelfCheck(setup, lambda: health.names, self._inverted) if self_check else None
            own = tracking if fused else Particle.Options()
            self._core = SpsmFast(setup, options, own, self._batch, learning, self._check)
        else:
            self._method = METHODS.build(self.method, setup, method_options)
        if not fused:
            context = TrackerSetup(space, for_tracker, self._max_sources, setup)
            self._tracker = TRACKERS.build(self.tracker, context, tracker_options)
        self._frontend: Frontend | None = None
        self._listeners: list[Callable[[float, FrameSpectra], None]] = []
        if self._method or (self._tracker and self._tracker.listens):
            self._frontend = Frontend(setup, self._batch, self._health, not self._method or self._method.whitened)
        self._lead = lead = analysis.frame_length // 2 * core
        rows = analysis.span + (self._batch - 1) * analysis.step
        buffers = self._core.stages.buffers if self._core else list(np.zeros((2, rows, len(used)), np.float32))
        self._framer = Framer(analysis.span, analysis.step, buffers, INSPECT_EVERY, lead)
        self._signs = np.ones(len(used), np.int32)
        self._separator = Separator(setup) if checked_flag("separate", separate) else None
        self._held_audio: list[TrackAudio] = []
        self.audio_latency_s = (
            (analysis.step + self._separator.delay) / analysis.sample_rate if self._separator else 0.0
        )
        self._width: int | None = None
        self._columns: Ints | None = None
        self._start, self._gap = -lead, 0  # in samples: where the next frame starts, and what was lost before it
        self._last_time: float | None = None
        self._closed = False
        self._advise()

    def process(self, block: ArrayLike) -> list[Frame]:
        """Take (samples, channels) floats or integers, of any length, and give the frames that they complete."""
        samples = checked_block(block)
        self._expect(samples.shape[1], len(samples))
        return [frame for run in self._sent(self._framer.push(samples, self._columns)) for frame in self._frames(run)]

    def skip(self, samples: int) -> None:
        """Say that audio was lost, so that time stays true. The next frame reports the gap."""
        self._check_open()
        lost = checked_number("the number of lost samples", samples, 0, 2**62)
        if lost:
            self._held_audio = self.flush_audio()
            self._start, self._gap = self._start + self._framer.drop() + lost, self._gap + lost

    def flush(self) -> list[Frame]:
        """At the end of a recording shorter than one frame, give a frame from what there is. Otherwise none."""
        self._check_open()
        if self._last_time is not None or not self._framer.held:
            return []
        self._start -= (self._analysis.span - self._framer.held) // 2
        return [frame for run in self._sent([self._framer.drain()]) for frame in self._frames(run)]

    def flush_audio(self) -> list[TrackAudio]:
        """At the end of the stream, with `separate`: the tracks' audio that no frame has given yet."""
        self._check_open()
        pieces, self._held_audio = self._held_audio, []
        if self._separator:
            pieces += self._separator.finish(self._framer.beyond_the_last_frame(), self._current_signs())
        return pieces

    @property
    def checks(self) -> dict[str, Any]:
        """What the self-check has found so far: its `state`, the `inverted` channels, and its `messages`."""
        return self._check.state() if self._check else {"state": "off", "inverted": [], "messages": []}

    def set_heads(self, positions: ArrayLike) -> None:
        """Tell `he-src` where heads are, (heads, 3), as a camera would. They hold until the next call."""
        self._check_open()
        if self._method is None or not hasattr(self._method, "set_heads"):
            raise InputError(f"only the method he-src takes head positions, not {self.method}")
        self._method.set_heads(positions)

    def close(self) -> None:
        """Free the device's memory."""
        if not self._closed:
            self._closed = True
            self._setup.backend.synchronise()
            del self._setup, self._core, self._method, self._tracker, self._frontend, self._framer, self._listeners
            del self._separator

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def _check_open(self) -> None:
        if self._closed:
            raise InputError("the engine is closed")

    def _expect(self, width: int, samples: int | None = None) -> None:
        self._check_open()
        if width != self._width:
            columns = self._health.names = self._channels.columns(width, samples)
            self._width, self._columns = width, None if np.array_equal(columns, np.arange(width)) else columns

    def _sent(self, runs: Iterable[Run]) -> Iterator[Run]:
        """Each run, once the upload of the next has begun."""
        waiting = None
        for run in runs:
            if self._core:
                self._core.stages.send(run)
            if waiting:
                yield waiting
            waiting = run
        if waiting:
            yield waiting

    def _inspect(self, run: Run) -> None:
        if run.first_frame % INSPECT_EVERY == 0:
            self._health.inspect(run.samples[0 if run.first_frame else self._lead : self._analysis.span])
            self._signs = self._current_signs()
            if self._core:
                self._core.set_channels(self._signs == 0, self._signs < 0)

    def _frames(self, run: Run) -> Iterator[Frame]:
        self._inspect(run)
        core = self._core
        heard = self._frontend.spectra_of(run.samples, self._signs) if self._frontend else iter(())
        found = core.frames(run, self._gap / self._analysis.sample_rate) if core else iter(())
        for start in range(0, run.frames * self._analysis.step, self._analysis.step):
            yield self._step(run.samples[start:], next(heard, None), *next(found, ([], [])))
        if core and core.faulty:
            self._health.mended(run.samples)

    def _step(
        self, samples: Floats, spectra: FrameSpectra | None, observations: list[Observation], estimates: list[Estimate]
    ) -> Frame:
        """One frame, from its spectra if any stage wants them, and from what the core found if it runs."""
        analysis, setup = self._analysis, self._setup
        time = (self._start + analysis.span / 2) / analysis.sample_rate
        if spectra:
            for listener in self._listeners:
                listener(time, spectra)
        if self._tracker:
            hints = self._tracker.predict(
                analysis.step_s if self._last_time is None else time - self._last_time, spectra
            )
            if self._method and spectra:
                observations = self._method.locate(spectra, hints)
        observations = sorted(self._zones.filter(observations), key=lambda one: -one.score)[: self._max_sources]
        if self._tracker:
            estimates = self._tracker.update(observations)
        estimates = [one for one in estimates if one.id and not self._zones.excludes(one.point)][: self._max_sources]
        audio = self._separated(self._separator, samples[: analysis.span], estimates) if self._separator else ()
        frame = make_frame(
            time, observations, estimates, setup.origin, setup.space.far, self._gap / analysis.sample_rate, audio
        )
        self._start, self._gap, self._last_time = self._start + analysis.step, 0, time
        return frame

    def _separated(self, separator: Separator, samples: Floats, estimates: list[Estimate]) -> tuple[TrackAudio, ...]:
        if self._core and not self._tracker:
            ids = {one.id for one in estimates}
            voices = [one._replace(id=one.id * (one.id in ids)) for one in self._core.table.voices()]
        else:
            voices = [
                Voice(one.id, one.id, one.point, math.hypot(*one.velocity), 1.0 - one.active) for one in estimates
            ]
        separator.stretch = self._check.scale if self._check else 1.0
        held, self._held_audio = self._held_audio, []
        return *held, *separator.take(samples, self._start + len(samples), self._current_signs(), voices)

    def _current_signs(self) -> Ints:
        return ~self._health.dead * (1 - 2 * (self._check.inverted if self._check else self._inverted))

    def _advise(self) -> None:
        space, positions = self._setup.space, self._setup.array.positions
        if sides := space.symmetry.describe():
            log.info("%s", sides)
        if isinstance(space, Volume) and not resolves_range(positions, space):
            log.warning(
                "this array, %.2g m wide, cannot resolve range in most of this region: bearings will hold, "
                "positions will not. Without --room and --region, it tracks directions",
                aperture_m(positions),
            )


class Tap:
    """The one way in which the package's own tools look into an engine: the viewer, `tune`, `bench` and the runners."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self.setup, self.analysis = engine, engine._setup, engine._analysis
        self.core, self.method, self.tracker = engine._core, engine._method, engine._tracker
        self.run_samples = engine._batch * self.analysis.step  # the most that one upload takes

    def expect(self, channels: int) -> None:
        """Refuse a stream of the wrong width before its first block."""
        self._engine._expect(channels)

    def listen(self, listener: Callable[[float, FrameSpectra], None]) -> None:
        """Have each frame's time and spectra passed to `listener`."""
        self._frontend()
        self._engine._listeners.append(listener)

    def spectra(self, block: Floats) -> Iterator[tuple[float, FrameSpectra]]:
        """In place of `process`: each frame's time and spectra, with no search."""
        engine, analysis = self._engine, self.analysis
        engine._expect(block.shape[1], len(block))
        for run in engine._framer.push(block, engine._columns):
            engine._inspect(run)
            for spectra in self._frontend().spectra_of(run.samples, engine._signs):
                yield (engine._start + analysis.span / 2) / analysis.sample_rate, spectra
                engine._start += analysis.step

    def _frontend(self) -> Frontend:
        engine = self._engine
        engine._frontend = engine._frontend or Frontend(self.setup, engine._batch, engine._health)
        return engine._frontend
