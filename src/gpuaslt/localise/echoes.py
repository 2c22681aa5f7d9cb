"""Telling a reflection from a source: its signal is a delayed copy of another's."""

import numpy as np
from scipy import fft

from ..arrays import Floats, power_of_two_from


def copy_delay(signal: Floats, others: Floats, weights: Floats) -> tuple[int, float, float]:
    """Which of the (sources, bins) `others` the signal is most like: its index, the likeness in standard deviations,
    and the share of a frame by which the signal comes later."""
    cross = others.conj() * signal
    cross *= weights / np.sqrt(abs(cross) + 1e-20)
    size = 2 * power_of_two_from(len(signal))
    envelope = abs(fft.ifft(cross, size, norm="forward"))
    # Against the lags' own spread, since voiced speech has fewer independent bins than it seems.
    significance = envelope.max(axis=1) / (envelope.mean(axis=1) * 0.8 + 1e-20)
    source = int(significance.argmax())
    return source, float(significance[source]), (int(envelope[source].argmax()) / size + 0.5) % 1 - 0.5
