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

from ..options import SETTINGS

Flags = dict[str, Any]
Command = Callable[..., None]


def flag(name: str, kind: Any, metavar: str, text: str, *spellings: str) -> tuple[str, inspect.Parameter]:
    option = typer.Option(
        None, *(spellings or ["--" + name.replace("_", "-")]), metavar=metavar, help=text, show_default=False
    )
    return name, inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option, annotation=kind | None)


ENGINE = dict(
    [
        *(flag(name, one.kind, one.metavar, one.help, *filter(None, [one.flag])) for name, one in SETTINGS.items()),
        flag("config", Path, "FILE.toml", "Settings, named like these flags. Flags win."),
    ]
)
READING = dict(
    [
        flag("rate", int, "HZ", "The sample rate of raw audio, or of a file that gives none."),
        flag("variable", str, "NAME", "The audio's variable, in a MATLAB, NumPy or HDF5 file."),
        flag("order", str, "NAME", "Of mono files: auto, typed or natural (2 before 10).", "--file-order"),
    ]
)
OUTPUT = dict(
    [
        flag("output", Path, "FILE", "Write here, not to standard output.", "--output", "-o"),
        flag(
            "output_format",
            str,
            "NAME",
            "jsonl, text, csv, rttm, dcase, odas or odas-potential. Default: by -o's ending.",
        ),
        flag("plot", Path, "FILE.png", "Draw the tracks."),
        flag("connect", str, "HOST:PORT", "Also send the results to this TCP listener."),
        flag("connect_potential", str, "HOST:PORT", "Also send ODAS's potential sources to this one."),
        flag("publish", str, "mqtt://HOST", "Also publish them, for `gpuaslt fuse`."),
        flag("mqtt_ca", Path, "FILE", "The certificate of the authority that signed an mqtts:// broker's."),
        flag("odas_rate", float, "N", "ODAS messages a second of audio; ODAS sends 125. Default: one a frame."),
        flag("node", str, "NAME", "The name to publish under."),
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
