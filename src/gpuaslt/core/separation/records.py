"""What the host tells the separation's kernels. devices/records.py says how these become structs."""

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
    streams: int
    channels: int  # of the engine's ring
    reach_back: int  # samples of a frame that come before its step
    row_samples: int  # of each microphone, in `audio`


class Batch(NamedTuple):
    """A stream's frames in a row. Those of all streams take one submission and one read."""

    frames: int
    first_sample: int  # in the engine's ring
    samples: int  # that lie there. The rest are silence
    are_shorts: int
    is_fresh: int  # 1 if nothing has been heard since the start, or a gap
    signs: OfMics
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


class Piece(NamedTuple):
    """What one output gives in one frame. With samples and no snapshots, it is the tail of a track that has ended."""

    is_new: int
    first_row: int
    snapshots: int
    samples: int
    place: int  # of those, in the sound of all streams


RECORDS = (Sizes, Batch, Voiced, Piece)
