"""The tracks' audio as columns, and each turn's own. Samples are picked out when they are asked for."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._types import Flags, Floats, Ints
from .frames import TrackAudio

LONGEST_AUDIO_S = 300.0  # of a turn. A longer one, as of a machine, has none
REACH_S = 2.1  # by which a turn that is still to come may have begun
SWEEP_FRAMES = 16  # after which audio that no turn needs is let go


class Sounds(NamedTuple):
    """Pieces of the tracks' audio, in the order of their frames. Each but the last field has a value for each."""

    frames: Ints  # of the table that gives them
    streams: Ints
    ids: Ints
    sources: Ints
    starts: Ints  # as in TrackAudio
    firsts: Ints  # and the next: where each lies among the samples
    ends: Ints
    samples: Floats

    @classmethod
    def of(cls, pieces: Sequence[TrackAudio], stream: int = 0, frame: int = 0) -> "Sounds":
        rows = [(frame, stream, one.id, one.source, one.start, len(one.samples)) for one in pieces]
        frames, streams, ids, sources, starts, lengths = np.array(rows, int).reshape(-1, 6).T
        samples = np.concatenate([np.zeros(0, np.float32), *(one.samples for one in pieces)])
        return cls(frames, streams, ids, sources, starts, lengths.cumsum() - lengths, lengths.cumsum(), samples)

    def pieces(self, rows: Ints | slice = slice(None)) -> list[TrackAudio]:
        columns = (values[rows].tolist() for values in (self.ids, self.starts, self.firsts, self.ends, self.sources))
        return [
            TrackAudio(id_, start, self.samples[first:end].copy(), source)
            for id_, start, first, end, source in zip(*columns)
        ]

    def where(self, kept: Flags) -> "Sounds":
        """Those pieces, with no other samples."""
        frames, streams, ids, sources, starts, firsts, ends = (values[kept] for values in self[:-1])
        samples = np.concatenate([self.samples[first:end] for first, end in zip(firsts.tolist(), ends.tolist())])
        places = np.r_[0, (ends - firsts).cumsum()]
        return Sounds(frames, streams, ids, sources, starts, places[:-1], places[1:], samples)


class _Kept(NamedTuple):
    sweep: int  # before which it came
    keys: Ints  # of each piece's source, among all that any stream has had
    sounds: Sounds


class TurnAudio:
    """Keeps all streams' audio for as long as a turn may need it."""

    def __init__(self, sample_rate: float, streams: int = 1) -> None:
        self._rate, self._kept, self._frames = sample_rate, list[_Kept](), 0
        self._labels, self._times = np.arange(streams), np.zeros(streams)

    def restart(self, streams: Ints) -> None:
        self._labels[streams] += len(self._labels)

    def add(self, sounds: Iterable[Sounds], streams: Ints, times: Floats) -> None:
        """Of a table's frames."""
        self._times[streams] = times
        sweep = self._frames // SWEEP_FRAMES
        self._kept += [_Kept(sweep, self._keys(one.streams, one.sources), one) for one in sounds if len(one.ids)]

    def of_turns(self, streams: Ints, turns: Floats) -> Callable[[int], Floats | None]:
        """For (turns, 3) sources, starts and ends, gives what makes each one's samples, now or at any later time."""
        kept, keys, rate = tuple(self._kept), self._keys(streams, turns[:, 0].astype(int)), self._rate

        def samples_of(row: int) -> Floats | None:
            _, start_s, end_s = turns[row].tolist()
            first, end, pieces = round(start_s * rate), round(end_s * rate), list[TrackAudio]()
            if end_s - start_s > LONGEST_AUDIO_S:
                return None
            for one in reversed(kept):
                pieces[:0] = own = one.sounds.pieces((one.keys == keys[row]).nonzero()[0])
                if own and max(piece.start + len(piece.samples) for piece in own) < first - REACH_S * rate:
                    break
            return joined(pieces, first, end)

        return samples_of

    def sweep(self, frames: int, open_turns: Callable[[], tuple[Ints, Ints, Floats]]) -> None:
        """After so many more frames of a stream. `open_turns` gives their streams, sources and starts.

        Audio is looked at again whenever its age has doubled, so a long turn costs little more than a short one.
        """
        before, self._frames = self._frames // SWEEP_FRAMES, self._frames + frames
        if (sweep := self._frames // SWEEP_FRAMES) == before:
            return
        streams, sources, starts_s = open_turns()
        is_short = self._times[streams] - starts_s < LONGEST_AUDIO_S + 1
        keys, starts_s = np.r_[self._keys(streams, sources)[is_short], -1], np.r_[starts_s[is_short], np.inf]
        order, swept = keys.argsort(), list[_Kept]()
        for one in self._kept:
            is_due = (sweep - one.sweep).bit_length() > (before - one.sweep).bit_length()
            swept += self._needed(one, keys[order], starts_s[order]) if is_due else [one]
        self._kept = swept

    def _needed(self, one: _Kept, open_keys: Ints, starts_s: Floats) -> list[_Kept]:
        sounds, turns = one.sounds, open_keys.searchsorted(one.keys, "right") - 1
        since_s = np.where(open_keys[turns] == one.keys, starts_s[turns] - 0.1, np.inf)
        since_s = np.minimum(since_s, self._times[sounds.streams] - REACH_S)
        lengths, is_current = sounds.ends - sounds.firsts, one.keys == self._keys(sounds.streams, sounds.sources)
        is_needed = is_current & (sounds.starts + lengths > since_s * self._rate)
        if 2 * lengths[is_needed].sum() > len(sounds.samples):
            return [one]
        return [_Kept(one.sweep, one.keys[is_needed], sounds.where(is_needed))] if is_needed.any() else []

    def _keys(self, streams: Ints, sources: Ints) -> Ints:
        """They wrap round only after a stream has been restarted millions of times."""
        return (self._labels[streams] % 2**31 << 32) + sources


def joined(pieces: Iterable[TrackAudio], first: int, end: int) -> Floats:
    """One source's samples between two numbers. Where a new track has looked back, the track before it counts."""
    samples, written = np.zeros(max(end - first, 0), np.float32), first
    for piece in pieces:
        start = max(written, piece.start)
        new = piece.samples[start - piece.start : max(end - piece.start, 0)]
        samples[start - first :][: len(new)] = new
        written = max(written, piece.start + len(piece.samples))
    return samples
