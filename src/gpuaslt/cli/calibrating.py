"""calibrate."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from .flags import ENGINE, READING, Flags, progress, some, with_flags

log = logging.getLogger(__name__)


@with_flags(
    reading=READING,
    settings=some(ENGINE, "array", "room", "region", "channels", "speed_of_sound", "units", "pose", "config"),
)
def calibrate(
    audio: Annotated[
        list[Path], typer.Argument(metavar="AUDIO...", help="One person who talks or claps at many places.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE.csv", help="The fitted geometry, for --array.")
    ],
    reading: Flags,
    settings: Flags,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw the plan against the fit.")] = None,
    single_mics: Annotated[bool, typer.Option("--single-mics", help="Fit each microphone, not rigid boards.")] = False,
) -> None:
    """Fit an array's positions, polarity and channel order to a recording."""
    from ..calibrate.recording import calibrate_recording
    from ..calibrate.report import describe, draw, geometry_text
    from ..formats.recordings import audio_files, open_recording
    from ..geometry.array import hardware
    from ..output.files import check_outputs, replacing
    from ..output.plots import check_picture
    from ..settings import Recipe

    recipe = Recipe.from_flags(settings)
    check_picture(plot)
    check_outputs([output, plot], [*recipe.files, *audio_files(audio)])
    channels, speed = recipe.arguments.get("channels"), recipe.speed_of_sound
    with open_recording(audio, **reading) as recording, progress("calibrating", 1, True, plainly=True) as advance:
        found = calibrate_recording(recording, recipe.array, recipe.region, channels, speed, single_mics, advance)
    with replacing(output) as scratch:
        scratch.write_text(geometry_text(found))
    print(*describe(found, speed), sep="\n")
    if plot:
        draw(found, plot)
    channels = channels or (recording.channels != len(recipe.array) and hardware(recipe.array).channels)
    log.info("use it with --array %s%s", output, f" --channels {','.join(map(str, channels))}" if channels else "")
