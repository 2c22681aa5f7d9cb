"""The host's part of the separation: which voices there are, and which of their samples each frame gives."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..._types import Floats, Ints, Voice
from ...formats.samples import convert
from ...geometry.vectors import lengths
from ...limits import LARGEST_SAMPLE
from ...results import TrackAudio
from ...setup import Setup
from ..constants import Fixed
from ..records import dtype_of
from . import plan as p
from .filters import filters_on
from .plan import MOST_FRAMES, Plan
from .records import Batch, Voiced

SUITE = "gpuaslt.core.separation.self_test"
WORD_S = 0.35  # before a source is first noticed, in which its first word may have begun
BACKGROUND = 0, 1, 0.0, 0, 0, 0, 0  # the fields of Voiced before its paths


@dataclass(slots=True, eq=False)
class _Output:
    """A track's audio."""

    id: int
    source: int
    reference: int  # microphone
    next: int  # snapshot
    start: int  # the number of the first of `samples` in the input
    samples: Floats  # that no frame has given yet. Later snapshots still add to the last of them

    def add(self, snapshots: Floats, hop: int) -> None:
        """Overlap and add. Each sample's terms come in the order of time, however the batches are cut."""
        count, length = snapshots.shape
        samples = np.zeros(count * hop + length, np.float32)
        samples[: length - hop] = self.samples
        for first in reversed(range(0, length, hop)):
            part = snapshots[:, first : first + hop]
            samples[first : first + count * hop].reshape(count, hop)[:, : part.shape[1]] += part
        self.samples = samples[:-hop]

    def give(self, count: int, earliest: int) -> TrackAudio:
        start, given = self.start, self.samples[:count]
        self.start, self.samples = start + count, self.samples[count:]
        return TrackAudio(self.id, max(start, earliest), given[max(earliest - start, 0) :], self.source)


class _Entry(NamedTuple):
    """A voice in a frame. The first fields are as in Voiced."""

    place: int
    known: bool
    log_prior: float
    reference: int
    first_wanted: int
    wanted: int
    point: Floats
    output: _Output | None


@dataclass(slots=True)
class _Frame:
    first_snapshot: int
    fade: float
    ended: list[_Output]
    entries: list[_Entry] = field(default_factory=list)


def plan_for(setup: Setup) -> Plan:
    return Plan.of(setup.analysis, setup.steering, setup.max_sources + Fixed.CANDIDATES + 1)


class Separator:
    def __init__(self, setup: Setup) -> None:
        self._analysis, self._far, self._plan = setup.analysis, setup.space.far, plan_for(setup)
        self._filters = filters_on(setup.backend, plan := self._plan)
        self.stretch = 1.0  # the self-check may find the delays stretched
        self._audio = np.zeros((len(plan.mics), plan.overlap), np.float32)  # the end of what has been heard
        self._places: dict[Hashable, tuple[int, int]] = {}  # each voice's place, and the snapshot that it came with
        self._outputs: dict[int, _Output] = {}
        self._voices: Sequence[Voice] = []
        self._snapshots = self._first = 0  # so far, and the first since a gap
        self._begin = self._end = 0  # the input's samples since then
        self.delay = plan.look_ahead * plan.hop + plan.overlap  # samples, from the end of a frame to that of its audio

    def take(self, samples: Floats, end: int, signs: Ints, voices: Sequence[Sequence[Voice]]) -> list[list[TrackAudio]]:
        """Each frame's pieces. The frames' (samples, channels) end before the input's sample `end`."""
        new = len(voices) * self._analysis.step
        if self._snapshots == self._first:
            self._audio[:], self._begin = 0, max(end - len(samples), 0)
            audio = self._joined(samples, signs)[:, -new - self._plan.overlap :]
        else:
            audio = self._joined(samples[-new:], signs)
        self._end = end - new
        return self._separate(audio, signs, voices, self._plan.look_ahead)

    def finish(self, rest: Floats, signs: Ints) -> list[TrackAudio]:
        """All that is held back, at the end or before a gap. `rest` follows the last frame."""
        if self._snapshots == self._first:
            return []
        step, end = self._analysis.step, self._end + len(rest)
        frames = -(-(len(rest) + self._plan.overlap) // step)
        audio = np.pad(self._joined(rest, signs), [(0, 0), (0, frames * step - len(rest))])
        pieces = self._separate(audio, signs, [self._voices] * frames, 0)
        self._outputs, self._first = {}, self._snapshots
        return [
            TrackAudio(one.id, one.start, one.samples[: end - one.start], one.source)
            for of_frame in pieces
            for one in of_frame
            if one.start < end
        ]

    def _joined(self, samples: Floats, signs: Ints) -> Floats:
        """(mics, samples): the end of what has been heard, and then these."""
        mics, overlap = self._plan.mics, self._plan.overlap
        audio = np.empty((len(mics), overlap + len(samples)), np.float32)
        audio[:, :overlap], new = self._audio, audio[:, overlap:]
        convert(samples.T if len(mics) == samples.shape[1] else samples.take(mics, axis=1).T, new)
        if not (new.min(initial=0) > -LARGEST_SAMPLE and new.max(initial=0) < LARGEST_SAMPLE):
            new[~(abs(new) < LARGEST_SAMPLE)] = 0
        if signs.min() < 1:
            new *= signs[mics, None].astype(np.float32)
        return audio

    def _separate(
        self, audio: Floats, signs: Ints, voices: Sequence[Sequence[Voice]], held_back: int
    ) -> list[list[TrackAudio]]:
        live, overlap, pieces = signs[self._plan.mics] != 0, self._plan.overlap, list[list[TrackAudio]]()
        for frames in self._batches([self._next_frame(own, live, held_back) for own in voices]):
            new = len(frames) * self._analysis.step
            self._run(frames, np.ascontiguousarray(audio[:, : overlap + new]), live)
            pieces += map(self._pieces_of, frames)
            audio = audio[:, new:]
        self._audio = audio
        return pieces

    def _next_frame(self, voices: Sequence[Voice], live: Floats, held_back: int) -> _Frame:
        """Who is where in the arrays, and what is wanted of each. None of that depends on the audio."""
        plan, newest = self._plan, self._snapshots
        self._voices = voices = voices[: plan.places - 1]
        self._snapshots, self._end = newest + plan.hops, self._end + self._analysis.step
        keys, ids = {one.key for one in voices}, {one.id for one in voices}
        self._places = {key: place for key, place in self._places.items() if key in keys}
        frame = _Frame(newest, self._fade(), [self._outputs.pop(id_) for id_ in list(self._outputs) if id_ not in ids])
        for voice in voices:
            if not (known := voice.key in self._places):
                free = set(range(1, plan.places)) - {place for place, _ in self._places.values()}
                self._places[voice.key] = min(free), newest
            prior = math.exp(-voice.silent_s / p.SILENCE_S) * (1 if voice.confirmed else p.CANDIDATE_PRIOR)
            output, wish = self._output(voice, live) if voice.id else None, (0, 0, 0)
            if output:
                wanted = max(self._snapshots - held_back - output.next, 0)
                wish, output.next = (output.reference, output.next % plan.ring_length, wanted), output.next + wanted
            place, log_prior = self._places[voice.key][0], math.log(max(prior, p.SILENT_PRIOR))
            frame.entries.append(_Entry(place, known, log_prior, *wish, voice.point, output))
        return frame

    def _fade(self) -> float:
        speed = max((one.speed for one in self._voices if one.confirmed and one.silent_s < p.SILENCE_S), default=0.0)
        return math.exp(-self._analysis.step_s * (1 / p.MEMORY_S + speed / (p.MEMORY_RAD if self._far else p.MEMORY_M)))

    def _output(self, voice: Voice, live: Floats) -> _Output:
        """A track keeps its reference microphone, since a change would be heard."""
        plan = self._plan
        if (output := self._outputs.get(voice.id)) is None:
            word = math.ceil(WORD_S * self._analysis.sample_rate / plan.hop)
            first = max(self._places[voice.key][1] - word, self._snapshots - plan.look_back, self._first)
            start = self._end - (self._snapshots - first) * plan.hop - plan.overlap
            silence = np.zeros(plan.overlap, np.float32)
            output = _Output(voice.id, voice.source, self._nearest(voice, live), first, start, silence)
            self._outputs[voice.id] = output
        elif not live[output.reference]:
            output.reference = self._nearest(voice, live)
        return output

    def _nearest(self, voice: Voice, live: Floats) -> int:
        """The live microphone that it reaches first."""
        paths = self._plan.steering.paths(voice.point, self._far)[self._plan.mics]
        return int(np.where(live, paths, np.inf).argmin())

    def _batches(self, frames: list[_Frame]) -> Iterator[list[_Frame]]:
        batch, rows = list[_Frame](), 0
        for frame in frames:
            wanted = sum([one.wanted for one in frame.entries])
            if len(batch) == MOST_FRAMES or rows + wanted > self._plan.most_rows:
                yield batch
                batch, rows = [], 0
            batch.append(frame)
            rows += wanted
        yield batch

    def _run(self, frames: list[_Frame], audio: Floats, live: Floats) -> None:
        """Each track's rows follow each other, so that all its snapshots of the batch are added up at once."""
        entries, counts = [one for frame in frames for one in frame.entries], Counter[_Output | None]()
        for entry in entries:
            counts[entry.output] += entry.wanted
        next_rows = dict(zip(counts, accumulate(counts.values(), initial=0)))
        waves, voices = zip(*self._waves([one.point for one in entries], live)), list[tuple[object, ...]]()
        for frame in frames:
            voices.append((*BACKGROUND, 0, 0))
            for entry, wave in zip(frame.entries, waves):
                voices.append((*entry[:6], next_rows[entry.output], *wave))
                next_rows[entry.output] += entry.wanted

        unused = [0] * (MOST_FRAMES - len(frames))
        voice_counts, fades = [len(one.entries) + 1 for one in frames] + unused, [one.fade for one in frames] + unused
        first_snapshot = frames[0].first_snapshot % self._plan.ring_length
        batch = len(frames), audio.shape[1], first_snapshot, counts.total(), voice_counts, fades
        rows = self._filters.run(np.array([batch], dtype_of(Batch)), np.array(voices, dtype_of(Voiced)), audio)
        for output, end in next_rows.items():
            if output and counts[output]:
                output.add(rows[end - counts[output] : end], self._plan.hop)

    def _waves(self, points: list[Floats], live: Floats) -> Floats:
        """(2, points, MOST_MICS): the paths and the amplitudes of the direct sound."""
        steering, mics, waves = self._plan.steering, self._plan.mics, np.zeros((2, len(points), p.MOST_MICS))
        if points:
            stacked = np.array(points)
            paths = steering.paths(stacked, self._far)[:, mics]
            amplitudes = live * steering.amplitudes(stacked, self._far)[..., mics]
            waves[0, :, : len(mics)] = (paths - paths.sum(axis=1, keepdims=True) / len(mics)) * self.stretch
            waves[1, :, : len(mics)] = (
                amplitudes * p.CONSTANTS["DIRECT"] ** 0.5 / (lengths(amplitudes)[..., None] + 1e-9)
            )
        return waves

    def _pieces_of(self, frame: _Frame) -> list[TrackAudio]:
        """A track that has ended gives its last samples, which fade out."""
        plan = self._plan
        pieces = [output.give(plan.overlap, self._begin) for output in frame.ended]
        pieces += [one.output.give(one.wanted * plan.hop, self._begin) for one in frame.entries if one.output]
        return [one for one in pieces if len(one.samples)]
