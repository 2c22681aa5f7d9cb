"""Faults in channels. Each is reported once."""

import logging
from collections.abc import Iterable

import numpy as np

from .._types import Flags, Floats, Ints

log = logging.getLogger(__name__)

LARGEST_SAMPLE = 1e12  # beyond this, a spectrum's power overflows float32
DEAD_LEVEL = 3e-3  # of the median channel's swing: 50 dB down
CLIPPED_SHARE = 0.01  # of the samples at one rail: unclipped sound reaches its peak once
SAMPLES_LOOKED_AT = 512  # of each channel: enough to see that share
INSPECT_EVERY = 16  # frames


class Health:
    def __init__(self, channels: int) -> None:
        self.names: Ints = np.arange(channels)  # the channels' numbers in the user's stream
        self.dead: Flags = np.zeros(channels, bool)
        self._reported: set[tuple[str, int]] = set()

    def inspect(self, frame: Floats) -> None:
        samples = self.mended(frame[:: max(len(frame) // SAMPLES_LOOKED_AT, 1)])
        low, high = samples.min(axis=0), samples.max(axis=0)
        swing = high - low
        usual = np.median(swing[swing > 0]) if swing.any() else 0.0
        # In near silence, a healthy channel may rest on one value while others flicker by a step.
        varied = len(np.unique(samples[:, swing.argmax()])) > 8
        self.dead = (swing < DEAD_LEVEL * usual) & varied
        self._report("dead, and left out", np.flatnonzero(self.dead))
        live = (swing > 0) & ~self.dead & varied
        at_rail = np.maximum((samples == low).sum(axis=0), (samples == high).sum(axis=0))
        loud = np.maximum(high, -low) > 0.02
        flat = ((samples[1:] == samples[:-1]) & ((samples[1:] == low) | (samples[1:] == high))).any(axis=0)
        self._report(
            "clipped; lower the gain",
            np.flatnonzero(live & loud & flat & (at_rail > max(CLIPPED_SHARE * len(samples), 4))),
        )
        first_with: dict[float, int] = {}
        prints = (samples * np.arange(1, len(samples) + 1, dtype=np.float32)[:, None]).sum(axis=0).tolist()
        for channel in np.flatnonzero(live).tolist():
            twin = first_with.setdefault(prints[channel], channel)
            if twin != channel and np.array_equal(samples[:, twin], samples[:, channel]):
                self._report(f"a duplicate of channel {self.names[twin]}", [channel])

    def mended(self, audio: Floats) -> Floats:
        """The audio with zeros for samples that are NaN, infinite or absurdly large."""
        sound = abs(audio) <= LARGEST_SAMPLE
        if sound.all():
            return audio
        self._report("NaN or infinite samples, taken as zero", np.flatnonzero(~sound.all(axis=0)))
        return np.where(sound, audio, np.float32(0))

    def _report(self, fault: str, channels: Iterable[int]) -> None:
        new = [int(channel) for channel in channels if (fault, channel) not in self._reported]
        self._reported.update((fault, channel) for channel in new)
        if new:
            listed = ", ".join(map(str, self.names[new[:16]])) + (f" and {len(new) - 16} more" * (len(new) > 16))
            log.warning("channel%s %s: %s", "s" * (len(new) > 1), listed, fault)


def levels_db(samples: Floats) -> Floats:
    """Each channel's level against full scale, with no DC offset, and no lower than -120."""
    with np.errstate(all="ignore"):
        return 20 * np.log10(np.nan_to_num(samples[:: len(samples) // 512 + 1].std(axis=0), posinf=0).clip(1e-6))
