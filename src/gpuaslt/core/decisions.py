"""Track management by sequential probability ratio tests (Wald, 1945; Sittler, 1964).

A source's track score sums its frames' LLRs, less what a ghost gains by chance. With enough it is confirmed as a track,
and with none it ends.

The kernels `begin_frame` and `decide` do the same on the device. This is their reference.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import combinations, count

import numpy as np

from .._types import Estimate, Floats, Observation
from ..geometry.poses import Pose
from ..geometry.vectors import squared_deviations
from ..results.findings import Findings, Voice
from ..setup import Setup
from .constants import Archiving, Fixed, Tuned
from .decision_records import Rules
from .doubts import Archive, ImaginaryPart
from .matching import Match, Matcher
from .matrix import offset_covariance
from .records import Region, Source
from .table import Entry, Seats, TrackTable


@dataclass(eq=False, slots=True)
class _Held(Entry):
    slot: int = 0
    key: int = 0
    report: Source = field(init=False)  # as the kernels left it
    archive: Archive = field(default_factory=Archive)
    imaginary_part: ImaginaryPart = field(default_factory=ImaginaryPart)
    match: Match = field(default_factory=Match)
    lately: Floats | None = None  # its mean place over the last seconds
    frames: int = 0  # in which it has been reported
    passes: bool = False  # whether it is heard, and has come from elsewhere, however slowly
    probation: int = 0  # 0, or 1 more than the frames since a correction in which only others were heard
    travelled: float = 0.0  # in heads, lately, while it was heard
    steadiness: float = 0.0  # its recent LLR from steady sound, less that from onsets
    even_s: float = 0.0  # for which it has lately been heard without a swing
    last_llr: float = 0.0
    ringing: float = 0.0  # its LLR from onsets, fading as their reflections do

    @property
    def stands(self) -> bool:
        return self.report.moving_chance < 0.5

    @property
    def archiving(self) -> int:
        begun = self.archive.place is not None
        return Archiving.FADE if begun and self.imaginary_part.dominates else self.archive.order


class Decisions:
    def __init__(self, setup: Setup, region: Region, rules: Rules) -> None:
        self._region, self._hold_s, self._strictness = region, rules.hold_s, rules.strictness
        self._learning, self._lasting_score = rules.learning_frames, rules.lasting_score
        self._space, self._crossing_frames = setup.space, rules.crossing_frames
        self._table, self._seats = TrackTable[_Held](setup.max_sources), Seats(setup.space)
        self._newborn, self._withheld_frames, self._keys = _Held(), 0.0, count(1)
        self._reviewed: _Held | None = None
        self._pose: Pose | None = None
        self.matcher: Matcher | None = None
        self._blur = (region.head / 3) ** 2

    def put_on_probation(self) -> None:
        """The array has been corrected, so any source may be a ghost until it is heard again."""
        for one in self._table.entries:
            one.probation, one.archive = 1, Archive()

    def fill_in(self, step: Floats) -> None:
        """List the sources for the next frame, the tracks first, and find a slot for a newborn."""
        entries = self._table.entries
        slots = [one.slot for one in entries]
        self._newborn = _Held(slot=next(slot for slot in count() if slot not in slots))
        step["known"], step["tracks"] = len(entries), len(self._table.tracks)
        step["slots"][0, : len(slots) + 1] = [*slots, self._newborn.slot]
        step["archiving"][0, : len(slots) + 1] = [*(one.archiving for one in entries), Archiving.BEGIN]
        passing = [one for one in entries if one.passes]
        step["hidden"][0, : len(slots)] = [self._is_hidden(one, passing) for one in entries]
        self._reviewed = next((one for one in entries if one.archive.is_due and one.stands), None)
        step["reviewed"] = entries.index(self._reviewed) if self._reviewed else -1

    def follow(self, pose: Pose, nearness_of: Callable[[int], float], step: Floats) -> None:
        """The array has come to this pose. Sources are held in its axes, and seats in the world's."""
        before, self._pose = self._pose or pose, pose
        move = pose.centre - before.centre
        step["turn"] = turn = pose.facing.T @ before.facing
        self._seats.carry(move, nearness_of)
        for entry, one in enumerate(self._table.entries):
            shift = move @ pose.facing * nearness_of(one.source)
            if (matched := one.match.direction) is not None:
                # The core has the source's twin on the searched side, which may well go the other way.
                one.match.carry(turn, shift)
                twins = self._space.fold(np.array([matched, one.match.direction]))
                shift = turn @ one.report.point - (one.report.point + twins[1] - twins[0])
            step["shifts"][0, entry] = shift
            if one.lately is not None:
                one.lately = turn @ one.lately - shift

    @property
    def heard(self) -> set[int]:
        """The ids of the tracks that the last frame has heard."""
        return {one.id for one in self._table.entries if not one.silent_s}

    def update(self, sources: Floats, elapsed_s: float, doubtful: bool) -> Findings:
        """Take every slot's Source, as the kernels left it. Give the detections, and the tracks, the surest first."""
        table = self._table
        if sources["live"][self._newborn.slot]:
            table.entries.append(self._newborn)
            self._newborn.key = next(self._keys)
        self._seats.wait(elapsed_s)
        self._withheld_frames *= math.exp(-elapsed_s / Fixed.WITHHELD_S)
        for one in table.entries:
            one.report = Source._make(sources[one.slot].item())
        for entry, one in enumerate(table.entries):
            self._take_report(one, elapsed_s)
            if self.matcher and one.report.llr > 0:
                self.matcher.hear(one.match, entry, one.report.point)
        detections = [one.match.applied(_detection(one.report)) for one in table.entries if self._weigh(one, elapsed_s)]

        for one in table.entries:
            one.probation = one.probation + bool(detections) if one.probation and one.silent_s else 0
        if self._reviewed:
            self._finish_review(self._reviewed)
        table.entries = [one for one in table.entries if self._lives_on(one)]
        for one in _surest_first(table.candidates):
            self._try_to_confirm(one, doubtful)
        self._merge()
        if doubtful:
            self._keep_the_surest()
        table.entries = table.tracks + _surest_first(table.candidates)[: Fixed.CANDIDATES]

        if self._learning:
            self._learning -= 1
            table.make_background()
            return Findings([], [])
        return Findings(detections, self._estimates(elapsed_s))

    @property
    def withholds(self) -> bool:
        """Whether sound is being left out because nothing shows that it is not electrical."""
        return self._withheld_frames > Fixed.WITHHELD_FRAMES

    @property
    def reviewed_track(self) -> int | None:
        """The slot of a track that the last frame has reviewed, and left where it stands."""
        one = self._reviewed
        return one.slot if one and one.id and one in self._table.entries else None

    def voices(self) -> list[Voice]:
        """Every source as the last update left it, for the separation."""
        return [
            Voice(one.key, one.id, one.source, one.silent_s, math.hypot(*one.report.velocity), one.report.point)
            for one in self._table.entries
        ]

    def _is_hidden(self, one: _Held, passing: list[_Held]) -> bool:
        """A talker who sits in silence is far likelier to be passed by than to speak just then."""
        if not (passing and one.id and one.stands and one.silent_s > Fixed.ACTIVE_S):
            return False
        return any(self._apart(one, other) < 2 * Tuned.SAME_PLACE for other in passing)

    def _take_report(self, one: _Held, elapsed_s: float) -> None:
        report, aside = one.report, [other for other in self._table.entries if not other.imaginary_part.dominates]
        others_presence = max((other.report.presence for other in aside if other is not one), default=0.0)
        if withheld := one.imaginary_part.withhold(report, others_presence, elapsed_s):
            llr = max(report.llr - withheld, 0.0)
            self._withheld_frames += llr < Tuned.HEARD < report.llr
            report = report._replace(llr=llr, steady_llr=min(report.steady_llr, llr))
        one.report, onset_llr = report, report.llr - report.steady_llr
        # A machine's fluctuations are no onsets, and bring no reflections that could be taken for a talker.
        one.ringing = max(onset_llr * (one.steadiness <= 0), one.ringing * math.exp(-elapsed_s / Tuned.RINGING_S))
        one.steadiness += (report.steady_llr - onset_llr - one.steadiness) * elapsed_s / (1 + elapsed_s)
        change, one.last_llr = abs(report.llr - one.last_llr), report.llr
        if report.llr > Tuned.HEARD:
            swings = change > Fixed.SWING_LLR and report.steady_llr <= Tuned.HEARD
            one.even_s = min(
                max(one.even_s + (-Fixed.SWING_OUTWEIGHS_S if swings else elapsed_s), 0), Fixed.MOST_EVEN_S
            )
        one.frames += 1
        lately = report.point if one.lately is None else one.lately
        one.lately = lately + (report.point - lately) * (elapsed_s / (elapsed_s + Tuned.PASSING_S))
        one.passes = (
            one.id > 0 and one.silent_s <= Fixed.ACTIVE_S and math.dist(report.point, lately) > self._region.head
        )
        step = math.hypot(*report.velocity) * elapsed_s / self._region.head * (not one.silent_s)
        one.travelled = one.travelled * math.exp(-elapsed_s / Tuned.TRAVEL_S) + step
        one.archive.add(report)
        # An archive is summed in the array's axes, so the array's own turn smears it, whatever the source's doubt.
        drift = report.point - one.archive.place
        is_smeared = self._pose is not None and drift @ drift > self._blur
        if is_smeared or (not one.stands and self._deviations(drift, report.covariance) > Tuned.SAME_PLACE):
            one.archive = Archive()

    def _weigh(self, one: _Held, elapsed_s: float) -> bool:
        """Add this frame's LLR to a source's track score. Say whether it is a detection."""
        report = one.report
        llr = report.llr / self._strictness
        others = [other for other in self._table.entries if other is not one]
        loudest = max((other.ringing for other in others), default=0.0)
        echo = Tuned.ECHO_LEAK * min(loudest, Tuned.FRAME_LLR)
        # A machine's echoes fit its noise nearly as well as it does, and win some snapshots by chance: against
        # n tracks, at most one for every n that they lose.
        rivals = [other.report for other in others if other.id and other.report.llr > Tuned.HEARD]
        if not one.id and any(rival.steady_llr > Tuned.HEARD for rival in rivals):
            echo = max(echo, Tuned.MACHINE_LEAK * (report.llr_alone - report.llr) / len(rivals))
        echo = min(echo, report.llr - report.steady_llr)
        own, share = llr - echo / self._strictness, 1.0
        # A ghost sounds when its source does, and so loses most of what it would gain alone to that rival.
        alone = math.sqrt(report.llr / report.llr_alone) if llr else 0.0
        # A walker leaves tracks behind, and his echoes walk with him. Scraps of his sound do not keep them active.
        may_be_a_twin = any(other.ringing > one.ringing and max(one.travelled, other.travelled) > 1 for other in others)
        heard = own * alone if one.id and may_be_a_twin else llr
        if llr and not one.id:
            heard, own = llr * alone, own * alone
            share = 1 - Tuned.ECHO_DISCOUNT * min(loudest / report.llr, 1)
            share *= Tuned.NEWBORN_SHARE if one is self._newborn else 1
        added = share * Tuned.FRAME_LLR * math.log1p(own / Tuned.FRAME_LLR) - Tuned.COST_PER_S * elapsed_s
        lasts = bool(one.id) and one.track_score >= self._lasting_score and one.stands
        one.track_score = min(max(one.track_score + added, lasts * self._lasting_score), Fixed.MOST_TRACK_SCORE)
        one.silent_s = 0.0 if heard > Tuned.HEARD else one.silent_s + elapsed_s
        return one.id != Fixed.BACKGROUND_ID and (llr > 0 if one.id else heard > Tuned.DETECTED)

    def _finish_review(self, reviewed: _Held) -> None:
        """A newborn in this frame is a higher peak of the reviewed source's own sound, and so takes its place."""
        reviewed.archive.note_review()
        new = self._newborn
        if new in self._table.entries:
            new.steadiness, new.even_s, new.silent_s = reviewed.steadiness, reviewed.even_s, reviewed.silent_s
            self._hand_over(reviewed, new)

    def _lives_on(self, one: _Held) -> bool:
        on_trial = not one.id and one.imaginary_part.withheld > Tuned.HEARD
        if on_trial and not any(self._apart(one, track) < Tuned.SAME_PLACE for track in self._table.tracks):
            return True
        lost = one.silent_s > Fixed.ACTIVE_S and not one.stands
        lost = lost and one.report.moving_covariance.trace() > (Tuned.LOST_S * self._region.speed.max()) ** 2
        lost = lost or one.probation > Tuned.PROBATION_FRAMES
        return one.id == Fixed.BACKGROUND_ID or (
            one.track_score > 0 and one.silent_s <= self._hold_s * Fixed.HOLD_ROUNDING and not lost
        )

    def _try_to_confirm(self, new: _Held, doubtful: bool) -> None:
        table = self._table
        if new.silent_s or new.frames <= self._crossing_frames:
            return
        if any(self._lives_off(new, other) for other in table.entries if other is not new):
            return
        # A track that has slipped off its talker is taken over at once, by a candidate where it may be.
        slipped = [
            one for one in table.tracks if one.report.llr <= Tuned.HEARD and self._apart(one, new) < Tuned.SAME_PLACE
        ]
        if slipped and new.report.llr > Tuned.DETECTED:
            self._hand_over(min(slipped, key=lambda one: self._apart(one, new)), new)
            return
        if new.track_score < Tuned.CONFIRMING * Tuned.EXPECTED_SHARE or (doubtful and self._recently_heard()):
            return
        # A talker who has just been heard better at another place is not here.
        heard = [
            one
            for one in table.tracks
            if not one.silent_s or (one.silent_s < Fixed.ACTIVE_S and one.ringing > new.ringing)
        ]
        elsewhere = {one.source for one in heard if self._apart(one, new) > Tuned.SAME_PLACE}
        odds, source = self._seats.likeliest(self._in_world(_estimate(new)), elsewhere)
        if odds <= 0 and new.track_score < Tuned.CONFIRMING:
            return
        if earlier := next((one for one in table.tracks if source and one.source == source), None):
            self._hand_over(earlier, new)
        elif table.confirm(new) and not self._learning:
            new.source = source or self._seats.new_source()

    def _lives_off(self, new: _Held, other: _Held) -> bool:
        """Whether a candidate has only the chance delays of a source whose sound is withheld."""
        is_withheld = other.imaginary_part.trusted_s <= 0 and other.report.undelayed_llr > new.report.llr
        return is_withheld and self._apart(other, new) < Tuned.SAME_PLACE

    def _merge(self) -> None:
        """Two tracks that stand at one place are one: the surer of them, with the older id. Moving ones may cross."""
        table = self._table
        for older, newer in combinations(
            sorted((one for one in table.tracks if one.stands and not one.passes), key=lambda one: one.id), 2
        ):
            if self._apart(older, newer) < Tuned.SAME_PLACE and older in table.entries and newer in table.entries:
                if newer.track_score > older.track_score:
                    self._hand_over(older, newer)
                else:
                    table.entries.remove(newer)

    def _hand_over(self, old: _Held, new: _Held) -> None:
        new.match = max(old.match, new.match, key=lambda match: match.weight)
        new.travelled = old.travelled
        self._table.hand_over(old, new)

    def _recently_heard(self) -> list[_Held]:
        return [one for one in self._table.entries if one.id > 0 and one.silent_s < Tuned.DOUBTFUL_S]

    def _keep_the_surest(self) -> None:
        """With a wrong geometry, one talker may look like several."""
        for one in _surest_first(self._recently_heard())[1:]:
            self._table.entries.remove(one)

    def _estimates(self, elapsed_s: float) -> list[Estimate]:
        tracks = _surest_first([one for one in self._table.entries if one.id > 0])
        estimates = [_estimate(one) for one in tracks]
        for one, estimate in zip(tracks, estimates):
            if not one.silent_s:
                self._seats.hear(self._in_world(estimate), elapsed_s)
        estimates = [one.match.applied(estimate) for one, estimate in zip(tracks, estimates)]
        return [
            replace(estimate, covariance=estimate.covariance + one.report.rival_covariance)
            for one, estimate in zip(tracks, estimates)
        ]

    def _in_world(self, estimate: Estimate) -> Estimate:
        return self._pose.in_world(estimate) if self._pose else estimate

    def _apart(self, first: _Held, second: _Held) -> float:
        one, other = first.report, second.report
        return self._deviations(one.point - other.point, offset_covariance(one, other, self._space.array_radius_m))

    def _deviations(self, offset: Floats, covariance: Floats) -> float:
        return squared_deviations(offset, covariance, self._blur)


def _surest_first(entries: list[_Held]) -> list[_Held]:
    return sorted(entries, key=lambda one: -one.track_score)


def _detection(report: Source) -> Observation:
    point, covariance = report.detection.astype(float), report.detection_covariance.astype(float)
    return Observation(point, covariance, report.detection_coherence, report.significance, echo_prone=0)


def _estimate(one: _Held) -> Estimate:
    point, velocity = one.report.point.astype(float), one.report.velocity.astype(float)
    covariance = one.report.covariance.astype(float)
    sound = one.source, one.report.power, one.even_s > Fixed.STEADY_S
    return Estimate(one.id, point, velocity, covariance, one.silent_s <= Fixed.ACTIVE_S, *sound)
