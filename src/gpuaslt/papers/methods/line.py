"""What Johansson's methods for a uniform line share (thesis, part IV). A bearing is the cosine of the angle to it."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from ..._types import Estimate, Floats, Observation
from ...errors import InputError, option_named
from ...geometry.pairing import all_pairs
from ...geometry.vectors import highest
from ...io.read.options import number
from ..response.frontend import FrameSpectra, SearchSetup
from ..response.pairs import Chance, PairResponse, lay_out
from .method import Method, sphere_of
from .pooling import Peak, PeakPool

MOST_MICROPHONES = 64  # the roots of a longer polynomial are slow, and lose precision
UNEVENNESS = 0.02  # of the spacing


@dataclass(frozen=True)
class LineOptions:
    threshold: float = number(6.0, 1.0, 1000.0)
    sources: int = number(1, 1, 8)


class LineMethod(Method):
    Options = LineOptions

    def __init__(self, setup: SearchSetup, options: LineOptions) -> None:
        symmetry, count = sphere_of(setup).symmetry, len(setup.array)
        if symmetry.line is None or symmetry.front is None or count > MOST_MICROPHONES:
            raise InputError(
                f"this method needs up to {MOST_MICROPHONES} microphones, evenly spaced on one line; "
                f"for any other array, use {option_named('method', 'auto')}"
            )
        self.line, self._front, self._operations = symmetry.line, symmetry.front, setup.operations
        self._along = (setup.array.positions - symmetry.centre) @ self.line
        self._order, self.spacing_m = np.argsort(self._along), float(np.ptp(self._along)) / (count - 1)
        gaps = np.diff(self._along[self._order])
        if abs(gaps - self.spacing_m).max() > UNEVENNESS * self.spacing_m:
            raise InputError(
                f"this method needs evenly spaced microphones, and these are {gaps.min():.3g} to "
                f"{gaps.max():.3g} m apart; use {option_named('method', 'auto')}"
            )
        self.sources, self._analysis = min(options.sources, count - 1), setup.analysis
        self.layout = lay_out(setup, all_pairs(count), directional=False)
        self._chance, self._pool = Chance(self.layout, setup.analysis), PeakPool(setup, options.threshold)

    @abstractmethod
    def bearings(self, frame: FrameSpectra, spectra: Floats) -> Floats:
        """Up to `self.sources` cosines, from (snapshots, microphones in line order, bins) complex spectra."""

    def locate(self, frame: FrameSpectra, hints: list[Estimate]) -> list[Observation]:
        parts = self._operations.download(frame.spectra)[:, self._order]
        spectra, count = parts[:, :, 0] + np.complex64(1j) * parts[:, :, 1], len(self._order)
        cosines = np.clip(self.bearings(frame, spectra), -1, 1) if parts.any() else np.zeros(0)
        if not len(cosines):
            return []
        phases = np.multiply.outer(np.outer(cosines, self._along[self._order]), self._analysis.wavenumbers)
        beams = (spectra[:, None] * np.exp(-1j * phases).astype(np.complex64)).sum(axis=2)
        scores = (np.vecdot(abs(beams) ** 2, frame.weights[:, None]) - count) / (count * (count - 1))
        levels, directions = self._chance.levels(frame.weights), self.directions(cosines).tolist()
        peaks = [
            Peak(snapshot, direction, score, chance.significance(score), score * chance.wavenumber**2)
            for snapshot, (row, chance) in enumerate(zip(scores.tolist(), levels))
            for direction, score in zip(directions, row)
        ]
        return self._pool.observations(peaks, levels, frame)

    def directions(self, cosines: Floats) -> Floats:
        return np.outer(cosines, self.line) + np.outer(np.sqrt(1 - cosines**2), self._front)


ANGLES = 721  # a quarter of a degree apart


class FarSrp(LineMethod):
    """Far-field SRP-PHAT for a uniform line: all pairs, searched over one angle."""

    def __init__(self, setup: SearchSetup, options: LineOptions) -> None:
        super().__init__(setup, options)
        self.response, self._cosines = PairResponse(setup, self.layout), np.cos(np.linspace(0, np.pi, ANGLES))
        self._directions = self.directions(self._cosines)

    def bearings(self, frame: FrameSpectra, spectra: Floats) -> Floats:
        self.response.load(frame)
        scores = np.sum([self.response(self._directions, snapshot) for snapshot in range(len(spectra))], axis=0)
        padded = np.pad(scores, 1, constant_values=-np.inf)
        peaks = np.flatnonzero((scores >= padded[:-2]) & (scores > padded[2:]))
        return self._cosines[peaks[highest(scores[peaks], self.sources)]]


PHASE = 0.8 * np.pi  # from term to term, for a source on the line; the rest of the turn eases the interpolation
MOST_PHASE = 50.0  # across the line, where the band ends unless aliasing is still further off: it bounds the degree


class RootSrp(LineMethod):
    """Root-SRP-PHAT: at one frequency the response is a polynomial, and its peaks are among its derivative's roots.

    The thesis interpolates every bin to one frequency on the same line, which loses the higher bins' resolution and all
    that lies above the aliasing limit. Here they are interpolated to a longer line, so the polynomial has more terms.
    """

    def __init__(self, setup: SearchSetup, options: LineOptions) -> None:
        super().__init__(setup, options)
        phases = np.outer(np.arange(1, len(setup.array)), setup.analysis.wavenumbers * self.spacing_m)
        self._bins = np.count_nonzero(phases[-1] <= max(MOST_PHASE, np.pi * len(phases)))
        used = phases[:, : self._bins].ravel()
        reach = int(used.max() / PHASE) + 4
        self._powers, cosines = np.arange(reach, -reach - 1, -1), np.linspace(-1, 1, 6 * reach)
        # By least squares: the terms that give each lag's and bin's part of the response.
        terms = np.exp(1j * PHASE * np.outer(cosines, self._powers))
        self._matrix = (np.linalg.pinv(terms, 1e-3) @ np.exp(-1j * np.outer(cosines, used))).astype(np.complex64)

    def bearings(self, frame: FrameSpectra, spectra: Floats) -> Floats:
        spectra = spectra[..., : self._bins]
        weighted = spectra.conj() * frame.weights[:, None, : self._bins]
        by_lag = [np.einsum("smb,smb->b", spectra[:, lag:], weighted[:, :-lag]) for lag in range(1, spectra.shape[1])]
        sums, powers = (self._matrix @ np.concatenate(by_lag)).astype(complex), self._powers
        sums += sums[::-1].conj()
        roots = np.roots(sums * powers)
        # A source on the line itself peaks at an end of the range, where the slope need not be zero.
        phases = np.r_[np.angle(roots[abs(abs(roots) - 1) < 1e-3]), -PHASE, PHASE]
        terms = np.exp(1j * np.outer(phases, powers)) * sums
        tops = np.r_[terms[:-2].real @ powers**2 > 0, terms[-2:].imag @ powers * [1, -1] > 0]
        peaks = np.flatnonzero(tops & (abs(phases) <= PHASE))
        return phases[peaks[highest(terms[peaks].real.sum(axis=1), self.sources)]] / PHASE


CENTRE, LOWEST = 0.5, 0.2  # of the aliasing frequency: where the bins are interpolated to, and the first that is used
RIDGE = 1e-4  # of the interpolation's mean diagonal, which keeps its gain bounded
LOADING = 0.1  # of the noise's mean power: interpolation leaves almost none in some dimensions


class RootMusic(LineMethod):
    """Root-MUSIC, made wideband by interpolation: sources are the roots of the noise subspace's polynomial."""

    def __init__(self, setup: SearchSetup, options: LineOptions) -> None:
        super().__init__(setup, options)
        self._interpolation = Interpolation(setup, self.spacing_m)

    def bearings(self, frame: FrameSpectra, spectra: Floats) -> Floats:
        noise, reach = self._interpolation.noise(frame), self._interpolation.phase
        noise += (LOADING * noise.trace() / len(noise) + 1e-12) * np.eye(len(noise))
        subspace = eigh(self._interpolation.covariance(frame, spectra), noise)[1][:, : -self.sources]
        roots = np.roots(diagonal_sums(subspace @ subspace.conj().T))
        roots = roots[(abs(roots) <= 1) & (abs(np.angle(roots)) < 1.1 * reach)]
        return np.angle(roots[highest(abs(roots), self.sources)]) / reach


class Interpolation:
    """Least-squares matrices that turn each bin's spectra into what the line would hear at one common frequency."""

    def __init__(self, setup: SearchSetup, spacing_m: float) -> None:
        analysis, count = setup.analysis, len(setup.array)
        phases = analysis.wavenumbers * spacing_m  # from one microphone to the next, for a source on the line
        heard = (analysis.frequencies >= analysis.band_hz[0]) & (analysis.frequencies <= analysis.band_hz[1])
        top = min(np.pi, phases[heard].max())
        self._bins = np.flatnonzero(heard & (phases >= LOWEST * top) & (phases <= top))
        if not len(self._bins):
            raise InputError(
                f"this method needs frequencies below the line's aliasing limit of "
                f"{analysis.speed_of_sound / 2 / spacing_m:.0f} Hz"
            )
        self.phase = max(CENTRE * top, phases[self._bins[0]])
        steps = np.outer(np.arange(count) - (count - 1) / 2, np.linspace(-1, 1, 8 * count))
        own = np.exp(1j * phases[self._bins, None, None] * steps)
        gram = own @ own.conj().mT + RIDGE * steps.size * np.eye(count)
        # The line is symmetric about its centre, which makes them real.
        self._matrices = np.linalg.solve(gram, own @ np.exp(-1j * self.phase * steps).T).real.mT.astype(np.complex64)
        self._colours = (self._matrices @ self._matrices.mT).real

    def covariance(self, frame: FrameSpectra, spectra: Floats) -> Floats:
        scaled = spectra[..., self._bins] * np.sqrt(frame.weights[:, None, self._bins])
        moved = (self._matrices @ scaled.T).transpose(1, 0, 2).reshape(spectra.shape[1], -1)
        return (moved @ moved.conj().T).astype(complex)

    def noise(self, frame: FrameSpectra) -> Floats:
        """The covariance that white noise has after the interpolation."""
        return np.tensordot(frame.weights[:, self._bins].sum(axis=0), self._colours, 1).astype(float)


def diagonal_sums(matrix: Floats) -> Floats:
    """The coefficients, highest power first, of a^H M a as a polynomial in z, where a = (1, z, z^2, ...)."""
    return np.array([matrix.trace(offset) for offset in range(len(matrix) - 1, -len(matrix), -1)])
