"""One call from a recording to its sound map."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._types import Floats, Ints
from ..audio.analysis import plan_analysis
from ..audio.channels import ChannelMap
from ..audio.delays import Aligner, microphone_delays
from ..core.beams import BeamPower
from ..devices.choose import Work, open_backend
from ..engine.assembly import warn_of_a_mirror
from ..errors import InputError, option_named
from ..formats.options import checked_flag, checked_number
from ..formats.recording import Recording
from ..formats.samples import as_float
from ..geometry.array import for_channels, hardware, has_microphones, in_free_air, subset
from ..geometry.box import Box, moved
from ..geometry.lattice import Lattice, make_lattice, path_spread_m
from ..geometry.pairing import choose_pairs
from ..geometry.space import Sphere, make_space
from ..geometry.symmetry import Symmetry
from ..limits import LARGEST_SAMPLE
from ..output.maps import SoundMap
from ..papers.response.frontend import SearchSetup
from ..papers.response.operations import SUITE
from ..papers.response.steered import MOST_PAIRS, SteeredResponse
from ..setup import Setup
from . import calls
from .settings import EngineSettings

log = logging.getLogger(__name__)

BLOCK_VALUES = 2**20
CELL_PERIODS = 0.7  # of the highest frequency, that delays may change by between points; with more, peaks are missed


def sound_map(
    audio: calls.Audio,
    sample_rate: float | None = None,
    *,
    array: calls.Microphones | None = None,
    room: Sequence[float] | None = None,
    region: Box | Sequence[Sequence[float]] | None = None,
    start: float = 0.0,
    end: float | None = None,
    band: tuple[float, float] | None = None,
    spacing: float | None = None,
    phat: bool = True,
    units: str | None = None,
    body: str | None = None,
    channels: Sequence[int] | None = None,
    ignore_mics: Sequence[int] = (),
    speed_of_sound: float | None = None,
    side: str | None = None,
    backend: str = "auto",
    progress: bool = True,
) -> SoundMap:
    """Map where a recording's sound comes from: the steered response over a plane, a room or all directions.

        found = gpuaslt.sound_map("take.wav", array="mics.csv", region=((0, 0, 1.5), (5, 4, 1.5)))
        found.plot("map.png")

    audio, sample_rate, array, room, region, units, body, progress
        As in `locate`. With no room or region, the map is of directions.
    start, end
        The stretch of the recording, in seconds. The default is all of it.
    band
        The lowest and the highest frequency, in Hz. The default is from 100 Hz up to what the grid can resolve.
    spacing
        Of the grid: metres, or degrees for directions. The default gives 25,000 points in a plane, 100,000 in a room,
        and 2 degrees.
    phat
        True gives SRP-PHAT, in which all frequencies count alike, and a lone source with no echo reaches 1. False gives
        delay-and-sum beamforming with the diagonal removed: a source then reaches its mean square at the microphones.
    channels, ignore_mics, speed_of_sound, side, backend
        As in Engine.

    Returns a SoundMap, with points, power, plot() and save(). Raises InputError, whose message names the cause.
    """
    arguments = {"band": band, "channels": channels, "ignore_mics": ignore_mics, "side": side, "backend": backend}
    with calls.naming_arguments():
        arguments |= {"region": calls.region_of(room, region), "speed_of_sound": speed_of_sound}  # type: ignore[dict-item]
        settings = EngineSettings(calls.array_of(array, units, body, audio), arguments)
        name = next((path.name for path in calls.paths_of(audio)), "Audio")
        with calls.recording_of(audio, sample_rate) as recording:
            files = calls.files_of(audio, array)
            return map_recording(recording, settings, (start, end), spacing, phat, name, files, progress)


def map_recording(
    recording: Recording,
    settings: EngineSettings,
    stretch_s: tuple[float, float | None],
    spacing: float | None,
    phat: bool,
    name: str,
    inputs: Sequence[Path],
    progress: bool = True,
) -> SoundMap:
    start_s = checked_number("the start", stretch_s[0], 0.0, 1e9)
    end_s = np.inf if stretch_s[1] is None else checked_number("the end", stretch_s[1], 0.0, 1e9)
    if end_s <= start_s:
        raise InputError(f"the end, {end_s:g} s, must come after the start, {start_s:g} s")
    if settings.arguments.get("poses"):
        raise InputError("a map is of an array that stands still; leave out the poses, and map a short stretch")
    if settings.region:
        settings = replace(
            settings,
            array=in_free_air(
                settings.array,
                f"it gives directions alone; leave out {option_named('room')} and {option_named('region')}",
            ),
        )
    if settings.arguments.get("channels") is None:
        settings = replace(settings, array=for_channels(settings.array, recording.channels))
    chosen = ChannelMap(settings.array, settings.arguments.get("channels"), settings.arguments.get("ignore_mics", ()))
    settings = replace(settings, array=chosen.array)
    every_column = chosen.columns(recording.channels, recording.samples)
    columns = every_column[chosen.kept]
    setup, lattice = _plan(
        settings, chosen.kept, recording.sample_rate, min(recording.seconds, end_s) - start_s, spacing
    )
    warn_of_a_mirror(setup)
    rate, details, phat = recording.sample_rate, hardware(settings.array), checked_flag("phat", phat)
    response = (
        BeamPower(setup, lattice.points, phat) if details.steering else SteeredResponse(SearchSetup.of(setup), phat)
    )

    signs = np.where(np.isin(chosen.kept, details.inverted), np.float32(-1), np.float32(1))
    delays = microphone_delays(settings.arguments.get("delays", {}), details.delays_s, every_column, rate)[chosen.kept]
    aligner = Aligner(delays) if delays.any() else None
    taken, sounded = 0, np.zeros(len(columns), bool)
    total_s = recording.samples and min(recording.samples / rate, end_s) - start_s
    with closing(calls.Progress(total_s, progress)) as shown:
        for block in _stretch(recording, start_s * rate, end_s * rate):
            samples = as_float(block[:, columns]) * signs
            if not max(samples.max(), -samples.min()) <= LARGEST_SAMPLE:
                raise InputError(f"the audio has NaN or infinite samples after {start_s + taken / rate:.1f} s")
            sounded |= (samples != samples[0]).any(axis=0)
            response.add(aligner.push(samples) if aligner else samples)
            shown.show((taken := taken + len(samples)) / rate)
    if not taken:
        raise InputError(f"the recording ends before the start, {start_s:g} s")
    if sounded.sum() < 2:
        raise InputError("the microphones are silent in this stretch, so there is nothing to map")
    if not sounded.all() and has_microphones(settings.array):
        log.warning("there is no sound on channel %s; check its wire", ", ".join(map(str, columns[~sounded])))

    power = response() if isinstance(response, BeamPower) else response(lattice.points)
    title = f"{name}, {start_s:g} to {start_s + taken / rate:.1f} s"
    if not setup.space.far:
        axes = {axis: ticks + shift for (axis, ticks), shift in zip(lattice.axes.items(), setup.origin)}
        lattice = replace(lattice, axes=axes, points=lattice.points + setup.origin)
    return SoundMap(lattice, power, setup.analysis.band_hz, phat, settings.array.positions[chosen.kept], title, inputs)


def _plan(
    settings: EngineSettings, kept: Ints, rate: float, seconds: float, spacing: float | None
) -> tuple[Setup, Lattice]:
    """The grid and the band are chosen together, so that no peak is narrow enough to fall between the points."""
    origin, given = settings.array.positions.mean(axis=0), settings.arguments
    used = subset(settings.array, kept, origin)
    space = make_space(used, settings.region and moved(settings.region, -origin), given.get("side"))
    if isinstance(space, Sphere) and space.coverage:  # the responses tell the sides apart
        space = replace(space, symmetry=Symmetry(space.symmetry.centre))
    lattice = make_lattice(space, None if spacing is None else checked_number("the spacing", spacing, 1e-4, 90.0))
    analysis = plan_analysis(used.positions, space.far, rate, settings.speed_of_sound, given.get("band"), core=True)
    spread_m = path_spread_m(lattice, space, used.positions, choose_pairs(used.positions, 256))
    (low, high), resolved_hz = analysis.band_hz, CELL_PERIODS * analysis.speed_of_sound / max(spread_m, 1e-9)
    if given.get("band") is None:
        analysis = replace(analysis, band_hz=(low, min(high, max(float(f"{resolved_hz:.2g}"), 5 * low))))
    if analysis.band_hz[1] > 1.5 * resolved_hz:
        advice = "above %.0f Hz, a peak may fall between the points of this grid; lower the band, or the spacing"
        log.warning(advice, resolved_hz)
    if sides := space.symmetry.describe():
        log.info("%s", sides)
    # A value is only multiplied and added here, which takes a quarter of what it takes in tracking.
    values = min(math.comb(len(used), 2), MOST_PAIRS) * analysis.snapshots * analysis.bins / 4
    backend = open_backend(given.get("backend", "auto"), None, (SUITE,), Work(values, seconds / analysis.step_s))
    return Setup(backend, used, space, analysis, 0, 1, origin), lattice


def _stretch(recording: Recording, first: float, end: float) -> Iterator[Floats]:
    """The blocks between two sample numbers."""
    at = 0
    for block in recording.blocks(max(BLOCK_VALUES // recording.channels, 4096)):
        part = block[max(round(first) - at, 0) : round(min(end - at, len(block)))]
        if len(part):
            yield part
        at += len(block)
        if at >= end:
            return
