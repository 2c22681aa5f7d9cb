"""The core's constants, by stage. The kernels are compiled with them. docs/core.md says how they were chosen.

A score is in standard deviations of what diffuse sound gives. Gain and evidence are sums of scores.
"""

# Sizes. They fix the cost of a frame, whatever the number of microphones.
BEAMS = 16  # that stand in for a larger array
GROUP_RADIUS_M = 0.12  # a beam this small is still wide enough for a walker
LINKS = 64  # pairs of beams: half of all that 16 give
PAIRS = 160  # pairs of microphones in the search for new sources
LOOK_UPS = 1_000_000  # pairs times points in the coarse map, which then fits a CPU's cache
PROBES = 8  # pairs that measure a bin's steady coherence
LEVELS = 10  # of a pyramid: its top spans 512 lags, a coarse cell of a field
PEAKS = 4  # of the coarse map, contracted side by side
ROUND_POINTS = 64  # in a round of contraction: enough for the nine moments that it takes
CLOUD = 2048  # fixed normal points, from which rounds and particles are drawn in turn
MOST_PARTICLES = 512  # what local memory holds
WINDOW = 128  # lags kept around a slot's aim: 45 cm of path at 48 kHz
STEPS = 4  # of Gauss-Newton; the next frame goes on from there
CANDIDATES = 3  # slots on probation
MOST_ENTRIES = 40  # the most sources, those spared for exclusions, the candidates and the fresh slot

# The array's plan, as a tape measure leaves it: standard deviations.
SHIFT_M = 0.015  # of the path difference between two boards
TURN_RAD = 0.022  # of a bearing from one board: its turn, and the wall behind it
SLACK_M = 0.02  # as SHIFT_M, with room for the air's temperature and a mouth's size
SPEED_ERROR = 0.006  # a share of the speed of sound: 3.5 degrees Celsius
HEAD_M, HEAD_RAD = 0.2, 0.12  # sources nearer than this are one
LEVEL, ROOM_HEIGHT_M = 0.25, 4.5  # an array with this share of its width as height is level; a lower region is a room
HEIGHT_SHARE = 0.125  # of a room's height: how far from its middle people talk

# Weights.
PAST_S = 0.05  # how long the first reflections of a sound last
PAST_MARGIN = 1.25  # by which a rise must pass the decaying past
SMOOTHING_S, FLOOR_S = 0.07, 0.5  # the floor is the least smoothed power of one to two gaps between words
NOISE_MARGIN = 1.2  # the mean of noise lies this far above that floor
NOISE_SWING = 4.0  # and it swings by this, over the root of the number of channels,
COHERENT_SWING, MOST_SWING = 16.0, 8.0  # or by this times its coherence, up to the swing of a single channel
FIRST_SWING = 3.0  # is assumed at first, and counts as that many snapshots
STEADY_MARGIN = 2.5  # sound is steady up to 1.7 times the floor, and not at all from 5
TONE_WAVER, TONE_S = 0.3, 0.3  # a share of its power, within which a tone stays for longer than a vowel
TONE_PROMINENCE, TONE_WORTH = 50.0, 30.0  # over the bins around it; and its weight, for its few bins to outweigh noise
COHERENCE_S = 0.5  # of steady sound, over which its coherence is measured
CHANCE_MARGIN = 3.5  # squared standard deviations, which that coherence must pass
TILT, TILT_HZ = 0.65, 6000.0  # below this, a bin's weight falls by this power: high bins place a source best
STEADY_WORTH = 0.3  # of an onset's weight: steady sound comes with all its reflections
CHECKED_HZ = 8000.0  # the top of the self-check's band: speech has little above it

# The mixture.
HANN_SPREAD = 1.94  # the window makes neighbouring bins alike, which widens the variance of their sum by this
LEAST_ENERGY = 0.04  # of a tile's squared weights: one faint bin says nothing
CLEAR_ENERGY = 2.0  # and this much is more than the swings of noise give
BACKGROUND = 2.5  # the score that the best of many wrong places reaches by chance,
PERFECT_SHARE = 0.3  # or this share of a plane wave's score, where a tile has too few bins to reach that
STEADY_LEAST = 8.0  # a plane wave's score in a steady tile, at least: its coherence has been shown already
COMMON_SHARE = 0.95  # of a score: where no delay at all reaches this, the sound is electrical
BIN_BACKGROUND = 2.2  # the odds of no source, in one bin
LEAST_SHARE = 0.02  # of a bin: less is taken as none, so that most bins can be skipped
JUNIOR = 1.6  # the score that each rank of slot gives away to the rank above
SCOUT_COST = 1.1  # the score that a scout gains merely by having been fitted to the frame
EXPLAINED = 3.0  # the score at which half of a tile is withheld from the search

# The search.
RESIDUAL_S = 0.22  # a syllable, over which unexplained sound is pooled
SCAN_WIDTH = 1.3  # times the delays' spread within a coarse cell, by which correlations are widened
CLUSTER = 1.8  # coarse cells, within which high points are one peak
SELECTION, SHRINKAGE = 2.5, 0.2  # how sharply a round weighs its points, and the share of its cloud that it keeps
LEAST_PEAK = 0.1  # of pooled weight: below this, the map is empty
TWIN_PATH_M = 0.006  # delays within this of a slot's are that slot's
SAME_AIM = 0.08  # the share of that, squared, within which a scout would add nothing
REVIEW_LEAD, REVIEW_MOST = 1.02, 8  # by which another peak of a pool must be higher; most frames between reviews

# Placing a source.
POOL_S = 4.5  # a few turns of speech, over which a standing source is pooled
FIRST_COHERENCE = 0.7  # assumed of a new source
PHASE_FLOOR = 0.05  # of the variance of a bin's phase, however coherent it is
ECHO_PHASE = 0.7  # radians, by which reflections shift a bin's phase
JITTER = 0.08  # the share of that variance, and of the plan's, that changes from frame to frame
SHRINK = 0.15  # the share by which wholly diffuse sound may shorten the delays on a board
ROBUST = 4.5  # a link whose peak is half its slack away counts half
DAMPING = 16.0  # keeps a step within a quarter of the region

# Standing or walking, as log odds.
TAILS = 5.0  # degrees of freedom of a frame's error
SURPRISE, MOST_SURPRISE = 0.9, 4.0  # the share of a frame's log odds that counts, and their limit
STILL_BIAS = 0.15  # a frame: most sources stand
SURE_STILL, SURE_MOVING = 3.0, 4.0  # the limits, from which two or three frames turn the odds round
TETHER = 0.3  # a frame: the share by which a standing source's walker is drawn back
WALKER_FORGETS = 0.45  # a frame: the share of its pool that a walker loses

# Evidence.
MARGIN = 0.2  # the share of the background's score by which a slot must pass it,
LEAD = 0.5  # and the score by which it must pass a rival
TILE_GAIN, FRAME_GAIN = 3.0, 6.0  # beyond these, gain grows by its logarithm: errors have heavy tails
STEADY_TILES = 1.8  # a steady tile spans the frame, and counts as this many
FIRST_SHARE = 0.75  # of a newcomer's gain, since it was fitted to that very frame
OWN_SHARE = 0.6  # a candidate's gain is scaled by this power of the share of its sound that is its alone;
OWN_SHARE_FAR = 0.2  # for directions by this, since a small array's beams overlap anyhow
COST_S = 2.8  # evidence lost a second: the chance gain of a ghost
SHADOW = 0.3  # evidence that a standing track loses for each score that another explains better
CONFIRM, MOST_EVIDENCE = 6.0, 20.0  # to become a track; and the most, which outlasts a pause
CONFIRM_FIRST = 3.5  # is enough while there is no track, of which a candidate could be a ghost
HEARD, DETECTED = 1.0, 2.5  # gains at which a track is active, and a candidate is a detection
RINGING_S, EDGE_M = 0.15, 0.03  # this soon after a track's sound, a candidate this near a wall is its reflection
MERGE, INHERIT = 7.0, 12.0  # squared standard deviations, within which tracks merge and an id is passed on
STRAY = 1.5  # heads a second, that a silent source may have walked
WARY_S, WARY_HEADS = 1.0, 3.0  # while the geometry seems wrong: the silence before another track; the added std
