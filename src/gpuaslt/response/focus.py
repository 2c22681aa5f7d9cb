"""The response near one point, at a cost linear in the microphones.

Each group of microphones is steered at the point, and only the few beams are correlated. A small group's beam is
wide, so the correlations hold for the point's surroundings too.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, lengths
from ..backends.protocol import Backend, Buffer
from ..backends.tables import Contraction, Groups, PairLayout
from ..geometry.array import hardware
from ..geometry.pairing import SHORT_PAIR_M, choose_pairs, pair_lengths, split_into_groups
from .chance import Chance
from .frontend import Setup, Sound

GROUP_RADIUS_M = 0.16
LEAST_GROUPS = 8
MOST_SINGLES = 16  # up to this many microphones, each is a group of its own


@dataclass(frozen=True, eq=False, slots=True)
class Spot:
    """The response around the point that was focused on."""

    backend: Backend
    layout: PairLayout
    table: Buffer
    steered_m: Floats
    share: float  # of the pairs that hear the point

    def __call__(self, points: Floats) -> Floats:
        return self.backend.evaluate_pairs(self.table, self.layout, points, self.steered_m) / self.share

    def contract(self, region: Contraction) -> tuple[Floats, float, float, float]:
        """The peak's place, its height, its curvature, and the height that most pairs support."""
        found = self.backend.contract(self.table, self.layout, region, self.steered_m)
        height, curvature, support = (found[3:] / self.share).tolist()
        return found[:3], height, curvature, support if self.share == 1 else height


class Focus:
    def __init__(self, setup: Setup, reach_m: float) -> None:
        """A spot holds for changes in path difference of up to `reach_m`."""
        self._backend, self._positions = setup.backend, setup.array.positions
        self._directivity, analysis = hardware(setup.array).directivity, setup.analysis
        self._turns_per_m, count = analysis.turns_per_bin_m, len(setup.array)
        members = split_into_groups(self._positions, GROUP_RADIUS_M, count if count <= MOST_SINGLES else LEAST_GROUPS)
        self._groups = Groups(np.concatenate(members).astype(np.int32), np.cumsum([0, *map(len, members)], dtype="i4"))
        self.centres = np.array([self._positions[group].mean(axis=0) for group in members])
        pairs = choose_pairs(self.centres, max(120, 3 * len(members)))
        # Neighbours agree on any reflection that passes them, so a source must show in the distant pairs.
        distant = pair_lengths(self.centres, pairs) > SHORT_PAIR_M
        pairs = pairs[distant] if distant.mean() > 0.5 else pairs
        reach = np.minimum(2 * pair_lengths(self.centres, pairs), reach_m)
        self._layout = PairLayout.covering(self.centres, pairs, reach, analysis.bins, self._turns_per_m, far=False)
        self._chance = Chance(self._layout, analysis)
        self._beams = self._backend.zeros(1, len(members), 2, analysis.bins)
        self._everyone = Groups(np.arange(len(members), dtype=np.int32), np.array([0, len(members)], np.int32))
        self._signal = self._backend.zeros(1, 1, 2, analysis.bins)
        self._tables: list[Buffer] = []
        self._unremoved: list[Floats | None] = []
        # This kernel is seldom needed, and building it in mid-stream would hold up a frame.
        self._backend.evaluate_beams(
            self._signal, self._backend.zeros(1, analysis.bins), np.zeros((1, 1, 2), np.float32)
        )

    def load(self, sound: Sound) -> None:
        self._sound, self._slot, self._unremoved = sound, 0, []
        self.odds = self._chance.odds(sound.weights)[0]

    def on(self, point: Floats) -> Spot:
        """The spot is valid until the next call or, after `keep`, until the next frame."""
        self.settle()
        if self._slot == len(self._tables):
            self._tables.append(self._backend.zeros(1, self._layout.length))
        steering, share, table = self._steering(point), 1.0, self._tables[self._slot]
        if self._directivity is not None:
            hears = np.logical_or.reduceat(steering[self._groups.members, 1] > 0, self._groups.bounds[:-1])
            share = max(float(hears[self._layout.pairs].all(axis=1).mean()), 1e-3)
        self._backend.steer(self._sound.spectra, steering, self._groups, self._beams)
        self._backend.correlate(self._beams, self._sound.device_weights, self._layout, table)
        return Spot(self._backend, self._layout, table, lengths(point - self.centres), share)

    def keep(self) -> None:
        self._slot += 1

    def signal(self, spot: Spot, point: Floats) -> Floats:
        """The spectrum that comes from a point in the latest spot, as at its mean time of arrival."""
        paths = lengths(point - self.centres) - spot.steered_m
        steering = np.ones((len(paths), 2), np.float32)
        steering[:, 0] = (paths - paths.sum() / len(paths)) * self._turns_per_m
        self._backend.steer(self._beams, steering, self._everyone, self._signal)
        real, imaginary = self._backend.download(self._signal)[0, 0]
        return real + np.complex64(1j) * imaginary

    def remove(self, point: Floats | None) -> None:
        """Project a source out of the spectra, or with None what is common to all channels, before their next use."""
        self._unremoved.append(point)

    def settle(self) -> None:
        while self._unremoved:
            self._backend.project(self._sound.spectra, self._steering(self._unremoved.pop(0)))

    def common_explains(self, point: Floats) -> bool:
        """Whether the beam with no delays at all is as strong as the beam steered at the point."""
        steerings = np.stack([self._steering(None), self._steering(point)])
        common, steered = self._backend.evaluate_beams(self._sound.spectra, self._sound.device_weights, steerings)
        return bool(common >= 0.98 * steered)

    def _steering(self, point: Floats | None) -> Floats:
        """Delays are taken from the mean time of arrival."""
        count = len(self._positions)
        steering = np.zeros((count, 2), np.float32)
        steering[:, 1] = count**-0.5
        if point is not None:
            paths = lengths(point - self._positions)
            steering[:, 0] = (paths - paths.sum() / count) * self._turns_per_m
            if self._directivity is not None:
                gains = self._directivity.gains(point - self._positions)
                gains *= gains**2 >= self._directivity.least_gain
                steering[:, 1] = gains / max(lengths(gains), 1e-9)
        return steering
