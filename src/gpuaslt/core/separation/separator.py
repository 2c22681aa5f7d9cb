"""The host's part of the separation: which voices there are, and which of their samples each frame gives.

A voice has a place in the filters' arrays for as long as its key lives, and a track has an output for as long as its id
does. All streams are taken together, a frame at a time.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._types import Flags, Floats, Ints
from ...audio.ring import Chunk, Ring
from ...devices.records import zeros_of
from ...geometry.vectors import lengths
from ...results.findings import FindingsTable, Voice
from ...results.frames import TrackAudio
from ...results.track_audio import Sounds
from ...setup import Setup, Status
from ..constants import Fixed
from . import plan as p
from .filters import filters_on
from .plan import MOST_FRAMES, Plan
from .records import Batch, Piece, Voiced

SUITE = "gpuaslt.core.separation.self_test"
WORD_S = 0.35  # before a source is first noticed, in which its first word may have begun
OUTPUT = np.dtype([(name, np.int64) for name in ("id", "source", "reference", "next", "start")])


def plan_for(setup: Setup) -> Plan:
    return Plan.of(setup.analysis, setup.steering, setup.max_sources + Fixed.CANDIDATES + 1)


class Separator:
    def __init__(self, setup: Setup, ring: Ring) -> None:
        self._analysis, self._far, self._ring, self._plan = setup.analysis, setup.space.far, ring, plan_for(setup)
        plan, streams = self._plan, ring.streams
        self._filters = filters_on(setup.backend, plan, ring)
        self.delay = plan.look_ahead * plan.hop + plan.overlap  # samples, from the end of a frame to that of its audio
        self._word = math.ceil(WORD_S * self._analysis.sample_rate / plan.hop)
        self._keys, self._born = np.zeros((2, streams, plan.places - 1), int)  # and the snapshot that each came with
        self._outputs = np.zeros((streams, plan.outputs), OUTPUT)  # `next` is a snapshot, and `start` a sample
        self._voices = zeros_of(Voice, streams, plan.places - 1)  # of the last frame
        self._is_wanted = np.zeros(self._voices.shape, bool)
        self._snapshots, self._first = np.zeros((2, streams), int)  # so far, and the first since a gap
        self._begin, self._end = np.zeros((2, streams), int)  # the input's samples since then
        self._signs, self._stretches = np.ones((streams, len(plan.mics))), np.ones(streams)

    def restart(self, streams: Ints) -> None:
        self._keys[streams] = self._outputs[streams] = self._snapshots[streams] = self._first[streams] = 0
        self._filters.restart(streams)

    def heed(self, stream: Any, status: Status) -> None:
        """The self-check may also find the delays stretched."""
        self._signs[stream], self._stretches[stream] = status.signs[self._plan.mics], status.scale

    def take(self, chunk: Chunk, starts: Ints, found: FindingsTable) -> list[Sounds]:
        """Each stream's first frame `starts` at that sample of its input. Only the table's tracks get audio."""
        assert found.voices is not None
        ring, is_fresh = self._ring, (self._snapshots == self._first) & (chunk.frames > 0)
        self._begin[is_fresh] = starts[is_fresh].clip(0)
        np.copyto(self._end, starts + ring.span - ring.step, where=chunk.frames > 0)
        ids, tracks = found.voices["id"], found.rows["id"].nonzero()[0]
        frames = found.frames_of_rows()[tracks]
        is_wanted = np.zeros(ids.shape, bool)
        rows, entries = (ids[frames] == found.rows["id"][tracks, None]).nonzero()
        is_wanted[frames[rows], entries] = True
        first_samples = chunk.first_sample + (ring.span - ring.step)
        voices = found.voices, is_wanted, chunk.places, 1
        return self._separate(chunk.frames, first_samples, chunk.frames * ring.step, voices, self._plan.look_ahead)

    def finish(self, streams: Ints) -> dict[int, list[TrackAudio]]:
        """All that is held back, at the end or before a gap, with what the ring has beyond the last frame."""
        (first_samples, rests), frames = self._ring.beyond_the_last_frame(), np.zeros(len(self._end), int)
        streams, ends = streams[self._snapshots[streams] > self._first[streams]], self._end + rests
        frames[streams] = -(-(rests[streams] + self._plan.overlap) // self._ring.step)
        voices = self._voices, self._is_wanted, np.arange(len(frames)), 0
        finished: dict[int, list[TrackAudio]] = {}
        for sounds in self._separate(frames, first_samples, rests, voices, 0):
            lengths = np.minimum(sounds.ends - sounds.firsts, ends[sounds.streams] - sounds.starts)
            kept, sounds = np.flatnonzero(lengths > 0), sounds._replace(ends=sounds.firsts + lengths)
            for stream, piece in zip(sounds.streams[kept].tolist(), sounds.pieces(kept)):
                finished.setdefault(stream, []).append(piece)
        self._outputs[streams], self._first[streams] = 0, self._snapshots[streams]
        return finished

    def _separate(
        self, frames: Ints, first_samples: Ints, samples: Ints, voices: tuple[Floats, Flags, Ints, int], held_back: int
    ) -> list[Sounds]:
        """So many frames of each stream, of which so many `samples` lie in the ring and the rest are silence.

        `voices` has their table and those that are wanted, each stream's first row there, and the rows to a frame.
        """
        (listed, is_wanted, first_rows, stride), plan, step = voices, self._plan, self._ring.step
        sounds, first, most = list[Sounds](), 0, int(frames.max())
        while first < most:
            batch, planned = zeros_of(Batch, len(frames)), list[tuple[Floats, Floats, Ints]]()
            batch["first_sample"], batch["samples"] = first_samples + first * step, samples - first * step
            batch["first_snapshot"], batch["is_fresh"] = (
                self._snapshots % plan.ring_length,
                self._snapshots == self._first,
            )
            batch["are_shorts"], batch["signs"][:, : len(plan.mics)] = self._ring.store.are_shorts, self._signs
            # Any frame may be one in which every track is new.
            while first + len(planned) < most and len(planned) < MOST_FRAMES and batch["rows"].max() <= plan.spare_rows:
                streams = np.flatnonzero(frames > first + len(planned))
                rows = first_rows[streams] + stride * (first + len(planned))
                planned.append(self._next_frame(streams, listed[rows], is_wanted[rows], batch, held_back))
            voiced, wanted, labels = map(_stacked, zip(*planned))
            counts = wanted["samples"].ravel()
            wanted["place"] = (counts.cumsum() - counts).reshape(wanted.shape)
            sounds.append(self._sounds(first_rows + first, wanted, labels, self._filters.run(batch, voiced, wanted)))
            first += len(planned)
        return sounds

    def _next_frame(
        self, streams: Ints, voices: Floats, is_wanted: Flags, batch: Floats, held_back: int
    ) -> tuple[Floats, Floats, Ints]:
        """Who is where in the arrays, and what is wanted of each. None of that depends on the audio.

        Gives for all streams their Voiced, their Pieces, and the outputs as they were before those.
        """
        plan, newest, index = self._plan, self._snapshots[streams], batch["frames"][streams[0]]
        self._voices[streams], self._is_wanted[streams] = voices, is_wanted
        self._snapshots[streams] += plan.hops
        self._end[streams] += self._ring.step
        is_listed, is_confirmed = voices["key"] != 0, voices["id"] != 0
        speeds = (voices["speed"] * (is_confirmed & (voices["silent_s"] < p.SILENCE_S))).max(axis=1)
        rates = 1 / p.MEMORY_S + speeds / (p.MEMORY_RAD if self._far else p.MEMORY_M)
        batch["fades"][streams, index] = np.exp(-self._analysis.step_s * rates)
        batch["voice_counts"][streams, index] = is_listed.sum(axis=1) + 1
        batch["frames"][streams] += 1

        places, is_known, stays = _places_for(voices["key"], self._keys[streams], reuses=True)
        self._keys[streams] *= stays
        rows, entries = is_listed.nonzero()
        listed, own, place = voices[rows, entries], streams[rows], places[rows, entries]
        self._keys[own, place] = listed["key"]
        self._born[own, place] = born = np.where(is_known[rows, entries], self._born[own, place], newest[rows])
        priors = np.exp(-listed["silent_s"] / p.SILENCE_S) * np.where(listed["id"], 1, p.CANDIDATE_PRIOR)
        all_voiced, voiced = zeros_of(Voiced, len(batch), plan.places), zeros_of(Voiced, len(listed))
        voiced["place"], voiced["known"] = place + 1, is_known[rows, entries]
        voiced["log_prior"] = np.log(np.maximum(priors, p.SILENT_PRIOR))
        nearest = self._steer(voiced, listed["point"].astype(float), own)

        slots, has_output, goes_on = _places_for(voices["id"] * is_wanted, self._outputs["id"][streams], reuses=False)
        pieces, wanted = zeros_of(Piece, len(batch), plan.outputs), is_wanted[rows, entries]
        pieces["samples"][streams] = plan.overlap * ((self._outputs["id"][streams] != 0) & ~goes_on)
        at, is_new = (own[wanted], slots[is_wanted]), ~has_output[is_wanted]
        outputs = self._continued(at, is_new, listed[wanted], born[wanted], nearest[wanted])
        counts = np.zeros(voices.shape, int)
        counts[is_wanted] = snapshots = (self._snapshots[at[0]] - held_back - outputs["next"]).clip(0)
        first_rows = (batch["rows"][streams, None] + counts.cumsum(axis=1) - counts)[is_wanted]
        batch["rows"][streams] += counts.sum(axis=1)
        voiced["reference"][wanted], voiced["first_wanted"][wanted] = (
            outputs["reference"],
            outputs["next"] % plan.ring_length,
        )
        voiced["wanted"][wanted], voiced["first_row"][wanted] = snapshots, first_rows
        all_voiced["known"][:, 0], all_voiced[own, entries + 1] = 1, voiced
        pieces["is_new"][at], pieces["snapshots"][at], pieces["first_row"][at] = is_new, snapshots, first_rows
        pieces["samples"][at], self._outputs[at] = snapshots * plan.hop, outputs

        before = self._outputs.copy()
        self._outputs["next"] += pieces["snapshots"]
        self._outputs["start"] += pieces["samples"]
        self._outputs["id"] *= (pieces["snapshots"] > 0) | (pieces["samples"] == 0)
        return all_voiced, pieces, before

    def _continued(self, at: tuple[Ints, Ints], is_new: Flags, voices: Floats, born: Ints, nearest: Ints) -> Ints:
        """These outputs. A track keeps its reference microphone, since a change would be heard."""
        plan, outputs, streams = self._plan, self._outputs[at], at[0]
        np.copyto(outputs["reference"], nearest, where=is_new | (self._signs[streams, outputs["reference"]] == 0))
        if is_new.any():
            snapshots = self._snapshots[streams]
            firsts = np.maximum(np.maximum(born - self._word, snapshots - plan.look_back), self._first[streams])
            starts = self._end[streams] - (snapshots - firsts) * plan.hop - plan.overlap
            for name, values in ("id", voices["id"]), ("source", voices["source"]), ("next", firsts), ("start", starts):
                np.copyto(outputs[name], values, where=is_new)
        return outputs

    def _steer(self, voiced: Floats, points: Floats, streams: Ints) -> Ints:
        """Fill in the direct sound's paths and amplitudes. Gives the live microphone that each reaches first."""
        steering, mics, is_live = self._plan.steering, self._plan.mics, self._signs[streams] != 0
        paths = steering.paths(points, self._far)[:, mics]
        amplitudes = is_live * steering.amplitudes(points, self._far)[..., mics]
        offsets = paths - paths.sum(axis=1, keepdims=True) / len(mics)
        voiced["paths"][:, : len(mics)] = offsets * self._stretches[streams, None]
        voiced["amplitudes"][:, : len(mics)] = (
            amplitudes * p.CONSTANTS["DIRECT"] ** 0.5 / (lengths(amplitudes)[:, None] + 1e-9)
        )
        return np.where(is_live, paths, np.inf).argmin(axis=1)

    def _sounds(self, first_frames: Ints, pieces: Floats, outputs: Ints, samples: Floats) -> Sounds:
        """A track that has ended gives its last samples, which fade out. They come before the others'."""
        early = (self._begin[:, None] - outputs["start"]).clip(0)
        frames, streams, places = at = (pieces["samples"] > early).nonzero()
        order = np.lexsort([outputs["id"][at], pieces["snapshots"][at] > 0, frames, streams])
        frames, streams, _ = at = frames[order], streams[order], places[order]
        early, firsts = early[at], pieces["place"][at]
        labels = outputs["id"][at], outputs["source"][at], outputs["start"][at] + early
        ends = firsts + pieces["samples"][at]
        return Sounds(first_frames[streams] + frames, streams, *labels, firsts + early, ends, samples)


def _stacked(parts: Sequence[Floats]) -> Floats:
    """NumPy would first compare the records' types, in Python, and swallow a Ctrl-C that came meanwhile."""
    whole = np.empty((len(parts), *parts[0].shape), parts[0].dtype)
    for index, part in enumerate(parts):
        whole[index] = part
    return whole


def _places_for(labels: Ints, held: Ints, reuses: bool) -> tuple[Ints, Flags, Flags]:
    """For (streams, entries) labels, of which 0 is none, and the (streams, places) that each place holds.

    Gives each label's place, whether it had that before, and the places that keep theirs. A new label takes the first
    free place. Unless it `reuses` them, those that have only now become free are not among these.
    """
    rows, entries = labels.nonzero()
    matched, places = (held[rows] == labels[rows, entries, None]).nonzero()
    known, stays = (rows[matched], entries[matched]), np.zeros(held.shape, bool)
    found, is_known = np.zeros(labels.shape, int), np.zeros(labels.shape, bool)
    found[known], is_known[known], stays[known[0], places] = places, True, True
    if len(matched) < len(rows):
        is_new = (labels != 0) & ~is_known
        free = np.argsort(stays if reuses else held != 0, axis=1, kind="stable")
        found[is_new] = free[is_new.nonzero()[0], is_new.cumsum(axis=1)[is_new] - 1]
    return found, is_known, stays
