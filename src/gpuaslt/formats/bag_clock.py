"""The audio's clock, fitted to all the messages of a bag.

A message may be late, and is never early. So a delay that is made up later was only a delay, and one that lasts is a
loss. With n samples before it, a message at the time t is t - n / rate late; the fit is the lower envelope of that.
"""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Ints
from .ros import DRIFT

JITTER_S = 0.02  # the most that is allowed for unsteady messages, beside their own length
SAME_PACE = 0.03  # the share by which the messages' pace may differ from the sample rate


class Timing(NamedTuple):
    starts_s: Floats  # on ROS's clock, of each message's first sample
    lost: Ints  # samples before each message


def fitted(times_s: Floats, counts: Ints, rate: float) -> Timing:
    """`times_s` are those by which each message's first sample had been taken, and `counts` its samples."""
    audio_s = (counts.cumsum() - counts) / rate
    late_s = times_s - audio_s
    floor_s = np.minimum.accumulate((late_s + DRIFT * audio_s)[::-1])[::-1] - DRIFT * audio_s
    steps_s, delays_s = np.diff(floor_s, prepend=floor_s[0]), late_s - floor_s
    half_s = np.median(counts) / rate / 2
    is_large = steps_s > half_s + min(max(JITTER_S, half_s), 2 * np.quantile(delays_s, 0.9))
    # Near the end, and just before a loss, a usual delay has had no time to be made up.
    patience_s = 2 * delays_s.max() + 6 * half_s
    lasts = (steps_s > 1.5 * delays_s.max()) | (audio_s[-1] - audio_s > patience_s)
    floor_s -= (steps_s * (is_large & ~lasts)).cumsum()
    lost, since = np.zeros(len(counts), int), 0
    for at in np.flatnonzero(is_large & lasts).tolist():
        first = max(int(np.searchsorted(audio_s, audio_s[at] - patience_s)) - 1, since)
        floor_s[first:at], since = floor_s[first], at
        lost[at] = round((floor_s[at] - floor_s[first]) * rate)
    return Timing(audio_s + floor_s, lost)


def other_pace(times_s: Floats, counts: Ints, rate: float) -> float | None:
    """The seconds of audio that come in a second, if neither bursts nor losses explain why that is not 1."""
    audio_s, waits_s = counts.cumsum() / rate, np.diff(times_s)
    if len(counts) < 8:
        return None
    # The last message of a burst is the least late. Few of the spans between such messages hold any one loss.
    usual_s = waits_s.clip(0, max(np.sort(waits_s)[-4], 0))
    ends = np.flatnonzero(waits_s * usual_s.sum() >= usual_s @ usual_s / 2)
    firsts, lasts = ends[: -(apart := max(len(ends) // 4, 1))], ends[apart:]
    spans_s = times_s[lasts] - times_s[firsts]
    if len(ends) < 4 or spans_s.min() <= 0:
        return None
    paces = (audio_s[lasts] - audio_s[firsts]) / spans_s
    doubt = SAME_PACE + np.median(counts) / rate / np.median(spans_s) + np.ptp(np.quantile(paces, [0.25, 0.75]))
    pace = float(np.median(paces))
    has_many_losses = pace < 1 and abs(np.median(waits_s * rate / counts[:-1]) - 1) < SAME_PACE
    return pace if abs(pace - 1) > doubt and not has_many_losses else None
