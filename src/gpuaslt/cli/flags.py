"""Flags that several commands share."""

import functools
import inspect
import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from ..registry import METHODS, TRACKERS

Flags = dict[str, Any]
Command = Callable[..., None]


def _flag(name: str, kind: Any, metavar: str, text: str, *spellings: str) -> tuple[str, inspect.Parameter]:
    option = typer.Option(
        None, *(spellings or ["--" + name.replace("_", "-")]), metavar=metavar, help=text, show_default=False
    )
    return name, inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option, annotation=kind | None)


ENGINE = dict(
    [
        _flag("array", str, "FILE|PRESET", "Positions, a SOFA file, ambix or fuma. `gpuaslt array` lists the presets."),
        _flag("body", str, "sphere|none", "With sphere, the microphones lie on a solid ball."),
        _flag("room", str, "XxYxZ", "Find positions in this room, in metres. With no room or region: directions."),
        _flag("region", str, "X0:X1,Y0:Y1,Z0:Z1", "Find positions in this box. A flat one searches a plane."),
        _flag("backend", str, "NAME", "auto, cuda, native, opencl or numpy; cuda:N or opencl:N names a device."),
        _flag("method", str, "NAME", f"auto, {', '.join(METHODS)}."),
        _flag("tracker", str, "NAME", f"auto, {', '.join(TRACKERS)}."),
        _flag("seed", int, "N", "For the random searches. Default: 0."),
        _flag("channels", str, "LIST", "The microphones' channels in the audio, from 0: 1-4."),
        _flag("ignore_mics", str, "LIST", "Microphones to leave out, from 0: 1,7."),
        _flag("delays", str, "CHANNEL:SAMPLES,...", "Make up for channels that are late: 2:1,3:1."),
        _flag("band", str, "LO:HI", "Use only these frequencies, in Hz."),
        _flag("speed_of_sound", float, "C", "In m/s. Default: an ODAS file's, or 343."),
        _flag("position_error", float, "METRES", "How far off a microphone may be. Default: its file's, or 0.01."),
        _flag(
            "exclude", list[str], "ZONE", "Ignore a box X0:X1,Y0:Y1,Z0:Z1, or a sector AZ0:AZ1[,EL0:EL1]. Repeatable."
        ),
        _flag("learn_background", float, "SECONDS", "Ignore for good whatever sounds in the first seconds."),
        _flag("max_sources", int, "N", "At most this many at once. Default: 10."),
        _flag("side", str, "+x|-x|...", "The side of a flat array, or of a line, to search."),
        _flag("units", str, "m|cm|mm|in|ft", "For a geometry file that names none."),
        _flag("pose", str, "X,Y,Z[,YAW[,PITCH,ROLL]]", "Turn the array, in degrees, and move it into the room."),
        _flag("poses", str, "FILE", "Of an array that moves: lines of time x y z qx qy qz qw, or CSV with a header."),
        _flag("frame_length", int, "N", "Samples in a transform, a power of two."),
        _flag("work_group", int, "N", "Threads in every GPU work-group. Default: what suits each kernel."),
        _flag("method_options", list[str], "NAME=VALUE", "An option of the method. Repeatable.", "--method-option"),
        _flag("tracker_options", list[str], "NAME=VALUE", "An option of the tracker. Repeatable.", "--tracker-option"),
        _flag("self_check", bool, "", "Check the wiring, by its sound. Default: on.", "--self-check/--no-self-check"),
        _flag("config", Path, "FILE.toml", "Settings, named like these flags. Flags win."),
    ]
)
READING = dict(
    [
        _flag("rate", int, "HZ", "The sample rate of raw audio, or of a file that gives none."),
        _flag("variable", str, "NAME", "The audio's variable, in a MATLAB, NumPy or HDF5 file."),
        _flag("order", str, "NAME", "Of mono files: auto, typed or natural (2 before 10).", "--file-order"),
    ]
)
OUTPUT = dict(
    [
        _flag("output", Path, "FILE", "Write here, not to standard output.", "--output", "-o"),
        _flag(
            "output_format",
            str,
            "NAME",
            "jsonl, text, csv, rttm, dcase, odas or odas-potential. Default: by -o's ending.",
        ),
        _flag("plot", Path, "FILE.png", "Draw the tracks."),
        _flag("connect", str, "HOST:PORT", "Also send the results to this TCP listener."),
        _flag("connect_potential", str, "HOST:PORT", "Also send ODAS's potential sources to this one."),
        _flag("publish", str, "mqtt://HOST", "Also publish them, for `gpuaslt fuse`."),
        _flag("mqtt_ca", Path, "FILE", "The certificate of the authority that signed an mqtts:// broker's."),
        _flag("odas_rate", float, "N", "ODAS messages a second of audio; ODAS sends 125. Default: one a frame."),
        _flag("node", str, "NAME", "The name to publish under."),
    ]
)


def some(group: dict[str, inspect.Parameter], *names: str) -> dict[str, inspect.Parameter]:
    return {name: group[name] for name in names}


def with_flags(**groups: dict[str, inspect.Parameter]) -> Callable[[Command], Command]:
    """Give a command groups of flags. It receives each group as a dict, in the parameter of the group's name."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            gathered = {group: {name: given.pop(name) for name in flags} for group, flags in groups.items()}
            try:
                command(**given, **gathered)
            except BrokenPipeError:
                raise typer.Exit from None  # the reader has had enough

        own = [one for one in inspect.signature(command).parameters.values() if one.name not in groups]
        parameters = [*own, *(one for flags in groups.values() for one in flags.values())]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {one.name: one.annotation for one in parameters}
        return run

    return decorate


def stop_on_signals() -> threading.Event:
    """Ctrl-C and SIGTERM set the event. A second one acts as usual."""
    stop = threading.Event()

    def handle(number: int, frame: object) -> None:
        stop.set()
        signal.signal(number, signal.SIG_DFL)

    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, handle)
    return stop


@contextmanager
def progress(
    name: str, total: float | None, stdout_is_free: bool, plainly: bool = False
) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, unless the results are scrolling down the same one. Else `plainly`, in a few lines."""
    if not sys.stderr.isatty() or (sys.stdout.isatty() and not stdout_is_free):
        marks = [0.75, 0.5, 0.25] if plainly and total else []

        def tell(done: float) -> None:
            if marks and total and done >= marks[-1] * total:
                logging.getLogger(__name__).info("%s: %.0f%%", name, 100 * marks.pop())

        yield tell
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(name, total=total)
        yield lambda done: bar.update(task, completed=done)
