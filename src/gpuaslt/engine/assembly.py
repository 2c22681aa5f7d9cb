"""From an engine's arguments to its parts."""

import logging
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..audio.analysis import plan_analysis
from ..audio.channels import ChannelMap, checked_delays
from ..audio.ring import PERIOD, Ring
from ..checks.inspector import Inspector
from ..core.pipeline import ARRAYS_SUITE
from ..core.separation.separator import SUITE as SEPARATION_SUITE
from ..core.separation.separator import Separator, plan_for
from ..devices.backend import KernelBackend
from ..devices.choose import Work, open_backend
from ..devices.host import free_host_bytes
from ..echo.canceller import SUITE as ECHO_SUITE
from ..echo.kalman import Plan as EchoPlan
from ..errors import InputError, Wording, as_flag, option_named
from ..geometry.array import (
    USUAL_SPEED,
    MicArray,
    hardware,
    in_free_air,
    loaded,
    position_error_of,
    steering_of,
    subset,
)
from ..geometry.box import Box, moved
from ..geometry.poses import Trajectory
from ..geometry.shape import aperture_m
from ..geometry.space import Space, Volume, make_space, resolves_range
from ..geometry.zones import Zones
from ..io.read.geometry.layout import ACOULAR
from ..io.read.options import checked_flag, checked_number
from ..io.read.poses import rows_of
from ..io.read.text import FilePath
from ..options import Options
from ..pipeline import Choice, Pipeline, PipelineSetup, check_room
from ..registry import METHODS, TRACKERS, recipe_for
from ..setup import Setup

log = logging.getLogger("gpuaslt.engine")  # where programs listen for its advice

GROUP_BATCH_BYTES = 2**21  # of each stream's audio in a launch. A group fills the device by its streams
SPARE_SOURCES = 3  # an excluded source must still be found, to be taken out of the way
SUITE = "gpuaslt.engine.self_test"
CHECKS_BYTES = 2**16, 2**14  # that the checks and the turns take for a stream; and for each of its microphones


@dataclass(frozen=True, kw_only=True)
class Request(Options):
    """The arguments of Engine, most of them not yet checked, and what the package's own tools may add."""

    array: MicArray
    trajectory: Trajectory  # the poses that are known from the start
    streams: int = 1
    hindsight: bool = False  # whether the recording will be heard twice
    seconds: float = math.inf  # that the audio will last. For a short one, a GPU may not be worth its start
    wording: Wording = as_flag  # of the options in warnings

    @property
    def posed(self) -> bool:
        return bool(self.trajectory)


def request_for(array: MicArray | FilePath, sample_rate: float, **options: Any) -> Request:
    array, poses = loaded(array), options.get("poses")
    trajectory = Trajectory(array.positions.mean(axis=0), () if poses is None else rows_of(poses))
    request = Request(array=array, sample_rate=sample_rate, trajectory=trajectory, **options)
    if not isinstance(request.region, Box | None):
        raise InputError("region must be a gpuaslt.Box or None")
    return replace(
        request,
        method=METHODS.resolve(request.method),
        tracker=TRACKERS.resolve(request.tracker),
        self_check=checked_flag("self_check", request.self_check),
        separate=checked_flag("separate", request.separate),
        delays=checked_delays(request.delays),
    )


class Parts(NamedTuple):
    channels: ChannelMap
    context: PipelineSetup
    inspector: Inspector
    pipeline: Pipeline
    separator: Separator | None


def assemble(request: Request) -> Parts:
    choice = Choice(request.method, request.method_options, request.tracker, request.tracker_options)
    recipe, region = recipe_for(choice), request.region
    if request.posed and not recipe.takes_any_array:
        raise InputError("only the default method and tracker follow an array that moves; the papers' stand still")
    channels = ChannelMap(request.array, request.channels, request.ignore_mics, request.reference)
    array = channels.array
    if not recipe.takes_any_array:
        array = in_free_air(array, "only the default method and tracker steer by more than free air")
    if region and not request.posed:
        array = in_free_air(
            array,
            f"it gives positions only with {option_named('poses')}; "
            f"leave out {option_named('room')} and {option_named('region')}",
        )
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
    seed = checked_number("the seed", request.seed, 0, 2**63)

    def make_zones() -> Zones:
        return Zones(request.exclude, learning, origin, region is None)

    most_held = max_sources + SPARE_SOURCES * bool(make_zones() or learning)
    suites = [SUITE, *recipe.suites, *[SEPARATION_SUITE] * request.separate, *[ECHO_SUITE] * bool(request.reference)]
    suites += [ARRAYS_SUITE] * bool(request.posed or hardware(used).steering)
    # Only the core's streams share their launches.
    values = (
        (len(positions) + min(math.comb(len(positions), 2), recipe.most_pairs)) * analysis.snapshots * analysis.bins
    )
    work = Work(values * (request.streams if recipe.takes_any_array else 1), request.seconds / analysis.step_s)
    device = open_backend(request.backend, request.work_group, tuple(suites), work)
    setup = Setup(device, used, space, analysis, seed, most_held, origin, error_m, request.posed, world)
    frame_bytes = 4 * len(used) * analysis.frame_length * analysis.snapshots
    most_frames = int(
        np.clip((device.batch_bytes if request.streams == 1 else GROUP_BATCH_BYTES) // frame_bytes, 1, PERIOD)
    )
    echo = EchoPlan(analysis.sample_rate, analysis.step, len(used), channels.most_references)
    plan = plan_for(setup) if request.separate else None

    def make_ring(pipeline_bytes: int, streams: int) -> Ring:
        own_bytes = Ring.bytes_each(analysis, len(used), most_frames) + CHECKS_BYTES[0] + CHECKS_BYTES[1] * len(used)
        own_bytes += 4 * sum(echo.array_floats.values()) * bool(channels.most_references)
        free_bytes = device.free_bytes if isinstance(device, KernelBackend) else free_host_bytes
        check_room(streams, own_bytes + pipeline_bytes + (plan.bytes_each if plan else 0), free_bytes)
        lead, reach = analysis.hop * recipe.overlapping, echo.length * bool(channels.most_references)
        return Ring(device, analysis, streams, len(used), most_frames, lead, reach)

    learning_and_more = learning, request.hindsight, plan.places - 1 if plan else 0
    context = PipelineSetup(setup, request.streams, most_frames, make_ring, make_zones, max_sources, *learning_and_more)
    ring = (pipeline := recipe.build(context)).ring
    inverted = np.isin(channels.kept, hardware(array).inverted)
    inspector = Inspector(setup, ring, inverted, request.self_check, recipe.overlapping, request.wording)
    return Parts(channels, context, inspector, pipeline, Separator(setup, ring) if plan else None)


def warn_of_a_mirror(array: MicArray, space: Space) -> None:
    front = space.symmetry.front
    if space.far and hardware(array).origin == ACOULAR and front is not None and front[2] > 0.999:
        log.warning(
            "Acoular's files are drawn from behind the array, so its sources lie at -z, and on the +z side "
            "left and right are swapped. Use --side -z, or negate x in the file"
        )


def advise(setup: Setup) -> None:
    space, positions = setup.space, setup.array.positions
    if (sides := space.symmetry.describe()) and not setup.steering.coverage:
        log.info("%s", sides)
    warn_of_a_mirror(setup.array, space)
    if isinstance(space, Volume) and not resolves_range(positions, space):
        log.warning(
            "this array, %.2g m wide, cannot resolve range in most of this region: bearings will hold, "
            "positions will not. Without --room and --region, it tracks directions",
            aperture_m(positions),
        )
