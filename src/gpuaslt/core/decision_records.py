"""The records with which the device decides. The classes of decisions.py and table.py hold the same."""

from typing import Annotated, NamedTuple

import numpy as np

from .._types import Floats, Ints
from ..devices.records import Matrix, Vector, dtype_of
from ..results.findings import Found, Tally, Voice
from .records import Slots

MOST_SOURCES = 64  # whose distances an array that moves remembers


class Rules(NamedTuple):
    most_tracks: int
    learning_frames: int  # in which every track becomes background
    crossing_frames: int  # in which a sound reaches every microphone, and before which its place is not sure
    voices: int  # that each frame lists, for the separation
    hold_s: float
    lasting_score: float  # a standing track that has reached this never falls below it; or 0
    strictness: float
    per_m: float  # what a metre of a talker's motion comes to in this space
    measure: float  # of the space in which a new talker may be anywhere


class FrameParameters(NamedTuple):
    """What the host says of one stream's chunk. The fields from `first_sample` to `corrected` are as in Step."""

    place: int  # of its first frame among the outcomes
    frames: int
    first_sample: int
    are_shorts: int
    live_channels: int
    error_share: float
    corrected: int
    gap_s: float  # before its first frame
    doubtful: int  # 1 while the array seems to be wrong
    wants_reviews: int


class Move(NamedTuple):
    """Of an array, since the last frame."""

    turn: Matrix  # as in Step
    shift: Vector  # in its new axes
    usual_nearness: float  # one over a source's distance
    known: int  # sources that have one of their own
    sources: Annotated[Ints, f"int {{}}[{MOST_SOURCES}]", np.dtype((np.int32, MOST_SOURCES))]
    nearnesses: Annotated[Floats, f"float {{}}[{MOST_SOURCES}]", np.dtype((np.float32, MOST_SOURCES))]


class Table(NamedTuple):
    frame: int
    entries: int
    slots: Slots  # of the entries: the tracks, and then the candidates
    last_id: int
    last_source: int
    last_key: int
    learnt_frames: int
    seat_count: int
    hearings: int  # which number the seats by when they were last heard
    withheld_frames: float


class Held(NamedTuple):
    """What is remembered of the source in a slot."""

    key: int  # its own for life
    id: int
    source: int
    track_score: float
    silent_s: float
    llr: float  # of this frame, without what may be electrical
    steady_llr: float
    steadiness: float
    even_s: float
    last_llr: float
    ringing: float
    passes: int
    probation: int
    travelled: float
    frames: int  # in which it has been reported
    lately: Vector
    is_archived: int
    archive_place: Vector
    archive_llr: float
    reviews: int
    imaginary: float
    imaginary_variance: float
    real: float
    trusted_s: float
    withheld: float
    is_undelayed: int


class Seat(NamedTuple):
    source: int
    hearing: int
    silent_s: float
    walked_m: float
    point: Vector
    velocity: Vector
    covariance: Matrix


class Outcome(NamedTuple):
    """Of one frame."""

    tally: Annotated[Floats, "Tally {}", dtype_of(Tally)]
    first_row: int  # of its Found
    review: int  # its row among the reviews, counted from 1; or 0


DECISION_RECORDS = (Rules, FrameParameters, Move, Table, Held, Seat, Tally, Found, Voice, Outcome)
