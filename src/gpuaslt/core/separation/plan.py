"""The separation's sizes and constants."""

from dataclasses import dataclass

import numpy as np

from ..._types import Floats, Ints
from ...audio.analysis import Analysis
from ...dsp.stft import hann
from ...geometry.ambisonics import Ambisonics
from ...geometry.array import spacings
from ...geometry.steering import Steering
from ...geometry.vectors import lengths

MOST_MICS = 8  # with more, a few seconds of speech are too little to learn their covariances from
FEW_MICS = 4  # or fewer, for which the kernels have smaller matrices
MOST_HOPS = 12  # in a frame
MOST_FRAMES = 8  # in a batch
WINDOW_S = 0.064  # holds a room's early reflections
LOOK_AHEAD_S = 0.2  # by which the output waits, so that the filter has heard what it is applied to
LOOK_BACK_S = 1.2  # that are kept, for the first word of a track that takes a while to be confirmed
MEMORY_S = 6.0  # of the covariances: a few turns of speech
MEMORY_M, MEMORY_RAD = 0.25, 0.15  # the move of a source over which they are forgotten too
SILENCE_S = 0.15  # after its last sound, in which a voice's prior falls by e, as a room's tail does
SILENT_PRIOR, CANDIDATE_PRIOR = 0.02, 0.3  # against the background's 1
SELF_NOISE = 0.1  # of diffuse sound's power, in each microphone alone

CONSTANTS = {
    "MOST_HOPS": MOST_HOPS,
    "PRIOR": 1.0,  # snapshots, that the geometry counts for in a voice's shape
    "DIRECT": 0.5,  # the share of a voice's power that is taken to come straight from it
    "TEMPER": 0.4,  # of a bin's log-likelihood: overlapping windows and reverberation make it far too sure
    "LOADING": 1e-3,  # of a matrix's mean diagonal, which keeps it invertible in float32
    "LEAST_MASK": 0.1,  # in power: a deeper mask would be heard as bubbling
}


@dataclass(frozen=True)
class Plan:
    mics: Ints
    steering: Steering
    length: int  # of a window
    hop: int
    hops: int  # in a frame
    look_back: int  # snapshots
    look_ahead: int  # snapshots
    places: int  # for voices, the background included
    turns_per_m: float

    @classmethod
    def of(cls, analysis: Analysis, steering: Steering, places: int) -> "Plan":
        length = max(2 ** round(np.log2(WINDOW_S * analysis.sample_rate)), analysis.frame_length)
        divisors = [count for count in range(1, MOST_HOPS + 1) if analysis.step % count == 0]
        hops = next((count for count in divisors if analysis.step // count <= length * 0.3), divisors[-1])
        hop, mics = analysis.step // hops, _spread(steering)
        while length < 2 * hop:
            length *= 2
        return cls(
            mics,
            steering,
            length,
            hop,
            hops,
            hops * int(np.ceil(LOOK_BACK_S / analysis.step_s)),
            hops * round(LOOK_AHEAD_S / analysis.step_s),
            places,
            analysis.sample_rate / length / analysis.speed_of_sound,
        )

    @property
    def bins(self) -> int:
        return self.length // 2

    @property
    def padded_mics(self) -> int:
        return FEW_MICS if len(self.mics) <= FEW_MICS else MOST_MICS

    @property
    def ring_length(self) -> int:
        """A batch's snapshots all go to the ring before its first frame looks back."""
        return self.look_back + (MOST_FRAMES - 1) * self.hops

    @property
    def overlap(self) -> int:
        return self.length - self.hop

    @property
    def outputs(self) -> int:
        """Enough for one frame in which every track ends, and as many begin."""
        return 2 * (self.places - 1)

    @property
    def spare_rows(self) -> int:
        """Of a batch, that leave room for one more frame in which every track is new."""
        return 4 * (MOST_FRAMES - 1) * self.hops

    @property
    def most_rows(self) -> int:
        return (self.places - 1) * self.look_back + self.spare_rows

    @property
    def row_samples(self) -> int:
        return self.overlap + MOST_FRAMES * self.hops * self.hop

    @property
    def most_samples(self) -> int:
        """That a stream's batch gives."""
        return self.most_rows * self.hop + MOST_FRAMES * (self.places - 1) * self.overlap

    @property
    def bytes_each(self) -> int:
        return 4 * (sum(self.array_floats.values()) + self.most_samples)

    @property
    def array_floats(self) -> dict[str, int]:
        """Of a stream's arrays, which begin as zeros. The kernels say how each is laid out."""
        each_bin = {
            "ring": self.ring_length * self.padded_mics * 2,
            "shapes": self.places * self.padded_mics**2,
            "covariances": self.places * self.padded_mics**2,
            "counts": self.places,
            "masks": self.places * self.ring_length,
            "rows": self.most_rows * 2,
            "tails": self.outputs * 2,
        }
        of_samples = {"history": len(self.mics) * self.overlap, "audio": len(self.mics) * self.row_samples}
        return {name: count * self.bins for name, count in each_bin.items()} | of_samples

    @property
    def window(self) -> Floats:
        return hann(self.length)

    @property
    def synthesis_window(self) -> Floats:
        """With which overlapping snapshots add up to what was analysed."""
        squares = np.pad(self.window**2, (0, -self.length % self.hop)).reshape(-1, self.hop).sum(axis=0)
        return self.window / np.resize(squares, self.length)

    @property
    def diffuse(self) -> Floats:
        """(bins, mics, mics): the covariance of diffuse sound, with a trace of 1."""
        wavenumbers, count = 2 * np.pi * np.arange(self.bins) * self.turns_per_m, len(self.mics)
        steering = self.steering if isinstance(self.steering, Ambisonics) else self.steering.subset(self.mics)
        diffuse = steering.diffuse(wavenumbers)[:, :count, :count] + SELF_NOISE * np.eye(count)
        return (diffuse / diffuse.trace(0, 1, 2)[:, None, None]).astype(np.float32)


def _spread(steering: Steering) -> Ints:
    """Each microphone is the farthest from those before it. Of Ambisonics, the lowest orders are taken."""
    positions = steering.positions
    if isinstance(steering, Ambisonics):
        return np.arange(min(MOST_MICS, len(positions)))
    chosen, apart = [int(lengths(positions).argmax())], np.round(spacings(positions), 5)
    while len(chosen) < min(MOST_MICS, len(positions)):
        chosen.append(int(np.where(np.isin(np.arange(len(apart)), chosen), -1, apart[chosen].min(axis=0)).argmax()))
    return np.sort(chosen)
