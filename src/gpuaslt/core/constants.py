"""The core's numbers, each declared once. A kernel is compiled with those that it names.

Scores are in standard deviations of what diffuse sound gives. LLR is a frame's log-likelihood ratio, that a source is
there against that it is not. A head is the distance within which two sources are one. docs/core.md has the other words.
"""

from enum import IntEnum

from ..audio import analysis
from ..devices.records import declared_in
from ..geometry import ambisonics, body


class Tuned:
    """Set by hand, on simulated scenes. bench/constants.py shows what each one is worth."""

    # The emphasis of the bins, and the pairs.
    EMPHASIS_POWER = 0.65  # below the reference frequency, a bin's weight falls by this power: high bins give range
    FAR_EMPHASIS_POWER = 0.325  # the same for directions, which low bins give too
    AMBISONIC_TOP = 4 / 3  # of the reference frequency. Above 8 kHz, a real microphone's capsules lie too far apart
    ALIASED_EMPHASIS = 0.15  # of the bins there, and less above as their pull grows. It is enough for sound alone
    USEFUL_WAVELENGTHS = 2.624  # a shorter pair hears much the same diffuse sound at both ends, and is chosen less
    CLOSE_WAVELENGTHS = 5.25  # diffuse sound shortens the delay of a pair that is shorter than about this
    SLACK = 1.5  # standard deviations of a pair's delay error, by which its peak may miss in one frame
    WIDE_SLACK = 2.5  # the same, when a point is fitted to the peaks
    HEAD_WAVELENGTHS, HEAD_SHARE = 3.5, 1 / 15  # a head is at most so many wavelengths, and this share of the region
    HEAD_BEAMS, HEAD_RAD = 2.0, 0.12  # for directions: at most so many widths of the beam, and this angle

    # Onsets, in `weigh`.
    SMOOTHING_S = 0.07  # of a bin's power, for its floor
    FLOOR_S = 0.8  # the floor is the least smoothed power of one to two such periods, which hold a gap between words
    PAST_S = 0.03  # how long the first reflections of a sound last
    PAST_MARGIN = 1.25  # times the recent power, which is expected to ring on
    NOISE_MARGIN = 1.0  # times the noise floor, which lies below the noise's mean
    NOISE_SWING = 3.0  # added to that, over the root of the number of microphones: the fewer, the more it swings

    # The background and steady sound, in `weigh`.
    BACKGROUND_S = 1.5  # over which the background is learnt
    QUIET_MARGIN = 4.0  # times the noise floor, below which a bin is background
    LOADING = 0.3  # added to the eigenvalues, so that the filter takes little of a talker who is near a machine
    LOUD_MARGIN = 40.0  # times its usual power, beyond which sound along an eigenvector is a talker's
    PRIOR_SNAPSHOTS = 30.0  # that the learnt eigenvector counts for, against this frame's, at a ratio of 0 dB
    CHANCE_MARGIN = 4.0  # standard deviations by which an eigenvalue must stand out, to be a steady source
    PRESENT_TIMES = 2.0  # an eigenvalue counts for at most so many times what this frame shows of it
    ECHO_SHARE = 0.15  # of the first eigenvalue, which its echoes may give the second
    SOME_SYMMETRY, FULL_SYMMETRY = 0.6, 0.9  # of the second eigenvector, between which its weight falls to nothing
    NOISE_DIRECTIONS = 7.0  # the most directions whose noise a steady component is weighed against
    LEAST_STEADINESS = 0.65  # the share of the time for which a steady source's bin is at its floor
    STEADY_WEIGHT = 0.3  # of a steady bin, against an onset
    TONE_WAVER, TONE_S = 0.5, 0.25  # a tone's power changes by less, over the root of the microphones, for so long
    TONE_WEIGHT = 12.0  # of its bins, which are few but sure

    # Scores, in `steer` and `share`.
    DIFFUSE_SHARE = 0.5  # of an onset's sound. Its coherence is taken off the cross-spectra
    WHITENED_DIFFUSE = 0.8  # of diffuse sound's coherence, that is left after whitening: about pi / 4
    LEAST_SQUARED_WEIGHT = 0.04  # of a snapshot: one faint bin says nothing
    TILE_FLOOR = 0.25  # of that, for a tile
    THRESHOLD = 2.5  # the score at which a source is as likely as not to sound in a snapshot
    PERFECT_SHARE, LEAST_THRESHOLD = 0.3, 1.5  # few microphones cannot reach that: this share of a perfect one will do
    STEADY_THRESHOLD = 5.0  # of the steady snapshots, whose chance peaks are the same in every frame
    STEADY_PERFECT = 2.0  # times that, which a perfect fit of the first steady snapshot scores at least
    SECOND_SHARE = 0.15  # of a perfect fit, which the second steady snapshot must reach
    SECOND_FLOOR = 0.01  # of the first steady snapshot's variance, which chance has in the second
    RIVAL_TIMES = 2.0  # a steady source owns a band that fits it so many times better than any other
    TILE_MARGIN = 1.0  # and by so many standard deviations more
    OWN_THRESHOLD = 4.0  # the score in such bands from which it is no side lobe of a louder source
    NEWBORN_COST = 1.0  # of score, that the search gains by chance
    CANDIDATE_HANDICAP = 1.5  # of score, by which a candidate must beat an older source
    CLAIMING_LEAD = 3.0  # of score, at which a rival claims most of a snapshot before the sources are placed
    BACKGROUND_ODDS = 2.0  # that a tile belongs to no source
    UNDELAYED_SHARE = 0.98  # of a fit, which electrical noise has with no delays at all
    CLEAR_SQUARED_WEIGHT = 6.0  # of a snapshot's onsets, which are then sound, even with no delays
    CLEAR_RISE = 0.35  # and their mean weight where they fit. That of steady noise stays below 0.3

    # Ambisonics, in `encode`.
    TILT = 3.0  # times what a bin's intensity lacks of a plane wave's, by which it is scattered along an empty axis

    # The search, from `pyramids` to `birth`.
    STEADY_VARIANCE = 0.01  # of the steady snapshots' map, against that of one snapshot: they are means
    WIDENED_VARIANCE = 0.5  # of the map by chance, against that of correlations which are not widened
    SIDE_LOBE_VARIANCE = 0.25  # of the map's own variance, which is the least that chance is taken to have
    STEP_COST = 0.7  # of score, for a path's step to another cell
    PATH_KEPT = 0.75  # of a path's score, after a frame
    CHANCE_SCORE = 1.5  # taken off each frame's score, since the best of several paths gains by chance
    BIRTH_SCORE = 2.0  # of a path, from which a source is born
    TAKEN_CELLS = 0.8  # the least radius around a known source through which no path leads
    USED_CELLS = 1.8  # the radius that one contraction covers
    CELL_CLOUD = 0.7  # of a cell: the size of the first cloud
    SOURCE_CLOUD = 0.125  # of a head: the size of the cloud at a source
    SELECTION = 2.5  # the log of a point's weight in the next cloud, for each standard deviation of its score
    CLOUD_KEPT = 0.2  # of a cloud's covariance, so that it cannot collapse in one round
    BIRTH_HEADS = 0.5  # nearer to a known source, none is born
    FIRST_MOVING, FIRST_COHERENCE = 0.4, 0.7  # what is believed of a newborn

    # Reviews.
    FIRST_REVIEW = 8.0  # the LLR in an archive at which it is first reviewed. Each doubling brings another review
    REVIEW_MARGIN = 0.02  # of the height at a source's place, by which another peak must be higher to replace it
    RIVAL_SHORTFALL = 0.15  # of the highest peak: one that is so much lower has odds of 1 / e to be the true one
    FADE_KEPT = 0.8  # of a fading archive, after a frame

    # The particle filter, in `refit` and `advance`.
    SHARPNESS = 2.5  # the log of a particle's likelihood, for each standard deviation of its response
    STEADY_SURE = 0.1  # the variance that a steady snapshot gives a response, against an onset's
    TRUSTED_SCORE = 12.0  # a higher one is no surer: a loud source's reflections move its peak by more than noise
    SOFT_LLR = 3.0  # beyond this, a snapshot's LLR grows only by its logarithm, for errors have heavy tails
    FRAME_THRESHOLD = 3.3  # the score of a whole frame from which it speaks for a source
    START_CHANCE, STOP_CHANCE = 0.03, 0.05  # in a frame, that a source starts to move, or stops
    RETURN_CHANCE = 0.15  # in a silent frame, that a stationary source's particle returns to it
    STRAYING = 1.0  # heads from a stationary source, beyond which its particle returns at once
    TURN_KEPT, TURN_SPEED = 0.5, 1.5  # what a particle that turns keeps of its velocity, and how fast it goes on
    TALKER_DISTANCE_M = 1.5  # at which speeds and lengths are turned into angles, for directions
    JITTER = 0.05  # of a head, by which a particle moves in a frame beside its velocity

    # The fit, in `pool` and `locate`.
    POOL_S = 4.5  # of a stationary source's sound, over which it is pooled
    ECHO_PHASE = 1.2  # radians by which reflections shift one bin's phase, alike in every frame
    DIFFUSE_SHRINKAGE = 0.15  # the share by which diffuse sound may shorten a close pair's delay
    STEADY_SHRINKAGE = 1.5  # the same for low steady sound, as a share of what is left of the delay
    SHRINKING_PHASE = 2.0  # radians along the pair, at which that has fallen to half
    MISFIT_MARGIN = 3.0  # times the peaks' squared misses, which is the error that they may have in common
    LEAST_CURVATURE = 0.5  # of the pairs' mean, which one pair's peak has at least
    PEAK_TRUST = 1.5  # times a peak's height over the mean, which is its weight, up to 1
    MISS_ERRORS, MISS_PHASE = 2.0, 0.5  # a peak's expected squared miss: times its error, and in squared radians
    LEAST_PEAK = 0.3  # of the mean height, below which a pair has no peak

    # Levels, in `fit_powers` and `locate`.
    FIT_LOADING = 1e-3  # added to the sources' overlaps, for the low bands in which a small array hears them alike
    LEAST_POWER_SHARE = 1e-3  # of a frame's power, which a source that is heard has at least

    # The decisions.
    FRAME_LLR = 6.0  # beyond this, a frame adds to the track score only by its logarithm
    COST_PER_S = 2.4  # of track score: what a ghost gains by chance
    HEARD, DETECTED = 1.0, 2.5  # the LLRs at which a source is heard, and at which a candidate is a detection
    CONFIRMING = 4.5  # the track score that makes a track
    LASTING_SCORE = 12.0  # from which, with hindsight, a standing track is kept through any silence
    ECHO_DISCOUNT = 0.45  # of a candidate's LLR, while another source is as loud: it may be that one's reflection
    ECHO_LEAK = 0.2  # of the loudest other source's LLR, which a reflection of it would get
    MACHINE_LEAK = 0.5  # of the LLR that a candidate loses to its rivals, which it would win by chance beside a machine
    SAME_PLACE = 7.0  # squared standard deviations, within which two sources are one
    PASSING_S = 1.5  # a source that is more than a head from its mean place over this time is passing by
    TRAVEL_S = 3.0  # one that has come more than a head within this much of its sound is a walker, or a walker's echo
    NEWBORN_SHARE = 0.75  # of the LLR of a source's first frame, to which the search has fitted it
    EXPECTED_SHARE = 0.7  # of the confirming score, which is enough where a talker was heard before
    LOST_S = 1.6  # a silent, moving source is dropped once it may be as far off as it goes in this time
    RINGING_S = 0.15  # how long a room keeps a source's reflections going
    PROBATION_FRAMES = 2  # after a correction of the array, in which only others are heard, until a source ends
    DOUBTFUL_S = 1.0  # of silence before another track is allowed, while the array seems to be wrong

    # Sound with no delay: see doubts.py.
    SURELY_IMAGINARY = 4.0  # standard deviations by which the imaginary parts must agree
    LEAST_PHASE = 0.03  # radians, which the channels' own electronics may differ by
    ALONE_SHARE = 0.25  # of its LLR. Another source that is more present would lend it imaginary parts
    IMAGINARY_S = 1.0  # over which they are summed

    # Seats.
    SWAY_M, SWAY_RAD = 0.1, 0.06  # by which one who sits may be off the seat
    WALKING_SPEED = 0.7  # m/s, a standard deviation
    WALKING_CLIMB = 0.15  # of that, up and down
    LONGEST_WALK_S = 3.0  # after this long in silence, a walker may be anywhere near
    WALKED_M, WALK_MEMORY_S = 0.4, 10.0  # who has come this far, within this much of their speech, may well walk on
    NEW_TALKER_LOG_ODDS = -1.0  # most who speak have spoken before


class Fixed:
    """Sizes, facts, and guards of the arithmetic."""

    MOST_SNAPSHOTS = analysis.MOST_SNAPSHOTS
    MOST_ENTRIES = 40  # sources in one frame: the most tracks, those spared for exclusions, candidates and the newborn
    MOST_PAIRS = 128  # this fixes the cost of all that follows the spectra, whatever the number of microphones
    MOST_BEAM_INPUTS = max(ambisonics.HIGHEST_ORDERS.values()) ** 2
    CURVE_TERMS = len(body.POWERS)
    MOST_BANDS, MOST_PARTICLES = 128, 512
    GCC_PAIRS = 4  # that one work-group takes, so that each row of the table of waves is read once for all of them
    LEVELS = 10  # of a pyramid: an entry of the top one spans 512 lags, which is a cell of a field
    NEIGHBOURS = 8  # cells to which a path may step
    ROUND_POINTS = 64  # of a contraction's cloud
    REVIEW_STARTS, REVIEW_ROUNDS = 6, 2  # places from which a review contracts; its rounds beyond the usual
    FITTED_SOURCES, FITTED_PAIRS = 4, 24  # the most in one fit of the sources' powers
    TURNING_EVERY = 8  # of so many particles, one turns
    STEPS = 3  # of Gauss and Newton's method
    NOISE_ROWS, NOISE_FRAME_STRIDE, NOISE_STREAM_STRIDE = 8191, 1237, 521  # primes, for the table of normal values
    SCATTER_STRIDE = 633  # of 1024, which is the golden section

    HANN_OVERLAP = 1.94  # the window makes neighbouring bins alike, which widens the variance of their sum by this

    ACTIVE_S = 0.25  # for which a track stays active: the gap between two syllables
    # Syllables make a talker's LLR swing from frame to frame. A track is steady once it has been heard for so long with
    # no such swing, or in the steady snapshots. Each swing takes some of that time back.
    SWING_LLR, STEADY_S, MOST_EVEN_S, SWING_OUTWEIGHS_S = 3.5, 0.52, 1.2, 0.5
    BACKGROUND_ID = -1  # of a track that is followed only to be kept out of the results
    CANDIDATES = 3  # sources on probation
    MOST_SEATS = 64  # that are remembered; the longest silent is forgotten first
    MOST_REVIEWS = 6  # of one archive
    MOST_TRACK_SCORE = 20.0  # which outlasts a pause
    WITHHELD_S, WITHHELD_FRAMES = 3.0, 6.0  # the user is told once so many frames of this time were left out

    HOLD_ROUNDING = 1.0001  # times the longest silence, so that a sum of frames in float32 ends no track early
    LEAST_BEND = 0.2  # of the curvature that the spectrum promises, which the peaks have at least
    LEAST_WEIGHT = 0.01  # below this, a bin is skipped
    LEAST_SHARE = 0.002  # below this, a tile is skipped
    DYNAMIC_RANGE = 1e-6  # of a snapshot's power. Fainter bins hold the window's leakage, or a resampler's images
    FIRST_SNAPSHOTS = 5.0  # of white noise, from which the background starts
    SEED = 1e-3  # power iteration cannot start from zero
    PHASE_FLOOR = 0.05  # the least variance of a phase
    POOL_DAMPING = 4.0  # so that no step of the pool's fit is longer than about half of the region
    FRAME_DAMPING = 16.0  # and a quarter, for one frame's fit, which may have next to no sound
    DOUBTED_SHARE = 0.8  # of the stated error, below which the fit is worth a pass of its own
    ABSENT = -30.0  # the excess of a source that has no score
    NO_PEAK = 1e9  # the delay of a pair that has none


class Paths(IntEnum):
    """How delays follow from a point: from a position, from a direction in free air, or from one round a body."""

    FROM_POSITIONS, STRAIGHT, CURVED = range(3)


class History(IntEnum):
    """What is remembered of each bin. The quiet sums fade, and are over the snapshots that were near the floor."""

    PAST_POWER, SMOOTH_POWER, LEAST_POWER, LEAST_POWER_BEFORE, HELD_POWER, HELD_S = range(6)
    QUIET_COUNT, QUIET_POWER, QUIET_ALONG_FIRST, QUIET_ALONG_SECOND, HISTORY_PLANES = range(6, 11)


class PairPlane(IntEnum):
    """Of `pair_weights`: the fields of PairWeights."""

    TRUST, DIFFUSE, VARIANCE, PAIR_PLANES = range(4)


class Total(IntEnum):
    """Of `band_totals`, over the pairs. The map's variance leaves out what diffuse sound gives every cell alike."""

    TOTAL_VARIANCE, MEAN_TRUST, MAP_VARIANCE, TOTAL_TRUST, TOTAL_EMPHASIS = range(5)


class Tile(IntEnum):
    """Of `tiles`: sums over the bins."""

    WEIGHT, SQUARED_WEIGHT, TILE_PLANES = range(3)


class Fit(IntEnum):
    """Of `fits`: a tile's fit to a source, its variance by chance, the highest possible, and that with no delays."""

    FIT, FIT_VARIANCE, PERFECT_FIT, UNDELAYED_FIT, FIT_PLANES = range(5)


class FitSet(IntEnum):
    """Where a source was predicted, and where it was then found."""

    EXPECTED, FOUND, FIT_SETS = range(3)


class Pooled(IntEnum):
    """Of `pooled_weights`: the sums of the weights, of how few bins hold them, and of the onsets' weights."""

    POOLED_WEIGHT, POOLED_PEAKINESS, POOLED_ONSETS, POOLED_PLANES = range(4)


class Gcc(IntEnum):
    """The kinds of `gccs`."""

    FRAME_GCC, POOL_GCC, WIDENED_GCC, GCC_KINDS = range(4)


class Product(IntEnum):
    """Of `products`: sums over the products of this frame's cross-spectra with the archive's."""

    IMAGINARY_PRODUCT, SQUARED_PRODUCT, REAL_PRODUCT, PRODUCT_KINDS = range(4)


class Archiving(IntEnum):
    """What is done with a source's archive in a frame."""

    LEAVE, BEGIN, GO_ON, FADE = range(4)


class PoolState(IntEnum):
    """The pool of the audio's first frame, or one from before a correction, is dropped when more sound comes."""

    NO_POOL, LASTING_POOL, FIRST_FRAME_POOL = range(3)


def kernel_constants() -> dict[str, float]:
    indices = Paths, History, PairPlane, Total, Tile, Fit, FitSet, Pooled, Gcc, Product, Archiving, PoolState
    return declared_in(Tuned) | declared_in(Fixed) | {one.name: one.value for table in indices for one in table}
