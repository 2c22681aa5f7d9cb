"""A microphone array."""

import logging
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from .._types import Floats, Ints
from ..errors import InputError, option_named
from ..io.read.geometry.files import read_layout
from ..io.read.geometry.layout import Layout
from ..io.read.options import check_known
from ..io.read.units import METRES, checked_unit, could_be_metres
from .ambisonics import Ambisonics
from .body import Ball, Measured
from .directivity import DEFAULT_ANGLES_DEG, Directivity
from .presets import PRESETS, find_preset
from .steering import Steering
from .vectors import lengths

log = logging.getLogger(__name__)

USUAL_SPEED = 343.0  # of sound, in m/s
USUAL_POSITION_ERROR_M = 0.01  # what a tape measure leaves
TAPE_M, SURVEY_ERROR = 5.0, 0.005  # of the way to the next microphone beyond that, which a survey outdoors adds
SAME_PLACE_M = 1e-5
BODIES = ("sphere", "none")
BOARD_GAP_M = 0.13  # microphones closer than this are taken to be on one rigid board


@dataclass(frozen=True, eq=False)
class Hardware:
    """What a preset or an ODAS file knows beyond the positions."""

    name: str = "array"
    origin: str = ""
    channels: tuple[int, ...] | None = None  # each microphone's channel in the device's stream
    stream_channels: int | None = None
    reference: tuple[int, ...] = ()  # the channels of that stream that carry what the device plays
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
    steering: Steering | None = None  # if the channels are not microphones in free air


class MicArray:
    """Microphone positions in metres, shape (microphones, 3), in channel order.

    `facing` is for microphones on a wall or a closed body: one vector, or one a microphone, pointing to where it hears.
    `units` (m, cm, mm, in or ft) is that of the numbers given, if they are not metres.
    """

    def __init__(self, positions: ArrayLike, *, facing: ArrayLike | None = None, units: str | None = None) -> None:
        self.positions = _checked_positions(positions, None if units is None else METRES[checked_unit(units)])
        if units is None and not could_be_metres(self.positions):
            width = np.ptp(self.positions, axis=0).max()
            log.warning(
                "the positions are taken as metres, so the array is %g m wide; say units='mm', 'cm' or 'm'", width
            )
        self._hardware = Hardware(directivity=None if facing is None else _cones(facing, len(self)))

    @classmethod
    def load(cls, source: str | os.PathLike[str], *, units: str | None = None, body: str | None = None) -> "MicArray":
        """Read a geometry file or a SOFA file, or take a preset, "ambix" or "fuma" by its name.

        `units` (m, cm, mm, in, ft) is for files that give none. With `body="sphere"`, the microphones lie on a solid
        ball.
        """
        if not isinstance(source, str | os.PathLike):
            raise InputError(
                f"load takes a file or a preset's name, not {type(source).__name__}; for numbers, call MicArray"
            )
        given, path = None if units is None else checked_unit(units), Path(source)
        named = None if os.path.isfile(path) else named_array(str(source))
        return on_body(named or _read(path, given), body)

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
    """The array of the kept microphones, measured from `origin`, with no channel map. On a body, their positions
    become those of its steering."""
    details = array._hardware
    steering = details.steering and details.steering.subset(kept)
    smaller = MicArray(steering.positions if steering else np.round(array.positions[kept] - origin, 7), units="m")
    smaller._hardware = replace(
        details,
        channels=None,
        stream_channels=None,
        reference=(),
        steering=steering,
        directivity=details.directivity and details.directivity.subset(kept),
        covariances=None if details.covariances is None else details.covariances[kept],
    )
    return smaller


def position_error_of(array: MicArray) -> float:
    """The standard deviation of a microphone's coordinates, in metres: what its file says, or else the usual."""
    if (stated := array._hardware.position_error_m) is not None:
        return stated
    nearest_m = float(np.median(np.partition(spacings(array.positions), 1, axis=1)[:, 1]))
    return min(USUAL_POSITION_ERROR_M + SURVEY_ERROR * max(nearest_m - TAPE_M, 0), limits.MAX_POSITION_ERROR_M)


def spacings(positions: Floats) -> Floats:
    """(microphones, microphones) distances."""
    return lengths(positions[:, None] - positions)


def steering_of(array: MicArray) -> Steering:
    return array._hardware.steering or Steering(array.positions)


def has_microphones(array: MicArray) -> bool:
    """Whether its positions are real ones. Those of Ambisonics only stand in."""
    return not isinstance(array._hardware.steering, Ambisonics)


def drawn_positions(array: MicArray) -> Floats:
    """For a picture of tracks, in which Ambisonics is one point."""
    return array.positions if has_microphones(array) else array.positions.mean(axis=0, keepdims=True)


def loaded(array: object) -> MicArray:
    if not isinstance(array, MicArray | str | os.PathLike):
        raise InputError("array must be a gpuaslt.MicArray, a geometry file or a preset's name")
    return array if isinstance(array, MicArray) else MicArray.load(array)


def is_named(name: str) -> bool:
    """Whether it is a preset's name, or one of Ambisonics."""
    return bool(find_preset(name) or Ambisonics.named(name))


def on_body(array: MicArray, body: str | None) -> MicArray:
    if body is None:
        return array
    check_known(body, BODIES, "body")
    if isinstance(array._hardware.steering, Ambisonics):
        raise InputError(
            f"Ambisonics has no body; {option_named('body')} is for a file of the capsules' own signals and positions"
        )
    return with_hardware(array, steering=Ball.through(array.positions) if body == "sphere" else None)


def in_free_air(array: MicArray, advice: str) -> MicArray:
    """For what knows only free air. A SOFA file then gives its receivers' positions, and the other kinds are
    refused."""
    steering = array._hardware.steering
    if isinstance(steering, Measured):
        log.warning(
            "%s is taken as microphones in free air, and its responses are not used: %s", array._hardware.name, advice
        )
        return with_hardware(array, steering=None)
    if steering:
        raise InputError(f"this array is {steering.description}: {advice}")
    return array


def for_channels(array: MicArray, count: int) -> MicArray:
    """Ambisonics of the order that has so many channels, if that was left open. Any other array is as it was."""
    steering = array._hardware.steering
    if not (isinstance(steering, Ambisonics) and steering.follows_audio):
        return array
    steering = steering.of_channels(count)
    positions = steering.positions - steering.positions.mean(axis=0) + array.positions.mean(axis=0)
    return with_hardware(MicArray(positions, units="m"), **vars(array._hardware) | {"steering": steering})


def named_array(name: str) -> MicArray | None:
    if steering := Ambisonics.named(name):
        positions = steering.positions - steering.positions.mean(axis=0)
        return with_hardware(MicArray(positions, units="m"), name=steering.convention, steering=steering)
    preset = find_preset(name)
    return _from_layout(preset) if preset else None


def _read(path: Path, units: str | None) -> MicArray:
    if not os.path.exists(path):
        raise InputError(
            f"there is no geometry file or preset {str(path)!r}; the presets are {', '.join(PRESETS)}, ambix and fuma"
        )
    try:
        array = _from_layout(read_layout(path, units))
    except InputError as error:
        raise (InputError(error.template) if str(path) in str(error) else error.within(path)) from error
    if len(twins := np.argwhere(np.triu(spacings(array.positions) < SAME_PLACE_M, 1))) and not array._hardware.steering:
        log.warning("%s: microphones %d and %d have the same position", path, *twins[0])
    return array


def _from_layout(layout: Layout) -> MicArray:
    details = dict(vars(layout))
    for name in "directivity", "filters":
        details[name] = details[name] and Directivity(*details[name])
    positions, responses = details.pop("positions"), details.pop("responses")
    if details.pop("is_ball"):
        details["steering"] = Ball.through(positions)
    if responses:
        details["steering"] = measured = Measured(responses)
        if np.ptp(measured.positions, axis=0).max() * measured.top_wavenumber < 1:
            raise InputError(
                "its responses show no delays between the receivers; "
                f"for Ambisonics, use {option_named('array', 'ambix')}"
            )
        is_usable = len(positions) == len(measured.positions) and np.ptp(positions, axis=0).max() > SAME_PLACE_M
        if is_usable and _are_mirrored(positions, measured.positions):
            log.warning(
                "%s: by the responses, the receivers lie left for right of where ReceiverPosition has them. Either "
                "that is wrong, or its azimuths run clockwise and all results are mirrored; try a source on one side",
                layout.name,
            )
        positions = positions if is_usable else measured.positions
    return with_hardware(MicArray(positions, units="m"), **details)


def _are_mirrored(stated: Floats, heard: Floats) -> bool:
    stated_y, heard_y = (one[:, 1] - one[:, 1].mean() for one in (stated, heard))
    return bool(stated_y @ heard_y < -0.5 * np.linalg.norm(stated_y) * np.linalg.norm(heard_y))


def _numbers(values: ArrayLike, what: str) -> Floats:
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers, three to a microphone: {error}") from error
    if not np.isfinite(numbers).all():
        raise InputError(f"{what} must be finite; there is a NaN or an infinity")
    return numbers


def _checked_positions(values: ArrayLike, unit_m: float | None) -> Floats:
    positions = _numbers(values, "microphone positions") * (unit_m or 1.0)
    if positions.ndim != 2 or positions.shape[1] not in (2, 3):
        cure = "; pass positions.T" * (positions.ndim == 2 and len(positions) == 3)
        raise InputError(f"microphone positions must have the shape (microphones, 3), not {positions.shape}{cure}")
    if not 2 <= len(positions) <= limits.MAX_CHANNELS:
        raise InputError(f"an array has 2 to {limits.MAX_CHANNELS} microphones, not {len(positions)}")
    positions = np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))
    span = np.ptp(positions, axis=0).max()
    if span < SAME_PLACE_M:
        ambisonic = f". For Ambisonics, use {option_named('array', 'ambix')} or {option_named('array', 'fuma')}"
        raise InputError("all microphones have the same position" + ambisonic * (len(positions) in (4, 9, 16, 25)))
    if span > limits.MAX_APERTURE_M:
        raise InputError(
            f"the array is {span:g} m wide, and the limit is {limits.MAX_APERTURE_M:g} m; are the positions in metres? "
            "If not, give their units"
        )
    if span > limits.MAX_UNITLESS_APERTURE_M and not unit_m:
        raise InputError(f"in metres the array would be {span:g} m wide; say units='mm', 'cm' or 'm'")
    positions.flags.writeable = False
    return positions


def _cones(facing: ArrayLike, count: int) -> Directivity:
    axes = _numbers(facing, "facing")
    if axes.shape not in ((3,), (count, 3)):
        raise InputError(f"facing must have the shape (3,) or ({count}, 3), not {axes.shape}")
    return Directivity(np.broadcast_to(axes, (count, 3)), np.tile(DEFAULT_ANGLES_DEG, (count, 1)))
