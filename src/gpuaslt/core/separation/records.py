"""What the host tells the separation's kernels. core/records.py says how these become structs."""

from typing import Annotated, NamedTuple

import numpy as np

from ..._types import Floats, Ints
from .plan import MOST_FRAMES, MOST_MICS

OfMics = Annotated[Floats, f"float {{}}[{MOST_MICS}]", np.dtype((np.float32, MOST_MICS))]


class Sizes(NamedTuple):
    """As in Plan."""

    mics: int
    bits: int  # of the number of bins
    hop: int
    hops: int
    ring_length: int
    places: int
    turns_per_m: float


class Batch(NamedTuple):
    """Frames in a row, which take one submission and one read."""

    frames: int
    samples: int  # of each microphone
    first_snapshot: int  # in the ring
    rows: int  # snapshots that are wanted, of all voices
    voice_counts: Annotated[Ints, f"int {{}}[{MOST_FRAMES}]", np.dtype((np.int32, MOST_FRAMES))]
    fades: Annotated[Floats, f"float {{}}[{MOST_FRAMES}]", np.dtype((np.float32, MOST_FRAMES))]  # of all that is learnt


class Voiced(NamedTuple):
    """One voice in one frame. The background comes first in each frame, with nothing but `known`."""

    place: int  # in the arrays
    known: float  # 0 if that place is new to it, and otherwise 1
    log_prior: float
    reference: int  # microphone
    first_wanted: int  # snapshot, in the ring
    wanted: int  # snapshots
    first_row: int  # for those
    paths: OfMics
    amplitudes: OfMics


RECORDS = (Sizes, Batch, Voiced)
