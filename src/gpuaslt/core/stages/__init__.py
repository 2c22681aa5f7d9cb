"""The stages of a frame, in their order. Each has a module here, with its equation and its NumPy reference, and a
kernel of the same name in kernels/core. docs/core.md tells the story."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

from ..constants import Fixed
from ..grid import block_cells
from ..records import Sizes
from . import (
    advance,
    archive,
    birth,
    contract,
    deinterleave,
    encode,
    gcc_phat,
    locate,
    pool,
    pyramids,
    refit,
    respond,
    share,
    spectra,
    steer,
    sweep,
    track_before_detect,
    turn,
    weigh,
)


class Stage(NamedTuple):
    module: ModuleType
    groups: Callable[[Sizes, int], int]  # work-groups, from the sizes and the number of known sources
    switch: str = ""  # the argument that is 1 in the second run of a kernel that runs twice
    second: int = 0
    wide: bool = False  # whether a GPU gives it more threads than usual, for its loop over the pairs or channels

    @property
    def name(self) -> str:
        return self.module.__name__.rpartition(".")[2]

    @property
    def reads_audio(self) -> bool:
        return self.module in (deinterleave, spectra)

    @property
    def arguments(self) -> dict[str, int]:
        return {self.switch: self.second} if self.switch else {}

    @property
    def reference(self) -> Callable[..., None]:
        """Takes the Model and the State; and the audio, if it reads that."""
        return partial(getattr(self.module, self.name), **self.arguments)


def _parts(count: int, each: int) -> int:
    return -(-count // each)


def _audio_tiles(sizes: Sizes) -> int:
    side = Fixed.AUDIO_TILE
    return _parts(sizes.span, side) * _parts(sizes.inputs, side) if sizes.lanes == 1 else 0


def _tile_groups(sizes: Sizes) -> int:
    """A GPU has a group for each snapshot too."""
    return sizes.bands // sizes.columns * (sizes.snapshots if sizes.lanes == 1 else 1)


STAGES = (
    # From audio to weighted, whitened spectra.
    Stage(deinterleave, lambda sizes, known: _audio_tiles(sizes)),
    Stage(spectra, lambda sizes, known: sizes.audio_snapshots * _parts(sizes.inputs, sizes.lanes)),
    Stage(encode, lambda sizes, known: sizes.bins // sizes.columns * (sizes.couplings > 0)),
    Stage(weigh, lambda sizes, known: sizes.bins // sizes.columns, wide=True),
    # What the known sources explain, where they are predicted.
    Stage(turn, lambda sizes, known: known * sizes.posed),
    Stage(steer, lambda sizes, known: known * _tile_groups(sizes), "newborn", wide=True),
    Stage(share, lambda sizes, known: sizes.snapshots, "found"),
    # The search for a new source in the rest.
    Stage(pyramids, lambda sizes, known: _parts(sizes.pair_count, sizes.lanes)),
    Stage(sweep, lambda sizes, known: _parts(sizes.cells, block_cells(sizes.lanes))),
    Stage(track_before_detect, lambda sizes, known: _parts(sizes.cells, block_cells(sizes.lanes))),
    Stage(contract, lambda sizes, known: Fixed.REVIEW_STARTS, wide=True),
    Stage(birth, lambda sizes, known: 1),
    Stage(steer, lambda sizes, known: _tile_groups(sizes), "newborn", 1, wide=True),
    # Each source's particle filter.
    Stage(gcc_phat, lambda sizes, known: (known + 1) * _parts(sizes.pair_count, Fixed.GCC_PAIRS)),
    Stage(respond, lambda sizes, known: (known + 1) * sizes.particles // sizes.columns),
    Stage(refit, lambda sizes, known: (known + 1) * sizes.bands // sizes.columns, wide=True),
    Stage(share, lambda sizes, known: sizes.snapshots, "found", 1),
    Stage(advance, lambda sizes, known: known + 1),
    # The exact place of a source that stands still.
    Stage(pool, lambda sizes, known: (known + 1) * _parts(sizes.pair_count, Fixed.GCC_PAIRS)),
    Stage(archive, lambda sizes, known: (known + 1) * sizes.bins // sizes.columns, wide=True),
    Stage(locate, lambda sizes, known: 2 * (known + 1)),
)
