"""One call from a recording, or from many, to who spoke when and where."""

import inspect
import logging
from collections.abc import Iterable, Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ..audio.channels import ChannelMap
from ..engine import Engine
from ..errors import InputError, OutputError
from ..formats.options import check_known, checked_flag
from ..formats.recording import Recording
from ..geometry.array import for_channels
from ..geometry.box import Box
from ..instrumented import InstrumentedEngine
from ..output.result import Result, Results
from ..output.spool import collected
from ..results import Frame, TrackAudio, reworded
from . import calls
from .offline import blocks_for, last_frames
from .settings import EngineSettings
from .side_by_side import Steps, side_by_side
from .tracking import Tracking

log = logging.getLogger(__name__)

MOST_STREAMS = 32  # more gain nothing while Python works for each stream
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
        _check_names(options)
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
    heard = _Heard(frames, recording.sample_rate, samples, last_audio)
    return _result(heard, settings, audio, array)


def locate_all(
    recordings: Iterable[calls.Audio] | ArrayLike,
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
) -> Results:
    """Find and follow the sound sources in many recordings of one array, side by side.

    recordings
        A list of whatever `locate` takes, of any lengths; one array of (recordings, samples, channels); or a folder.

    The other arguments are those of `locate`. Returns Results: results[3] is a Result, or raises the InputError for
    which that recording was refused, and table() and turns() have the columns of all.
    """
    with calls.naming_arguments():
        _check_names(options)
        each, results = calls.each_recording(recordings), dict[int, Result]()
        microphones = calls.array_of(array, units, body, each[0] if each else [])
        settings = EngineSettings(microphones, {"region": calls.region_of(room, region), **options})

        def follow(number: int, recording: Recording, engine: InstrumentedEngine) -> Steps:
            ChannelMap(engine.array, options.get("channels"), ()).columns(recording.channels, recording.samples)
            frames = []
            for block in blocks_for(engine, recording):
                frames += yield block
            frames = collected(reworded(one, calls.with_arguments) for one in frames + last_frames(engine, recording))
            heard = _Heard(frames, recording.sample_rate, engine.received, engine.flush_audio())
            results[number] = _result(heard, settings, each[number], array)
            shown.show(len(results))

        with closing(calls.Progress(len(each), progress, "recordings")) as shown:
            if checked_flag("hindsight", hindsight):
                failures = _in_turn(each, sample_rate, settings, results, shown)
            else:
                openers = [partial(calls.recording_of, one, sample_rate) for one in each]
                failures = side_by_side(settings, openers, follow, MOST_STREAMS)
    if unwritten := next((one for one in failures.values() if isinstance(one, OutputError)), None):
        raise unwritten
    errors = {number: InputError(calls.with_arguments(str(error))) for number, error in sorted(failures.items())}
    for number, error in errors.items():
        log.warning("recording %d is refused: %s", number, error)
    return Results(results, errors)


def _in_turn(
    each: Sequence[calls.Audio],
    sample_rate: float | None,
    settings: EngineSettings,
    results: dict[int, Result],
    shown: calls.Progress,
) -> dict[int, InputError | OutputError]:
    """With hindsight, whose passes do not share launches. Gives the failures."""
    failures: dict[int, InputError | OutputError] = {}
    for number, audio in enumerate(each):
        try:
            arguments: dict[str, Any] = settings.arguments | {"hindsight": True, "progress": False}
            results[number] = locate(audio, sample_rate, array=settings.array, **arguments)
        except InputError as error:
            failures[number] = error
        shown.show(len(results))
    return failures


def _check_names(options: Iterable[str]) -> None:
    own = [name for name in inspect.signature(locate).parameters if name != "options"]
    for option in options:
        check_known(option, [*own, *OPTIONS], "argument")


class _Heard(NamedTuple):
    frames: list[Frame]
    sample_rate: float
    samples: int
    last_audio: list[TrackAudio]


def _result(heard: _Heard, settings: EngineSettings, audio: calls.Audio, array: calls.Microphones | None) -> Result:
    name = next((path.name for path in calls.paths_of(audio)), "")
    files = calls.files_of(audio, array, settings.arguments.get("poses"))
    return Result(heard.frames, settings.microphones, settings.region, *heard[1:], name, files)
