"""The host's part of the separation: which voices there are, and from their spectra back to samples."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..._types import Floats, Ints, Voice
from ...formats.samples import as_float
from ...geometry.vectors import lengths
from ...limits import LARGEST_SAMPLE
from ...results import TrackAudio
from ...setup import Setup
from ..constants import Fixed
from . import plan as p
from .filters import filters_on
from .plan import AT, Plan

SUITE = "gpuaslt.core.separation.self_test"
WORD_S = 0.35  # before a source is first noticed, in which its first word may have begun


@dataclass(slots=True)
class _Output:
    next: int  # snapshot
    reference: int  # microphone
    tail: Floats  # samples that later snapshots still add to
    source: int


class Separator:
    def __init__(self, setup: Setup) -> None:
        self._analysis, self._far, backend = setup.analysis, setup.space.far, setup.backend
        self._plan = plan = Plan.of(setup.analysis, setup.steering, setup.max_sources + Fixed.CANDIDATES + 1)
        self._filters = filters_on(backend, plan)
        self._overlap, self.stretch = plan.length - plan.hop, 1.0  # the self-check may find the delays stretched
        squares = np.pad(plan.window**2, (0, -plan.length % plan.hop)).reshape(-1, plan.hop).sum(axis=0)
        self._synthesis = plan.window / np.resize(squares, plan.length)
        self._audio = np.zeros((self._overlap + self._analysis.step, len(plan.mics)), np.float32)
        self._places: dict[Hashable, tuple[int, int]] = {}  # each voice's place, and the snapshot that it came with
        self._outputs: dict[int, _Output] = {}
        self._voices: Sequence[Voice] = []
        self._snapshots = self._first = 0  # so far, and the first since a gap
        self._begin = self._end = 0  # the input's samples since then
        self.delay = plan.look_ahead * plan.hop + self._overlap  # samples, from the end of a frame to that of its audio

    def take(self, frame: Floats, end: int, signs: Ints, voices: Sequence[Voice]) -> list[TrackAudio]:
        """A frame's (samples, channels), which end before the input's sample `end`."""
        samples = self._chosen(frame, signs)
        if self._snapshots == self._first:
            self._audio[:], self._begin = 0, max(end - len(frame), 0)
            self._audio[-len(samples) :] = samples[-len(self._audio) :]
        else:
            self._shift_in(samples[-self._analysis.step :])
        self._end, self._voices = end, voices[: self._plan.places - 1]
        return self._step(signs, self._plan.look_ahead)

    def finish(self, rest: Floats, signs: Ints) -> list[TrackAudio]:
        """All that is held back, at the end or before a gap. `rest` follows the last frame."""
        if self._snapshots == self._first:
            return []
        step, end, pieces = self._analysis.step, self._end + len(rest), []
        padded = np.pad(self._chosen(rest, signs), [(0, self._overlap + step), (0, 0)])
        for start in range(0, len(rest) + self._overlap, step):
            self._shift_in(padded[start : start + step])
            self._end += step
            pieces += self._step(signs, 0)
        self._outputs, self._first = {}, self._snapshots
        return [
            TrackAudio(one.id, one.start, one.samples[: end - one.start], one.source)
            for one in pieces
            if one.start < end
        ]

    def _chosen(self, samples: Floats, signs: Ints) -> Floats:
        chosen = as_float(samples.take(self._plan.mics, axis=1))
        if not abs(chosen).max(initial=0) < LARGEST_SAMPLE:
            chosen = np.where(abs(chosen) < LARGEST_SAMPLE, chosen, 0)
        return chosen if signs.min() == 1 else chosen * signs[self._plan.mics].astype(np.float32)

    def _shift_in(self, samples: Floats) -> None:
        self._audio = np.concatenate([self._audio[len(samples) :], samples])

    def _step(self, signs: Ints, held_back: int) -> list[TrackAudio]:
        plan, newest, live = self._plan, self._snapshots, signs[self._plan.mics] != 0
        self._snapshots += plan.hops
        keys, ids = {one.key for one in self._voices}, {one.id for one in self._voices}
        self._places = {key: place for key, place in self._places.items() if key in keys}
        pieces = [self._piece(id_, self._outputs.pop(id_), None) for id_ in list(self._outputs) if id_ not in ids]
        block = np.zeros(AT.FIRST_VOICE + (len(self._voices) + 1) * AT.VOICE, np.float32)
        block[: AT.FIRST_VOICE] = len(self._voices) + 1, newest % plan.ring, self._fade()
        background, *rows = block[AT.FIRST_VOICE :].reshape(-1, AT.VOICE)
        background[AT.KNOWN], wanted, total = 1, [], 0
        for voice, row in zip(self._voices, rows):
            nearest = self._describe(voice, row, newest, live)
            if voice.id:
                output = self._output(voice, nearest, live)
                count = max(self._snapshots - held_back - output.next, 0)
                row[AT.REFERENCE : AT.ROW + 1] = output.reference, output.next % plan.ring, count, total
                wanted += [(voice.id, slice(total, total + count))] * (count > 0)
                total += count
        spectra = self._filters.run(block, self._audio, total)
        spectra[:, :2] = 0  # the transform takes each snapshot's first sample off, and that lands in these bins
        snapshots = fft.irfft(spectra, plan.length)
        snapshots *= self._synthesis
        pieces += [self._piece(id_, self._outputs[id_], snapshots[own]) for id_, own in wanted]
        return [one for one in pieces if len(one.samples)]

    def _fade(self) -> float:
        speed = max((one.speed for one in self._voices if one.confirmed and one.silent_s < p.SILENCE_S), default=0.0)
        return math.exp(-self._analysis.step_s * (1 / p.MEMORY_S + speed / (p.MEMORY_RAD if self._far else p.MEMORY_M)))

    def _describe(self, voice: Voice, row: Floats, newest: int, live: Floats) -> int:
        """Fill in who and where a voice is. Gives the live microphone that it reaches first."""
        known, steering, mics = voice.key in self._places, self._plan.steering, self._plan.mics
        if not known:
            free = set(range(1, self._plan.places)) - {place for place, _ in self._places.values()}
            self._places[voice.key] = min(free), newest
        prior = math.exp(-voice.silent_s / p.SILENCE_S) * (1 if voice.confirmed else p.CANDIDATE_PRIOR)
        row[: AT.LOG_PRIOR + 1] = self._places[voice.key][0], known, math.log(max(prior, p.SILENT_PRIOR))
        paths = steering.paths(voice.point, self._far)[mics]
        amplitudes = live * steering.amplitudes(voice.point, self._far)[mics]
        row[AT.PATHS :][: len(paths)] = (paths - paths.sum() / len(paths)) * self.stretch
        row[AT.AMPLITUDES :][: len(paths)] = amplitudes * p.CONSTANTS["DIRECT"] ** 0.5 / (lengths(amplitudes) + 1e-9)
        return int(np.where(live, paths, np.inf).argmin())

    def _output(self, voice: Voice, nearest: int, live: Floats) -> _Output:
        """A track keeps its reference microphone, since a change would be heard."""
        if voice.id not in self._outputs:
            word = math.ceil(WORD_S * self._analysis.sample_rate / self._plan.hop)
            first = max(self._places[voice.key][1] - word, self._snapshots - self._plan.ring, self._first)
            self._outputs[voice.id] = _Output(first, nearest, np.zeros(self._overlap, np.float32), voice.source)
        output = self._outputs[voice.id]
        output.reference = output.reference if live[output.reference] else nearest
        return output

    def _piece(self, id_: int, output: _Output, snapshots: Floats | None) -> TrackAudio:
        """Overlap and add. With no snapshots, the track has ended, and its tail fades out."""
        hop, samples = self._plan.hop, output.tail
        start = self._end - (self._snapshots - output.next) * hop - self._overlap
        if snapshots is not None:
            done = len(snapshots) * hop
            samples = np.concatenate([samples, np.zeros(done, np.float32)])
            for index, snapshot in enumerate(snapshots):
                samples[index * hop :][: len(snapshot)] += snapshot
            output.next += len(snapshots)
            samples, output.tail = samples[:done], samples[done:]
        return TrackAudio(id_, max(start, self._begin), samples[max(self._begin - start, 0) :], output.source)
