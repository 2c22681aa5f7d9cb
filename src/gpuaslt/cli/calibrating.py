"""calibrate."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from .flags import ENGINE, READING, Flags, progress, some, with_flags

log = logging.getLogger(__name__)


@with_flags(
    reading=READING,
    flags=some(ENGINE, "array", "room", "region", "channels", "speed_of_sound", "units", "pose", "config"),
)
def calibrate(
    audio: Annotated[
        list[Path], typer.Argument(metavar="AUDIO...", help="One person who talks or claps at many places.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE.csv", help="The fitted geometry, for --array.")
    ],
    reading: Flags,
    flags: Flags,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw the plan against the fit.")] = None,
    single_mics: Annotated[bool, typer.Option("--single-mics", help="Fit each microphone, not rigid boards.")] = False,
) -> None:
    """Fit an array's positions, polarity, delays and channel order to a recording."""
    from ..calibrate.recording import calibrate_recording
    from ..calibrate.report import describe, geometry_text
    from ..formats.recordings import audio_files, open_recording
    from ..geometry.array import hardware, in_free_air
    from ..output.array_picture import draw_calibration
    from ..output.figures import check_picture
    from ..output.files import check_outputs, replacing
    from ..run.settings import EngineSettings

    settings = EngineSettings.from_flags(flags)
    array = in_free_air(settings.array, "only microphones in free air can be calibrated")
    check_picture(plot)
    check_outputs([output, plot], [*settings.files, *audio_files(audio)])
    channels, speed = settings.arguments.get("channels"), settings.speed_of_sound
    with open_recording(audio, **reading) as recording, progress("calibrating", 1, True, plainly=True) as advance:
        found = calibrate_recording(recording, array, settings.region, channels, speed, single_mics, advance)
    with replacing(output) as scratch:
        scratch.write_text(geometry_text(found, speed))
    print(*describe(found, speed), sep="\n")
    if plot:
        draw_calibration(found.plan, found.positions, found.sources, plot)
    channels = channels or (recording.channels != len(settings.array) and hardware(settings.array).channels)
    log.info("use it with --array %s%s", output, f" --channels {','.join(map(str, channels))}" if channels else "")
