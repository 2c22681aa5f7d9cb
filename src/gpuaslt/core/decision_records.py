"""The records with which the device decides. The classes of decisions.py, table.py and seats.py hold the same."""

from typing import Annotated, NamedTuple

import numpy as np

from .._types import Floats
from ..findings import Tally
from .constants import Fixed
from .records import Matrix, Slots, Vector, dtype_of


class Rules(NamedTuple):
    most_tracks: int
    learning_frames: int  # in which every track becomes background
    crossing_frames: int  # in which a sound reaches every microphone, and before which its place is not sure
    hold_s: float
    lasting_score: float  # a standing track that has reached this never falls below it; or 0
    strictness: float
    per_m: float  # what a metre of a talker's motion comes to in this space
    measure: float  # of the space in which a new talker may be anywhere


class Cue(NamedTuple):
    """What the host says of one frame of one stream. The fields from `frame` to `error_share` are as in Step."""

    place: int  # in the ring of outcomes, counted from 1. With 0, the stream has no such frame
    frame: int
    first_sample: int
    are_shorts: int
    live_channels: int
    most_quiet_count: float
    error_share: float
    elapsed_s: float
    doubtful: int  # 1 while the array seems to be wrong
    corrected: int  # as in Step


class Table(NamedTuple):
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


class Found(NamedTuple):
    """A detection or a track: a row of a FindingsTable."""

    id: int
    source: int
    active: int
    power: float
    score: float
    significance: float
    point: Vector
    velocity: Vector
    covariance: Matrix


class Listed(NamedTuple):
    """A track or a candidate, for the separation."""

    key: int
    id: int
    source: int
    silent_s: float
    speed: float
    point: Vector


_COUNT = Fixed.MOST_ENTRIES


class Outcome(NamedTuple):
    """Of one frame."""

    tally: Annotated[Floats, "Tally {}", dtype_of(Tally)]
    entry_count: int
    was_reviewed: int  # 1 if a track was, whose place and pairs' peaks follow
    reviewed_point: Vector
    peak_delays: Annotated[Floats, f"float {{}}[{Fixed.MOST_PAIRS}]", np.dtype((np.float32, Fixed.MOST_PAIRS))]
    found: Annotated[Floats, f"Found {{}}[{2 * _COUNT}]", np.dtype((dtype_of(Found), 2 * _COUNT))]
    entries: Annotated[Floats, f"Listed {{}}[{_COUNT}]", np.dtype((dtype_of(Listed), _COUNT))]


DECISION_RECORDS = (Rules, Cue, Table, Held, Seat, Tally, Found, Listed, Outcome)
