"""From each look's fits to what is said and done. No single look is believed, and nothing is done unsaid."""

import contextlib
import logging
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from .._types import Flags, Ints
from ..errors import InputError, option_named
from ..geometry.body import Ball
from ..setup import Setup
from .arrivals import Fit
from .report import Report, listed

log = logging.getLogger(__name__)

VOTES, FAR_APART_M = 2, 0.5  # looks that must agree on a fault; one more for a set with a radius above this
REMEMBERED = 8  # looks at a set
MISWIRED = ("order", "late", "unclear")
FEWEST_LEFT = 3  # microphones, when late ones are left out
LATE_LOOKS_LARGER = 1.5  # the scale from which late channels are as likely a cause as a wrong size
SAME_SCALE = 0.1  # the share by which two looks' scales may differ
SCALE_STEPS = 200  # to which a scale is rounded, so that streams that need the same can share their tables
LEAST_DETOUR = 1.05  # the scale of the delays from which a body is steered round
PAIR_VOTES = 2  # more for a set of two, whose one delay no other can bear out
TAP_TEST = f"Tap each microphone under gpuaslt devices, then reorder the file's rows or use {option_named('channels')}"


class _Vote(NamedTuple):
    kind: str
    microphones: tuple[int, ...]
    amount: float
    members: Ints


def _agreeing(scales: list[float]) -> int:
    """How many lie near their median. An echo or a tone's other cycle gives another scale at every look."""
    return int(np.count_nonzero(abs(np.log(np.divide(scales, np.median(scales)))) < SAME_SCALE))


def _in_steps(scale: float) -> float:
    return round(scale * SCALE_STEPS) / SCALE_STEPS


class Conclusions:
    def __init__(self, setup: Setup, report: Report, fine_looks: list[int], can_rescale: bool) -> None:
        """Each set has had so many looks already, in which all was fine."""
        self._analysis, self._report, self._can_rescale = setup.analysis, report, can_rescale
        self._votes = [deque([_Vote("fine", (), 1.0, np.zeros(0, int))] * count, REMEMBERED) for count in fine_looks]
        self._needed, self._settled = [VOTES] * len(fine_looks), [False] * len(fine_looks)
        self.late = np.zeros(len(setup.array), bool)  # and left out
        self._is_stated = setup.steering.curves is not None  # the body, whose delays are then known
        self.scale, self.on_a_body, self.unstated_body = 1.0, self._is_stated, False
        self.ball: Ball | None = None
        self._positions = setup.array.positions if setup.space.far else None  # of which a ball may be made
        self.doubtful = False  # whether the array seems too wrong for any track to be trusted

    def forget_votes(self) -> None:
        for votes in self._votes:
            votes.clear()

    def vote(self, index: int, fit: Fit, members: Ints, radius_m: float) -> None:
        self._votes[index].append(_Vote(fit.kind, tuple(members[list(fit.places)].tolist()), fit.amount, members))
        self._needed[index] = VOTES + (radius_m > FAR_APART_M) + PAIR_VOTES * (len(members) == 2)
        self.on_a_body = self.on_a_body or (fit.kind == "body" and not index)

    def pending(self) -> Flags:
        """For each set, whether its last look showed something that is not yet settled."""
        return np.array([bool(votes) and votes[-1].kind != "fine" for votes in self._votes]) & ~np.array(self._settled)

    def only_fine_looks(self) -> list[int] | None:
        """How many each set has had, if that is all there is to remember."""
        is_changed = self.scale != 1 or self.on_a_body != self._is_stated or self.doubtful or self.late.any()
        if is_changed or any(self._settled) or any(one.kind != "fine" for votes in self._votes for one in votes):
            return None
        return list(map(len, self._votes))

    def conclude(self) -> None:
        miswired, sizes = [], []
        for index, votes in enumerate(self._votes[:1] if self.on_a_body else self._votes):
            wrong = [vote for vote in votes if vote.kind in MISWIRED]
            scaled = [vote.amount for vote in votes if vote.kind == ("body" if self.on_a_body else "size")]
            fine = len(votes) - len(wrong) - len(scaled)
            if wrong and 2 * len(wrong) >= fine + len(scaled):
                if not self._settled[index] and len(wrong) >= self._needed[index]:
                    self._settled[index] = self._say_miswired(wrong, len(wrong) > self._needed[index] + 1)
                named = list(wrong[-1].microphones)
                is_left_out = bool(named) and self.late[named].all()
                if self._settled[index] and not is_left_out:
                    miswired.append(index)
            elif scaled and 2 * len(scaled) >= fine:
                sizes.append((index, scaled))
        if not miswired and self._report.has_seen("channel-order") and self.scale == 1:
            self._settled = [False] * len(self._settled)
            self._report.end("channel-order")
        sure = [scaled for index, scaled in sizes if self._is_sure(scaled, self._needed[index])]
        if self.scale == 1 and sure and (self.on_a_body or 2 * len(sure) > len(self._votes)):
            self._settled = [True] * len(self._settled)
            (self._take_as_a_body if self.on_a_body else self._rescale)(_in_steps(np.median(np.concatenate(sure))))
        unmended_size = 2 * len(sizes) > len(self._votes) and self.scale == 1 and self._report.has_seen("array-size")
        self.doubtful = (
            2 * len(miswired) > len(self._votes) or unmended_size or self._report.has_seen("separate-clocks")
        )

    def _is_sure(self, scales: list[float], needed: int) -> bool:
        """A body's detour differs from one direction to the next, so its scales need not agree."""
        return (len(scales) if self.on_a_body else _agreeing(scales)) >= needed

    def _take_as_a_body(self, scale: float) -> None:
        """Sound that goes round a body takes longer, which is no fault."""
        if self._can_rescale and scale > LEAST_DETOUR:
            self.scale = scale
            with contextlib.suppress(InputError):
                self.ball = None if self._positions is None else Ball.through(self._positions)
        if self.ball or not self.unstated_body:
            log.info(
                "the microphones seem to lie on a solid body, whose shadow turns the bearings%s. For a ball, use "
                "--body sphere; for another body, give its responses as a SOFA file",
                ", so it is taken as a ball from here on" * bool(self.ball),
            )
        self.unstated_body = True

    def _rescale(self, scale: float) -> None:
        speed = self._analysis.speed_of_sound / scale
        self.scale = scale if self._can_rescale else 1.0
        self._report.say(
            "array-size",
            f"the array seems about {abs(scale - 1):.0%} {'larger' if scale > 1 else 'smaller'} than its file says, or "
            f"the speed of sound is nearer {speed:.0f} m/s{'; going on with that speed' * self._can_rescale}. Check "
            f"the file's spacing and unit and the sample rate, or set {option_named('speed_of_sound')}"
            + ". Channels that are late would do the same"
            * (scale > LATE_LOOKS_LARGER),
        )

    def _say_miswired(self, votes: list[_Vote], overdue: bool) -> bool:
        """Names the channels if the looks agree on them. If they do not, it waits for more until it is `overdue`."""
        names, members = self._report.names, votes[-1].members
        (kind, microphones), count = Counter(vote[:2] for vote in votes).most_common(1)[0]
        if count < VOTES and not overdue:
            return False
        if count < VOTES or 2 * count <= len(votes):
            kind, microphones = kind if len({vote.kind for vote in votes}) == 1 else "unclear", ()
        chosen = names[list(microphones)]
        if kind == "late" and microphones:
            late_m = float(np.median([vote.amount for vote in votes if vote[:2] == (kind, microphones)]))
            self._say_late(list(microphones), late_m / self._analysis.speed_of_sound)
        elif kind == "late":
            advice = f"some of {listed(names[members])} seem to be late, so tracks may be wrong. They must all share "
            advice += "one clock, and then gpuaslt calibrate can find their delays. If they come from two cards, track "
            advice += f"each by itself with {option_named('ignore_mics')}, and join the results with gpuaslt fuse"
            self._report.say("late-channel", advice, names[members])
        else:
            which = "({} and {} may be swapped)".format(*chosen) if microphones else f"among {listed(names[members])}"
            self._report.say(
                "channel-order",
                f"the channels seem to be in the wrong order {which}{', or some are late' * (kind == 'unclear')}, so "
                f"tracks may be wrong. {TAP_TEST}; gpuaslt calibrate can find the order",
                chosen if microphones else names[members],
            )
        return True

    def _say_late(self, microphones: list[int], late_s: float) -> None:
        names, samples = self._report.names, late_s * self._analysis.sample_rate
        word = "late" if late_s > 0 else "early"
        if len(microphones) > 2:
            self._report.say(
                "separate-clocks",
                f"the channels from about {names[microphones[0]]} on are {1000 * abs(late_s):.2g} ms {word}, as if "
                "they came from another card with its own clock, so tracks may be wrong. Track each card by itself "
                f"with {option_named('ignore_mics')}, and join the results with gpuaslt fuse",
                names[microphones[0] :],
            )
            return
        if leaves_out := int(np.count_nonzero(~self.late)) - len(microphones) >= FEWEST_LEFT:
            self.late[microphones] = True
        rounded = round(samples) if abs(samples - round(samples)) < 0.25 else round(samples, 1)
        cure = ",".join(f"{channel}:{rounded}" for channel in names[microphones])
        self._report.say_of(
            microphones,
            "late-channel",
            f"{word} by {abs(rounded)} sample{'s' * (abs(rounded) != 1)}{', and left out' * leaves_out}. To make up "
            f"for that, use {option_named('delays', cure)}; but a processed channel is late too, "
            f"and should not be among {option_named('channels')}",
        )
