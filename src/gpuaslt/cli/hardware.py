"""array, calibrate, devices, doctor and bench."""

import importlib.util
import logging
import os
import platform
import sys
import textwrap
import time
from pathlib import Path
from typing import Annotated

import typer

from .. import __version__
from ..errors import InputError
from .flags import ENGINE, READING, Flags, progress, some, stop_on_signals, with_flags

log = logging.getLogger(__name__)

REPORT = Path("gpuaslt-bench.json")


@with_flags(flags=some(ENGINE, "room", "region", "units", "body", "side", "pose"))
def array(
    flags: Flags,
    source: Annotated[str | None, typer.Argument(metavar="[NAME|FILE]", help="Without one, list the presets.")] = None,
    plot: Annotated[
        Path | None,
        typer.Option("--plot", "-o", metavar="FILE.png", help="Where the picture goes. Default: NAME-array.png, here."),
    ] = None,
) -> None:
    """Draw an array, and say what it can resolve."""
    from ..geometry.array import has_microphones
    from ..geometry.presets import PRESETS
    from ..geometry.report import describe
    from ..io.write.array_picture import draw_array
    from ..io.write.figures import check_picture
    from ..io.write.files import check_outputs
    from ..run.settings import EngineSettings

    if source is None:
        for name, preset in PRESETS.items():
            print(f"{name:19}{len(preset.millimetres):4} microphones; figures from {preset.origin}")
        print(f"{'ambix, fuma':19}Ambisonics, of the order that the audio's channels show")
        return
    settings, plot = (
        EngineSettings.from_flags(flags | {"array": source}),
        plot or Path(f"{Path(source).stem}-array.png"),
    )
    facts = describe(settings.array, settings.region, flags["side"])
    if has_microphones(settings.array):
        check_picture(plot)
        check_outputs([plot], settings.files)
        draw_array(settings.array, plot)
        facts["picture"] = str(plot)
    for name, fact in facts.items():
        print(f"{name + ':':14}{fact}")


def devices(
    name: Annotated[str | None, typer.Argument(help="Show this input's levels, live.")] = None,
    device: Annotated[str | None, typer.Option(metavar="NAME", help="The same.")] = None,
    seconds: Annotated[float | None, typer.Option(help="Stop after this long.")] = None,
) -> None:
    """List the audio inputs, or show one's level on each channel."""
    from ..audio.card import list_cards, server_hint

    if chosen := name or device:
        return _show_levels(chosen, seconds)
    cards = list_cards()
    for card in cards:
        print(f"{card.index:3}  {card.name}  ({card.host}, {card.channels} channels, {card.sample_rate} Hz)")
    if not cards:
        log.info("there is no audio input%s", server_hint(cards))
    return None


def _show_levels(name: str, seconds: float | None) -> None:
    stop = stop_on_signals()
    import numpy as np
    from rich.columns import Columns
    from rich.live import Live

    from ..audio.capture import Capture
    from ..io.read.samples import levels_db

    capture = Capture(name, 0)
    reader, began, blocks = capture.reader(1.0), time.monotonic(), []
    with capture, Live(auto_refresh=False) as screen:
        while not stop.is_set() and (seconds is None or time.monotonic() - began < seconds):
            blocks += [block.samples] if (block := reader.get(0.2)) else []
            if len(blocks) < 6:
                continue
            levels, blocks = levels_db(np.concatenate(blocks)), []
            width = 30 if len(levels) <= 32 else 6
            bars = [
                f"{channel:3} {'#' * round(width * min(max(level / 80 + 1, 0), 1)):{width}} {level:4.0f} dB"
                for channel, level in enumerate(levels)
            ]
            if sys.stdout.isatty():
                screen.update(Columns(bars, padding=(0, 3), column_first=True), refresh=True)
            else:
                print(" ".join(f"{channel}:{level:.0f}dB" for channel, level in enumerate(levels)), flush=True)


def doctor() -> None:
    """List the compute devices, and what is missing, with its cure."""
    from ..audio.card import list_cards
    from ..devices.choose import Work, open_backend, probe
    from ..devices.cuda import has_driver
    from ..devices.kinds import KINDS
    from ..registry import SUITES

    print(f"gpuaslt {__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    for kind in KINDS:
        for found in probe(kind, suites=SUITES, anew=True):
            details = textwrap.indent(found.details + "\n", 9 * " ") if found.details else ""
            if found.driver:
                print(f"ok       {found.name}: {found.driver.device}")
            elif found.name != kind:
                print(f"broken   {found.name}: {found.problem}\n{details}         cure: {found.cure}")
            elif kind == "cuda" and not has_driver():
                print("absent   cuda: this machine has no NVIDIA driver")
            elif kind == "opencl":
                print(f"absent   opencl: {found.problem}\n         cure: {found.cure}")
            else:
                print(f"missing  {found.name}: {found.problem}\n{details}         cure: {found.cure}")
    print("ok       numpy")
    try:
        print(f"ok       PortAudio: {len(list_cards())} inputs")
    except InputError as error:
        print(f"missing  {error}")
    for extra, module in ("service", "fastapi"), ("batch", "distributed"), ("tune", "cma"), ("bags", "rosbags"):
        print(
            f"ok       the {extra} extra"
            if importlib.util.find_spec(module)
            else f"missing  the {extra} extra\n         cure: pip install '.[{extra}]', in the checkout"
        )
    logging.getLogger("gpuaslt").setLevel(logging.ERROR)
    for job, work in ("a large job", Work()), ("a small one", Work(0, 0)):
        chosen = open_backend("auto", None, SUITES[:1], work)
        print(f"for {job}, --backend auto takes {chosen.name}: {chosen.device}")


def bench(
    backend: Annotated[
        str, typer.Option(metavar="LIST", help="Backends or devices, or all. Default: the best.")
    ] = "auto",
    channels: Annotated[str, typer.Option(metavar="LIST", help="Channel counts.")] = "4,16,128",
    frame_lengths: Annotated[str, typer.Option(metavar="LIST", help="To sweep at 128 channels.")] = "",
    method: Annotated[str, typer.Option(metavar="NAME")] = "auto",
    seconds: Annotated[float, typer.Option(min=0.5, max=86400, help="Audio timed in each case.")] = 4.0,
    throughput: Annotated[bool, typer.Option(help="Also time several frames a launch, and several streams.")] = False,
    streams: Annotated[int, typer.Option(min=1, max=64, help="For --throughput.")] = 4,
    shapes: Annotated[bool, typer.Option(help="Also try each --work-group, on CUDA and OpenCL.")] = False,
    json: Annotated[
        Path | None, typer.Option("--json", "-o", metavar="FILE", help=f"The report. Default: {REPORT}, here.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw them.")] = None,
) -> None:
    """Measure how many streams this machine tracks, beside yardsticks, and write a report."""
    from ..io.write.figures import check_picture
    from ..io.write.files import check_outputs
    from ..lab.speed import report, suite

    json = json or (REPORT if os.access(".", os.W_OK) else None)
    check_picture(plot)
    check_outputs([json, plot], [])
    cases = suite.plan(backend, channels, frame_lengths, method, seconds, streams if throughput else 0, shapes)
    report.publish(suite.run(cases), json, plot)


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
    from ..geometry.array import hardware, in_free_air
    from ..io.read.recordings import audio_files, open_recording
    from ..io.write.array_picture import draw_calibration
    from ..io.write.figures import check_picture
    from ..io.write.files import check_outputs, replacing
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
