"""All checks of one stream, frame by frame."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._types import Flags, Floats, Ints
from ..audio.framing import Run
from ..devices.backend import NumpyBackend
from ..findings import Written
from ..geometry.ambisonics import Ambisonics
from ..geometry.array import has_microphones
from ..geometry.poses import Pose
from ..results import Fault
from ..setup import Setup
from ..verdict import Verdict
from .b_format import BFormatCheck
from .band import BELOW_BAND, BandCheck
from .crackle import StaticCheck, find_wraps
from .gaps import GapCheck
from .health import INSPECT_EVERY, Health
from .hum import without_hum
from .neighbours import nearest_neighbours
from .report import Report
from .stream import StreamCheck
from .ticks import TickFilter
from .wiring import Wiring

NO_DELAY = "no-delay"
SILENCE_S, LATER_SILENCE_S = 3.0, 10.0  # from the start, or after sound, until it is reported


class Inspector:
    def __init__(self, setup: Setup, inverted: Flags, self_check: bool, can_rescale: bool) -> None:
        """`inverted` marks the microphones that the geometry file says are so. Without `self_check`, only what a
        channel's own samples show is looked for."""
        setup = replace(setup, backend=NumpyBackend())  # the checks outlive close(), and must not hold on to the device
        self._analysis, self._inverted = setup.analysis, inverted
        self._report = report = Report(len(setup.array), setup.analysis.step_s)
        # Ambisonics has no wires of its own, and a channel of it may well be silent, or the same as another.
        steering = setup.steering
        self._b_format = (
            BFormatCheck(setup, steering, report) if isinstance(steering, Ambisonics) and self_check else None
        )
        self_check = self_check and has_microphones(setup.array)
        neighbours = nearest_neighbours(setup.array.positions)
        self._health = Health(report, neighbours if has_microphones(setup.array) else None)
        self._band = BandCheck(setup, report)
        self._gaps, self._static = GapCheck(setup.analysis, report), StaticCheck(setup, report, neighbours)
        self._wiring = Wiring(setup, report, inverted, can_rescale) if self_check else None
        self._ticks = TickFilter(setup, report) if self_check else None
        self.stream = StreamCheck(report, setup.analysis.sample_rate)
        self.verdict = Verdict(1 - 2 * inverted)
        self._unused: Ints = np.zeros(0, int)
        self._sounded_at: int | None = None  # the last frame that was seen to hold any sound
        self._tracked = self._is_silent = False

    def name_channels(self, names: Ints, unused: Ints) -> None:
        """Give each microphone's number in the user's stream, and the stream's channels that are no microphones."""
        self._report.names, self._unused = names, unused

    def mend(self, audio: Floats) -> Floats:
        return self._health.mended(audio)

    def note_undelayed(self) -> None:
        self._report.say(
            NO_DELAY,
            "some sound has no delay between the channels, and no echo, so it is left out as electrical noise. If it "
            "is a source straight ahead, turn the array by a few degrees",
            at_once=True,
        )

    def note_poses(self, problem: str) -> None:
        self._report.say("poses", f"{problem}, so directions may be wrong there, and std is widened", at_once=True)

    def state(self) -> dict[str, Any]:
        wiring, faults, ongoing = self._wiring, self._report.faults, self._report.ongoing
        is_faulty = any(kind not in (BELOW_BAND, NO_DELAY) for kind in ongoing)
        return {
            "state": "fault" if is_faulty else "off" if not wiring else "ok" if wiring.confirmed else "listening",
            "inverted": self._report.names[wiring.inverted].tolist() if wiring else [],
            "warnings": [fault.to_dict() for fault in faults],
        }

    def judge(self, run: Run, lead: int) -> Iterator[tuple[Run, Verdict]]:
        """The run, in parts that each have one verdict. The stream's first `lead` samples are only padding."""
        step, span, first = self._analysis.step, self._analysis.span, 0
        for index in range(run.frames):
            frame, self._report.frame = run.samples[index * step :][:span], run.first_frame + index
            if self._examine(frame, run.first_frame + index, lead) and (verdict := self._conclude()):
                if index:
                    yield run.part(first, index, step), self.verdict
                self.verdict, first = verdict, index
        yield run.part(first, run.frames, step) if first else run, self.verdict

    def screened(
        self, found: Written, frame: Callable[[], Floats], verdict: Verdict, time_s: float, pose: Pose | None
    ) -> Written:
        """A frame's findings, without those that are electrical."""
        if verdict.hum:
            found = without_hum(found, pose.facing @ verdict.hum if pose else np.array(verdict.hum))
        if self._ticks and not pose:
            found = self._ticks.screened(found, frame, verdict.signs, time_s)
        self._tracked = self._tracked or bool(found.tracks)
        return found

    def note_the_end(self) -> None:
        """A recording that never held a sound is said to be silent, however short it is."""
        if self._sounded_at is None:
            self._say_silent()

    def faults_of(self, frame: int) -> list[Fault]:
        """Once something has been tracked, the band holds what the user is after."""
        return self._report.take(frame, BELOW_BAND if self._tracked else "")

    def _examine(self, frame: Floats, number: int, lead: int) -> bool:
        """Says whether the verdict may have changed. Of a frame of integers, each check converts what it needs."""
        analysis, wiring, is_due = self._analysis, self._wiring, number % INSPECT_EVERY == 0
        if is_due:
            if self._health.inspect(frame if number else frame[lead:]) and wiring:
                wiring.wake()
            self._band.inspect(frame, number)
        if is_due or self._sounded_at is None or self._is_silent:
            self._follow_silence(frame, number)
        self._gaps.inspect(frame)
        find_wraps(frame, number, self._report)
        if not wiring:
            return bool(self._b_format and self._b_format.inspect(frame, number)) or is_due
        if is_due and not self.stream.misread:
            self._static.inspect(frame, self._health.dead | wiring.left_out)
        is_due |= self.stream.judge(number * analysis.step + analysis.span - lead, self._unused)
        # In a stream that is misread, whatever else seemed wrong would only mislead.
        return (not self.stream.misread and wiring.hear(frame, self._health.dead)) or is_due

    def _follow_silence(self, frame: Floats, number: int) -> None:
        awaited = self._sounded_at is None or self._is_silent
        if (frame[::7] != frame[0]).any() if awaited else not self._health.silent:
            self._sounded_at, self._is_silent = number, False
            self._report.end("silence")
        allowed_s = SILENCE_S if self._sounded_at is None else LATER_SILENCE_S
        if (number - (self._sounded_at or 0)) * self._analysis.step_s > allowed_s:
            self._say_silent()

    def _say_silent(self) -> None:
        self._is_silent = True
        advice = "all microphones are silent. Check that the input is not muted, and that it is the right device"
        self._report.say("silence", advice, self._report.names)

    def _conclude(self) -> Verdict | None:
        """A new verdict, unless nothing has changed."""
        wiring, last = self._wiring, self.verdict
        verdict = Verdict(~self._health.dead * (1 - 2 * self._inverted))
        if wiring:
            signs, found = ~(self._health.dead | wiring.left_out) * (1 - 2 * wiring.inverted), wiring.found
            doubtful = found.doubtful or self.stream.misread
            verdict = Verdict(signs, found.scale, doubtful, found.unstated_body, int(found.late.sum()), found.ball)
        elif b_format := self._b_format:
            signs, hum = verdict.signs * ~b_format.empty, b_format.hum.direction
            verdict = Verdict(signs, doubtful=b_format.doubtful, is_horizontal=b_format.is_horizontal, hum=hum)
        return None if verdict.says_the_same_as(last) else verdict
