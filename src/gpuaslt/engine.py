"""The engine: channels and framing in, frames out. It knows one `Pipeline` protocol, and no stage."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain, repeat
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from . import limits
from ._types import Floats, Ints, Voice
from .assembly import Request, advise, assemble
from .audio.channels import checked_delays
from .audio.delays import Aligner, microphone_delays
from .audio.framing import FADES_IN_LEAD, Framer, Run, checked_block
from .audio.waiting import WaitingAudio
from .checks.health import INSPECT_EVERY
from .core.separation.separator import Separator
from .devices.kinds import FORK_CURE, is_inherited
from .errors import InputError
from .findings import FindingsTable, Placed, Written, make_frame, rounded_centre, write_up
from .formats.options import checked_flag, checked_number
from .formats.poses import Poses, rows_of
from .formats.text import FilePath
from .geometry.array import MicArray, for_channels, hardware, loaded
from .geometry.box import Box
from .geometry.poses import Trajectory
from .geometry.sector import Sector
from .pipeline import Choice, Job, Sharing
from .registry import METHODS, TRACKERS, recipe_for
from .results import Frame, TrackAudio
from .turns import Turns

NO_JOBS: Iterator[Job] = iter(())
FADE_S = 0.004  # at the end of a recording
DOUBT_M, DOUBT_RAD = 1.0, 0.8  # added to every std, while the array seems to be wrong and that cannot be mended
BODY_RAD = 0.035  # added likewise on a solid body: about what its scattering turns a bearing by


class Engine:
    """Blocks of audio in, frames of detections and tracks out. docs/python.md describes the arguments.

    With a `region` it finds positions; without one, directions. One engine serves one stream, from one thread.
    """

    _sharing: Sharing | None = None  # with the others of a group
    _stream = 0
    _hindsight = False
    _seconds = math.inf

    def __init__(
        self,
        array: MicArray | FilePath,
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
        position_error: float | None = None,
        delays: Mapping[int, float] | None = None,
        poses: Poses | None = None,
    ) -> None:
        array = loaded(array)
        if not isinstance(region, Box | None):
            raise InputError("region must be a gpuaslt.Box or None")
        self.method, self.tracker = METHODS.resolve(method), TRACKERS.resolve(tracker)
        self._request = Request(
            array=array,
            sample_rate=sample_rate,
            recipe=recipe_for(Choice(self.method, method_options, self.tracker, tracker_options)),
            region=region,
            backend=backend,
            work_group=work_group,
            seed=seed,
            channels=channels,
            ignore_mics=ignore_mics,
            band=band,
            speed_of_sound=speed_of_sound,
            position_error=position_error,
            exclude=exclude,
            max_sources=max_sources,
            side=side,
            frame_length=frame_length,
            learn_background=learn_background,
            self_check=checked_flag("self_check", self_check),
            separate=checked_flag("separate", separate),
            posed=poses is not None,
            sharing=self._sharing or Sharing(),
            stream=self._stream,
            hindsight=self._hindsight,
            seconds=self._seconds,
        )
        self._delays, self._stated_delays_s = checked_delays(delays), hardware(array).delays_s
        self._trajectory = Trajectory(array.positions.mean(axis=0), () if poses is None else rows_of(poses))
        self._held_audio: list[TrackAudio] = []
        self._aligner: Aligner | None = None
        self._received = self._lost = 0  # samples
        self._began = self._closed = False
        self._assemble()
        if not self._stream:
            advise(self._setup)

    def _assemble(self, **changes: Any) -> None:
        """Before any audio, the first pose or the first block may yet change what was asked for."""
        request = replace(self._request, **changes, sharing=self._sharing or Sharing())
        self._channels, self._context, self._inspector, self._pipeline, self._separator = assemble(request)
        self._request, self._setup = request, self._context.setup
        self._analysis = analysis = self._setup.analysis
        self._far, self._centre = self._setup.space.far and not self._setup.world, rounded_centre(self._setup.origin)
        self.backend, self.device = self._setup.backend.name, self._setup.backend.device
        self.latency_s = analysis.span / 2 / analysis.sample_rate
        self.audio_latency_s = (
            (analysis.step + self._separator.delay) / analysis.sample_rate if self._separator else 0.0
        )
        self._framer = Framer(analysis.span, analysis.step, INSPECT_EVERY, self._pipeline.intake)
        self._lead = self._pipeline.intake.lead
        self._turns = Turns(analysis.sample_rate if self._separator else None)
        self._waiting = WaitingAudio(analysis.sample_rate)
        self._width: int | None = None
        self._columns: Ints | None = None
        self._start, self._gap = -self._lead, 0  # in samples: the next frame's start, and what was lost before
        self._aligner = None

    def process(self, block: ArrayLike) -> list[Frame]:
        """Take (samples, channels) floats or integers, of any length, and give the frames that they complete."""
        return self._frames(self._runs_of(self._checked(block)))

    def set_pose(self, time_s: float, position: ArrayLike, quaternion: ArrayLike) -> None:
        """Say where the array is at a time from the first sample, and how it is turned, as x, y, z, w.

        Results are then in the world's axes. Audio waits up to a quarter of a second for a pose that comes after it.
        """
        self._check_open()
        if not self._setup.posed and self._received and self._request.region:
            raise InputError("with a region, the first pose must come before the first audio")
        self._trajectory.add(time_s, position, quaternion)
        if not self._setup.posed:
            self._take_up_poses()

    def skip(self, samples: int) -> None:
        """Say that audio was lost, so that time stays true. The next frame reports the gap."""
        self._check_open()
        lost = checked_number("the number of lost samples", samples, 0, 2**62)
        if lost:
            lost += sum(map(len, self._waiting.drain()))
            self._lost += lost
            self._held_audio = self.flush_audio()
            lost += len(self._aligner.drain()) if self._aligner else 0
            self._start, self._gap = self._start + self._framer.drop() + lost, self._gap + lost

    def flush(self) -> list[Frame]:
        """At the end of a recording, give one last frame from the samples that no whole frame has covered, and end
        every turn."""
        self._check_open()
        frames = self._frames(chain.from_iterable(map(self._runs, self._waiting.drain())))
        frames += self._frames(self._framer.push(self._aligner.drain(), None)) if self._aligner else []
        analysis, held = self._analysis, self._framer.held
        self._held_audio = self.flush_audio()
        if not held:
            # Open turns still need a frame to end in.
            last = self._closing_frame()
            self._turns.finish(last, self._held_audio)
            return frames + [last] * bool(last.turns)
        end = self._start + held
        # A recording that is shorter than one frame goes in the middle of it, where every method's window is open.
        before = 0 if self._began else (analysis.span - held) // 2
        middle = min(self._start + analysis.span / 2, end) if self._began else (max(self._start, 0) + end) / 2
        (job,) = self._jobs(
            [self._framer.drain(before, max(round(FADE_S * analysis.sample_rate), self._lead // FADES_IN_LEAD))]
        )
        with _recovering([self]):
            self._begin(job)
            self._pipeline.submit()
            table, self._start = self._findings(job), end
        self._inspector.note_the_end()
        ((written,),) = write_up([self._placed(job, table)], self._far)
        last = self._frame(middle / analysis.sample_rate, job, 0, table.tallies[0], self._capped(written), ())
        self._turns.finish(last, self._held_audio)
        return [*frames, last]

    def flush_audio(self) -> list[TrackAudio]:
        """At the end of the stream, with `separate`: the tracks' audio that no frame has given yet."""
        self._check_open()
        pieces, self._held_audio = self._held_audio, []
        if self._separator:
            pieces += self._separator.finish(self._framer.beyond_the_last_frame(), self._inspector.verdict.signs)
        return pieces

    @property
    def checks(self) -> dict[str, Any]:
        """What the self-check has found so far: its `state`, the `inverted` channels and its `warnings`."""
        return self._inspector.state()

    def set_heads(self, positions: ArrayLike) -> None:
        """Tell `he-src` where heads are, (heads, 3), as a camera would. They hold until the next call."""
        self._check_open()
        if not self._pipeline.set_heads(positions):
            raise InputError(f"only the method he-src takes head positions, not {self.method}")

    def close(self) -> None:
        """Free the device's memory."""
        if not self._closed:
            self._closed = True
            if not is_inherited(self.backend):
                self._setup.backend.synchronise()
            del self._setup, self._context, self._pipeline, self._framer, self._separator, self._request

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def _abandon(self) -> None:
        """What has been taken and not yet tracked is lost, as after `skip`."""
        self._setup.backend.synchronise()
        if submissions := getattr(self._pipeline, "submissions", None):
            submissions.abandon()
        self._framer.drop()
        self._separator, end = self._separator and Separator(self._setup), self._received + self._lost
        self._start, self._gap = end, self._gap + max(end - self._start, 0)

    def _closing_frame(self) -> Frame:
        """With no audio of its own. The tracks are as they were."""
        time, before = self._start / self._analysis.sample_rate, self._turns.latest
        empty = make_frame(time, Written([], []), self._centre)
        return replace(empty, tracks=before.tracks, centre=before.centre) if before else empty

    def _time_of(self, start: int) -> float:
        """Of the middle of a frame that starts at that sample."""
        return (start + self._analysis.span / 2) / self._analysis.sample_rate

    def _take_up_poses(self) -> None:
        """What has been heard without poses is given up, but time stays true."""
        held, start = self._framer.drop() if self._received else 0, self._start
        self._held_audio = self.flush_audio()
        self._assemble(posed=True)
        if self._received:
            self._framer.drop()
            self._start = start + held

    def _take_up_order(self, array: MicArray) -> None:
        """The first block has shown the order of Ambisonics. Audio may have been lost before it."""
        start, gap, raw = self._start, self._gap, self._inspector.stream.raw
        self._assemble(array=array)
        self._start, self._gap, self._inspector.stream.raw = start, gap, raw

    def _checked(self, block: ArrayLike) -> Floats:
        samples = checked_block(block)
        self._expect(samples.shape[1], len(samples))
        return samples

    def _runs_of(self, samples: Floats) -> Iterator[Run]:
        """Audio may have to wait for its poses."""
        if not self._setup.posed:
            return self._runs(samples)
        end_s = (self._received + len(self._waiting) + len(samples) + self._lost) / self._analysis.sample_rate
        return chain.from_iterable(map(self._runs, self._waiting.push(samples, end_s, self._trajectory.end_s)))

    def _check_open(self) -> None:
        if self._closed:
            raise InputError("the engine is closed")
        if is_inherited(self.backend):
            raise InputError(f"this engine was made on {self.backend}, which does not survive a fork; {FORK_CURE}")

    def _expect(self, width: int, samples: int | None = None) -> None:
        self._check_open()
        if width != self._width:
            if (array := for_channels(self._channels.array, width)) is not self._channels.array:
                self._take_up_order(array)
            every = self._channels.columns(width, samples)
            columns = every[self._channels.kept]
            self._align(every)
            self._inspector.name_channels(columns, np.setdiff1d(np.arange(width), every))
            self._width, self._columns = width, None if np.array_equal(columns, np.arange(width)) else columns

    def _align(self, columns: Ints) -> None:
        delays = microphone_delays(self._delays, self._stated_delays_s, columns, self._analysis.sample_rate)
        if not self._aligner and delays[self._channels.kept].any():
            self._aligner = Aligner(delays[self._channels.kept])
            self.latency_s += self._aligner.lag / self._analysis.sample_rate

    def _runs(self, samples: Floats) -> Iterator[Run]:
        self._inspector.stream.take(samples, self._received, len(self._setup.array))
        self._received += len(samples)
        if not self._aligner:
            return self._framer.push(samples, self._columns)
        return self._framer.push(
            self._aligner.push(samples if self._columns is None else samples[:, self._columns]), None
        )

    def _frames(self, runs: Iterable[Run]) -> list[Frame]:
        return work_through([(self, self._jobs(runs))], 1)[0]

    def _jobs(self, runs: Iterable[Run]) -> Iterator[Job]:
        for run in runs:
            self._pipeline.send(run)
            for part, verdict in self._inspector.judge(run, self._lead):
                most = self._most_frames()
                for number in range(0, part.frames, most):
                    frames, start = min(part.frames - number, most), self._start
                    gap_s, self._gap = self._gap / self._analysis.sample_rate, 0
                    self._start += frames * self._analysis.step
                    pose = self._trajectory.at(self._time_of(start)) if self._setup.posed else None
                    yield Job(part, number, verdict, gap_s, pose, frames, start)

    def _most_frames(self) -> int:
        return self._pipeline.most_frames

    def _begin(self, job: Job) -> None:
        self._pipeline.begin(job)
        self._began = True

    def _findings(self, job: Job) -> FindingsTable:
        return self._pipeline.finish()

    def _placed(self, job: Job, table: FindingsTable) -> Placed:
        setup, pose, doubt = self._setup, job.pose, None
        if job.verdict.doubtful or (pose and pose.problem):
            doubt = np.full(3, DOUBT_RAD**2) if self._far else setup.space.free * DOUBT_M**2
        elif self._far and (error_rad := BODY_RAD if job.verdict.on_a_body else setup.steering.error_rad):
            doubt = error_rad**2 + np.array([0, 0, DOUBT_RAD**2]) * job.verdict.is_horizontal
        return Placed(table, pose.centre if pose else setup.origin, doubt)

    def _frames_of(self, job: Job, table: FindingsTable, written: list[Written]) -> list[Frame]:
        written, frames = list(map(self._capped, written)), []
        audio = self._separated(job, written, table.voices) if self._separator else repeat(())
        for index, (tally, own, pieces) in enumerate(zip(table.tallies, written, audio)):
            time = self._time_of(job.start + index * self._analysis.step)
            frames.append(self._frame(time, job, index, tally, own, pieces))
        return frames

    def _capped(self, written: Written) -> Written:
        (detections, tracks), most = written, self._context.most_reported
        return Written(detections[:most], tracks[:most]) if len(detections) > most or len(tracks) > most else written

    def _frame(
        self, time: float, job: Job, index: int, tally: Sequence[int], written: Written, audio: tuple[TrackAudio, ...]
    ) -> Frame:
        inspector, pose, (_, _, is_bad, withholds) = self._inspector, job.pose, tally
        if is_bad:
            inspector.mend(job.samples(self._analysis, index))
        if withholds:
            inspector.note_undelayed()
        written = inspector.screened(written, partial(job.samples, self._analysis, index), job.verdict, time, pose)
        if pose and pose.problem:
            inspector.note_poses(pose.problem)
        warnings = inspector.faults_of(job.run.first_frame + job.number + index)
        centre, gap_s = rounded_centre(pose.centre) if pose else self._centre, job.gap_s * (not index)
        return self._turns.add(make_frame(time, written, centre, gap_s, audio, warnings))

    def _separated(
        self, job: Job, written: list[Written], voices: Sequence[list[Voice]]
    ) -> list[tuple[TrackAudio, ...]]:
        assert self._separator
        samples, heard = job.run.part(job.number, job.number + job.frames, self._analysis.step).samples, []
        for own, of_frame in zip(written, voices):
            reported = {0, *[one.id for one in own.tracks]}
            heard.append([one if one.id in reported else one._replace(id=0) for one in of_frame])
        self._separator.stretch = job.verdict.scale
        pieces = self._separator.take(samples, job.start + len(samples), job.verdict.signs, heard)
        pieces[0][:0], self._held_audio = self._held_audio, []
        return list(map(tuple, pieces))


def work_through(streams: Sequence[tuple[Engine, Iterator[Job]]], at_once: int) -> list[list[Frame]]:
    """Each engine's frames. A wave is the next job of so many engines, which the device takes on together.

    While it works on one wave, the host writes up the one before, and prepares the one after.
    """
    with _recovering([engine for engine, jobs in streams if jobs is not NO_JOBS]):
        return _frames_by_wave(streams, at_once)


@contextmanager
def _recovering(engines: Sequence[Engine]) -> Iterator[None]:
    """From Ctrl-C, which may come at any point."""
    try:
        yield
    except BaseException:
        for engine in engines:
            engine._abandon()
        raise


def _frames_by_wave(streams: Sequence[tuple[Engine, Iterator[Job]]], at_once: int) -> list[list[Frame]]:
    frames: dict[Engine, list[Frame]] = {engine: [] for engine, _ in streams}
    running: list[tuple[Engine, Job]] = []
    for wave in chain(_waves(list(streams), at_once), [[]]):
        finished = [engine._placed(job, engine._findings(job)) for engine, job in running]
        for engine, job in wave:
            engine._begin(job)
        for engine, _ in wave:
            engine._pipeline.submit()
        if running:
            for (engine, job), placed, written in zip(running, finished, write_up(finished, running[0][0]._far)):
                frames[engine] += engine._frames_of(job, placed.table, written)
        running = wave
    return list(frames.values())


def _waves(streams: list[tuple[Engine, Iterator[Job]]], at_once: int) -> Iterator[list[tuple[Engine, Job]]]:
    while streams:
        waiting, streams, wave = streams, [], []
        for engine, jobs in waiting:
            if job := next(jobs, None):
                streams.append((engine, jobs))
                wave.append((engine, job))
            if len(wave) == at_once:
                yield wave
                wave = []
        if wave:
            yield wave
