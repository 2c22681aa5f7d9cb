"""From an engine's arguments to its parts."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from . import limits
from .audio.analysis import plan_analysis
from .audio.channels import ChannelMap
from .checks.health import INSPECT_EVERY
from .checks.inspector import Inspector
from .core.pipeline import ARRAYS_SUITE
from .core.separation.separator import SUITE as SEPARATION_SUITE
from .core.separation.separator import Separator, plan_for
from .devices.choose import Work, open_backend
from .errors import InputError
from .formats.geometry.layout import ACOULAR
from .formats.options import checked_number
from .geometry.array import USUAL_SPEED, MicArray, hardware, in_free_air, position_error_of, steering_of, subset
from .geometry.box import Box, moved
from .geometry.resolution import aperture_m, resolves_range
from .geometry.sector import Sector
from .geometry.space import Volume, make_space
from .geometry.zones import Zones
from .pipeline import Pipeline, PipelineSetup, Recipe, Sharing
from .setup import Setup

log = logging.getLogger("gpuaslt.engine")  # where programs listen for its advice

GROUP_BATCH_BYTES = 2**21  # of each stream's audio in a launch. A group fills the device by its streams
SPARE_SOURCES = 3  # an excluded source must still be found, to be taken out of the way


@dataclass(frozen=True)
class Request:
    """The arguments of Engine, most of them not yet checked."""

    array: MicArray
    sample_rate: float
    recipe: Recipe
    region: Box | None
    backend: str
    work_group: int | None
    seed: int
    channels: Sequence[int] | None
    ignore_mics: Sequence[int]
    band: tuple[float, float] | None
    speed_of_sound: float | None
    position_error: float | None
    exclude: Sequence[Box | Sector]
    max_sources: int
    side: str | None
    frame_length: int | None
    learn_background: float
    self_check: bool
    separate: bool
    posed: bool
    sharing: Sharing
    stream: int
    hindsight: bool
    seconds: float  # that the audio will last; infinite if that is not known


class Parts(NamedTuple):
    channels: ChannelMap
    context: PipelineSetup
    inspector: Inspector
    pipeline: Pipeline
    separator: Separator | None


def assemble(request: Request) -> Parts:
    recipe, region = request.recipe, request.region
    if request.posed and not recipe.takes_any_array:
        raise InputError("only the default method and tracker follow an array that moves; the papers' stand still")
    channels = ChannelMap(request.array, request.channels, request.ignore_mics)
    array = channels.array
    if not recipe.takes_any_array:
        array = in_free_air(array, "only the default method and tracker steer by more than free air")
    if region and not request.posed:
        array = in_free_air(array, "it gives positions only with --poses; leave out --room and --region")
    # Every stage works about the array's centre, where float32 is fine enough, whatever the user's coordinates.
    origin = array.positions.mean(axis=0)
    used = subset(array, channels.kept, origin)
    world = Volume(region) if region and request.posed else None
    space = make_space(used, None if world else region and moved(region, -origin), request.side)
    speed = (
        (hardware(array).speed_of_sound or USUAL_SPEED) if request.speed_of_sound is None else request.speed_of_sound
    )
    error_m = position_error_of(used) if request.position_error is None else request.position_error
    error_m = checked_number("position_error", error_m, 0.0, limits.MAX_POSITION_ERROR_M)
    positions = steering_of(used).searched.positions
    analysis = plan_analysis(
        positions, space.far, request.sample_rate, speed, request.band, request.frame_length, recipe.overlapping
    )
    max_sources = checked_number("max_sources", request.max_sources, 1, limits.MAX_SOURCES)
    learning = round(checked_number("learn_background", request.learn_background, 0.0, 3600.0) / analysis.step_s)
    zones = Zones(request.exclude, learning, origin, region is None)
    for_method, for_tracker = np.random.default_rng(checked_number("the seed", request.seed, 0, 2**63)).spawn(2)

    suites = [*recipe.suites, *[SEPARATION_SUITE] * request.separate]
    suites += [ARRAYS_SUITE] * bool(request.posed or hardware(used).steering)
    # Only the core's streams can share their launches. Any other engine of a group is one by itself.
    sharing, stream = (request.sharing, request.stream) if recipe.takes_any_array else (Sharing(), 0)
    if (device := sharing.made.get(tuple(suites))) is None:
        pairs = min(math.comb(len(positions), 2), recipe.most_pairs)
        values = (len(positions) + pairs) * analysis.snapshots * analysis.bins
        work = Work(values * sharing.streams, request.seconds / analysis.step_s)
        device = sharing.made[tuple(suites)] = open_backend(request.backend, request.work_group, tuple(suites), work)
    most_held = max_sources + SPARE_SOURCES * bool(request.exclude or learning)
    setup = Setup(device, used, space, analysis, for_method, most_held, origin, error_m, request.posed, world)
    inverted = np.isin(channels.kept, hardware(array).inverted)
    inspector = Inspector(setup, inverted, request.self_check, recipe.overlapping)
    frame_bytes = 4 * len(used) * analysis.frame_length * analysis.snapshots
    batch_bytes = device.batch_bytes if sharing.streams == 1 else GROUP_BATCH_BYTES
    batch = int(np.clip(batch_bytes // frame_bytes, 1, INSPECT_EVERY))
    separation_bytes = 4 * sum(plan_for(setup).array_floats.values()) if request.separate else 0
    context = PipelineSetup(
        setup,
        batch,
        zones,
        max_sources,
        learning,
        inspector.mend,
        INSPECT_EVERY,
        sharing,
        stream,
        request.hindsight,
        separation_bytes,
    )
    pipeline = recipe.build(context, for_tracker)
    return Parts(channels, context, inspector, pipeline, Separator(setup) if request.separate else None)


def warn_of_a_mirror(setup: Setup) -> None:
    front = setup.space.symmetry.front
    if setup.space.far and hardware(setup.array).origin == ACOULAR and front is not None and front[2] > 0.999:
        log.warning(
            "Acoular's files are drawn from behind the array, so its sources lie at -z, and on the +z side "
            "left and right are swapped. Use --side -z, or negate x in the file"
        )


def advise(setup: Setup) -> None:
    space, positions = setup.space, setup.array.positions
    if (sides := space.symmetry.describe()) and not setup.steering.coverage:
        log.info("%s", sides)
    warn_of_a_mirror(setup)
    if isinstance(space, Volume) and not resolves_range(positions, space):
        log.warning(
            "this array, %.2g m wide, cannot resolve range in most of this region: bearings will hold, "
            "positions will not. Without --room and --region, it tracks directions",
            aperture_m(positions),
        )
