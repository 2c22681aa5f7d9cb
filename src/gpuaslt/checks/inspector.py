"""All checks of one stream, frame by frame."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._types import Flags, Floats, Ints
from ..audio.framing import Run
from ..response.frontend import Setup
from .band import BandCheck
from .health import INSPECT_EVERY, Health
from .verdict import Verdict
from .wiring import Wiring

log = logging.getLogger(__name__)


class Inspector:
    def __init__(self, setup: Setup, inverted: Flags, check_wiring: bool) -> None:
        """`inverted` marks the microphones that the geometry file says are so."""
        self._analysis, self._inverted = setup.analysis, inverted
        self._health = health = Health(len(setup.array))
        self._wiring = Wiring(setup, lambda: health.names, inverted) if check_wiring else None
        self.band = BandCheck(setup)
        self.verdict = Verdict(1 - 2 * inverted)

    def name_channels(self, names: Ints) -> None:
        """Give each microphone's number in the user's stream."""
        self._health.names = names

    def mend(self, audio: Floats) -> Floats:
        return self._health.mended(audio)

    def state(self) -> dict[str, Any]:
        return self._wiring.state() if self._wiring else {"state": "off", "inverted": [], "messages": []}

    def judge(self, run: Run, lead: int) -> Iterator[tuple[Run, Verdict]]:
        """The run, in parts that each have one verdict. The stream's first `lead` samples are only padding."""
        step, span, first = self._analysis.step, self._analysis.span, 0
        for index in range(run.frames):
            frame, number = run.samples[index * step :][:span], run.first_frame + index
            if number % INSPECT_EVERY == 0:
                self._health.inspect(frame if number else frame[lead:])
                if advice := self.band.advice(frame):
                    log.warning("%s", advice)
            if self._wiring:
                self._wiring.hear(frame)
            if (verdict := self._conclude()) is not self.verdict:
                if index:
                    yield run.part(first, index, step), self.verdict
                self.verdict, first = verdict, index
        yield run.part(first, run.frames, step) if first else run, self.verdict

    def _conclude(self) -> Verdict:
        """The last verdict itself, if nothing has changed."""
        wiring, last = self._wiring, self.verdict
        signs = ~self._health.dead * (1 - 2 * (wiring.inverted if wiring else self._inverted))
        scale, doubtful = (wiring.scale, wiring.suspect) if wiring else (1.0, False)
        same = (scale, doubtful) == (last.scale, last.doubtful) and np.array_equal(signs, last.signs)
        return last if same else Verdict(signs, scale, doubtful)
