"""The one way in for recordings: a file of any kind, or a mono file for each channel."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from .. import limits
from ..arrays import Floats
from ..errors import InputError
from .framing import as_float
from .pcm import PcmDecoder
from .wav import find_unfinished

log = logging.getLogger(__name__)

SUFFIXES = {".wav", ".rf64", ".w64", ".flac", ".caf", ".aif", ".aiff", ".ogg", ".h5", ".hdf5"}
BLOCK_VALUES = 2**23


@dataclass(frozen=True)
class Recording:
    sample_rate: float
    channels: int
    samples: int | None
    blocks: Callable[[int], Iterator[Floats]]  # of about this many samples; to be called once


def natural_order(paths: Sequence[Path]) -> list[Path]:
    """2 comes before 10."""
    return sorted(
        paths,
        key=lambda path: [
            int(part) if at % 2 else part.lower() for at, part in enumerate(re.split(r"(\d+)", str(path)))
        ],
    )


def audio_files(paths: Sequence[Path]) -> list[Path]:
    """The files named, and the audio in the folders named, in natural order."""
    found: list[Path] = []
    for path in paths:
        inside = (
            [one for one in path.iterdir() if one.suffix.lower() in SUFFIXES and not one.name.startswith(".")]
            if path.is_dir()
            else [path]
        )
        if not inside:
            raise InputError(f"the folder {path} has no audio files")
        found += inside
    return natural_order(found)


@contextmanager
def open_recording(paths: Sequence[Path], label: str | None = None, rate: float | None = None) -> Iterator[Recording]:
    """`label` stands for the path in messages."""
    files = audio_files(paths)
    if len(files) > limits.MAX_CHANNELS:
        raise InputError(f"{len(files)} files are more than the limit of {limits.MAX_CHANNELS} channels")
    with ExitStack() as stack:
        parts = [_open(path, label or str(path), stack) for path in files]
        recording = parts[0] if len(parts) == 1 else _side_by_side(files, parts)
        if recording.channels > limits.MAX_CHANNELS:
            raise InputError(f"the audio has {recording.channels} channels, and the limit is {limits.MAX_CHANNELS}")
        if recording.samples == 0:
            raise InputError(f"{label or files[0]} holds no samples")
        yield recording


@contextmanager
def _reading(label: str) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "error_string", None) or getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the audio in {label}: {cause}") from error


def _open(path: Path, label: str, stack: ExitStack) -> Recording:
    with _reading(label):
        found = _open_by_content(path, label, stack)

    def blocks(samples: int) -> Iterator[Floats]:
        with _reading(label):
            yield from found.blocks(min(samples, BLOCK_VALUES // found.channels))

    return Recording(found.sample_rate, found.channels, found.samples, blocks)


def _open_by_content(path: Path, label: str, stack: ExitStack) -> Recording:
    if path.is_file():
        with open(path, "rb") as file:
            is_hdf5 = file.read(4) == b"\x89HDF"
            file.seek(0)
            unfinished = find_unfinished(file)
        if is_hdf5:
            return _open_acoular(path, label, stack)
        if unfinished:
            log.warning("%s: its header is unfinished, or it is cut short; reading the samples that are there", label)
            decoder = PcmDecoder(unfinished.sample_format, unfinished.channels)
            raw = stack.enter_context(open(path, "rb"))  # noqa: SIM115
            raw.seek(unfinished.start)
            return Recording(
                unfinished.sample_rate,
                unfinished.channels,
                unfinished.size // decoder.row_bytes,
                lambda samples: decoder.blocks(raw, samples),
            )
    # By descriptor, so that the content decides the format, not the name.
    descriptor = stack.enter_context(open(path, "rb", buffering=0)).fileno()  # noqa: SIM115
    sound = stack.enter_context(soundfile.SoundFile(descriptor, closefd=False))

    def blocks(samples: int) -> Iterator[Floats]:
        while len(block := sound.read(samples, "float32", always_2d=True)):
            yield block

    return Recording(sound.samplerate, sound.channels, sound.frames if sound.seekable() else None, blocks)


def _open_acoular(path: Path, label: str, stack: ExitStack) -> Recording:
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))
    data = file["time_data"] if isinstance(file.get("time_data", getlink=True), h5py.HardLink) else None
    # A link or external storage would read some other file.
    if not isinstance(data, h5py.Dataset) or data.is_virtual or data.external:
        raise InputError(f"{label} has no dataset /time_data of its own, as Acoular's files do")
    if data.ndim != 2 or data.dtype.kind not in "fiu" or not data.shape[1]:
        raise InputError(f"{label}: /time_data must be numbers of shape (samples, channels), not {data.shape}")
    rate = np.ravel(data.attrs.get("sample_freq", []))
    if rate.size != 1 or rate.dtype.kind not in "fiu":
        raise InputError(f"{label}: /time_data has no attribute sample_freq")
    return Recording(
        float(rate[0]),
        data.shape[1],
        len(data),
        lambda samples: (data[at : at + samples] for at in range(0, len(data), samples)),
    )


def _side_by_side(files: list[Path], parts: list[Recording]) -> Recording:
    for path, part in zip(files, parts):
        if part.channels != 1:
            raise InputError(
                f"several files must each hold one channel, and {path} has {part.channels}; "
                "for several recordings, use gpuaslt batch"
            )
        if part.sample_rate != parts[0].sample_rate:
            raise InputError(f"{path} is at {part.sample_rate:g} Hz, but {files[0]} at {parts[0].sample_rate:g} Hz")
    shortest = min(part.samples or 0 for part in parts)
    if any(part.samples != shortest for part in parts):
        log.warning("the files differ in length; stopping at the end of the shortest")
    log.info("channels 0 to %d are %s to %s", len(files) - 1, files[0].name, files[-1].name)

    def blocks(samples: int) -> Iterator[Floats]:
        streams = [part.blocks(min(samples, BLOCK_VALUES // len(parts))) for part in parts]
        held = [np.zeros((0, 1), np.float32)] * len(parts)
        while True:
            held = [rest if len(rest) else as_float(next(stream, rest)) for rest, stream in zip(held, streams)]
            if not (count := min(map(len, held))):
                return
            yield np.hstack([rest[:count] for rest in held])
            held = [rest[count:] for rest in held]

    return Recording(parts[0].sample_rate, len(parts), shortest, blocks)
