"""map."""

import logging
from pathlib import Path
from typing import Annotated, Any

import typer

from .flags import ENGINE, READING, Flags, flag, some, with_flags

log = logging.getLogger(__name__)

SHARED = "array room region backend channels ignore_mics delays band speed_of_sound side units body pose config"
MAP = dict(
    [
        flag("spacing", float, "STEP", "Of the grid, in metres or degrees."),
        flag("phat", bool, "", "SRP-PHAT, or levels. Default: levels if they are asked for.", "--phat/--no-phat"),
        flag("bands", str, "KIND", "octave or third-octave. Default for a table or a report: third-octave."),
        flag("deconvolve", bool, "", "By CLEAN-SC. Default: for a table or a report.", "--deconvolve/--no-deconvolve"),
        flag("full_scale_db", float, "DB", "The dB SPL of a mean square of 1; 94 for samples in pascals."),
        flag("weighting", str, "A", "A, or Z for none."),
        flag("every_s", float, "SECONDS", "A map for each such stretch."),
        flag("fov", float, "DEGREES", "The width of a camera's view from the array."),
        flag("distance", float, "METRES", "At which that view is focused. Default: far away."),
        flag("align", str, "RIGHT,UP[,ROLL]", "The degrees by which the camera is turned against the array."),
    ]
)
OUTPUT_HELP = "A picture, .npz, a .csv table, an .html report or an .mp4 video. Repeatable. Default: INPUT-map.png."


@with_flags(reading=READING, flags=some(ENGINE, *SHARED.split()), asked=MAP)
def sound_map(
    audio: Annotated[
        list[Path], typer.Argument(metavar="INPUT...", help="A recording; or a mono file for each channel.")
    ],
    flags: Flags,
    reading: Flags,
    asked: Flags,
    output: Annotated[
        list[Path] | None, typer.Option("--output", "--plot", "-o", metavar="FILE", help=OUTPUT_HELP)
    ] = None,
    start: Annotated[float, typer.Option(metavar="SECONDS", help="Where the stretch begins.")] = 0.0,
    end: Annotated[float | None, typer.Option(metavar="SECONDS", help="Default: the end of the recording.")] = None,
    photo: Annotated[Path | None, typer.Option(metavar="FILE", help="A picture for the map to lie on.")] = None,
    range_db: Annotated[
        float, typer.Option(metavar="DB", min=1, max=100, help="That a picture of levels shows.")
    ] = 15.0,
    sums: Annotated[
        list[str] | None, typer.Option("--sum", metavar="CORNER:CORNER", help="List this region's sum. Repeatable.")
    ] = None,
) -> None:
    """Map where a recording's sound comes from, and how loud it is: over a plane, a room or all directions."""
    from ..io.read.recordings import audio_files, open_recording
    from ..io.write.files import check_outputs
    from ..io.write.maps import check_map_name, videos
    from ..run.map_plan import MapOptions, numbers_in
    from ..run.mapping import MapJob
    from ..run.settings import EngineSettings

    settings, paths = EngineSettings.from_flags(flags, audio), output or [Path(f"{audio[0].resolve().stem}-map.png")]
    inputs, suffixes = (
        [*settings.files, *audio_files(audio), *filter(None, [photo])],
        [one.suffix.lower() for one in paths],
    )
    regions: Any = sums and [[numbers_in(corner, "sum") for corner in one.split(":")] for one in sums]
    options = MapOptions.asked(asked, is_for_a_table=bool(regions or {".csv", ".html"} & {*suffixes}))
    for path in paths:
        check_map_name(path, options.every_s is not None)
    check_outputs(paths, inputs, videos(paths))
    job = MapJob(settings, options, start, end, photo, audio[0].name, inputs)
    with open_recording(audio, **reading) as recording:
        if suffixes == [".mp4"]:  # no frame need be kept
            next(parts := job.maps(recording)).save_with(parts, paths[0], range_db)
        else:
            found = job.whole(recording)
            for path in paths:
                found.save(path, range_db=range_db, region=regions or None)
            print(found.table(regions or None).rstrip() if options.deconvolve or regions else found)
    log.info("wrote %s", " and ".join(map(str, paths)))
