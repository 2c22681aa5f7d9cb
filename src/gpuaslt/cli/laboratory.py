"""demo, simulate, evaluate, tune and batch."""

import json
import logging
from dataclasses import asdict
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from .flags import ENGINE, READING, Flags, some, with_flags
from .serving import Port
from .tracking import Hindsight, Separate, SeparateBy

log = logging.getLogger(__name__)


def demo(
    backend: Annotated[str, typer.Option(metavar="NAME", help="auto, cuda, opencl or numpy.")] = "auto",
    plot: Annotated[Path, typer.Option("--plot", "-o", metavar="FILE.png")] = Path("gpuaslt-demo.png"),
    serve: Annotated[bool, typer.Option("--serve", help="Play the scene in a loop, in the viewer.")] = False,
    port: Port = 8000,
    separate: Separate = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Only write the recordings that the manual's examples use.")
    ] = None,
) -> None:
    """Simulate two talkers in a room, and track them."""
    from ..io.write.figures import check_picture
    from ..io.write.files import check_outputs
    from ..io.write.voices import check_folder
    from ..lab.demo import demo_scene, demo_settings, run_demo

    if sum(map(bool, (serve, separate, save))) > 1:
        raise InputError("give only one of --serve, --separate and --save")
    if save:
        from ..lab.demo import save_samples

        return log.info("wrote %s and %s, each with audio.wav, mics.csv and truth.json", *save_samples(save))
    if serve:
        from ..lab.simulate.render import render
        from ..service.launch import serve_loop

        scene = demo_scene()
        log.info("simulating the scene")
        return serve_loop(demo_settings(scene, backend), lambda: render(scene)[0], scene.sample_rate, port)
    check_picture(plot)
    check_outputs([plot], [])
    check_folder(separate)
    return run_demo(backend, plot, separate)


def simulate(
    scene: Annotated[Path, typer.Argument(metavar="SCENE.toml")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FOLDER", help="Default: a folder named after the scene, here."),
    ] = None,
) -> None:
    """Render a scene: audio, geometry and truth."""
    from ..lab.simulate.render import FILES, write_scene
    from ..lab.simulate.scene import load_scene

    folder = output or Path(scene.stem)
    write_scene(load_scene(scene), folder)
    log.info("wrote %s to %s", ", ".join(FILES), folder)


def evaluate(
    results: Annotated[Path, typer.Argument(metavar="RESULTS.jsonl")],
    truth: Annotated[Path, typer.Option(metavar="FILE", help="As simulate writes it, or RTTM, or DCASE's CSV.")],
    detections: Annotated[bool, typer.Option("--detections", help="Score detections, not tracks.")] = False,
    angles: Annotated[bool, typer.Option("--angles", help="Score positions by their direction alone.")] = False,
    gate: Annotated[
        float | None,
        typer.Option(min=1e-6, max=1e6, help="Farther off than this is a miss. Default: 0.5 m, or 10 degrees."),
    ] = None,
    settle: Annotated[float, typer.Option(metavar="SECONDS", help="Leave out the start.")] = 1.0,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw the tracks over the truth.")] = None,
    collar: Annotated[
        float, typer.Option(min=0, max=10, metavar="SECONDS", help="For RTTM: not scored around each start and end.")
    ] = 0.25,
) -> None:
    """Score results against a truth, as one JSON object."""
    from ..geometry.box import Box
    from ..io.write.figures import check_picture
    from ..io.write.files import check_outputs
    from ..io.write.formats import read_results
    from ..io.write.plots import TrackPlot
    from ..lab.evaluate import labels
    from ..lab.evaluate.labels import field_scores
    from ..lab.evaluate.metrics import score
    from ..lab.evaluate.truth import Truth

    if (kind := labels.kind_of(truth)) != "json":
        if plot or detections:
            raise InputError("--plot and --detections need a truth file as simulate writes it")
        print(json.dumps(field_scores(truth, results, kind, collar, gate)))
        return
    check_picture(plot)
    check_outputs([plot], [results, truth])
    known, frames = Truth.load(truth), list(read_results(results))
    far = (
        angles
        or known.room is None
        or any(one["position"] is None for frame in frames for one in chain(frame["tracks"], frame["detections"]))
    )
    print(json.dumps(asdict(score(known, frames, "detections" if detections else "tracks", far, gate, settle))))
    if plot:
        room = None if known.room is None else Box((0, 0, 0), known.room.tolist())
        picture = TrackPlot(plot, None, room, results.name, known.curves(far), far)
        for frame in frames:
            picture.add(frame)
        picture.close()


@with_flags(reading=READING, flags=ENGINE)
def tune(
    audio: Annotated[list[Path], typer.Argument(metavar="INPUT...", help="A recording of one talker who moves.")],
    reading: Flags,
    flags: Flags,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE.toml", help="For --config.")] = Path(
        "tuned.toml"
    ),
    truth: Annotated[
        Path | None, typer.Option(metavar="TRUTH.json", help="Without one, the default tracker's path stands in.")
    ] = None,
    motion: Annotated[str | None, typer.Option(metavar="NAME", help="The motion model. Default: langevin.")] = None,
    generations: Annotated[int, typer.Option(min=1, max=10_000)] = 30,
) -> None:
    """Fit a motion model's parameters to a recording."""
    from ..io.read.recordings import audio_files, open_recording
    from ..io.write.files import check_outputs, replacing
    from ..lab.evaluate.truth import Truth
    from ..lab.evaluate.tuning import as_toml, tune_motion
    from ..run.settings import EngineSettings

    settings = EngineSettings.from_flags(flags)
    check_outputs([output], [*audio_files(audio), *settings.files, *filter(None, [truth])])
    if settings.arguments.get("tracker") in ("m3k", "gm-phd"):
        raise InputError("motion models are for the trackers particle, pf-vad and kalman")
    text = as_toml(
        tune_motion(
            settings,
            partial(open_recording, audio, **reading),
            None if truth is None else Truth.load(truth),
            motion,
            generations,
        ),
        settings.arguments.get("tracker"),
    )
    with replacing(output) as scratch:
        scratch.write_text(text)
    print(text, end="")
    log.info("use it with --config %s", output)


@with_flags(reading=some(READING, "rate", "variable"), flags=ENGINE)
def batch(
    audio: Annotated[list[Path], typer.Argument(metavar="INPUT...", help="Recordings, or folders of them.")],
    reading: Flags,
    flags: Flags,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER|NAME.parquet", help="A file for each, or one table.")
    ] = Path("results"),
    output_format: Annotated[str, typer.Option(metavar="NAME", help="Of the files, as in `track`.")] = "jsonl",
    hindsight: Hindsight = False,
    separate: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Each source's sound, by recording.")] = None,
    separate_by: SeparateBy = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="tcp://HOST:PORT", help="A Dask scheduler whose workers see the same files.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, max=256, help="Of the local cluster. Default: one a GPU, or a core.")
    ] = None,
) -> None:
    """Track many recordings. Run it again to resume."""
    from ..io.read.recordings import audio_files
    from ..run.batch import run_batch
    from ..run.batch_task import TABLE, Order
    from ..run.settings import EngineSettings

    if is_a_table := output.suffix.lower() == f".{TABLE}":
        output_format = TABLE if output_format == "jsonl" else output_format
    if is_a_table != (output_format == TABLE):
        raise InputError("one table is written with -o NAME.parquet, and any other format to a folder")
    settings = EngineSettings.from_flags(flags, audio_files(audio, kinds=2))
    order = Order(settings, output, output_format, hindsight, separate, separate_by, **reading)
    if run_batch(audio, order, scheduler, workers):
        raise typer.Exit(1)
