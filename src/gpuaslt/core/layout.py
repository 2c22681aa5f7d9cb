"""What the host, the kernels and their twins share: where each field of a block lies, and the order of the stages."""

from itertools import accumulate
from types import SimpleNamespace
from typing import NamedTuple

from .constants import MOST_ENTRIES


def _offsets(**sizes: int) -> dict[str, int]:
    return dict(zip(sizes, accumulate(sizes.values(), initial=0)))


FIELDS = {
    # The host's decisions. The entries are (slot, rank) pairs: the settled slots, then the fresh one.
    # Each channel has a sign: 0 if it is dead, and -1 if it is inverted.
    **_offsets(FRAME=1, NEW_SNAPSHOTS=1, FIRST_SNAPSHOT=1, SETTLED=1, REVIEWED=1, ENTRIES=2 * MOST_ENTRIES, SIGNS=0),
    # The searched space.
    **_offsets(
        **dict.fromkeys(["LOW", "HIGH", "FREE", "CENTRE", "FRONT", "LINE", "SPEED_VARIANCE"], 3),
        **dict.fromkeys(["EXTENT", "HEAD", "LEAST_GAIN", "HEIGHT_PRECISION"], 1),
    ),
    # What one frame, or one pool, says of a source's place.
    **_offsets(FIX_POINT=3, FIX_COVARIANCE=9, FIX_NOISE=9, FIX_COHERENCE=1, FIX_LATENESS=1, FIX_MASS=1, FIX=0),
    # A slot holds a track or a candidate: first what the host reads, then the filter's state.
    **_offsets(
        FAULT=1,  # of slot 0 alone, which holds no source: the last frame with a bad sample, counted from 1
        LIVE=1,
        GAIN=1,
        SOLO=1,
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

    def due(self, new_audio: bool, settled: int, grouped: bool) -> bool:
        if self.kernel in ("spectra", "weigh"):
            return new_audio
        if self.kernel in ("beams", "respond"):
            return bool(self.fresh or settled) and (grouped or self.kernel == "respond")
        return True


STAGES = [
    *map(Stage, ["spectra", "weigh", "beams", "respond", "mixture", "residual", "sweep", "contraction", "propose"]),
    *(Stage(kernel, 1) for kernel in ["beams", "respond", "mixture"]),
    *map(Stage, ["gather", "locate", "advance"]),
]
