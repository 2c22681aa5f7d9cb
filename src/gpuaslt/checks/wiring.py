"""Whether the array is wired and measured as its file says.

The onsets' cross-spectra between neighbours are pooled for a word or so, and then looked at. Each look asks whether
every channel shares sound with its neighbours, with which polarity, and whether the delays fit one source. Only the
sets that leave a doubt are looked at again, and while all is well the check rests.
"""

import numpy as np
from scipy import fft

from .._types import Flags, Floats, Ints
from ..geometry.array import SAME_PLACE_M, hardware
from ..geometry.pairing import all_pairs, pair_lengths
from ..setup import Setup
from ..sizes import power_of_two_from
from .arrivals import Fit, Neighbourhood
from .conclusions import Conclusions
from .neighbours import choose_sets, sharing
from .onsets import Onsets
from .polarity import find_inverted, leans
from .report import Report

LOOK_ONSETS = 0.4  # the weight of the onsets in a look, as the number of snapshots that it would fill
LOOK_FRAMES = 3  # with onsets, at least: a click alone may be electrical
SILENT_FRAMES = 4  # after which the pool is begun anew
DROWSY_FRAMES, LONGEST_DOZE = 10, 7  # for each so many silent frames, one more is passed over at a time, up to this
LOOKS, MOST_LOOKS, REST_S = 4, 16, 20.0  # in a row: while the sound cannot say, or a fault is suspected; and the rest
REST_KEPT = 0.1  # of what was heard of the polarity, after a rest in which a wire may have been changed
OVERSAMPLING = 4  # lags to a cycle of the top bin, for a parabola to find a peak
CLEAR = 0.12  # the median height of the pairs' peaks, as a coherence, from which their lags are used
NEARLY_AS_HIGH = 0.6  # of the highest peak, which one within the pair's length must reach to be preferred
UNRELATED_LOOKS = 2  # until a channel is said to be unrelated, and is left out


class Wiring:
    def __init__(self, setup: Setup, report: Report, inverted: Flags, can_rescale: bool) -> None:
        """Microphones that are known as `inverted` start so. `can_rescale`: the method can go on at another scale."""
        self._setup, self._report, positions = setup, report, setup.array.positions
        self._members = choose_sets(positions)
        every = [own[all_pairs(len(own))] for own in self._members]
        self._pairs, rows = np.unique(np.vstack(every), axis=0, return_inverse=True)
        self._rows = np.split(rows.ravel(), np.cumsum([len(own) for own in every])[:-1])
        self._lengths = pair_lengths(positions, self._pairs)
        self._apart = self._lengths > SAME_PLACE_M
        self._sets: dict[bytes, Neighbourhood] = {}
        # Microphones that face different ways do not hear the same.
        cones = hardware(setup.array).directivity
        self._hear_alike = cones is None or bool(np.ptp(cones.axes, axis=0).max() < 1e-6)

        self._stated, self.inverted, self.confirmed = inverted, inverted, False
        self.found = Conclusions(setup, report, len(self._members), can_rescale)
        self._unrelated_looks = np.zeros(len(positions), int)
        self._evidence, self._weights = np.zeros((2, len(self._pairs)))
        self._onsets = Onsets(setup.analysis, positions)
        self._silent = self._looks = self._rest = self._heard = 0
        self._mass = 0.0
        self._listen_to(list(range(len(self._members))))

    @property
    def left_out(self) -> Flags:
        return (self._unrelated_looks >= UNRELATED_LOOKS) | self.found.late

    def wake(self) -> None:
        """Something has changed, and is worth a look."""
        self._rest = 0

    def hear(self, frame: Floats, dead: Flags) -> bool:
        """Take a frame's (samples, microphones). Says whether it completed a look."""
        if self._rest:
            self._rest -= 1
            self._onsets.forget_the_past()
            return False
        mass = self._onsets.add(frame)
        heard = mass > LOOK_ONSETS / 20
        self._mass, self._heard, self._silent = self._mass + mass, self._heard + heard, (self._silent + 1) * (not heard)
        self._rest = min(self._silent // DROWSY_FRAMES, LONGEST_DOZE)
        if self._mass > LOOK_ONSETS and self._heard >= LOOK_FRAMES:
            self._look(dead)
            return True
        if self._silent > SILENT_FRAMES and self._mass:
            self._listen_to(self._open)
        return False

    def _listen_to(self, sets: list[int]) -> None:
        self._open, self._mass, self._heard = sets, 0.0, 0
        self._pooled = np.unique(np.concatenate([self._rows[index] for index in sets]))
        self._onsets.begin(self._pairs[self._pooled])

    def _look(self, dead: Flags) -> None:
        pooled, size = self._pooled, OVERSAMPLING * power_of_two_from(self._onsets.pool.shape[1])
        correlations = fft.irfft(self._onsets.pool, size, norm="forward")
        lean, delays_m, heights = np.zeros((3, len(self._pairs)))
        lean[pooled] = leans(correlations) * self._apart[pooled]
        signs = self._check_polarity(lean)
        correlations[signs[pooled] < 0] *= -1
        delays_m[pooled], heights[pooled] = _peaks(
            correlations, self._onsets.turns_per_bin_m * size, self._lengths[pooled]
        )
        heights /= self._mass
        self.confirmed = self.confirmed or np.sort((signs * lean)[pooled])[len(pooled) // 2] > 2

        suspects = self._check_sharing(heights, dead)
        doubts, undecided, levels_db = [], [], self._onsets.levels_db()
        for index in self._open:
            members, rows = self._members[index], self._rows[index]
            kept = ~(dead | (self._unrelated_looks > 0))[members]
            among = rows[kept[all_pairs(len(members))].all(axis=1)] if not kept.all() else rows
            fit = self._judge(index, members[kept], delays_m[among], heights[among], levels_db)
            if suspects[members].any() or self.found.is_pending(index) or (signs * lean)[among].min(initial=0) < -3:
                doubts.append(index)
            elif fit is None:
                undecided.append(index)
        self.found.conclude()
        self._plan_next(doubts, undecided)

    def _plan_next(self, doubts: list[int], undecided: list[int]) -> None:
        """Of the sets that the sound could not judge, a large array tries only two again, which bounds the cost."""
        self._looks += 1
        again = doubts * (self._looks < MOST_LOOKS) + undecided[:2] * (self._looks < LOOKS)
        if not self.confirmed and self._looks < LOOKS:
            again = self._open
        if not again:
            self._looks, self._rest = 0, round(REST_S / self._setup.analysis.step_s)
            self._evidence, self._weights = REST_KEPT * self._evidence, REST_KEPT * self._weights
        self._listen_to(sorted(again) or list(range(len(self._members))))

    def _check_polarity(self, lean: Floats) -> Floats:
        """Gives each pair's sign."""
        # A look counts by how much its pairs lean at all, so that a faint one does not water down a clear one.
        pooled = self._pooled
        worth = float(np.sqrt(np.mean(lean[pooled] ** 2)))
        self._evidence[pooled] = 0.9 * self._evidence[pooled] + worth * lean[pooled]
        self._weights[pooled] = 0.9 * self._weights[pooled] + worth
        evidence = self._evidence / (self._weights + 1e-12)
        found, tied = find_inverted(len(self.inverted), self._pairs, evidence * self._signs())
        if found.any():
            self.inverted = self.inverted ^ found
            self.found.forget_votes()
            text = "inverted polarity, corrected from here on; swap the signal's wires to mend it"
            if tied.any():
                text = "inverted polarity, or else as many others have it: the sound cannot say which. Flipping these "
                text += "gives the same tracks, and is done from here on"
            mended = found & (self.inverted == self._stated)
            self._report.end("inverted-polarity", np.flatnonzero(mended))
            self._report.say_of(np.flatnonzero(found & ~mended), "inverted-polarity", text)
        return self._signs()

    def _signs(self) -> Floats:
        return np.where(self.inverted[self._pairs].sum(axis=1) == 1, -1.0, 1.0)

    def _check_sharing(self, heights: Floats, dead: Flags) -> Flags:
        """Gives the microphones that seem unrelated, but are not yet said to be."""
        unrelated, related = np.zeros((2, len(dead)), bool)
        for index in self._open if self._hear_alike and not self.found.on_a_body else ():
            members = self._members[index]
            own_unrelated, own_related = sharing(self._setup.array.positions[members], heights[self._rows[index]])
            unrelated[members] |= own_unrelated
            related[members] |= own_related
        self._unrelated_looks = (self._unrelated_looks + (unrelated & ~dead)) * ~related
        self._report.say_of(
            np.flatnonzero(self._unrelated_looks >= UNRELATED_LOOKS),
            "unrelated-channel",
            "no sound in common with the other microphones, and left out while that lasts. A processed channel, "
            "static, rubbing or a cover does that; check --channels, and the microphone",
        )
        self._report.end("unrelated-channel", np.flatnonzero(related))
        return (self._unrelated_looks > 0) & (self._unrelated_looks < UNRELATED_LOOKS)

    def _judge(self, index: int, members: Ints, delays_m: Floats, heights: Floats, levels_db: Floats) -> Fit | None:
        positions = self._setup.array.positions[members]
        if len(members) < 2 or np.sort(heights)[len(heights) // 2] < CLEAR or np.ptp(positions, axis=0).max() < 1e-4:
            return None
        if index and self.found.on_a_body:  # a neighbourhood in the body's shadow says nothing
            return Fit("fine")
        if (one := self._sets.get(members.tobytes())) is None:
            self._sets = self._sets if len(self._sets) < 4 * len(self._members) + 16 else {}
            one = self._sets[members.tobytes()] = Neighbourhood(positions, self._setup)
        if fit := one.judge(delays_m, levels_db[members], self.found.on_a_body):
            self.found.vote(index, fit, members, one.radius_m)
        return fit


def _peaks(correlations: Floats, lags_per_m: float, lengths_m: Floats) -> tuple[Floats, Floats]:
    """The path difference and the height of each row's highest point, by a parabola.

    Periodic sound has many peaks that are nearly as high. Of those, one that the pair's length allows is taken.
    """
    size, at, rows = correlations.shape[1], correlations.argmax(axis=1), np.arange(len(correlations))
    reaches = lengths_m * lags_per_m + 1
    for row in rows[np.minimum(at, size - at) > reaches]:
        allowed = np.arange(-int(reaches[row]), int(reaches[row]) + 1)
        best = correlations[row, allowed].argmax()
        if (
            0 < best < len(allowed) - 1
            and correlations[row, allowed[best]] > NEARLY_AS_HIGH * correlations[row, at[row]]
        ):
            at[row] = allowed[best] % size
    before, top, after = np.take_along_axis(correlations, (at[:, None] + [-1, 0, 1]) % size, 1).T
    lags = (at + size // 2) % size - size // 2 + (after - before) / (4 * top - 2 * before - 2 * after + 1e-12)
    return lags / lags_per_m, top / 2
