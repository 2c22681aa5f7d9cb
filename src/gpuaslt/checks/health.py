"""Faults that a channel's own samples show: it is dead, clipped or a duplicate, or it holds NaN."""

from collections import Counter

import numpy as np

from .._types import Flags, Floats, Ints
from ..formats.samples import as_float, by_channel
from ..limits import LARGEST_SAMPLE
from .report import Report

DEAD_LEVEL = 3e-3  # of the median channel's swing: 50 dB down
CLIPPED_SHARE = 0.01  # of the samples at one rail: unclipped sound reaches its peak once
CHANGED_LEVEL = 4.0  # the factor by which a channel's swing must change, against the others', to be worth a new look
ALIKE = 0.5  # the correlation of two neighbours, from which its sign shows their polarity
SAMPLES_LOOKED_AT = 512  # of each channel: enough to see that share
FEW_VALUES = 8  # that a channel takes, which then only flickers
INSPECT_EVERY = 16  # frames


class Health:
    def __init__(self, report: Report, neighbours: Ints | None) -> None:
        """`neighbours` has each microphone's nearest. With None, the channels are no microphones."""
        self._report, self._levels, self._neighbours = report, np.ones(len(report.names)), neighbours
        self._polarities = np.zeros(len(report.names))
        self.dead: Flags = np.zeros(len(report.names), bool)
        self.silent = False  # whether no channel moved at all, in the last frame that was inspected

    def inspect(self, frame: Floats) -> bool:
        """Take (samples, channels). Says whether some channel's level or sign has changed against the others'."""
        rows = by_channel(as_float(frame[:: max(len(frame) // SAMPLES_LOOKED_AT, 1)]))
        low, high = rows.min(axis=1), rows.max(axis=1)
        if not max(high.max(), -low.min()) <= LARGEST_SAMPLE:
            rows = np.where(abs(rows) <= LARGEST_SAMPLE, rows, np.float32(0))
            low, high = rows.min(axis=1), rows.max(axis=1)
        swing = high - low
        self.silent = not swing.any()
        # In near silence, a healthy channel may rest on one value while others flicker by a step.
        if _has_few_values(rows[swing.argmax(), ::4]):
            self.dead = np.zeros(len(rows), bool)
            return False
        if self._neighbours is None:
            self._find_clipping(rows, low, high)
            return False
        moving = np.sort(swing[swing > 0])
        levels = swing / moving[(len(moving) - 1) // 2]
        self.dead = levels < DEAD_LEVEL
        self._report.say_of(np.flatnonzero(self.dead), "dead-channel", "dead, and left out; check its wire")
        self._report.end("dead-channel", np.flatnonzero(~self.dead))
        self._find_clipping(rows, low, high)
        self._find_duplicates(rows, swing)
        before, self._levels = self._levels, levels + DEAD_LEVEL
        has_flipped = self._has_flipped(rows, self._neighbours)
        return has_flipped or bool(abs(np.log(self._levels / before)).max() > np.log(CHANGED_LEVEL))

    def _has_flipped(self, rows: Floats, neighbours: Ints) -> bool:
        """Low sound is much the same at two microphones that lie close together."""
        rows = rows - rows.mean(axis=1, keepdims=True)
        sizes = np.sqrt(np.vecdot(rows, rows))
        products = np.vecdot(rows, rows[neighbours])
        signs, before = np.sign(products) * (abs(products) > ALIKE * sizes * sizes[neighbours]), self._polarities
        self._polarities = np.where(signs, signs, before)
        return bool((signs * before < 0).any())

    def mended(self, audio: Floats) -> Floats:
        """The audio with zeros for samples that are NaN, infinite or absurdly large."""
        sound = abs(audio) <= LARGEST_SAMPLE
        if sound.all():
            return audio
        spoilt = np.flatnonzero(~sound.all(axis=0))
        self._report.say_of(spoilt, "invalid-samples", "NaN or infinite samples, taken as zero", at_once=True)
        return np.where(sound, audio, np.float32(0))

    def _find_clipping(self, rows: Floats, low: Floats, high: Floats) -> None:
        """A rail is never at zero: that is a gap in the audio."""
        enough = max(CLIPPED_SHARE * rows.shape[1], 4)
        for rail in low, high:
            at_rail = rows == rail[:, None]
            if np.count_nonzero(at_rail) - len(rows) <= enough - 1:  # each channel has one sample there
                continue
            suspects = (at_rail.sum(axis=1) > enough) & (abs(rail) > 0.02) & ~self.dead
            if suspects.any():
                held = (at_rail[:, 1:] & at_rail[:, :-1]).any(axis=1)
                self._report.say_of(np.flatnonzero(suspects & held), "clipping", "clipped; lower the gain")

    def _find_duplicates(self, rows: Floats, swing: Floats) -> None:
        """Only channels with the same swing need to be compared."""
        live, swings = np.flatnonzero(~self.dead).tolist(), swing.tolist()
        alike, first_with = Counter(swings), dict[bytes | int, int]()
        for channel in live:
            original = first_with.setdefault(
                rows[channel].tobytes() if alike[swings[channel]] > 1 else channel, channel
            )
            if original != channel:
                text = f"a duplicate of channel {self._report.names[original]}; check the device's routing"
                self._report.say_of([channel], "duplicate-channel", text)
        self._report.end("duplicate-channel", first_with.values())


def _has_few_values(samples: Floats) -> bool:
    """As a rule, the first few samples show that it has not."""
    return len(set(samples[: 2 * FEW_VALUES].tolist())) <= FEW_VALUES and len(set(samples.tolist())) <= FEW_VALUES
