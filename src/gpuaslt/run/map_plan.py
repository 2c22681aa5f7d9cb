"""What a map is asked for, and the grid, the bands and the transform that follow from it."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import limits
from .._types import Ints
from ..audio.analysis import LOWEST_HZ, Analysis, plan_analysis
from ..camera.bands import THIRDS, Bands
from ..camera.imager import Plan
from ..dsp.sizes import power_of_two_from
from ..errors import InputError, option_named
from ..geometry.array import hardware, subset
from ..geometry.box import moved
from ..geometry.lattice import Lattice, Lens, make_lattice, path_spread_m, seen_through
from ..geometry.pairing import choose_pairs
from ..geometry.shape import SIDES, Symmetry, aperture_m
from ..geometry.space import Space, Sphere, Volume, make_space
from ..geometry.vectors import unit
from ..io.read.options import check_known, checked_flag, checked_number
from .settings import EngineSettings

log = logging.getLogger(__name__)

CELL_PERIODS = 0.7  # of the highest frequency, that delays may change by between points; with more, peaks are missed
BINS_IN_A_BAND = 4  # of the narrowest
CROSSINGS = 4  # of the array by sound, within a transform. With fewer, the microphones' pieces share too little
HIGHEST_BAND_HZ, USUAL_FOV_DEG, USUAL_ASPECT = 20_000.0, 60.0, 4 / 3


@dataclass(frozen=True)
class MapOptions:
    """As `sound_map` describes them."""

    spacing: float | None = None
    phat: bool | None = None
    bands: str | None = None
    deconvolve: bool = False
    full_scale_db: float | None = None
    weighting: str | None = None
    every_s: float | None = None
    fov: float | None = None
    distance: float | None = None
    align: Sequence[float] = (0.0, 0.0, 0.0)
    aspect: float | None = None  # of the photo
    most_points: float = math.inf

    def __post_init__(self) -> None:
        ranges = {"spacing": (1e-4, 90.0), "full_scale_db": (-200.0, 300.0), "every_s": (1e-3, 1e6)}
        for name, (low, high) in (
            ranges | {"fov": (1.0, 170.0), "distance": (0.01, 1e4), "aspect": (0.05, 20.0)}
        ).items():
            if getattr(self, name) is not None:
                checked_number(option_named(name), getattr(self, name), low, high)
        if self.bands is not None:
            check_known(self.bands, THIRDS, "kind of bands")
        if self.weighting is not None:
            check_known(str(self.weighting).upper(), "AZ", "weighting")
        if np.shape(self.align) not in ((2,), (3,)):
            raise InputError(f"{option_named('align')} is degrees to the right, upwards, and perhaps clockwise")
        for angle in self.align:
            checked_number(f"an angle of {option_named('align')}", angle, -180.0, 180.0)
        checked_flag("deconvolve", self.deconvolve)
        if self.phat is not None and checked_flag("phat", self.phat) and self.asks_for_levels:
            raise InputError("SRP-PHAT has no levels, and so no bands, weighting, calibration or deconvolution")

    @classmethod
    def asked(cls, flags: Mapping[str, Any], is_for_a_table: bool, most_points: float = math.inf) -> "MapOptions":
        """From flags, which are None where they were not given."""
        given = {name: value for name, value in flags.items() if value is not None}
        if "align" in given:
            given["align"] = numbers_in(given["align"], "align")
        usual: dict[str, Any] = {"bands": "third-octave", "deconvolve": True} if is_for_a_table else {}
        return cls(**usual | given, most_points=most_points)

    @property
    def asks_for_levels(self) -> bool:
        return bool(self.bands or self.deconvolve or self.weighting) or self.full_scale_db is not None

    @property
    def has_a_lens(self) -> bool:
        return bool(self.fov or self.distance or self.aspect)


def numbers_in(text: str, option: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError as error:
        raise InputError(f"{option_named(option)} takes numbers with commas between them, not {text!r}") from error


@dataclass(frozen=True, eq=False)
class Layout:
    plan: Plan
    space: Space
    analysis: Analysis
    lens: Lens | None

    @property
    def is_plain(self) -> bool:
        """One band of all the audio in free air, for which the pairs' correlations cost far less than beams do."""
        plan = self.plan
        is_more = plan.deconvolve or plan.is_a_weighted or math.isfinite(plan.step) or hardware(plan.array).steering
        is_one_band = plan.bands.edges_hz.tolist() == [list(self.analysis.band_hz)]
        return is_one_band and not is_more and plan.far == self.space.far


def lay_out(settings: EngineSettings, options: MapOptions, kept: Ints, rate: float) -> Layout:
    """The grid and the band are chosen together, so that no peak is narrow enough to fall between the points."""
    origin, given, speed = settings.array.positions.mean(axis=0), settings.arguments, settings.speed_of_sound
    used = subset(settings.array, kept, origin)
    space = make_space(used, settings.region and moved(settings.region, -origin), given.get("side"))
    if isinstance(space, Sphere) and space.coverage:  # the responses tell the sides apart
        space = replace(space, symmetry=Symmetry(space.symmetry.centre))
    lens = _lens(space, options, given.get("side")) if options.has_a_lens else None
    if lens and space.far:
        lattice = seen_through(lens, options.aspect or USUAL_ASPECT, options.spacing, options.distance)
    else:
        lattice = make_lattice(space, options.spacing)
    if len(lattice.points) > options.most_points:
        raise InputError(f"the grid is past the limit of {options.most_points} points; widen {option_named('spacing')}")
    far = space.far and not options.distance
    analysis = plan_analysis(used.positions, far, rate, speed, given.get("band"), core=True)
    band = _band(analysis, lattice, far, used.positions, options, given.get("band"))
    bands, length = Bands.within(band, options.bands, rate), analysis.frame_length
    if options.bands or options.deconvolve:
        for_bands = BINS_IN_A_BAND * rate / np.ptp(bands.edges_hz[0]) if options.bands else length
        needed = max(for_bands, CROSSINGS * aperture_m(used.positions) / speed * rate, limits.MIN_FRAME_LENGTH)
        length = min(power_of_two_from(needed), limits.MAX_FRAME_LENGTH)
    if sides := space.symmetry.describe():
        log.info("%s", sides)
    step = options.every_s * rate if options.every_s else math.inf
    phat = not options.asks_for_levels if options.phat is None else bool(options.phat)
    kind = step, phat, bool(options.deconvolve), str(options.weighting).upper() == "A"
    return Layout(
        Plan(used, lattice, far, rate, speed, length, bands, *kind), space, replace(analysis, band_hz=band), lens
    )


def _lens(space: Space, options: MapOptions, side: str | None) -> Lens:
    front = space.symmetry.front
    if isinstance(space, Volume):
        if space.free.sum() != 2 or options.distance:
            raise InputError(f"a camera sees a plane, or what lies at {option_named('distance')}; give one of the two")
        front = (space.low + space.high) * ~space.free
        if not front.any():
            raise InputError("the array lies in the region's plane, so a camera there cannot see it")
    elif front is None:
        front = SIDES[side or "+x"]
    return Lens.facing(unit(front), options.fov or USUAL_FOV_DEG, np.array(options.align, float))


def _band(
    analysis: Analysis, lattice: Lattice, far: bool, positions: Any, options: MapOptions, given: Any
) -> tuple[float, float]:
    spread_m = path_spread_m(lattice, far, positions, choose_pairs(positions, 256))
    (low, high), resolved_hz = analysis.band_hz, CELL_PERIODS * analysis.speed_of_sound / max(spread_m, 1e-9)
    if given is None:
        high = min(high, max(float(f"{resolved_hz:.2g}"), 5 * low))
        if options.bands or options.deconvolve:  # below a wavelength across the array, all sources look like one
            high = min(high, HIGHEST_BAND_HZ)
            low = max(min(round(analysis.speed_of_sound / aperture_m(positions), -1), high / 8), LOWEST_HZ)
    if high > 1.5 * resolved_hz:
        advice = "above %.0f Hz, a peak may fall between the points of this grid; lower the band, or the spacing"
        log.warning(advice, resolved_hz)
    return low, high
