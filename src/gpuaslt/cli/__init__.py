"""The command line. Commands are thin, and import what they need when they run."""

import logging
import os
import sys

import typer

from .. import __version__
from ..errors import InputError, OutputError
from . import calibrating, hardware, laboratory, mapping, robot, serving, tracking

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

for command in (
    tracking.track,
    tracking.listen,
    mapping.sound_map,
    laboratory.demo,
    hardware.array,
    calibrating.calibrate,
    hardware.devices,
    hardware.doctor,
    serving.serve,
    serving.fuse,
    robot.ros,
    hardware.bench,
    laboratory.simulate,
    laboratory.evaluate,
    laboratory.tune,
    laboratory.batch,
):
    app.command("map" if command is mapping.sound_map else None)(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gpuaslt {__version__}")
        raise typer.Exit


@app.callback()
def _root(version: bool = typer.Option(False, "--version", callback=_show_version, help="Show the version.")) -> None:
    """Find and follow sound sources, with a microphone array."""


class _Messages(logging.Handler):
    """To whatever standard error is at the moment: a progress bar takes it over."""

    def emit(self, record: logging.LogRecord) -> None:
        print("gpuaslt: " + "warning: " * (record.levelno > logging.INFO) + record.getMessage(), file=sys.stderr)


def main() -> None:
    # Our matrices are small, and BLAS's spinning threads would take the cores from the kernels.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    log = logging.getLogger("gpuaslt")
    log.addHandler(_Messages())
    log.setLevel(logging.INFO)
    try:
        app()
    except (InputError, OutputError) as error:
        print(f"gpuaslt: error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
