"""SRP-PHAT-HSDA (Grondin and Michaud, 2019), refined off the grid, with each frame's short snapshots pooled.

Peaks are pooled, not maps: in a snapshot one talker dominates, while a small array's mean map peaks between talkers.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..._types import Estimate, Floats, Observation
from ...geometry.array import hardware
from ...geometry.pairing import choose_pairs
from ...geometry.shape import aperture_m
from ...io.read.options import choice, number
from ..response.frontend import FrameSpectra, SearchSetup
from ..response.hierarchy import calibrate_windows, make_hierarchy
from ..response.pairs import PairResponse, lay_out
from ..response.tables import ECHO_SHARE
from .method import Method, sphere_of
from .pooling import Peak, PeakPool

MOST_PAIRS = 300  # all of those of 25 microphones; more add time and little else
SHARP = 0.8  # of the curvature that a source in every weighted bin would give
POSITION_VARIANCE_M2 = 1e-6  # of a microphone's position where its file gives none: a millimetre


class Hsda(Method):
    @dataclass(frozen=True)
    class Options:
        threshold: float = number(6.0, 1.0, 1000.0)
        coarse_level: int | None = number(None, 0, 4)
        fine_level: int = number(4, 1, 5)
        links: int = number(10, 1, 100)
        peaks: int | None = number(None, 1, 16)  # sought in each snapshot
        directivity: bool = choice(True, False)

    def __init__(self, setup: SearchSetup, options: Options) -> None:
        sphere, analysis, details = sphere_of(setup), setup.analysis, hardware(setup.array)
        positions, self._operations = setup.array.positions, setup.operations
        pairs = choose_pairs(positions, MOST_PAIRS)
        covariances = np.tile(POSITION_VARIANCE_M2 * np.eye(3), (len(positions), 1, 1))
        covariances += 0 if details.covariances is None else details.covariances
        # A wide array has a narrow beam, which the paper's level 2 would step over.
        wide = aperture_m(positions) * analysis.band_hz[1] / analysis.speed_of_sound > 12
        levels = (
            min(2 + wide if options.coarse_level is None else options.coarse_level, options.fine_level),
            options.fine_level,
        )
        bare = lay_out(setup, pairs, directional=options.directivity)
        widths = np.array(
            [
                calibrate_windows(bare, sphere, level, covariances, details.speed_std / analysis.speed_of_sound)
                for level in levels
            ]
        )
        self._response = PairResponse(setup, lay_out(setup, pairs, None, int(widths.max()), options.directivity))
        self._hierarchy = make_hierarchy(self._response.layout, sphere, levels, widths, options.links)
        self._peaks = options.peaks or int(np.clip(len(positions) // 2, 1, 4))
        self._pool = PeakPool(setup, options.threshold)
        self._lags = np.arange(-self._response.layout.longest, self._response.layout.longest)

    def locate(self, frame: FrameSpectra, hints: list[Estimate]) -> list[Observation]:
        response = self._response
        response.load(frame)
        layout, peaks = response.layout, []
        floors = np.array(
            [chance_level.score_for(self._pool.faintest) for chance_level in response.chance_levels], np.float32
        )
        found = self._operations.peaks(
            response.table, layout, self._hierarchy, self._shapes(frame.weights), floors, self._peaks
        ).tolist()
        for snapshot, (row, chance_level) in enumerate(zip(found, response.chance_levels)):
            for order, (*direction, height, share, bend) in enumerate(row):
                if height > 0:
                    # A source's reflections, and what its removal leaves, grow with it.
                    significance = chance_level.significance(height - ECHO_SHARE * row[0][3] * (order > 0))
                    # Two talkers merge in the low bins into one peak between them, which is high but blunt.
                    curvature = bend * layout.lags_per_m**2
                    sharpness = min(max(curvature / height / chance_level.wavenumber**2 / SHARP, 0), 1)
                    peaks.append(
                        Peak(
                            snapshot,
                            direction,
                            height,
                            significance * (sharpness / share / len(layout.pairs)) ** 0.5,
                            curvature,
                        )
                    )
        return self._pool.observations(peaks, response.chance_levels, frame)

    def _shapes(self, weights: Floats) -> Floats:
        """The peak that a source leaves in a table of spline coefficients, itself as spline coefficients."""
        layout = self._response.layout
        whole = fft.irfft(weights * (layout.sharpen**2 / 2), layout.size, norm="forward")
        return whole.take(self._lags, axis=1, mode="wrap")
