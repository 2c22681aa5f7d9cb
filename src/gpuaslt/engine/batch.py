"""Streams of one array, side by side. The host's work is for a chunk, however many streams have frames in it.

blocks -> ring -> screening -> pipeline -> what the checks leave out -> turns -> a table of frames
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from .._types import Floats, Ints
from ..audio.per_stream import forget
from ..audio.ring import Chunk
from ..checks.inspector import Changes
from ..geometry.poses import Poses
from ..pipeline import Segment, segment_of
from ..results.columns import FrameTable
from ..results.findings import Findings, FindingsTable
from ..results.frames import TrackAudio
from ..results.track_audio import Sounds, TurnAudio
from ..setup import Status
from .assembly import Request, assemble
from .inputs import Inputs
from .turns import KernelTurns, Kind, NumpyTurns

DOUBT_M, DOUBT_RAD = 1.0, 0.8  # added to every std, while the array seems to be wrong and that cannot be mended
BODY_RAD = 0.035  # added likewise on a solid body: about what its scattering turns a bearing by
Listener = Callable[[float, Segment], None]


class Batch:
    def __init__(self, request: Request) -> None:
        self.request, streams = request, request.streams
        self.channels, self.context, self.inspector, self.pipeline, self.separator = assemble(request)
        self.setup = setup = self.context.setup
        self._ring, self.analysis, self._far = self.pipeline.ring, setup.analysis, setup.space.far and not setup.world
        self.inputs = Inputs(request, self.channels, self.inspector, setup, self._ring)
        origin = (setup.world.low + setup.world.high) / 2 if setup.world else setup.origin
        sizes = streams, self.pipeline.most_frames, self.context.most_reported
        self._turns = setup.backend.choose(lambda one: KernelTurns(one, *sizes, origin), lambda _: NumpyTurns())
        self._turn_audio = TurnAudio(setup.analysis.sample_rate, streams)
        delay = setup.analysis.step + self.separator.delay if self.separator else 0
        self.audio_latency_s = delay / setup.analysis.sample_rate
        self.listener: Listener | None = None  # of each frame, while the device still holds its spectra

        self._starts, self._gaps = np.zeros((2, streams), int)  # in samples: the next frame's, and what was lost before
        self._latest = np.full(streams, None)  # the table of each stream's last frame
        self._statuses, self._doubts = dict[int, Status](), np.zeros((streams, 3))
        self._held_audio, self._no_gaps = dict[int, list[TrackAudio]](), np.zeros(streams)
        self._restarted: set[int] = set()  # streams whose memory on the device is still to be cleared
        self._begin_anew(np.arange(streams))

    def process(self, blocks: Any, meanwhile: Callable[[FrameTable], object] | None = None) -> list[FrameTable]:
        """Take (streams, samples, channels), or a dictionary of blocks, of widths that are expected.

        `meanwhile` is given each table but the last, while the device works on the next.
        """
        self.settle()
        is_for_all = not isinstance(blocks, dict)
        with self._recovering(range(self.request.streams) if is_for_all else blocks):
            taken = self.inputs.take_all(blocks) if is_for_all else self.inputs.take(blocks)
            return self._tables_of(self._ring.chunks(taken), meanwhile)

    def flush(self, streams: Ints) -> list[FrameTable]:
        """At the end of their recordings: one last frame from the samples that no whole frame has covered, and the end
        of every turn."""
        self.settle()
        with self._recovering(streams.tolist()):
            rests = [*map(self._ring.chunks, filter(None, self.inputs.drain(streams))), self._ring.released(streams)]
            tables = [table for chunks in rests for table in self._tables_of(chunks)]
            self._hold_the_last_audio(streams)
            has_samples = self._ring.has_samples()[streams]
            tables += self._last_frames(streams[has_samples]) if has_samples.any() else []
            # Open turns still need a frame to end in.
            return tables + [table for one in streams[~has_samples] if len((table := self.closing(one)).turns)]

    def closing(self, stream: int) -> FrameTable:
        """A frame with no audio of its own, in which the open turns end. The tracks are as they were."""
        self.settle()
        time, latest = np.round([max(self._starts[stream], 0) / self.analysis.sample_rate], 5), self._latest[stream]
        table = FrameTable(
            np.array([stream]), time, FindingsTable.of([Findings([], [])]), self._far, self.setup.origin[None]
        )
        if latest:
            frame = latest.streams.searchsorted(stream, "right") - 1
            found = latest.found.in_order(np.array([frame]))
            table.found, table.centres = (
                found.where(found.rows["id"] != 0),
                latest.centres[[frame % len(latest.centres)]],
            )
        self._add_turns(table, Kind.CLOSING)
        return table

    def flush_audio(self, stream: int) -> list[TrackAudio]:
        self.settle()
        self._hold_the_last_audio(np.array([stream]))
        return self._held_audio.pop(stream, [])

    def skip(self, stream: int, samples: int) -> None:
        self.settle()
        lost = self.inputs.lose(stream, samples)
        self._hold_the_last_audio(np.array([stream]))
        self._starts[stream] += self._ring.held[stream] + lost
        self._gaps[stream] += lost
        self._ring.drop(stream)

    def restart(self, stream: int) -> None:
        """It takes effect at the next call, for all streams that have been restarted by then."""
        self._restarted.add(stream)

    def settle(self) -> None:
        if self._restarted:
            streams = np.array(sorted(self._restarted))
            for part in self._ring, self.inputs, self.inspector, self.pipeline, self._turns, self.separator:
                if part:
                    part.restart(streams)
            self._begin_anew(streams)
            self._restarted.clear()

    def rewind(self, stream: int) -> None:
        """After `flush`: time starts again, but the sources, the background and the checks' status stay."""
        self.flush_audio(stream)
        self._ring.rewind(stream)
        self.inputs.rewind(stream)
        self.inspector.reports.of(stream).is_logged = False
        self._turns.restart(np.array([stream]))
        self._turn_audio.restart(np.array([stream]))
        self._starts[stream], self._latest[stream] = -self._ring.lead, None

    def take_over(self, streams: Ints, other: "Batch", others: Ints) -> None:
        """Go on where those streams of another batch stand. What they have heard is given up, but time stays true."""
        received, lost, gaps, raw = other.progress(others)
        self.inputs.received[streams], self.inputs.lost[streams], self._gaps[streams] = received, lost, gaps
        self.inspector.streams.raw[streams], begun = raw, streams[received + lost > 0]
        self._ring.drop(begun)
        self._starts[begun] = (self.inputs.received + self.inputs.lost)[begun]
        for stream, own in zip(streams.tolist(), others.tolist()) if other.separator else ():
            self._held_audio[stream] = other.flush_audio(own)

    def progress(self, streams: Ints) -> tuple[Ints, Ints, Ints, Ints]:
        """The samples that have come, that were lost, and that no frame has yet reported as lost; and who is raw."""
        self.settle()
        return (
            self.inputs.received[streams],
            self.inputs.lost[streams],
            self._gaps[streams],
            self.inspector.streams.raw[streams],
        )

    def segments(self, samples: Floats) -> Iterator[tuple[float, Segment]]:
        """In place of `process`, for a lone stream: each frame's time and audio, with no search."""
        for chunk in self._ring.chunks(self.inputs.take_all(samples[None])):
            for part in self._parts(chunk, self.inspector.inspect(chunk), 1):
                yield float(self._advance(part)[0][0]), self._segment_of(part)

    def close(self) -> None:
        """Free the device's memory. What the checks have found stays."""
        self.inspector.close()
        self.inputs.close()
        del self.setup, self.context, self.pipeline, self.separator, self._ring, self._turns, self._turn_audio

    def _begin_anew(self, streams: Ints) -> None:
        self._starts[streams], self._gaps[streams], self._latest[streams] = -self._ring.lead, 0, None
        self._doubts[streams] = self._doubt_of(healthy := self.inspector.healthy)
        self._turn_audio.restart(streams)
        forget(streams, self._statuses, self._held_audio)
        if self.separator:
            self.separator.heed(streams, healthy)
        for stream in streams.tolist() if healthy.signs.min() < 1 else ():
            self.pipeline.heed(stream, healthy)

    @contextmanager
    def _recovering(self, streams: Iterable[int]) -> Iterator[None]:
        """From Ctrl-C, which may come at any point. What was taken and not yet tracked is lost, as after `skip`."""
        try:
            yield
        except BaseException:
            self.setup.backend.synchronise()
            involved, ends = np.array(sorted(streams), int), self.inputs.received + self.inputs.lost
            self._ring.drop(involved)
            self.inputs.forget_the_echo(involved)
            self._gaps[involved] += (ends - self._starts)[involved].clip(0)
            self._starts[involved] = ends[involved]
            self._turns.restart(involved)
            if self.separator:
                self.separator.restart(involved)
            for stream in involved[self.inspector.reports.have_spoken[involved]].tolist():
                self._heed(stream, self.inspector.status_of(stream))
            raise

    def _tables_of(
        self, chunks: Generator[Chunk, None, None], meanwhile: Callable[[FrameTable], object] | None = None
    ) -> list[FrameTable]:
        tables, most_frames = list[FrameTable](), 1 if self.listener else self.pipeline.most_frames
        with closing(chunks):
            for chunk in chunks:
                for part in self._parts(chunk, self.inspector.inspect(chunk), most_frames):
                    begun = self._begin(part, *self._advance(part))
                    self._ring.prefetch()
                    if tables and meanwhile:
                        meanwhile(tables[-1])
                    tables.append(self._finish(part, Kind.ORDINARY, *begun))
        return tables

    def _last_frames(self, streams: Ints) -> list[FrameTable]:
        # A recording that is shorter than one frame goes in the middle of it, where every method's window is open.
        starts, held = self._starts[streams], self._ring.held[streams]
        has_begun = np.array([latest is not None for latest in self._latest[streams]], bool)
        span, ends = self.analysis.span, starts + held
        middles = np.where(has_begun, np.minimum(starts + span / 2, ends), (starts.clip(0) + ends) / 2)
        chunk = self._ring.drain(streams, (span - held) // 2 * ~has_begun)
        (part,) = self._parts(chunk, self.inspector.inspect(chunk), 1)
        self.inspector.note_the_end(part)
        begun = self._begin(part, (middles / self.analysis.sample_rate).round(5), self._advance(part)[1])
        self._starts[streams] = ends
        return [self._finish(part, Kind.LAST, *begun)]

    def _parts(self, chunk: Chunk, changes: Changes, most_frames: int) -> Iterator[Chunk]:
        """Each stream's frames in a part have one status, which has been heeded."""
        if not changes and most_frames >= self._ring.most_frames:
            yield chunk
            return
        done = np.zeros_like(chunk.frames)
        while (frames := np.minimum(chunk.frames - done, most_frames)).any():
            for stream, coming in changes.items():
                number = chunk.first_frame[stream] + done[stream]
                while coming and coming[0][0] <= number:
                    self._heed(stream, coming.pop(0)[1])
                frames[stream] = min(frames[stream], coming[0][0] - number) if coming else frames[stream]
            yield chunk.part(done, frames, self.analysis.step)
            done = done + frames

    def _heed(self, stream: int, status: Status) -> None:
        self._statuses[stream], self._doubts[stream] = status, self._doubt_of(status)
        self.pipeline.heed(stream, status)
        if self.separator:
            self.separator.heed(stream, status)

    def _doubt_of(self, status: Status, is_lost: bool = False) -> Floats:
        """What is added to the variances."""
        if status.doubtful or is_lost:
            return np.full(3, DOUBT_RAD**2) if self._far else self.setup.space.free * DOUBT_M**2
        error_rad = self._far * (BODY_RAD if status.on_a_body else self.setup.steering.error_rad)
        return error_rad**2 + np.array([0, 0, DOUBT_RAD**2]) * (error_rad and status.is_horizontal)

    def _advance(self, chunk: Chunk) -> tuple[Floats, Floats]:
        """Gives the middle of each frame, and the gap before each stream's first, in seconds."""
        analysis, gaps_s = self.analysis, self._no_gaps
        middles = self._starts[chunk.streams] + (chunk.indices * analysis.step + analysis.span / 2)
        self._starts += chunk.frames * analysis.step
        if np.count_nonzero(self._gaps):
            gaps_s = self._gaps * (chunk.frames > 0) / analysis.sample_rate
            self._gaps *= chunk.frames == 0
        return np.rint(middles * (1e5 / analysis.sample_rate)) / 1e5, gaps_s

    def _begin(self, chunk: Chunk, times: Floats, gaps_s: Floats) -> tuple[Floats, Floats, Poses | None]:
        poses = self.inputs.poses_at(chunk.streams, times) if self.setup.posed else None
        self.pipeline.begin(chunk, gaps_s, poses)
        return times, gaps_s, poses

    def _finish(self, chunk: Chunk, kind: Kind, times: Floats, gaps_s: Floats, poses: Poses | None) -> FrameTable:
        found = reported = self.pipeline.finish().capped(self.context.most_reported)
        if self.listener:
            self.listener(float(times[0]), self._segment_of(chunk))
        found = self.inspector.screened(chunk, found, times, self._statuses, poses)
        if poses or np.count_nonzero(self._doubts):
            doubts = self._doubts[chunk.streams]
            doubts[poses.are_guessed if poses else []] = self._doubt_of(self.inspector.healthy, is_lost=True)
            found.rows["covariance"][:, range(3), range(3)] += doubts[found.frames_of_rows()]
        centres = poses.centres if poses else self.setup.origin[None]
        table = FrameTable(
            chunk.streams, times, found, self._far, centres, warnings=self.inspector.faults_of(chunk, found)
        )
        if gaps_s is not self._no_gaps:
            table.gaps_s = {int(chunk.places[one]): float(gaps_s[one]) for one in np.flatnonzero(gaps_s)}
        if self.separator and kind == Kind.ORDINARY:
            self._separate(table, chunk, reported)
        self._add_turns(table, kind)
        self._latest[chunk.streams] = replace(table, sounds=(), turn_audio=None) if self.separator else table
        return table

    def _separate(self, table: FrameTable, chunk: Chunk, reported: FindingsTable) -> None:
        assert self.separator
        held = [stream for stream in self._held_audio if chunk.frames[stream]]
        table.sounds = [Sounds.of(self._held_audio.pop(one), one, chunk.places[one]) for one in held]
        table.sounds += self.separator.take(chunk, self._starts - chunk.frames * self.analysis.step, reported)

    def _add_turns(self, table: FrameTable, kind: Kind) -> None:
        self._turns.add(table, kind)
        if not self.separator:
            return
        ending = self._held_audio.keys() & table.streams.tolist() if kind else ()
        last_sounds = [Sounds.of(self._held_audio[stream], stream) for stream in ending]
        self._turn_audio.add([*table.sounds, *last_sounds], table.streams, table.times)
        if len(table.turns):
            table.turn_audio = self._turn_audio.of_turns(
                table.streams[table.turns[:, 0].astype(int)], table.turns[:, 1:4]
            )
        self._turn_audio.sweep(int(np.bincount(table.streams).max()), self._turns.open_turns)

    def _hold_the_last_audio(self, streams: Ints) -> None:
        for stream, pieces in self.separator.finish(streams).items() if self.separator else ():
            self._held_audio.setdefault(stream, []).extend(pieces)

    def _segment_of(self, chunk: Chunk) -> Segment:
        return segment_of(self._ring, chunk, 0, self._statuses.get(0, self.inspector.healthy), self.setup)
