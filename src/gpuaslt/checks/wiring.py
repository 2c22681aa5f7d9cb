"""Whether the array is wired and measured as its file says. docs/calibration.md describes the checks.

The onsets' cross-spectra between neighbours are pooled for a word or so, and then looked at. While all is well, the
check rests for most of the time.
"""

import logging
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

from .._types import Flags, Floats, Ints
from ..backends.sizes import power_of_two_from
from ..geometry.array import SAME_PLACE_M, spacings
from ..geometry.pairing import all_pairs, canonical_order
from ..geometry.vectors import lengths
from ..response.frontend import Setup
from .arrivals import Fit, Neighbourhood
from .onsets import Onsets
from .polarity import find_inverted, leans

log = logging.getLogger(__name__)

WHOLE_UP_TO, NEIGHBOURS = 12, 8  # microphones: an array that is checked as one, and a neighbourhood of a larger one
LOOK_ONSETS = 0.4  # the weight of the onsets in a look, as the number of snapshots that it would fill
LOOK_FRAMES = 3  # with onsets, at least: a click alone may be electrical
SILENT_FRAMES = 4  # after which the pool is begun anew, and the check dozes until a source is heard
LOOKS, REST_S = 4, 20.0  # in a row at most, unless a fault is suspected; and the rest after them
OVERSAMPLING = 4  # lags to a cycle of the top bin, for a parabola to find a peak
CLEAR = 0.12  # the median height of the pairs' peaks, as a coherence, from which their lags are used
VOTES = 2  # looks that must agree on a fault of order or size; one more for microphones far apart


class Wiring:
    def __init__(self, setup: Setup, names: Callable[[], Ints], inverted: Flags) -> None:
        """`names` gives the channels' numbers in the user's stream. Those that are known as `inverted` start so."""
        positions, self._analysis, self._names = setup.array.positions, setup.analysis, names
        self._members = _neighbourhoods(positions)
        self._sets = [Neighbourhood(positions[own], setup.space) for own in self._members]
        every = np.sort(self._members[:, all_pairs(self._members.shape[1])].reshape(-1, 2))
        self.pairs, rows = np.unique(every, axis=0, return_inverse=True)
        self._rows = rows.reshape(len(self._sets), -1)
        self._apart = lengths(positions[self.pairs[:, 0]] - positions[self.pairs[:, 1]]) > SAME_PLACE_M
        self.inverted = inverted
        self._onsets = Onsets(setup.analysis, len(positions), self.pairs)
        self.suspect = False  # whether the geometry seems too wrong for more than one source to be trusted
        self.scale = 1.0  # of the delays, once it is reported
        self._evidence, self._weight = np.zeros(len(self.pairs)), 0.0
        self._votes = [Counter[Fit]() for _ in self._sets]
        self._scales: list[float] = []
        self._messages: dict[str, str] = {}
        self._mass = 0.0
        self._heard = self._silent = self._looks = self._rest = 0
        self._confirmed = False

    def hear(self, frame: Floats) -> None:
        """Take a frame's (samples, microphones)."""
        if self._rest:
            self._rest -= 1
            self._onsets.restart()
            return
        mass = self._onsets.add(frame)
        heard = mass > LOOK_ONSETS / 20
        self._mass, self._heard, self._silent = self._mass + mass, self._heard + heard, (self._silent + 1) * (not heard)
        ready = self._mass > LOOK_ONSETS and self._heard >= LOOK_FRAMES
        if ready:
            self._look(self._onsets.pool / np.float32(self._mass))
        if ready or (self._silent > SILENT_FRAMES and self._mass):
            self._onsets.pool[:] = self._mass = self._heard = self._silent = 0

    def state(self) -> dict[str, Any]:
        return {
            "state": "fault" if self._messages else "ok" if self._confirmed else "listening",
            "inverted": self._names()[self.inverted].tolist(),
            "messages": list(self._messages.values()),
        }

    def _look(self, pool: Floats) -> None:
        size = OVERSAMPLING * power_of_two_from(pool.shape[1])
        correlations = fft.irfft(pool, size, norm="forward")
        lean = leans(correlations) * self._apart
        # A look counts by how much its pairs lean at all, so that a faint one does not water down a clear one.
        worth = float(np.sqrt(np.mean(lean**2)))
        self._evidence, self._weight = 0.9 * self._evidence + worth * lean, 0.9 * self._weight + worth
        signs = self._check_polarity()
        if signs.min() < 0:
            correlations *= signs[:, None]
        fits = self._check_geometry(*_peaks(correlations, self._analysis.turns_per_bin_m * size))
        fine = sum(one.kind == "fine" for one in fits)
        self._confirmed = self._confirmed or np.median(signs * lean) > 2
        self._looks += 1
        doubtful = (fine < len(fits) and not self._messages) or (signs * lean).min() < -3
        if self._looks >= (4 * LOOKS if doubtful else 1 if 2 * fine > len(self._sets) else LOOKS):
            self._looks, self._rest = 0, round(REST_S / self._analysis.step_s)

    def _check_polarity(self) -> Floats:
        """Gives each pair's sign."""
        evidence = self._evidence / (self._weight + 1e-12)
        found, tied = find_inverted(len(self.inverted), self.pairs, evidence * self._signs())
        if found.any():
            self.inverted = self.inverted ^ found
            self._votes = [Counter() for _ in self._sets]
            self._say(f"polarity {np.flatnonzero(found)}", _inverted_message(self._names()[found], bool(tied.any())))
        return self._signs()

    def _signs(self) -> Floats:
        return np.where(self.inverted[self.pairs].sum(axis=1) == 1, np.float32(-1), np.float32(1))

    def _check_geometry(self, delays_m: Floats, heights: Floats) -> list[Fit]:
        fits, faults = [], Counter[str]()
        for members, rows, one, votes in zip(self._members, self._rows, self._sets, self._votes):
            if np.sort(heights[rows])[len(rows) // 2] > CLEAR and (fit := one.judge(delays_m[rows])):
                fits.append(fit)
                votes[Fit(fit.kind, fit.swapped)] += 1
                self._scales = [*self._scales[-63:], fit.scale] if fit.kind == "size" else self._scales
            tally = Counter(vote.kind for vote in votes.elements())
            needed = VOTES + (one.radius_m > 0.5)
            for kind in "order", "size":
                if tally[kind] and 2 * tally[kind] >= tally["fine"] + (kind == "size") * 2 * tally["order"]:
                    faults[kind] += 1
                    faults[f"sure {kind}"] += tally[kind] >= needed
                    if kind == "order" and tally[kind] >= needed:
                        self._say("order", _order_message(self._names()[members], votes))
        if 2 * faults["sure size"] > len(self._sets) and "size" not in self._messages:
            self.scale = float(np.median(self._scales))
            self._say("size", _size_message(self.scale, self._analysis.speed_of_sound))
        self.suspect = 2 * max(faults["order"], faults["size"] * (self.scale == 1)) > len(self._sets)
        return fits

    def _say(self, subject: str, message: str) -> None:
        if subject not in self._messages:
            self._messages[subject] = message
            log.warning("%s", message)


def _neighbourhoods(positions: Floats) -> Ints:
    """(sets, members), each in rising order, which between them hold every microphone."""
    size = len(positions) if len(positions) <= WHOLE_UP_TO else NEIGHBOURS
    nearest = np.argsort(np.round(spacings(positions), 5), axis=1, kind="stable")[:, :size]
    sets, left = [], np.ones(len(positions), bool)
    while left.any():
        order = canonical_order(positions)
        sets.append(np.sort(nearest[order[left[nearest[order]].sum(axis=1).argmax()]]))
        if not left[sets[-1]].any():  # more microphones share one place than a set holds
            return np.array(sets[:-1])
        left[sets[-1]] = False
    return np.array(sets)


def _peaks(correlations: Floats, lags_per_m: float) -> tuple[Floats, Floats]:
    """The path difference and the height of each row's highest point, by a parabola."""
    size, at = correlations.shape[1], correlations.argmax(axis=1)
    before, top, after = np.take_along_axis(correlations, (at[:, None] + [-1, 0, 1]) % size, 1).T
    lags = (at + size // 2) % size - size // 2 + (after - before) / (4 * top - 2 * before - 2 * after + 1e-12)
    return lags / lags_per_m, top / 2


def _listed(channels: Ints) -> str:
    return f"channel{'s' * (len(channels) > 1)} {', '.join(map(str, channels))}"


def _inverted_message(channels: Ints, tied: bool) -> str:
    if tied:
        return (
            f"either {_listed(channels)} or just as many others have inverted polarity: the sound cannot say which. "
            "The former are flipped, which gives the same tracks"
        )
    return f"{_listed(channels)}: inverted polarity, corrected from here on; swap the signal's wires to mend it"


def _order_message(names: Ints, votes: Counter[Fit]) -> str:
    swaps = Counter({vote.swapped: count for vote, count in votes.items() if vote.kind == "order"})
    swapped, count = swaps.most_common(1)[0]
    which = f"among {_listed(names)}"
    if swapped and count > 1:
        which = "({} and {} may be swapped)".format(*names[list(swapped)])
    return (
        f"the channels seem to be in the wrong order {which}, so tracks may be wrong. Tap each microphone under "
        "gpuaslt devices, then reorder the file's rows or use --channels; gpuaslt calibrate can find the order"
    )


def _size_message(scale: float, speed: float) -> str:
    return (
        f"the array seems about {abs(scale - 1):.0%} {'larger' if scale > 1 else 'smaller'} than its file says, or "
        f"the speed of sound is nearer {speed / scale:.0f} m/s; going on with that speed. Check the file's spacing and "
        "unit and the sample rate, or set --speed-of-sound"
    )
