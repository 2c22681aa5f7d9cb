"""map."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from .flags import ENGINE, READING, Flags, some, with_flags

log = logging.getLogger(__name__)

SHARED = [
    "array",
    "room",
    "region",
    "backend",
    "channels",
    "ignore_mics",
    "delays",
    "band",
    "speed_of_sound",
    "side",
    "units",
    "body",
    "pose",
    "config",
]


@with_flags(reading=READING, flags=some(ENGINE, *SHARED))
def sound_map(
    audio: Annotated[
        list[Path], typer.Argument(metavar="INPUT...", help="A recording; or a mono file for each channel.")
    ],
    flags: Flags,
    reading: Flags,
    output: Annotated[
        list[Path] | None,
        typer.Option(
            "--output", "--plot", "-o", metavar="FILE", help="A picture, or .npz. Repeatable. Default: INPUT-map.png."
        ),
    ] = None,
    start: Annotated[float, typer.Option(metavar="SECONDS", help="Where the stretch begins.")] = 0.0,
    end: Annotated[float | None, typer.Option(metavar="SECONDS", help="Default: the end of the recording.")] = None,
    spacing: Annotated[float | None, typer.Option(metavar="STEP", help="Of the grid, in metres or degrees.")] = None,
    phat: Annotated[bool, typer.Option(help="SRP-PHAT, or else delay-and-sum levels.")] = True,
) -> None:
    """Map where a recording's sound comes from: over a plane, a room or all directions."""
    from ..formats.recordings import audio_files, open_recording
    from ..output.files import check_outputs
    from ..output.maps import check_map_name
    from ..run.mapping import map_recording
    from ..run.settings import EngineSettings

    settings, paths = EngineSettings.from_flags(flags, audio), output or [Path(f"{audio[0].resolve().stem}-map.png")]
    inputs = [*settings.files, *audio_files(audio)]
    for path in paths:
        check_map_name(path)
    check_outputs(paths, inputs)
    with open_recording(audio, **reading) as recording:
        found = map_recording(recording, settings, (start, end), spacing, phat, audio[0].name, inputs)
    for path in paths:
        found.save(path)
    print(found)
    log.info("wrote %s", " and ".join(map(str, paths)))
