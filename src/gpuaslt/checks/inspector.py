"""All checks of all streams, a chunk at a time. Python runs for one stream only where something may be wrong."""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._types import Flags, Floats, Ints
from ..audio.per_stream import forget
from ..audio.ring import PERIOD, Chunk, Ring
from ..devices.backend import NumpyBackend
from ..errors import Wording
from ..geometry.ambisonics import Ambisonics
from ..geometry.array import has_microphones
from ..geometry.poses import Poses
from ..io.read.samples import as_float
from ..results.findings import FindingsTable
from ..results.frames import Fault
from ..setup import Setup, Status
from .b_format import BFormatCheck, is_hum
from .glitches import StaticCheck, find_gap, find_wraps
from .health import BELOW_BAND, BandCheck, Health, find_invalid
from .listening import KernelListener, NumpyListener
from .neighbours import nearest_neighbours
from .report import Report, Reports
from .screening import KernelScreen, NumpyScreen
from .stream import StreamChecks
from .ticks import TickFilter
from .wiring import Wiring

NO_DELAY = "no-delay"
Changes = dict[int, list[tuple[int, Status]]]  # by stream: each new status, after the number of its first frame


class Inspector:
    def __init__(
        self, setup: Setup, ring: Ring, inverted: Flags, self_check: bool, can_rescale: bool, wording: Wording
    ) -> None:
        """`inverted` marks the microphones that the geometry file says are so. Without `self_check`, only what a
        channel's own samples show is looked for."""
        # The checks outlive close(), and must not hold on to the device then.
        backend, self._setup = setup.backend, (setup := replace(setup, backend=NumpyBackend()))
        self._ring, self._analysis, self._inverted = ring, setup.analysis, inverted
        self.reports = reports = Reports(ring.streams, len(setup.array), setup.analysis.step_s, wording)
        are_microphones, neighbours = has_microphones(setup.array), nearest_neighbours(setup.array.positions)
        self._screen = backend.choose(
            lambda one: KernelScreen(one, ring, setup.analysis, neighbours),
            lambda _: NumpyScreen(ring, setup.analysis, neighbours),
        )
        self._health, self._band = Health(reports, neighbours, are_microphones), BandCheck(setup, ring.streams)
        self._static, self._ticks = StaticCheck(setup, ring.streams, neighbours), TickFilter(setup, reports)
        self.streams = StreamChecks(reports, setup.analysis.sample_rate)
        self._wiring = wiring = (
            Wiring(setup, reports, inverted, can_rescale) if self_check and are_microphones else None
        )
        self._listener = wiring and backend.choose(
            lambda one: KernelListener(one, ring, wiring.plan), lambda _: NumpyListener(ring, wiring.plan)
        )
        self._checks_b_format = self_check and isinstance(setup.steering, Ambisonics)
        self._b_formats: dict[int, BFormatCheck] = {}
        self.healthy, self._statuses = Status(1 - 2 * inverted), dict[int, Status]()
        self._tracked, self._has_sounded = np.zeros((2, ring.streams), bool)

    def restart(self, streams: Ints) -> None:
        for part in self.reports, self._screen, self._health, self._band, self._static, self._ticks, self.streams:
            part.restart(streams)
        if self._wiring and self._listener:
            self._wiring.restart(streams)
            self._listener.restart(streams)
        self._tracked[streams] = self._has_sounded[streams] = False
        forget(streams, self._statuses, self._b_formats)

    def close(self) -> None:
        del self._ring, self._screen, self._listener

    def status_of(self, stream: int) -> Status:
        """After the last frame that was inspected."""
        return self._statuses.get(stream, self.healthy)

    def state(self, stream: int) -> dict[str, Any]:
        wiring, report = self._wiring, self.reports.of(stream)
        report.expire(self.reports.next_frames[stream] - 1)
        is_faulty = any(kind not in (BELOW_BAND, NO_DELAY) for kind in report.ongoing)
        is_confirmed = wiring and wiring.confirmed[stream]
        return {
            "state": "fault" if is_faulty else "off" if not wiring else "ok" if is_confirmed else "listening",
            "inverted": report.names[wiring.inverted[stream]].tolist() if wiring else [],
            "warnings": [fault.to_dict() for fault in report.faults],
        }

    def inspect(self, chunk: Chunk) -> Changes:
        """The ring's latest chunk, before it is tracked."""
        screened, changes = self._screen.screen(), defaultdict[int, Any](list)
        self._has_sounded = screened["has_sounded"]
        due = ((chunk.first_frame % PERIOD == 0) & (chunk.frames > 0)).nonzero()[0]
        if len(due):
            self._inspect_first_frames(chunk, due, screened["has_static"])
            for stream in due[self.reports.have_spoken[due]].tolist():
                self._conclude(stream, chunk.first_frame[stream], changes)
        for stream in screened["flagged"].nonzero()[0].tolist():
            self._follow_up(chunk, stream, screened[stream])
        if self._wiring and self._listener:
            misread = self.streams.judge(chunk, self._analysis, self._ring.lead)
            for stream, number in misread:  # whatever else seemed wrong there would only mislead
                self._wiring.last_frame[stream] = number
            for stream, number in self._wiring.hear(self._listener, chunk, self._health.dead):
                self._conclude(stream, number, changes)
            for stream, number in misread:
                self._conclude(stream, number, changes)
        elif self._checks_b_format:
            self._inspect_b_format(chunk, changes)
        return changes

    def screened(
        self, chunk: Chunk, found: FindingsTable, times: Floats, statuses: dict[int, Status], poses: Poses | None
    ) -> FindingsTable:
        """A chunk's findings, without those that are electrical. What they show of the input is said."""
        if found.tallies[:, 2:].any():
            self._note_tallies(chunk, found.tallies)
        if poses:
            for frame in np.flatnonzero(poses.are_guessed).tolist():
                text = f"{poses[frame].problem}, so directions may be wrong there, and std is widened"
                self._report_at(chunk, frame).say("poses", text)
        if self._checks_b_format:
            found = self._without_hum(chunk, found, statuses, poses)
        if self._wiring and not poses and (overhead := self._ticks.overhead(found.rows["point"])) is not None:
            frames, hidden = found.frames_of_rows(), np.zeros(len(times), bool)
            for frame in np.unique(frames[overhead]).tolist():
                stream, samples = int(chunk.streams[frame]), partial(self._frame_of, chunk, frame)
                self._report_at(chunk, frame)
                hidden[frame] = self._ticks.hides(
                    stream, samples, statuses.get(stream, self.healthy).signs, times[frame]
                )
            found = found.where(~(overhead & hidden[frames]))
        return found

    def faults_of(self, chunk: Chunk, found: FindingsTable) -> dict[int, list[Fault]]:
        """By the frames of the chunk's list. Once something has been tracked, the band holds what the user is after."""
        faults, has_tracks = {}, found.tallies[:, 1] > 0
        for stream in list(self.reports.waiting):
            report, first = self.reports.of(stream), chunk.places[stream]
            for index in range(chunk.frames[stream]):
                self._tracked[stream] |= has_tracks[first + index]
                if new := report.take(chunk.first_frame[stream] + index, BELOW_BAND if self._tracked[stream] else ""):
                    faults[int(first + index)] = new
        if self._band.applies:
            self._tracked[chunk.streams[has_tracks]] = True
        self.reports.next_frames = chunk.first_frame + chunk.frames
        return faults

    def note_the_end(self, chunk: Chunk) -> None:
        """A recording that never held a sound is said to be silent, however short it is."""
        for frame in np.flatnonzero(self._has_sounded[chunk.streams] == 0).tolist():
            self._say_silent(self._report_at(chunk, frame))

    def _samples(self, chunk: Chunk, stream: int, index: int) -> Floats:
        return as_float(self._ring.frames_at(chunk.first_sample[stream] + index * self._analysis.step))

    def _frame_of(self, chunk: Chunk, frame: int) -> Floats:
        return self._samples(chunk, chunk.streams[frame], chunk.indices[frame])

    def _report_at(self, chunk: Chunk, frame: int) -> Report:
        stream = chunk.streams[frame]
        return self.reports.at(stream, chunk.first_frame[stream] + chunk.indices[frame])

    def _inspect_first_frames(self, chunk: Chunk, streams: Ints, may_have_static: Ints) -> None:
        numbers, wiring = chunk.first_frame, self._wiring
        changed = self._health.inspect(streams, self._screen.statistics()[streams], numbers)
        for stream in self._band.due(streams[~self._tracked[streams]], numbers).tolist():
            self._band.inspect(stream, self._samples(chunk, stream, 0), self.reports.at(stream, numbers[stream]))
        if not wiring:
            return
        wiring.wake(changed, numbers[changed])
        # A channel that is left out may hide another's static from the screening.
        is_suspect = (may_have_static > 0) | self._static.is_watched | self.reports.have_spoken
        for stream in streams[(is_suspect & (wiring.last_frame > numbers))[streams]].tolist():
            left_out, report = (
                self._health.dead[stream] | wiring.left_out(stream),
                self.reports.at(stream, numbers[stream]),
            )
            self._static.inspect(stream, self._samples(chunk, stream, 0), left_out, report)

    def _follow_up(self, chunk: Chunk, stream: int, flags: Floats) -> None:
        flagged, gaps, wraps, falls_silent, sounds, *_ = flags.item()
        if flagged == sounds and not (gaps or wraps or falls_silent or self.reports.have_spoken[stream]):
            return
        for index in range(flagged.bit_length()):
            report = self.reports.at(stream, chunk.first_frame[stream] + index)
            if sounds >> index & 1:
                report.end("silence")
            if falls_silent >> index & 1:
                self._say_silent(report)
            if gaps >> index & 1:
                level = self._screen.level_of(stream, index)
                find_gap(self._samples(chunk, stream, index), level, self._analysis.sample_rate, report)
            if wraps >> index & 1:
                find_wraps(self._samples(chunk, stream, index), report)

    def _inspect_b_format(self, chunk: Chunk, changes: Changes) -> None:
        steering = self._setup.steering
        assert isinstance(steering, Ambisonics)
        for stream, index in zip(chunk.streams.tolist(), chunk.indices.tolist()):
            if stream not in self._b_formats:
                self._b_formats[stream] = BFormatCheck(self._setup, steering, self.reports.of(stream))
            if self._b_formats[stream].wants(number := chunk.first_frame[stream] + index):
                self.reports.at(stream, number)
                self._b_formats[stream].inspect(self._samples(chunk, stream, index))
                self._conclude(stream, number, changes)

    def _note_tallies(self, chunk: Chunk, tallies: Ints) -> None:
        for frame in np.flatnonzero(tallies[:, 2]).tolist():
            find_invalid(self._frame_of(chunk, frame), self._report_at(chunk, frame))
        for frame in np.flatnonzero(tallies[:, 3]).tolist():
            self._report_at(chunk, frame).say(
                NO_DELAY,
                "some sound has no delay between the channels, so it is left out. It is probably electrical "
                "noise, or a hum too low for this array. If it is a source straight ahead, turn the array a little",
            )

    def _without_hum(
        self, chunk: Chunk, found: FindingsTable, statuses: dict[int, Status], poses: Poses | None
    ) -> FindingsTable:
        hums = np.zeros((len(chunk.streams), 3))
        for stream, status in statuses.items():
            for frame in range(chunk.places[stream], chunk.places[stream] + chunk.frames[stream]) if status.hum else ():
                hums[frame] = poses[frame].facing @ status.hum if poses else status.hum
        return found.where(~is_hum(found.rows["point"], hums[found.frames_of_rows()])) if hums.any() else found

    @staticmethod
    def _say_silent(report: Report) -> None:
        advice = "all microphones are silent. Check that the input is not muted, and that it is the right device"
        report.say("silence", advice, report.names)

    def _conclude(self, stream: int, number: int, changes: Changes) -> None:
        """Note the status from that frame on, unless nothing has changed."""
        wiring, alive = self._wiring, ~self._health.dead[stream]
        status = Status(alive * (1 - 2 * self._inverted))
        if wiring:
            signs = (alive & ~wiring.left_out(stream)) * (1 - 2 * wiring.inverted[stream])
            status = Status(signs, doubtful=bool(number >= wiring.last_frame[stream]))
            if found := wiring.found.get(stream):
                doubtful, late = status.doubtful or found.doubtful, int(found.late.sum())
                status = Status(signs, found.scale, doubtful, found.unstated_body, late, found.ball)
        elif b_format := self._b_formats.get(stream):
            signs, hum = status.signs * ~b_format.empty, b_format.hum.direction
            status = Status(signs, doubtful=b_format.doubtful, is_horizontal=b_format.is_horizontal, hum=hum)
        if not status.says_the_same_as(self.status_of(stream)):
            self._statuses[stream] = status
            changes[stream].append((int(number), status))
