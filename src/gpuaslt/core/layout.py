"""What the host, the kernels and their twins share: where each field of a block lies, and the order of the stages."""

from collections.abc import Sequence
from itertools import accumulate
from types import SimpleNamespace
from typing import NamedTuple

from .constants import MOST_ENTRIES


def offsets(**sizes: int) -> dict[str, int]:
    return dict(zip(sizes, accumulate(sizes.values(), initial=0)))


FIELDS = {
    # The host's decisions. The entries are (slot, rank) pairs: the settled slots, then the fresh one.
    # CHECKING counts the frames that the self-check has pooled, this one included.
    **offsets(
        **dict.fromkeys(["FRAME", "NEW_SNAPSHOTS", "FIRST_SNAPSHOT", "CHECKING", "FLIPPING", "SETTLED", "REVIEWED"], 1),
        ENTRIES=2 * MOST_ENTRIES,
        CHANNEL_FLAGS=0,
    ),
    "DEAD": 1,
    "FLIPPED": 2,
    # The searched space.
    **offsets(
        **dict.fromkeys(["LOW", "HIGH", "FREE", "CENTRE", "FRONT", "LINE", "SPEED_VARIANCE"], 3),
        **dict.fromkeys(["EXTENT", "HEAD", "LEAST_GAIN", "HEIGHT_PRECISION"], 1),
    ),
    # What one frame, or one pool, says of a source's place.
    **offsets(FIX_POINT=3, FIX_COVARIANCE=9, FIX_NOISE=9, FIX_COHERENCE=1, FIX_LATENESS=1, FIX_MASS=1, FIX=0),
    # A slot holds a track or a candidate: first what the host reads, then the filter's state.
    **offsets(
        FAULT=1,  # of slot 0 alone, which holds no source: the last frame with a bad sample, counted from 1
        LIVE=1,
        GAIN=1,  # for slot 0, the weight of the onsets that the self-check took from this frame
        SOLO=1,
        STEADY_GAIN=1,
        SIGNIFICANCE=1,
        COHERENCE=1,
        POINT=3,
        VELOCITY=3,
        COVARIANCE=9,
        FOUND=3,
        FOUND_COVARIANCE=9,
        SCOUTS_FOR=1,  # an entry, counted from 1
        POOLED_COHERENCE=1,
        MOVING=1,
        KEPT=1,
        AIM=3,
        STILL=3,
        WALKER=3,
        WALKER_V=3,
        WALKER_PP=9,
        WALKER_PV=9,
        WALKER_VV=9,
        SLOT=0,
    ),
}
AT = SimpleNamespace(**FIELDS)


class Stage(NamedTuple):
    kernel: str
    fresh: int = 0  # 1 in the second pass, which adds the fresh slot to the settled ones

    def due(self, decisions: Sequence[int], grouped: bool) -> bool:
        if self.kernel in ("spectra", "weigh"):
            return not decisions[AT.FIRST_SNAPSHOT]
        if self.kernel in ("beams", "respond"):
            return bool(self.fresh or decisions[AT.SETTLED]) and (grouped or self.kernel == "respond")
        if self.kernel in ("neighbours", "flip"):
            return bool(decisions[AT.FLIPPING if self.kernel == "flip" else AT.CHECKING])
        return True


STAGES = [
    *map(Stage, ["spectra", "weigh", "neighbours", "flip", "beams", "respond", "mixture"]),
    *map(Stage, ["residual", "sweep", "contraction", "propose"]),
    *(Stage(kernel, 1) for kernel in ["beams", "respond", "mixture"]),
    *map(Stage, ["gather", "locate", "advance"]),
]
OF_THE_AUDIO = ("whitened_spectra", "weights", "floors")  # buffers that do not depend on the geometry
