"""What `locate` and `sound_map` share: their arguments, in whatever form a Python program has them, and progress."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from ..errors import InputError, as_argument, option_named
from ..geometry.array import MicArray, on_body
from ..geometry.box import Box
from ..io.read.options import checked_number
from ..io.read.recording import Recording
from ..io.read.recordings import audio_files, open_recording
from ..io.read.samples import checked_block, from_tensor, is_on_a_gpu
from ..options import parse_region, parse_room
from .settings import implied_array

FileName = str | os.PathLike[str]
Audio = ArrayLike | FileName | Sequence[FileName]
Microphones = MicArray | ArrayLike | FileName
QUIET_S = 2.0  # of work, before progress is shown
REDRAW_S, LOG_EVERY_S = 0.2, 10.0  # on a screen; and where standard error is a file


def array_of(array: Microphones | None, units: str | None, body: str | None, audio: Audio) -> MicArray:
    array = implied_array(paths_of(audio)) if array is None else array
    if array is None:
        raise InputError(
            "say where the microphones are, with array=: their positions in metres, a geometry file, or the name of a "
            "preset such as 'respeaker-usb-4'"
        )
    if isinstance(array, MicArray):
        if units is not None:
            raise InputError("a MicArray is in metres already; give units to MicArray itself")
        return on_body(array, body)
    if isinstance(array, str | os.PathLike):
        return MicArray.load(array, units=units, body=body)
    return on_body(MicArray(array, units=units), body)  # type: ignore[arg-type]


def region_of(room: Any, region: Any) -> Box | None:
    if room is not None and region is not None:
        raise InputError("give a room or a region, not both")
    given = region if room is None else room
    if given is None or isinstance(given, Box):
        return given
    if room is not None:
        if not isinstance(room, str) and np.shape(np.asarray(room, object)) != (3,):
            raise InputError(f"room is three lengths in metres, as in room=(5, 4, 3), not {room!r}; or use region=")
        return parse_room(room)
    if isinstance(region, str):
        return parse_region(region)
    if np.shape(np.asarray(region, object)) != (2, 3):
        raise InputError(f"region is two corners in metres, as in region=((0, 0, 1.5), (5, 4, 1.5)), not {region!r}")
    return Box(*region)


def paths_of(audio: Audio) -> list[Path]:
    """None, if the audio is an array of samples."""
    names: Any = audio if isinstance(audio, list | tuple) else [audio]
    return [Path(name) for name in names] if all(isinstance(name, str | os.PathLike) for name in names) else []


def each_recording(recordings: Any) -> list[Audio]:
    if isinstance(recordings, str | os.PathLike) and Path(recordings).is_dir():
        return list(audio_files([Path(recordings)], kinds=2))
    recordings = recordings if is_on_a_gpu(recordings) else from_tensor(recordings)
    is_one = getattr(recordings, "ndim", 3) != 3 and (is_on_a_gpu(recordings) or recordings.dtype.kind in "fiu")
    if is_one or isinstance(recordings, str | os.PathLike) or not isinstance(recordings, Iterable):
        raise InputError("give a list of recordings, a folder, or (recordings, samples, channels); for one, use locate")
    return list(recordings)


def files_of(audio: Audio, *others: object) -> list[Path]:
    """Those that a call has read, and that saving its result must not overwrite."""
    geometry = [Path(one) for one in others if isinstance(one, str | os.PathLike)]
    return [path.resolve() for path in [*audio_files(paths_of(audio)), *geometry]]


@contextmanager
def recording_of(audio: Audio, sample_rate: float | None, stays_on_a_gpu: bool = False) -> Iterator[Recording]:
    if not isinstance(sample_rate, int | float | np.number | None):
        raise InputError("the second argument is the sample rate, as a number in Hz; give the microphones as array=")
    if sample_rate is not None:
        checked_number("the sample rate", sample_rate, float(limits.MIN_SAMPLE_RATE_HZ), limits.MAX_SAMPLE_RATE_HZ)
    if paths := paths_of(audio):
        with open_recording(paths, rate=sample_rate) as recording:
            yield recording
        return
    if isinstance(audio, tuple) and len(audio) == 2 and any(map(np.isscalar, audio)):
        raise InputError("the audio looks like a pair of samples and their rate; give them as two arguments")
    if isinstance(audio, list) and audio and isinstance(audio[0], np.ndarray) and len(audio[0]) > len(audio):
        raise InputError("the audio looks like a list of channels; join them with np.column_stack(audio)")
    samples: Any = audio
    if not (stays_on_a_gpu and is_on_a_gpu(audio) and samples.ndim == 2):
        samples = checked_block(audio, "the audio")
    if sample_rate is None:
        raise InputError("an array of samples needs its sample rate, in Hz, as the second argument")
    if not len(samples):
        raise InputError("the audio holds no samples")

    def blocks(size: int) -> Iterator[np.ndarray]:
        return (samples[start : start + size] for start in range(0, len(samples), size))

    yield Recording(sample_rate, samples.shape[1], len(samples), blocks, is_in_memory=True)


def reopener(audio: Audio, sample_rate: float | None) -> Callable[[], AbstractContextManager[Recording]]:
    refuse_pipes(paths_of(audio))
    return lambda: recording_of(audio, sample_rate)


def refuse_pipes(paths: Sequence[Path]) -> None:
    if pipe := next((path for path in paths if str(path) == "-" or path.is_fifo() or path.is_char_device()), None):
        raise InputError(
            f"{option_named('hindsight')} reads the audio twice, and {pipe} is a pipe; save it to a file first"
        )


@contextmanager
def naming_arguments() -> Iterator[None]:
    """Errors name Python's arguments, and not the flags that do the same."""
    try:
        yield
    except InputError as error:
        raise InputError(error.worded(as_argument)) from error.__cause__


class Progress:
    """A line on standard error, once the work has taken a while."""

    def __init__(self, total: float | None, wanted: bool, unit: str = "s") -> None:
        self._unit = unit
        self._on_screen = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._total, self._due, self._shown = total, time.monotonic() + (QUIET_S if wanted else np.inf), False

    def show(self, done: float) -> None:
        if time.monotonic() < self._due:
            return
        self._due, self._shown = time.monotonic() + (REDRAW_S if self._on_screen else LOG_EVERY_S), True
        share = f" of {self._total:.0f} {self._unit} ({min(done / self._total, 1):.0%})" if self._total else " s"
        print(f"gpuaslt: {done:.0f}{share}", end="\r" if self._on_screen else "\n", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._shown and self._on_screen:
            print(" " * 50, end="\r", file=sys.stderr, flush=True)
