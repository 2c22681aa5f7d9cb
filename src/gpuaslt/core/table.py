"""The track table: which slots live, and which of them are tracks. This is all that the host decides."""

import math
from dataclasses import dataclass
from itertools import combinations, count

import numpy as np

from .._types import Estimate, Floats, Observation, Voice
from ..geometry.space import Space, Sphere
from ..track.evidence import ACTIVE_S
from . import constants as c
from .layout import AT

TRACK, CANDIDATE, NEWCOMER = range(3)  # ranks: a junior slot gets only what its seniors explain worse
MUTED = -1  # the id of a source that was learnt as background


@dataclass(eq=False, slots=True)
class Source:
    slot: int
    evidence: float = 0.0
    id: int = 0  # 0 for a candidate
    silent_s: float = 0.0
    steadiness: float = 0.0  # its recent gain from steady sound, less that from onsets
    reviews: int = 0
    unreviewed: int = 0  # frames in which it was heard standing still, since its last review


class TrackTable:
    def __init__(self, space: Space, most: int, hold_s: float, strictness: float, learning_frames: int) -> None:
        self.slots = most + c.CANDIDATES + 2
        self._most, self._hold_s, self._strictness, self._learning = most, hold_s, strictness, learning_frames
        self._filtered = space if isinstance(space, Sphere) and space.filters else None
        self._head, self._own_share = (c.HEAD_RAD, c.OWN_SHARE_FAR) if space.far else (c.HEAD_M, c.OWN_SHARE)
        self._inside = (
            []
            if isinstance(space, Sphere)
            else [
                (axis, space.low[axis] + c.EDGE_M, space.high[axis] - c.EDGE_M)
                for axis in np.flatnonzero(space.size > 4 * c.EDGE_M).tolist()
            ]
        )
        self._sources: list[Source] = []
        self._rows: list[list[float]] = []
        self._fresh = Source(1)
        self._ids = count(1)
        self.wary = False  # the geometry seems wrong, so that one talker may look like several
        self._forgetting = False

    def forget(self) -> None:
        """The next update keeps no source."""
        self._forgetting = True

    def decide(self) -> list[int]:
        """The decisions for the next frame, from SETTLED on."""
        taken = {source.slot for source in self._sources}
        self._fresh = Source(next(slot for slot in count(1) if slot not in taken))
        decided = [len(self._sources), self._review()]
        for source in self._sources:
            decided += source.slot, TRACK if source.id else CANDIDATE
        return [*decided, self._fresh.slot, NEWCOMER]

    def update(self, slots: Floats, elapsed_s: float) -> tuple[list[Observation], list[Estimate]]:
        """Take the device's report, (slots, SLOT). Give the detections, and the tracks, the surest first."""
        every = [*self._sources, self._fresh]
        slots = slots[: max(source.slot for source in every) + 1].astype(float)
        self._rows = rows = slots.tolist()
        heard = []
        ringing = any(one.id and (one.silent_s < c.RINGING_S or rows[one.slot][AT.GAIN] > c.HEARD) for one in every)
        for source in every:
            row = rows[source.slot]
            gain = row[AT.GAIN] / self._strictness
            if gain and not source.id:
                gain *= (row[AT.GAIN] / row[AT.SOLO]) ** self._own_share * (not ringing or not self._on_the_edge(row))
            change = _softened(gain) * (c.FIRST_SHARE if source is self._fresh else 1) - c.COST_S * elapsed_s
            if source.id and row[AT.MOVING] < c.SURE_MOVING / 2:
                change -= c.SHADOW * _softened(row[AT.SOLO] - row[AT.GAIN])
            source.evidence = min(source.evidence + change, c.MOST_EVIDENCE)
            source.silent_s = 0.0 if gain > c.HEARD else source.silent_s + elapsed_s
            source.steadiness += (
                (2 * row[AT.STEADY_GAIN] - row[AT.GAIN] - source.steadiness) * elapsed_s / (1 + elapsed_s)
            )
            source.unreviewed += gain > c.HEARD and row[AT.MOVING] < 0
            if source.id != MUTED and gain > (0 if source.id else c.DETECTED):
                heard.append(_observation(slots[source.slot], row))
        alive = [one for one in every if one.id == MUTED or (one.evidence > 0 and one.silent_s <= self._hold_s + 1e-6)]
        alive, self._forgetting = [] if self._forgetting else alive, False
        tracks = [one for one in alive if one.id]
        candidates = sorted((one for one in alive if not one.id), key=lambda one: -one.evidence)[: c.CANDIDATES]
        for one in [one for one in candidates if one.evidence >= self._needed(one, tracks)]:
            candidates.remove(one)
            self._confirm(one, tracks, rows)
        self._merge(tracks, rows)
        if self.wary:
            recent = [one for one in tracks if one.silent_s < c.WARY_S and one.id != MUTED]
            surest = max(recent, key=lambda one: (one.evidence, -one.id), default=None)
            tracks = [one for one in tracks if one is surest or one not in recent]
        self._sources = tracks + candidates
        if self._learning:
            self._learning, self._ids = self._learning - 1, count(1)
            for one in tracks:
                one.id = MUTED
            return [], []
        if self.wary:
            slots[:, AT.COVARIANCE : AT.COVARIANCE + 9 : 4] += (c.WARY_HEADS * self._head) ** 2
        held = [
            _estimate(one, slots[one.slot]) for one in sorted(tracks, key=lambda one: -one.evidence) if one.id != MUTED
        ]
        if self._filtered:
            inside = self._filtered.contains
            return [one for one in heard if inside(one.point)], [one for one in held if inside(one.point)]
        return heard, held

    def voices(self) -> list[Voice]:
        """Every source as the last update left it, for the separation."""
        return [
            Voice(
                one,
                max(one.id, 0),
                np.array(row[AT.POINT : AT.POINT + 3]),
                math.hypot(*row[AT.VELOCITY : AT.VELOCITY + 3]),
                one.silent_s,
                bool(one.id),
            )
            for one in self._sources
            if (row := self._rows[one.slot])
        ]

    def _needed(self, candidate: Source, tracks: list[Source]) -> float:
        """The evidence that makes a track. A talker's onsets cannot be the ghost of a steady machine."""
        if self.wary and any(one.silent_s < c.WARY_S and one.id != MUTED for one in tracks):
            return math.inf
        return c.CONFIRM if any(one.steadiness < 0 or candidate.steadiness > 0 for one in tracks) else c.CONFIRM_FIRST

    def _on_the_edge(self, row: list[float]) -> bool:
        """A reflection comes from beyond the region, so its fit ends against a wall."""
        return any(not low < row[AT.POINT + axis] < high for axis, low, high in self._inside)

    def _review(self) -> int:
        """The slot whose pool is to be searched globally, or 0. The waits between a slot's reviews grow."""
        due = max(self._sources, key=lambda one: one.unreviewed - min(one.reviews, c.REVIEW_MOST), default=None)
        if due is None or due.unreviewed <= min(due.reviews, c.REVIEW_MOST):
            return 0
        due.reviews, due.unreviewed = due.reviews + 1, 0
        return due.slot

    def _confirm(self, new: Source, tracks: list[Source], rows: list[list[float]]) -> None:
        """A source that appears where a silent track may have got to is that track."""
        silent = [
            (self._apart(rows[new.slot], row, one.silent_s * (row[AT.MOVING] > 0.5 - c.SURE_STILL)), one)
            for one in tracks
            if one.silent_s > 0 and (row := rows[one.slot])
        ]
        apart, heir = min(silent, key=lambda pair: pair[0], default=(math.inf, new))
        if apart < c.INHERIT:
            new.id, new.evidence = heir.id, max(new.evidence, heir.evidence)
            tracks.remove(heir)
        if len(tracks) < self._most:
            new.id = new.id or next(self._ids)
            tracks.append(new)

    def _merge(self, tracks: list[Source], rows: list[list[float]]) -> None:
        """Two tracks that stand at one place are one: the surer slot, with the older id. Walkers may cross."""
        standing = sorted((one for one in tracks if rows[one.slot][AT.MOVING] < 0), key=lambda one: one.id)
        for older, newer in combinations(standing, 2):
            if self._apart(rows[older.slot], rows[newer.slot]) < c.MERGE and older in tracks and newer in tracks:
                newer.id = older.id
                tracks.remove(min(newer, older, key=lambda one: one.evidence))

    def _apart(self, first: list[float], second: list[float], unseen_s: float = 0.0) -> float:
        """In squared standard deviations. Plain floats: on three values, NumPy takes several times as long."""
        x, y, z = (first[at] - second[at] for at in range(AT.POINT, AT.POINT + 3))
        xx, xy, xz, _, yy, yz, _, _, zz = (first[at] + second[at] for at in range(AT.COVARIANCE, AT.COVARIANCE + 9))
        blur = (self._head / 3) ** 2 + (c.STRAY * self._head * unseen_s) ** 2
        xx, yy, zz = xx + blur, yy + blur, zz + blur
        y, z, yy, yz, zz = y - x * xy / xx, z - x * xz / xx, yy - xy * xy / xx, yz - xy * xz / xx, zz - xz * xz / xx
        return x * x / xx + y * y / yy + (z - y * yz / yy) ** 2 / (zz - yz * yz / yy)


def _softened(gain: float) -> float:
    return c.FRAME_GAIN * math.log1p(gain / c.FRAME_GAIN)


def _observation(slot: Floats, row: list[float]) -> Observation:
    covariance = slot[AT.FOUND_COVARIANCE : AT.FOUND_COVARIANCE + 9].reshape(3, 3)
    return Observation(slot[AT.FOUND : AT.FOUND + 3], covariance, row[AT.COHERENCE], row[AT.SIGNIFICANCE], echo_prone=0)


def _estimate(source: Source, slot: Floats) -> Estimate:
    return Estimate(
        source.id,
        slot[AT.POINT : AT.POINT + 3],
        slot[AT.VELOCITY : AT.VELOCITY + 3],
        slot[AT.COVARIANCE : AT.COVARIANCE + 9].reshape(3, 3),
        source.silent_s <= ACTIVE_S,
    )
