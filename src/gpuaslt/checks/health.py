"""Faults that a channel's own samples show: it is dead, clipped or a duplicate, or it holds NaN."""

import numpy as np

from .._types import Flags, Floats, Ints
from ..limits import LARGEST_SAMPLE
from .report import Report, Reports

DEAD_LEVEL = 3e-3  # of the median channel's swing: 50 dB down
CHANGED_LEVEL = 4.0  # the factor by which a channel's swing must change, against the others', to be worth a new look
ALIKE = 0.5  # the correlation of two neighbours, from which its sign shows their polarity


class Health:
    def __init__(self, reports: Reports, neighbours: Ints, are_microphones: bool) -> None:
        """`neighbours` has each microphone's nearest. Other channels may well be silent, or the same as another."""
        self._reports, self._neighbours, self._are_microphones = reports, neighbours, are_microphones
        shape = reports.streams, len(neighbours)
        self._levels, self._polarities, self.dead = np.ones(shape), np.zeros(shape), np.zeros(shape, bool)

    def restart(self, streams: Ints) -> None:
        self._levels[streams], self._polarities[streams], self.dead[streams] = 1, 0, False

    def inspect(self, streams: Ints, statistics: Floats, frames: Ints) -> Ints:
        """Take their (streams, channels) Statistics, and all streams' frame numbers.

        Gives those in which some channel's level or sign has changed against the others'.
        """
        swings = statistics["high"] - statistics["low"]
        # In near silence, a healthy channel may rest on one value while others flicker by a step.
        sounds = statistics["has_few_values"][np.arange(len(streams)), swings.argmax(axis=1)] == 0
        self.dead[streams] = False
        streams, statistics, swings = streams[sounds], statistics[sounds], swings[sounds]
        is_suspect, has_changed = statistics["is_clipped"].any(axis=1), np.zeros(len(streams), bool)
        if self._are_microphones:
            middles = (swings.shape[1] - 1 + (swings == 0).sum(axis=1)) // 2
            levels = swings / np.sort(swings)[np.arange(len(streams)), middles, None]
            self.dead[streams] = dead = levels < DEAD_LEVEL
            moments = np.sort(statistics["moment"])
            is_suspect |= dead.any(axis=1) | (moments[:, 1:] == moments[:, :-1]).any(axis=1)
            is_suspect |= self._reports.have_spoken[streams]
            changes = (levels + DEAD_LEVEL) / self._levels[streams]
            self._levels[streams] = levels + DEAD_LEVEL
            has_changed = self._have_flipped(streams, statistics) | (abs(np.log(changes)) > np.log(CHANGED_LEVEL)).any(
                1
            )
        for row in np.flatnonzero(is_suspect):
            stream = streams[row]
            self._say(self._reports.at(stream, frames[stream]), statistics[row], self.dead[stream])
        return streams[has_changed]

    def _have_flipped(self, streams: Ints, statistics: Floats) -> Flags:
        """Low sound is much the same at two microphones that lie close together."""
        sizes, products, before = np.sqrt(abs(statistics["energy"])), statistics["product"], self._polarities[streams]
        signs = np.sign(products) * (abs(products) > ALIKE * sizes * sizes[:, self._neighbours])
        self._polarities[streams] = np.where(signs, signs, before)
        return (signs * before < 0).any(axis=1)

    def _say(self, report: Report, statistics: Floats, dead: Flags) -> None:
        report.say_of(np.flatnonzero(dead), "dead-channel", "dead, and left out; check its wire")
        if self._are_microphones:
            report.end("dead-channel", np.flatnonzero(~dead))
        report.say_of(np.flatnonzero(statistics["is_clipped"] * ~dead), "clipping", "clipped; lower the gain")
        first_with = dict[tuple[float, ...], int]()
        for channel in np.flatnonzero(~dead & self._are_microphones).tolist():
            if (original := first_with.setdefault(statistics[channel].item()[:4], channel)) != channel:
                text = f"a duplicate of channel {report.names[original]}; check the device's routing"
                report.say_of([channel], "duplicate-channel", text)
        report.end("duplicate-channel", first_with.values())


def find_invalid(audio: Floats, report: Report) -> None:
    spoilt = np.flatnonzero(~(abs(audio) <= LARGEST_SAMPLE).all(axis=0))
    report.say_of(spoilt, "invalid-samples", "NaN or infinite samples, taken as zero")
