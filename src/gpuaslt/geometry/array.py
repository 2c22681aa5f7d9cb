"""A microphone array."""

import logging
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from .._types import Floats, Ints
from ..errors import InputError
from ..formats.geometry.files import read_layout
from ..formats.geometry.layout import Layout
from ..formats.geometry.units import METRES, checked_unit, could_be_metres
from .directivity import DEFAULT_ANGLES_DEG, Directivity
from .presets import PRESETS, find_preset
from .vectors import lengths

log = logging.getLogger(__name__)

USUAL_SPEED = 343.0  # of sound, in m/s
USUAL_POSITION_ERROR_M = 0.01  # what a tape measure leaves
SAME_PLACE_M = 1e-5
BOARD_GAP_M = 0.13  # microphones closer than this are taken to be on one rigid board


@dataclass(frozen=True, eq=False)
class Hardware:
    """What a preset or an ODAS file knows beyond the positions."""

    name: str = "array"
    origin: str = ""
    channels: tuple[int, ...] | None = None  # each microphone's channel in the device's stream
    stream_channels: int | None = None
    sample_rate: int | None = None
    front: Floats | None = None  # the side of a flat array to search for directions
    directivity: Directivity | None = None
    filters: Directivity | None = None  # cones whose product limits the directions searched
    covariances: Floats | None = None  # (microphones, 3, 3), of the positions
    inverted: tuple[int, ...] = ()  # microphones whose polarity is the wrong way round
    delays_s: tuple[float, ...] = ()  # by which each microphone's channel is late, if any is
    speed_of_sound: float | None = None  # in m/s, where the file gives one
    position_error_m: float | None = None  # where the file says how exact the positions are
    speed_std: float = 5.0  # of the speed of sound, in m/s


class MicArray:
    """Microphone positions in metres, shape (microphones, 3), in channel order.

    `facing` is for microphones on a wall or a closed body: one vector, or one a microphone, pointing to where it hears.
    `units` (m, cm, mm, in or ft) is that of the numbers given, if they are not metres.
    """

    def __init__(self, positions: ArrayLike, *, facing: ArrayLike | None = None, units: str | None = None) -> None:
        self.positions = _checked_positions(positions, 1.0 if units is None else METRES[checked_unit(units)])
        if units is None and not could_be_metres(self.positions):
            width = np.ptp(self.positions, axis=0).max()
            log.warning(
                "the positions are taken as metres, so the array is %g m wide; say units='mm', 'cm' or 'm'", width
            )
        self._hardware = Hardware(directivity=None if facing is None else _cones(facing, len(self)))

    @classmethod
    def load(cls, source: str | os.PathLike[str], *, units: str | None = None) -> "MicArray":
        """Read a geometry file, or a preset by its name. `units` (m, cm, mm, in, ft) is for files that give none."""
        if not isinstance(source, str | os.PathLike):
            raise InputError(
                f"load takes a file or a preset's name, not {type(source).__name__}; for numbers, call MicArray"
            )
        given, path = None if units is None else checked_unit(units), Path(source)
        if not os.path.isfile(path) and (preset := find_preset(str(source))):
            return _from_layout(preset)
        if not os.path.exists(path):
            raise InputError(
                f"there is no geometry file or preset {str(source)!r}; the presets are {', '.join(PRESETS)}"
            )
        try:
            array = _from_layout(read_layout(path, given))
        except InputError as error:
            raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from error
        if len(twins := np.argwhere(np.triu(spacings(array.positions) < SAME_PLACE_M, 1))):
            log.warning("%s: microphones %d and %d have the same position", path, *twins[0])
        return array

    def __len__(self) -> int:
        return len(self.positions)

    def __repr__(self) -> str:
        return f"<MicArray {self._hardware.name}: {len(self)} microphones>"


def hardware(array: MicArray) -> Hardware:
    return array._hardware


def with_hardware(array: MicArray, **details: object) -> MicArray:
    described = MicArray(array.positions, units="m")
    described._hardware = replace(array._hardware, **details)  # type: ignore[arg-type]
    return described


def subset(array: MicArray, kept: Ints, origin: Floats | float = 0.0) -> MicArray:
    """The array of the kept microphones, measured from `origin`, with no channel map."""
    details, smaller = array._hardware, MicArray(np.round(array.positions[kept] - origin, 7), units="m")
    smaller._hardware = replace(
        details,
        channels=None,
        stream_channels=None,
        directivity=details.directivity and details.directivity.subset(kept),
        covariances=None if details.covariances is None else details.covariances[kept],
    )
    return smaller


def position_error_of(array: MicArray) -> float:
    """The standard deviation of a microphone's coordinates, in metres: what its file says, or else the usual."""
    stated = array._hardware.position_error_m
    return USUAL_POSITION_ERROR_M if stated is None else stated


def spacings(positions: Floats) -> Floats:
    """(microphones, microphones) distances."""
    return lengths(positions[:, None] - positions)


def _from_layout(layout: Layout) -> MicArray:
    details = dict(vars(layout))
    for name in "directivity", "filters":
        details[name] = details[name] and Directivity(*details[name])
    return with_hardware(MicArray(details.pop("positions"), units="m"), **details)


def _numbers(values: ArrayLike, what: str) -> Floats:
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers, three to a microphone: {error}") from error
    if not np.isfinite(numbers).all():
        raise InputError(f"{what} must be finite; there is a NaN or an infinity")
    return numbers


def _checked_positions(values: ArrayLike, unit_m: float) -> Floats:
    positions = _numbers(values, "microphone positions") * unit_m
    if positions.ndim != 2 or positions.shape[1] not in (2, 3):
        cure = "; pass positions.T" * (positions.ndim == 2 and len(positions) == 3)
        raise InputError(f"microphone positions must have the shape (microphones, 3), not {positions.shape}{cure}")
    if not 2 <= len(positions) <= limits.MAX_CHANNELS:
        raise InputError(f"an array has 2 to {limits.MAX_CHANNELS} microphones, not {len(positions)}")
    positions = np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))
    span = np.ptp(positions, axis=0).max()
    if span < SAME_PLACE_M:
        ambisonic = ". Ambisonics B-format is not supported; give the capsules' own signals (A-format) and positions"
        raise InputError("all microphones have the same position" + ambisonic * (len(positions) in (4, 9, 16, 25)))
    if span > limits.MAX_APERTURE_M:
        raise InputError(
            f"the array is {span:g} m wide, and the limit is {limits.MAX_APERTURE_M:g} m; are the positions in metres? "
            "If not, give their units"
        )
    positions.flags.writeable = False
    return positions


def _cones(facing: ArrayLike, count: int) -> Directivity:
    axes = _numbers(facing, "facing")
    if axes.shape not in ((3,), (count, 3)):
        raise InputError(f"facing must have the shape (3,) or ({count}, 3), not {axes.shape}")
    return Directivity(np.broadcast_to(axes, (count, 3)), np.tile(DEFAULT_ANGLES_DEG, (count, 1)))
