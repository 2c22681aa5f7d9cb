"""How a GPU's work-groups share out the core's work, and what their kernels have compiled in."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..devices.backend import Backend, KernelBackend
from ..devices.sequence import Call
from ..dsp.fft_kernels import local_points, local_room
from ..dsp.sizes import power_of_two_from
from .constants import Fixed
from .grid import block_cells
from .records import Region, Sizes

# The numbers of this module were measured on an H100, with bench/device.py.
FEWEST_THREADS, MOST_THREADS = 32, 512  # of a work-group
THREADS_PER_UNIT = 512  # that keep a compute unit busy
MOST_REGISTERS = 128  # of a thread. Told nothing, NVIDIA's compiler spares registers by waiting for one load at a time
MOST_BLOCK_CHANNELS, MOST_BLOCK_PAIRS, BLOCK_SOURCES = 4, 2, 4
USUAL_SOURCES = 3  # that are known in a frame
FEW_STREAMS = 16  # so many take a lone stream's kernels, and so give its results to the last bit

# These follow from the channels, the sample rate and the options. Those that follow from the microphones' places stay
# arguments, so that a corrected geometry or speed of sound needs no new build.
_COMPILED_IN = (
    *("block_channels", "inputs", "couplings", "beam_inputs", "channels", "audio_snapshots", "snapshots", "hop"),
    *("frame_bits", "lag_bits", "bins", "bands", "band_bins", "pair_count", "lags", "particles"),
)


class _Load(NamedTuple):
    """Of one of a kernel's work-groups."""

    items: Callable[[Sizes], int]  # that its threads can work on side by side
    most_each: int  # that one thread should take, even if there are groups enough to fill the device


def _by_pairs(most_each: int) -> _Load:
    return _Load(lambda sizes: sizes.columns * sizes.pair_count, most_each)


_LOADS = {
    "spectra": _Load(lambda sizes: (sizes.block_channels << sizes.frame_bits) // 4, 4),
    "encode": _Load(lambda sizes: sizes.columns * sizes.audio_snapshots, 4),
    "weigh": _Load(lambda sizes: sizes.columns * sizes.channels, 8),
    "pyramids": _Load(lambda sizes: (sizes.block_pairs << sizes.lag_bits) // 4, 8),
    "share": _Load(lambda sizes: 2 * sizes.bands, 2),
    "steer": _by_pairs(16),
    "contract": _by_pairs(16),
    "respond": _by_pairs(64),
    "refit": _by_pairs(32),
    "archive": _by_pairs(32),
    "fit_powers": _Load(lambda sizes: sizes.columns * min(sizes.pair_count, Fixed.FITTED_PAIRS), 8),
    "locate": _Load(lambda sizes: sizes.pair_count, 2),
    "sweep": _Load(lambda sizes: block_cells(1), 2),
    "track_before_detect": _Load(lambda sizes: block_cells(1), 4),
    **dict.fromkeys(["gcc_phat", "pool"], _Load(lambda sizes: sizes.lags, 4)),
    **dict.fromkeys(["turn", "birth", "advance"], _Load(lambda sizes: sizes.particles, 8)),
    **dict.fromkeys(["begin_frame", "decide"], _Load(lambda sizes: 1, 1)),
}


def with_gpu_blocks(sizes: Sizes, backend: Backend) -> Sizes:
    """A CPU's work-group transforms a vec of channels or of pairs. A GPU's takes what it has room for."""
    if not isinstance(backend, KernelBackend) or backend.fuses:
        return sizes
    room = local_room(backend)
    return sizes._replace(
        block_channels=max(min(room >> sizes.frame_bits, power_of_two_from(sizes.inputs), MOST_BLOCK_CHANNELS), 1),
        block_pairs=max(min(room >> sizes.lag_bits, sizes.pair_count, MOST_BLOCK_PAIRS), 1),
        block_sources=BLOCK_SOURCES,
    )


def threads_for(kernel: str, sizes: Sizes, groups: int, streams: int, units: int) -> int:
    """As few as fill the device's compute `units`, since the fewer there are, the less they have to add up together.

    Each stream has so many `groups` of the kernel, with the USUAL_SOURCES.
    """
    if kernel == "contract":
        groups //= Fixed.REVIEW_STARTS  # the others work only in a review
    load, all_groups = _LOADS[kernel], max(groups, 1) * (streams if streams > FEW_STREAMS else 1)
    most = power_of_two_from(load.items(sizes))
    filling = power_of_two_from(units * THREADS_PER_UNIT // all_groups + 1) // 2
    return min(max(min(filling, most), most // load.most_each, FEWEST_THREADS), MOST_THREADS)


def fitted_call(call: Call, sizes: Sizes, groups: int, streams: int, backend: KernelBackend) -> Call:
    """With the threads and the macros that it has on a GPU."""
    transformed = {"spectra": sizes.block_channels << sizes.frame_bits, "pyramids": sizes.block_pairs << sizes.lag_bits}
    constants = {
        "LOCAL_POINTS": local_points(backend, transformed.get(call.kernel, 0)),
        "GROUP_SOURCES": 1 if call.fixed.get("newborn") else sizes.block_sources,
        # weigh holds a dozen values for each snapshot.
        "MOST_REGISTERS": MOST_REGISTERS * (2 if call.kernel == "weigh" and sizes.audio_snapshots > 6 else 1),
        # Arrays in registers and in local memory are only as long as these sizes need.
        "MOST_SNAPSHOTS": sizes.audio_snapshots,
        "MOST_BEAM_INPUTS": max(sizes.beam_inputs, 1),
        "MOST_BANDS": sizes.lags // 2,
        "MOST_PAIRS": sizes.pair_count,
        "MOST_PARTICLES": power_of_two_from(sizes.particles),
    }
    return call._replace(threads=threads_for(call.kernel, sizes, groups, streams, backend.cores), constants=constants)


def compiled_in(sizes: Sizes, region: Region) -> dict[str, Any]:
    return {f"sizes->{name}": getattr(sizes, name) for name in _COMPILED_IN} | {"region->far": int(region.far)}
