"""The arrays that the stages fill, in the order of the data. The kernels take them by these names.

A source has a slot, which it keeps for life, and an entry, which is its rank in this frame. On a device, a complex
array holds its last axis's real parts and then its imaginary ones, and bins are reordered as kernels/core/core.h says.
A capitalised name in a shape is an enumeration of constants.py.
"""

from dataclasses import dataclass, field

import numpy as np

from .._types import Floats, Ints
from ..devices.records import zeros_of
from .constants import Fit, FitSet, Fixed, Gcc, History, Pooled, Product, Tile, Tuned
from .model import Model
from .records import Cloud, PairSteering, Score, Source, Step


@dataclass(eq=False)
class State:
    step: Floats  # (1,) of Step
    signs: Floats  # (channels,): -1 if a channel is inverted, and 0 if it is left out
    spectra: Floats  # (audio snapshots, channels and a spare one, bins) complex
    levels: Floats  # (audio snapshots, blocks of channels): the power in the band
    background: Floats  # (2, channels, bins) complex: the eigenvectors, not normalised
    history: Floats  # (History, bins)
    weights: Floats  # (snapshots, bins)
    phases: Floats  # (snapshots, channels and a spare one, bins) complex: whitened spectra, where they have weight
    steered: Floats  # (entries, pairs, snapshots, bands) complex
    fits: Floats  # (entries, FitSet, snapshots, Fit, bands)
    tiles: Floats  # (snapshots, Tile, bands)
    scores: Floats  # (entries, snapshots) of Score
    shares: Floats  # (entries, snapshots, bands)
    unexplained: Floats  # (snapshots,): its variance in the map
    pyramids: Floats  # flat: see Grid
    coarse: Floats  # (pairs + 2, coarse length). The first and the last row are spare, for reads past the others' ends
    map: Floats  # (padded cells,)
    map_sums: Floats  # (blocks of cells, 2): the sum of the map, and of its squares
    paths: Floats  # (2, padded cells): of the last frame and of this one, in turn
    best_cells: Floats  # (blocks of cells, 2): the best path's score, and its cell
    last_proposal: Floats  # (4,): the cell that was last contracted, and the squared radius that it used up
    clouds: Floats  # (REVIEW_STARTS,) of Cloud; outside a review, only the first is used
    gccs: Floats  # (entries, Gcc, pairs, lags)
    responses: Floats  # (entries, particles)
    posteriors: Floats  # (entries, particles)
    particles: Floats  # (slots, 6, particles): points, then velocities
    pooled_weights: Floats  # (slots, Pooled, bands)
    pools: Floats  # (slots, pairs, bands) complex
    archives: Floats  # (slots, pairs, bins) complex
    products: Floats  # (entries, strips of places, Product)
    direct_powers: Floats  # (entries, strips of bands), on a scale that holds for this frame alone
    steerings: Floats  # (slots, pairs) of PairSteering
    sources: Floats  # (slots,) of Source
    cross: Floats | None = field(default=None, init=False)  # for the NumPy references alone: see correlation.py

    @property
    def frame(self) -> int:
        return int(self.step["frame"][0])

    @property
    def known(self) -> int:
        return int(self.step["known"][0])

    @property
    def slots(self) -> Ints:
        """Of each entry: the known sources, and then the newborn."""
        return self.step["slots"][0, : self.known + 1]

    @property
    def reviews(self) -> bool:
        return bool(self.step["reviewed"][0] >= 0)

    @property
    def reviewed_slot(self) -> int:
        return int(self.slots[self.step["reviewed"][0]])

    def living(self) -> list[tuple[int, int]]:
        """The entry and the slot of each source."""
        return [(entry, slot) for entry, slot in enumerate(self.slots.tolist()) if self.sources["live"][slot]]

    def present_entries(self) -> Ints:
        """Of the sources that are heard, or have just been. The most present come first."""
        sources = self.sources[self.slots]
        presences = sources["presence"] * (sources["live"] != 0)
        return np.argsort(-presences, kind="stable")[: np.count_nonzero(presences >= Tuned.HEARD)]

    def unexplained_variance(self, model: Model) -> float:
        """What diffuse sound would give the map of the sound that no source explains. 0 if there is next to none."""
        variance = float(self.unexplained.sum())
        return variance if variance > model.sizes.searched_variance else 0.0

    def owned_weights(self, entry: int) -> Floats:
        """(Pooled, bands): what a source adds to its `pooled_weights` in this frame."""
        weight, squared_weight = self.tiles.swapaxes(0, 1)
        of_onsets = np.vstack([weight[:-2], 0 * weight[-2:]])
        return (self.shares[entry] * np.array([weight, squared_weight / (weight + 1e-9), of_onsets])).sum(axis=1)


def empty_state(model: Model, slots: int) -> State:
    sizes = model.sizes
    snapshots, channels, pairs, bands = sizes.snapshots, sizes.channels, sizes.pair_count, sizes.bands
    blocks, _, block_cells = model.grid.cell_lags.shape

    def real(*shape: int) -> Floats:
        return np.zeros(shape, np.float32)

    def spectral(*shape: int) -> Floats:
        return np.zeros(shape, np.complex64)

    return State(
        step=zeros_of(Step, 1),
        signs=real(channels) + 1,
        # Rows that lie a power of two apart share a few cache sets, which makes transposing them eight times slower.
        spectra=spectral(sizes.audio_snapshots, channels + 1, sizes.bins + 8)[..., : sizes.bins],
        levels=real(sizes.audio_snapshots, -(-sizes.inputs // sizes.block_channels)),
        background=spectral(2, channels, sizes.bins),
        history=real(History.HISTORY_PLANES, sizes.bins),
        weights=real(snapshots, sizes.bins),
        phases=spectral(snapshots, channels + 1, sizes.bins + 8)[..., : sizes.bins],
        steered=spectral(slots, pairs, snapshots, bands),
        fits=real(slots, FitSet.FIT_SETS, snapshots, Fit.FIT_PLANES, bands),
        tiles=real(snapshots, Tile.TILE_PLANES, bands),
        scores=zeros_of(Score, slots, snapshots),
        shares=real(slots, snapshots, bands),
        unexplained=real(snapshots),
        pyramids=real(model.grid.pyramids_size),
        coarse=real(pairs + 2, sizes.coarse_length),
        map=real(blocks * block_cells),
        map_sums=real(blocks, 2),
        paths=real(2, blocks * block_cells),
        best_cells=real(blocks, 2),
        last_proposal=real(4),
        clouds=zeros_of(Cloud, Fixed.REVIEW_STARTS),
        gccs=real(slots, Gcc.GCC_KINDS, pairs, sizes.lags),
        responses=real(slots, sizes.particles),
        posteriors=real(slots, sizes.particles),
        particles=real(slots, 6, sizes.particles),
        pooled_weights=real(slots, Pooled.POOLED_PLANES, bands),
        pools=spectral(slots, pairs, bands),
        archives=spectral(slots, pairs, sizes.bins),
        products=real(slots, sizes.bins // sizes.columns, Product.PRODUCT_KINDS),
        direct_powers=real(slots, bands // sizes.columns),
        steerings=zeros_of(PairSteering, slots, pairs),
        sources=zeros_of(Source, slots),
    )
