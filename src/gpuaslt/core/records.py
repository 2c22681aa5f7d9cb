"""The records that the host and the kernels share. devices/records.py makes their C structs."""

from typing import Annotated, NamedTuple

import numpy as np

from .._types import Floats, Ints
from ..devices.records import Matrix, Vector
from .constants import Fixed

Slots = Annotated[Ints, f"int {{}}[{Fixed.MOST_ENTRIES}]", np.dtype((np.int32, Fixed.MOST_ENTRIES))]
Vectors = Annotated[Floats, f"v3 {{}}[{Fixed.MOST_ENTRIES}]", np.dtype((np.float32, (Fixed.MOST_ENTRIES, 3)))]
Curve = Annotated[Floats, f"float {{}}[{Fixed.CURVE_TERMS}]", np.dtype((np.float32, Fixed.CURVE_TERMS))]


class Sizes(NamedTuple):
    """The sizes of the arrays, and the numbers that follow from the sample rate. On a CPU they are arguments, so
    that one build of a kernel serves every array. A GPU has some compiled in: see work_groups.py."""

    lanes: int  # floats in the device's vec
    columns: int  # bands, or particles, that one work-group takes
    block_channels: int  # that one work-group transforms
    block_pairs: int  # that one work-group makes pyramids of
    block_sources: int  # that one work-group steers to
    posed: int  # 1 if the array moves
    inputs: int  # channels of audio
    couplings: int  # of Ambisonics; otherwise 0
    beam_inputs: int  # those of its channels that are below the highest order
    channels: int  # microphones, which are virtual ones for Ambisonics
    audio_snapshots: int
    snapshots: int  # those of the audio, and two more that hold the steady sound
    hop: int
    span: int  # the samples of a frame
    frame_bits: int  # of the number of complex values in the transform of a snapshot
    lag_bits: int  # the same, for a whole correlation
    bins: int
    bands: int
    band_bins: int
    pair_count: int
    lags: int  # in a GCC
    particles: int
    cells: int
    coarse_length: int
    rounds: int  # of region contraction
    floor_period: int  # snapshots
    frame_cycle: int  # by which the frames' count goes back before it can overflow, in step with that period
    quiet_frames: int  # in the table `quiet_counts`
    turns_per_m: float  # cycles of phase that a metre of path adds from one bin to the next
    lag_m: float  # the path from one lag to the next
    hop_s: float
    frame_s: float
    smoothing: float  # the share of a bin's smoothed power that one snapshot renews
    past_kept: float  # after a snapshot; the other shares are kept after a frame
    background_kept: float
    pool_kept: float
    velocity_kept: float
    power_scale: float  # from `levels`, for each live channel, to the audio's mean square
    level_kept: float  # of a source's power, after a frame in which it is heard
    redundancy: float  # pairs for each microphone, which therefore share their errors
    search_chance: float  # up to 1: how much a search gains by chance, which is less where there are few peaks
    least_variance: float  # of a fit, so that one faint bin says nothing
    searched_variance: float  # of the unexplained sound, below which there is no search


class Region(NamedTuple):
    """The searched space. Lengths are in metres, or for directions in radians."""

    far: int  # of Paths: not 0 if points are unit directions
    low: Vector
    high: Vector
    free: Vector  # 1 for each axis that is searched
    centre: Vector  # of the array's symmetry
    front: Vector  # the searched side of a flat array or a line, or zeros
    line: Vector  # the axis of a line of microphones, or zeros
    up: Vector  # the axis along which directions are limited, or zeros
    lowest: float  # a direction's part along that
    highest: float
    speed: Vector  # the standard deviation of a moving source's velocity
    head: float  # sources nearer to each other than this are one
    wavelength: float  # in metres, at the reference frequency
    extent: float
    array_radius: float  # beyond which two points are compared in range and bearing
    cell_size: float
    height_std: float  # of talkers about the middle of a room; 0 if the region is no room
    least_gain: float  # of a pair that hears a point; 0 if every microphone hears everything
    speed_error: float  # a share of the speed of sound


class Pair(NamedTuple):
    """Two microphones whose signals are correlated."""

    LOADED_IN_FOURS = True  # type: ignore[misc]
    first: int
    second: int
    first_at: Vector
    second_at: Vector
    error_variance: float  # of its delay, from errors in the geometry and the speed of sound
    shared_variance: float  # the same, times the number of pairs that share the error
    closeness: float  # near 1 if diffuse sound shortens its delay
    slack: int  # lags by which its peak may miss in one frame's GCC
    wide_slack: int  # the same, when a point is fitted to the peaks
    finest_level: int  # of its pyramid, that its error lets the search use
    swept_level: int
    curve: Curve  # what a body adds to its delay: see geometry/body.py


class Coupling(NamedTuple):
    """A channel of Ambisonics and one of the next order: see stages/spectra.py."""

    first: int
    second: int
    towards: Vector
    growth: float


class Step(NamedTuple):
    """What the kernels are told for each frame: by `begin_frame`, or by the host where that decides."""

    frame: int
    first_sample: int  # within the uploaded audio
    are_shorts: int  # 1 if its samples are integers of 16 bits
    live_channels: int
    most_quiet_count: float  # the snapshots that the background would have been learnt from, had all been quiet
    error_share: float  # of the geometry's stated variance, that positions are fitted with
    corrected: int  # 1 if the channels or the geometry have just been, so that what was summed before is void
    known: int  # sources from earlier frames
    tracks: int  # those of them that are confirmed, which come first
    reviewed: int  # the entry whose archive is searched in the place of the unexplained sound, or -1
    turn: Matrix  # from the array's axes in the last frame to those in this one
    shifts: Vectors  # for each entry: the array's move since then, in the new axes, over the source's distance
    hidden: Slots  # for each entry: 1 if it is silent, and a source that passes by has the sound from its place
    archiving: Slots  # for each entry, of Archiving
    slots: Slots  # for each entry, where its source is stored. The entry after the known ones is for a newborn


class Source(NamedTuple):
    """A track, or a candidate for one. The decisions read these after each frame."""

    bad_frame: int  # in slot 0 alone: the last frame, counted from 1, that held a NaN or an absurd sample
    live: int
    llr: float  # the frame's log-likelihood ratio: what it explains better than the background and any rival
    llr_alone: float  # the same, had it no rivals
    steady_llr: float  # the part from steady sound
    undelayed_llr: float  # the part from sound with no delay between the channels
    imaginary_product: float  # of this frame's cross-spectra with its archive: see doubts.py
    imaginary_variance: float  # of that, by chance
    real_product: float
    rival_covariance: Matrix  # from the other peaks of its last review
    presence: float  # HEARD more than its LLR, or what is left of that from an earlier frame
    power: float  # its share of the mean square at the microphones, over the frames in which it was lately heard
    power_weight: float  # of those frames: 1 once there have been many
    significance: float  # of this frame's highest response, in standard deviations
    point: Vector
    velocity: Vector
    covariance: Matrix
    detection: Vector  # from this frame alone
    detection_covariance: Matrix
    detection_coherence: float
    moving_chance: float
    moving_prior: float  # for the next frame
    predicted: Vector  # for the next frame
    found: Vector  # the mean of the particles, under this frame's weights
    stationary_point: Vector  # where it is if it stands still
    stationary_covariance: Matrix
    coherence: float  # of its pool
    pooled: int  # of PoolState
    pools: int  # whether this frame is added to the pool
    pool_kept: float
    moving_point: Vector  # where it is if it moves
    moving_velocity: Vector
    moving_covariance: Matrix
    next_point: Vector
    next_velocity: Vector
    next_covariance: Matrix


class PairSteering(NamedTuple):
    """Of one pair, for one source. Delays are in metres."""

    LOADED_IN_FOURS = True  # type: ignore[misc]
    delay: float  # at the source's predicted point
    bin_cosine: float  # of the phase that this delay adds from one bin to the next
    bin_sine: float
    centre_cosine: float  # of the phase from a band's first bin to its centre
    centre_sine: float
    delay_rate: float  # a second
    delay_variance: float
    offset: float  # of the pool's peak from the delay that the geometry gives
    hearing: float  # 1 if both microphones hear the source
    chance: float  # what widening adds to this frame's GCC
    pool_delay: float  # to which the pool is steered
    peak_delay: float


class Score(NamedTuple):
    """Of one source in one snapshot, in standard deviations of what diffuse sound gives."""

    excess: float  # over the threshold
    threshold: float
    rival: float  # the highest excess of another source
    deviation: float  # that standard deviation, in units of correlation
    undelayed: float  # 1 if the sound fits as well with no delays at all
    clear: float  # 1 if it is a clear onset, which is sound all the same


class Cloud(NamedTuple):
    """Of points, in a region contraction."""

    centre: Vector
    covariance: Matrix
    height: float  # its best point's score


RECORDS = (Sizes, Region, Pair, Coupling, Step, Source, PairSteering, Score, Cloud)
