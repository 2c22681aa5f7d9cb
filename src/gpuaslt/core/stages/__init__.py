"""The stages of a frame, in their order. Each is a function here, which is its NumPy reference and gives its equation,
and a kernel of the same name in kernels/core. docs/core.md tells the story."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..constants import Fixed
from ..grid import block_cells
from ..records import Sizes
from .correlate import archive, gcc_phat, pool, steer
from .fit_powers import fit_powers
from .locate import locate
from .particles import advance, refit, respond, turn
from .search import birth, contract, pyramids, sweep, track_before_detect
from .share import share
from .spectra import encode, spectra
from .weigh import weigh


class Stage(NamedTuple):
    function: Callable[..., None]
    groups: Callable[[Sizes, int], int]  # work-groups, from the sizes and the number of known sources
    switch: str = ""  # the argument that is 1 in the second run of a kernel that runs twice
    second: int = 0

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def reads_audio(self) -> bool:
        return self.function is spectra

    @property
    def arguments(self) -> dict[str, int]:
        return {self.switch: self.second} if self.switch else {}

    @property
    def reference(self) -> Callable[..., None]:
        """Takes the Model and the State; and the audio, if it reads that."""
        return partial(self.function, **self.arguments)


def _parts(count: int, each: int) -> int:
    return -(-count // each)


def _fits_of_powers(sources: int) -> int:
    return max(sources - Fixed.FITTED_SOURCES + 1, sources > 1)


def _tile_groups(sizes: Sizes) -> int:
    """A GPU has a group for each snapshot too."""
    return sizes.bands // sizes.columns * (sizes.snapshots if sizes.lanes == 1 else 1)


STAGES = (
    # From audio to weighted, whitened spectra.
    Stage(spectra, lambda sizes, known: sizes.audio_snapshots * _parts(sizes.inputs, sizes.block_channels)),
    Stage(encode, lambda sizes, known: sizes.bins // sizes.columns * (sizes.couplings > 0)),
    Stage(weigh, lambda sizes, known: sizes.bins // sizes.columns),
    # What the known sources explain, where they are predicted.
    Stage(turn, lambda sizes, known: known * sizes.posed),
    Stage(steer, lambda sizes, known: _parts(known, sizes.block_sources) * _tile_groups(sizes), "newborn"),
    Stage(share, lambda sizes, known: sizes.snapshots, "found"),
    # The search for a new source in the rest.
    Stage(pyramids, lambda sizes, known: _parts(sizes.pair_count, sizes.block_pairs)),
    Stage(sweep, lambda sizes, known: _parts(sizes.cells, block_cells(sizes.lanes))),
    Stage(track_before_detect, lambda sizes, known: _parts(sizes.cells, block_cells(sizes.lanes))),
    Stage(contract, lambda sizes, known: Fixed.REVIEW_STARTS),
    Stage(birth, lambda sizes, known: 1),
    Stage(steer, lambda sizes, known: _tile_groups(sizes), "newborn", 1),
    # Each source's particle filter.
    Stage(gcc_phat, lambda sizes, known: (known + 1) * _parts(sizes.pair_count, Fixed.GCC_PAIRS)),
    Stage(respond, lambda sizes, known: (known + 1) * sizes.particles // sizes.columns),
    Stage(refit, lambda sizes, known: (known + 1) * sizes.bands // sizes.columns),
    Stage(share, lambda sizes, known: sizes.snapshots, "found", 1),
    Stage(advance, lambda sizes, known: known + 1),
    # Each source's level, and the exact place of one that stands still.
    Stage(fit_powers, lambda sizes, known: _fits_of_powers(known + 1) * sizes.bands // sizes.columns),
    Stage(pool, lambda sizes, known: (known + 1) * _parts(sizes.pair_count, Fixed.GCC_PAIRS)),
    Stage(archive, lambda sizes, known: (known + 1) * sizes.bins // sizes.columns),
    Stage(locate, lambda sizes, known: 2 * (known + 1)),
)
