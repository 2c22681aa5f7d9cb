"""One call from a recording to who spoke when and where."""

import inspect
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from ..audio.channels import ChannelMap
from ..engine import Engine
from ..formats.options import check_known, checked_flag
from ..geometry.array import drawn_positions, for_channels
from ..geometry.box import Box
from ..output.result import Result
from ..output.spool import collected
from ..results import reworded
from . import calls
from .settings import EngineSettings
from .tracking import Tracking

OPTIONS = [name for name in inspect.signature(Engine).parameters if name not in ("array", "sample_rate", "region")]


def locate(
    audio: calls.Audio,
    sample_rate: float | None = None,
    *,
    array: calls.Microphones | None = None,
    room: Sequence[float] | None = None,
    region: Box | Sequence[Sequence[float]] | None = None,
    units: str | None = None,
    body: str | None = None,
    hindsight: bool = False,
    progress: bool = True,
    **options: Any,
) -> Result:
    """Find and follow the sound sources in a recording.

        result = gpuaslt.locate("meeting.wav", array="respeaker-usb-4")
        for turn in result.turns():
            print(turn.source, turn.start, turn.end, turn.azimuth_deg)

    audio
        An array of shape (samples, channels), of floats or integers. Or the name of an audio file, of a folder with a
        mono file for each channel, or a list of such files.
    sample_rate
        In Hz. An array of samples needs it; a file usually has its own.
    array
        The microphones, in the order of the channels: their (microphones, 3) positions in metres, the name of a
        geometry file, the name of a preset (`gpuaslt array` lists them), or a MicArray. It may also be a SOFA file
        of measured responses, or "ambix" or "fuma" for Ambisonics.
    room
        Three lengths in metres, as in (5, 4, 3), from the origin of the microphones' coordinates. Sources are then
        given as positions, which takes microphones spread around the room. With no room or region, they are directions.
    region
        In place of a room: two opposite corners, or a Box. Give both the same height to search a plane.
    units
        Of the microphones' positions, if they are not metres: "cm", "mm", "in" or "ft".
    body
        "sphere", if the microphones lie on a solid ball.
    hindsight
        Whether to use the whole recording for each frame. That finds more in noise and overlap, and takes longer.
    progress
        Whether to show progress on standard error, when the work takes more than two seconds.
    options
        Any other argument of Engine. The usual ones are channels=[1, 2, 3, 4] for a file with more channels than
        microphones, ignore_mics, band=(300, 8000), max_sources, backend, and separate=True for each source's audio.

    Returns a Result, with turns(), table(), plot() and save(). Raises InputError, whose message names the cause.
    """
    with calls.naming_arguments():
        own = [name for name in inspect.signature(locate).parameters if name != "options"]
        for option in options:
            check_known(option, [*own, *OPTIONS], "argument")
        microphones, box = calls.array_of(array, units, body, audio), calls.region_of(room, region)
        with calls.recording_of(audio, sample_rate) as recording:
            if options.get("channels") is None:
                microphones = for_channels(microphones, recording.channels)
            # The whole length shows whether the axes are swapped, which one block may not.
            ChannelMap(microphones, options.get("channels"), ()).columns(recording.channels, recording.samples)
            seconds = recording.samples and recording.samples / recording.sample_rate
            settings = EngineSettings(microphones, {"region": box, **options})
            reopen = calls.reopener(audio, sample_rate) if checked_flag("hindsight", hindsight) else None
            with Tracking(settings, recording, reopen) as run, closing(calls.Progress(seconds, progress)) as shown:
                run.progress = shown.show
                frames = collected(reworded(frame, calls.with_arguments) for frame in run)
                last_audio, samples = run.last_audio, run.engine.received
    name = next((path.name for path in calls.paths_of(audio)), "")
    files = calls.files_of(audio, array, options.get("poses"))
    return Result(frames, drawn_positions(microphones), box, recording.sample_rate, samples, last_audio, name, files)
