"""The command line. Commands are thin, and import what they need when they run."""

import errno
import io
import logging
import os
import sys

import typer

from .. import __version__
from ..errors import InputError, OutputError
from . import hardware, laboratory, mapping, serving, tracking

FULL = (errno.ENOSPC, errno.EFBIG)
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
    hardware.calibrate,
    hardware.devices,
    hardware.doctor,
    serving.serve,
    serving.fuse,
    serving.ros,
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
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a file's name need not be valid in any encoding
    try:
        try:
            app()
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except (InputError, OutputError) as error:
        print(f"gpuaslt: error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        from ..io.write.files import is_closed_pipe

        # What standard output still holds would fail again when Python ends.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        if not is_closed_pipe(error):
            place = f"{error.filename}: " if error.filename else "cannot write the output: " * (error.errno in FULL)
            print(f"gpuaslt: error: {place}{error.strerror or error}", file=sys.stderr)
            sys.exit(1)
