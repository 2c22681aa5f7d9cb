"""What the host decides after each frame: which sources live on, and which of them are tracks."""

import math
from dataclasses import dataclass, field
from itertools import combinations, count

from .._types import Estimate, Floats, Observation, Voice
from ..geometry.space import Sphere
from ..geometry.vectors import squared_deviations
from ..pipeline import Findings
from ..setup import Setup
from .records import BEGIN, Region, Source
from .reviews import Archive
from .seats import Seats
from .table import ACTIVE_S, BACKGROUND_ID, RINGING_S, Entry, TrackTable

FRAME_GAIN = 6.0  # beyond this, a frame's gain adds evidence only by its logarithm: errors have heavy tails
COST_PER_S = 2.4  # of evidence: what a ghost gains by chance
HEARD, DETECTED = 1.0, 2.5  # the gains at which a source is heard, and at which a candidate is a detection
CONFIRMING = 4.5  # the evidence that makes a track
MOST_EVIDENCE = 20.0  # which outlasts a pause
ECHO_DISCOUNT = 0.55  # of a candidate's evidence, while another source is as loud: it may be that one's reflection
SAME_PLACE = 7.0  # squared standard deviations, within which two sources are one
NEWBORN_SHARE = 0.75  # of the evidence of a source's first frame, to which the search has fitted it
EXPECTED_SHARE = 0.7  # of the confirming evidence, which is enough at a known seat
LOST_S = 1.6  # a silent walker is dropped once it may be as far off as it walks in this time

CANDIDATES = 3  # sources on probation
DOUBTFUL_S = 1.0  # of silence before another track is allowed, while the array seems to be wrong


@dataclass(eq=False, slots=True)
class _Held(Entry):
    slot: int = 0
    report: Source = field(init=False)  # as the kernels left it
    archive: Archive = field(default_factory=Archive)
    steadiness: float = 0.0  # its recent gain from steady sound, less that from onsets
    ringing: float = 0.0  # its gain from onsets, fading as their reflections do

    @property
    def stands(self) -> bool:
        return self.report.walking < 0.5


class Decisions:
    def __init__(self, setup: Setup, region: Region, hold_s: float, strictness: float, learning_frames: int) -> None:
        self.slots = setup.max_sources + CANDIDATES + 1
        self._region, self._hold_s, self._strictness, self._learning = region, hold_s, strictness, learning_frames
        self._filtered = setup.space if isinstance(setup.space, Sphere) and setup.space.filters else None
        self._table, self._seats = TrackTable[_Held](setup.max_sources), Seats(setup.space)
        self._newborn = _Held()
        self._reviewed: _Held | None = None
        self._blur = (region.head / 3) ** 2

    def forget(self) -> None:
        self._table.entries = []

    def fill_in(self, step: Floats) -> None:
        """List the sources for the next frame, the tracks first, and find a slot for a newborn."""
        entries = self._table.entries
        slots = [one.slot for one in entries]
        self._newborn = _Held(slot=next(slot for slot in count() if slot not in slots))
        step["known"], step["tracks"] = len(entries), len(self._table.tracks)
        step["slots"][0, : len(slots) + 1] = [*slots, self._newborn.slot]
        # A direction has no fringes between boards to be caught on, and so needs no review.
        if not self._region.far:
            step["archiving"][0, : len(slots) + 1] = [*(one.archive.order for one in entries), BEGIN]
            self._reviewed = next((one for one in entries if one.archive.is_due and one.stands), None)
        step["reviewed"] = entries.index(self._reviewed) if self._reviewed else -1

    def update(self, sources: Floats, elapsed_s: float, doubtful: bool) -> Findings:
        """Take every slot's Source, as the kernels left it. Give the detections, and the tracks, the surest first."""
        table = self._table
        if sources["live"][self._newborn.slot]:
            table.entries.append(self._newborn)
        self._seats.wait(elapsed_s)
        for one in table.entries:
            self._take_report(one, Source._make(sources[one.slot].item()), elapsed_s)
        detections = [_detection(one.report) for one in table.entries if self._weigh(one, elapsed_s)]

        if self._reviewed:
            self._finish_review(self._reviewed)
        table.entries = [one for one in table.entries if self._lives_on(one)]
        for one in _surest_first(table.candidates):
            self._try_to_confirm(one, doubtful)
        self._merge()
        if doubtful:
            self._keep_the_surest()
        table.entries = table.tracks + _surest_first(table.candidates)[:CANDIDATES]

        if self._learning:
            self._learning -= 1
            table.make_background()
            return Findings([], [])
        return self._searched(Findings(detections, self._estimates(elapsed_s)))

    @property
    def reviewed_track(self) -> int | None:
        """The slot of a track that the last frame has reviewed, and left where it stands."""
        one = self._reviewed
        return one.slot if one and one.id and one in self._table.entries else None

    def voices(self) -> list[Voice]:
        """Every source as the last update left it, for the separation."""
        return [
            Voice(one, max(one.id, 0), one.report.point, math.hypot(*one.report.velocity), one.silent_s, bool(one.id))
            for one in self._table.entries
        ]

    def _take_report(self, one: _Held, report: Source, elapsed_s: float) -> None:
        one.report, onset_gain = report, report.gain - report.steady_gain
        # A machine's fluctuations are no onsets, and bring no reflections that could be taken for a talker.
        one.ringing = max(onset_gain * (one.steadiness <= 0), one.ringing * math.exp(-elapsed_s / RINGING_S))
        one.steadiness += (report.steady_gain - onset_gain - one.steadiness) * elapsed_s / (1 + elapsed_s)
        one.archive.add(report)
        if not one.stands and self._deviations(report.point - one.archive.place, report.covariance) > SAME_PLACE:
            one.archive = Archive()

    def _weigh(self, one: _Held, elapsed_s: float) -> bool:
        """Add this frame's gain to a source's evidence. Say whether it is a detection."""
        report = one.report
        gain, share = report.gain / self._strictness, 1.0
        if gain and not one.id:
            # A ghost sounds when its source does, and so loses most of what it would gain alone to that rival.
            gain *= math.sqrt(report.gain / report.gain_alone)
            loudest = max((other.ringing for other in self._table.entries if other is not one), default=0.0)
            share = 1 - ECHO_DISCOUNT * min(loudest / report.gain, 1)
            share *= NEWBORN_SHARE if one is self._newborn else 1
        added = share * FRAME_GAIN * math.log1p(gain / FRAME_GAIN) - COST_PER_S * elapsed_s
        one.evidence = min(one.evidence + added, MOST_EVIDENCE)
        one.silent_s = 0.0 if gain > HEARD else one.silent_s + elapsed_s
        return one.id != BACKGROUND_ID and gain > (0 if one.id else DETECTED)

    def _finish_review(self, reviewed: _Held) -> None:
        """A newborn in this frame is a higher peak of the reviewed source's own sound, and so takes its place."""
        reviewed.archive.note_review()
        new = self._newborn
        if new in self._table.entries:
            new.steadiness, new.silent_s = reviewed.steadiness, reviewed.silent_s
            self._table.hand_over(reviewed, new)

    def _lives_on(self, one: _Held) -> bool:
        lost = one.silent_s > ACTIVE_S and not one.stands
        lost = lost and one.report.walker_covariance.trace() > (LOST_S * self._region.speed.max()) ** 2
        return one.id == BACKGROUND_ID or (one.evidence > 0 and one.silent_s <= self._hold_s + 1e-6 and not lost)

    def _try_to_confirm(self, new: _Held, doubtful: bool) -> None:
        table = self._table
        if new.silent_s:
            return
        # A track that has slipped off its talker is taken over at once, by a candidate where it may be.
        slipped = [one for one in table.tracks if one.report.gain <= HEARD and self._apart(one, new) < SAME_PLACE]
        if slipped and new.report.gain > DETECTED:
            table.hand_over(min(slipped, key=lambda one: self._apart(one, new)), new)
            return
        if new.evidence < CONFIRMING * EXPECTED_SHARE or (doubtful and self._recently_heard()):
            return
        elsewhere = {one.source for one in table.tracks if not one.silent_s and self._apart(one, new) > SAME_PLACE}
        odds, source = self._seats.likeliest(_estimate(new), elsewhere)
        if odds <= 0 and new.evidence < CONFIRMING:
            return
        if earlier := next((one for one in table.tracks if source and one.source == source), None):
            table.hand_over(earlier, new)
        elif table.confirm(new) and not self._learning:
            new.source = source or self._seats.new_source()

    def _merge(self) -> None:
        """Two tracks that stand at one place are one: the surer of them, with the older id. Walkers may cross."""
        table = self._table
        for older, newer in combinations(
            sorted((one for one in table.tracks if one.stands), key=lambda one: one.id), 2
        ):
            if self._apart(older, newer) < SAME_PLACE and older in table.entries and newer in table.entries:
                if newer.evidence > older.evidence:
                    table.hand_over(older, newer)
                else:
                    table.entries.remove(newer)

    def _recently_heard(self) -> list[_Held]:
        return [one for one in self._table.entries if one.id > 0 and one.silent_s < DOUBTFUL_S]

    def _keep_the_surest(self) -> None:
        """With a wrong geometry, one talker may look like several."""
        for one in _surest_first(self._recently_heard())[1:]:
            self._table.entries.remove(one)

    def _estimates(self, elapsed_s: float) -> list[Estimate]:
        tracks = _surest_first([one for one in self._table.entries if one.id > 0])
        estimates = [_estimate(one) for one in tracks]
        for one, estimate in zip(tracks, estimates):
            if not one.silent_s:
                self._seats.hear(estimate, elapsed_s)
        return estimates

    def _searched(self, found: Findings) -> Findings:
        """Without the directions that the array's file rules out."""
        if not self._filtered:
            return found
        inside = self._filtered.contains
        observations = [one for one in found.observations if inside(one.point)]
        return Findings(observations, [one for one in found.estimates if inside(one.point)])

    def _apart(self, first: _Held, second: _Held) -> float:
        one, other = first.report, second.report
        return self._deviations(one.point - other.point, one.covariance + other.covariance)

    def _deviations(self, offset: Floats, covariance: Floats) -> float:
        return squared_deviations(offset, covariance, self._blur)


def _surest_first(entries: list[_Held]) -> list[_Held]:
    return sorted(entries, key=lambda one: -one.evidence)


def _detection(report: Source) -> Observation:
    point, covariance = report.detection.astype(float), report.detection_covariance.astype(float)
    return Observation(point, covariance, report.detection_coherence, report.significance, echo_prone=0)


def _estimate(one: _Held) -> Estimate:
    point, velocity = one.report.point.astype(float), one.report.velocity.astype(float)
    covariance = one.report.covariance.astype(float)
    return Estimate(one.id, point, velocity, covariance, one.silent_s <= ACTIVE_S, one.source)
