"""The one way in for recordings: a file of any kind, or a mono file for each channel."""

import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import soundfile

from ... import limits
from ..._types import Floats
from ...errors import InputError, option_named
from .containers import is_container, through_ffmpeg
from .matrices import from_columns, from_variables, is_columns
from .options import check_known
from .pcm import PcmDecoder
from .recording import Recording
from .samples import as_float
from .sound_files import find_unfinished, is_cut_short, original_order
from .variables import kind_of, read_variables

log = logging.getLogger(__name__)

# A folder's audio is its files of the first of these kinds that it has. The later ones often lie beside the earlier,
# as a preview or a geometry.
SUFFIXES = [
    {".wav", ".rf64", ".w64", ".flac", ".caf", ".aif", ".aiff", ".ogg", ".amb", ".h5", ".hdf5"},
    {".wv", ".mp3", ".oga", ".opus", ".au", ".aifc", ".m4a", ".aac", ".mka", ".mp4", ".mov", ".mkv", ".webm", ".avi"},
    {".mat", ".npz", ".npy"},
]
ORDERS = ("auto", "typed", "natural")
BLOCK_VALUES = 2**23
UNKNOWN_LENGTH = 2**62  # libsndfile reports the largest count that there is


class _Forward(soundfile.SoundFile):
    """soundfile seeks after every read. At the end of a FLAC of unknown length that fails, and loses the read."""

    def seekable(self) -> bool:
        return False


def natural_order(paths: Sequence[Path]) -> list[Path]:
    """2 comes before 10, and take before take-2."""
    return sorted(
        paths,
        key=lambda path: [
            int(part) if at % 2 else part.lower()
            for at, part in enumerate(re.split(r"(\d+)", str(path.parent / path.stem)))
        ],
    )


def audio_files(paths: Sequence[Path], kinds: int = 1) -> list[Path]:
    """The files as named, and a folder's in natural order. Of a folder, the first `kinds` count as one."""
    found: list[Path] = []
    for path in paths:
        visible = [one for one in path.iterdir() if not one.name.startswith(".")] if path.is_dir() else []
        sets = [set().union(*SUFFIXES[:kinds]), *SUFFIXES[kinds:]]
        inside = next(filter(None, ([one for one in visible if one.suffix.lower() in kind] for kind in sets)), [])
        if path.is_dir() and not inside:
            raise InputError(f"the folder {path} has no audio files; name them one by one if their suffix is unusual")
        found += natural_order(inside) or [path]
    return found


def is_named_like_audio(path: Path) -> bool:
    return path.suffix.lower() in {*SUFFIXES[0], *SUFFIXES[1], ".raw", ".pcm"}


def _in_order(paths: Sequence[Path], order: str) -> tuple[list[Path], str]:
    """A shell puts ch10 before ch2, so names that differ only in their numbers are sorted. Others are left as typed."""
    check_known(order, ORDERS, "file order")
    files = audio_files(paths)
    # The first of several takes often has no number.
    bare = (path.parent / re.sub(r"[-_ (]*\d+\)?$", "", path.stem, count=1) for path in files)
    numbered = len({re.sub(r"\d+", "0", f"{stem}{path.suffix}".lower()) for stem, path in zip(bare, files)}) == 1
    if order == "natural" or len(paths) == 1 or (order == "auto" and numbered):
        return natural_order(files), "natural order" + " (--file-order typed keeps yours)" * (len(paths) > 1)
    return files, "the order typed (--file-order natural sorts them)"


@contextmanager
def open_recording(
    paths: Sequence[Path],
    label: str | None = None,
    rate: float | None = None,
    variable: str | None = None,
    order: str | None = None,
) -> Iterator[Recording]:
    """`label` stands for the path in messages. `rate` is for files that give none, and must agree with any that do."""
    files, how = _in_order(paths, order or "auto")
    if len(files) > limits.MAX_CHANNELS:
        raise InputError(f"{len(files)} files are more than the limit of {limits.MAX_CHANNELS} channels")
    with ExitStack() as stack:
        parts = [_open(path, label or str(path), rate, variable, stack) for path in files]
        if len(paths) == 1 and len(parts) > 1:
            files, parts = _without_the_mix(files, parts)
        recording = parts[0] if len(parts) == 1 else _side_by_side(files, parts)
        if len(parts) > 1:
            names = [path.name for path in files]
            shown = ", ".join(names if len(names) <= 8 else [*names[:4], "...", *names[-2:]])
            log.info("channels 0 to %d are %s: %s", len(files) - 1, shown, how)
        if rate not in (None, recording.sample_rate):
            raise InputError(
                f"{option_named('rate')} says {rate:g} Hz, but the recording is at {recording.sample_rate:g} Hz"
            )
        if recording.channels > limits.MAX_CHANNELS:
            raise InputError(f"the audio has {recording.channels} channels, and the limit is {limits.MAX_CHANNELS}")
        if recording.samples == 0:
            raise InputError(f"{label or files[0]} holds no samples")
        yield recording
        for loss in recording.losses:
            log.warning("%s", loss)


def _without_the_mix(files: list[Path], parts: list[Recording]) -> tuple[list[Path], list[Recording]]:
    """A recorder's folder holds one stereo file beside its mono tracks, or beside its one file of many channels."""
    widths = [part.channels for part in parts]
    rest = [width for width in widths if width != 2]
    if widths.count(2) != 1 or not ((set(rest) == {1} and len(rest) > 1) or (len(rest) == 1 and rest[0] > 2)):
        return files, parts
    mix = widths.index(2)
    log.info("leaving out %s, which is taken for the stereo mix", files[mix].name)
    return files[:mix] + files[mix + 1 :], parts[:mix] + parts[mix + 1 :]


@contextmanager
def _reading(path: Path, label: str) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, InputError) as error:
        cause = next(
            filter(None, (getattr(error, name, "") for name in ("template", "error_string", "strerror"))), error
        )
        raise InputError(f"cannot read the audio in {label}: {str(cause).replace(str(path), label)}") from error


def _open(path: Path, label: str, rate: float | None, variable: str | None, stack: ExitStack) -> Recording:
    with _reading(path, label):
        found = _open_by_content(path, label, rate, variable, stack)

    def blocks(samples: int) -> Iterator[Floats]:
        with _reading(path, label):
            yield from found.blocks(min(samples, BLOCK_VALUES // found.channels))

    return replace(found, blocks=blocks)


def _open_by_content(path: Path, label: str, rate: float | None, variable: str | None, stack: ExitStack) -> Recording:
    if not path.is_file():
        return _open_sound(path, label, stack)
    # Before libsndfile, which takes any MATLAB file for one of its own.
    if kind := kind_of(path):
        return from_variables(read_variables(path, kind, stack), variable, rate)
    if variable is not None:
        raise InputError(f"{option_named('variable')} is for MATLAB, NumPy and HDF5 files")
    with open(path, "rb") as file:
        unfinished = find_unfinished(file)
    if unfinished:
        decoder = PcmDecoder(unfinished.sample_format, unfinished.channels)
        raw = stack.enter_context(open(path, "rb"))  # noqa: SIM115
        raw.seek(unfinished.start)
        count = unfinished.size // decoder.row_bytes
        loss = f"{label} is cut short, or its header is unfinished; {count / unfinished.sample_rate:.1f} s were read"
        blocks = partial(decoder.blocks, raw)
        return Recording(unfinished.sample_rate, unfinished.channels, count, blocks, losses=[loss])
    try:
        return _open_sound(path, label, stack)
    except soundfile.LibsndfileError:
        if is_container(path):
            return through_ffmpeg(path, label, stack)
        if is_columns(path):
            return from_columns(path, rate)
        raise


def _open_sound(path: Path, label: str, stack: ExitStack) -> Recording:
    # By descriptor, so that the content decides the format, not the name. libsndfile closes it, also when it fails.
    with open(path, "rb", buffering=0) as file:
        sound = stack.enter_context(_Forward(os.dup(file.fileno())))

    order = original_order(path, label, sound.channels) if sound.format == "OGG" and path.is_file() else None

    known, losses = path.is_file() and sound.frames < UNKNOWN_LENGTH, list[str]()

    def blocks(samples: int) -> Iterator[Floats]:
        done, is_whole = 0, not (path.is_file() and is_cut_short(path, sound))
        while True:
            block, decoded = _read(sound, samples, is_first=not done)
            done, is_whole = done + len(block), is_whole and decoded
            if len(block):
                yield block if order is None else block[:, order]
            if not (decoded and len(block)):
                break
        # An MP3's length may be a guess.
        if not is_whole or (known and done < sound.frames and sound.format != "MP3"):
            losses.append(f"{label} is cut short or damaged; {done / sound.samplerate:.1f} s were read")

    return Recording(sound.samplerate, sound.channels, sound.frames if known else None, blocks, losses=losses)


def _read(sound: soundfile.SoundFile, samples: int, is_first: bool) -> tuple[Floats, bool]:
    """A block, and whether it could all be decoded. A failed read does not say how much it has filled in, but FLAC
    holds no NaN."""
    if sound.format != "FLAC":
        return sound.read(samples, "float32", always_2d=True), True
    block = np.full((samples, sound.channels), np.nan, np.float32)
    try:
        return sound.read(out=block), True
    except soundfile.LibsndfileError:
        count = int(np.count_nonzero(~np.isnan(block[:, -1])))
        if is_first and not count:
            raise
        return block[:count], False


def _side_by_side(files: list[Path], parts: list[Recording]) -> Recording:
    for path, part in zip(files, parts):
        if part.channels != 1:
            raise InputError(
                f"several files must each hold one channel, and {path} has {part.channels}; "
                "for several recordings, use gpuaslt batch"
            )
        if part.sample_rate != parts[0].sample_rate:
            raise InputError(f"{path} is at {part.sample_rate:g} Hz, but {files[0]} at {parts[0].sample_rate:g} Hz")
    counts = {part.samples for part in parts}
    shortest = None if None in counts else min(count or 0 for count in counts)
    losses = ["the files differ in length, and were read to the end of the shortest"] * (len(counts - {None}) > 1)

    def blocks(samples: int) -> Iterator[Floats]:
        streams = [part.blocks(min(samples, BLOCK_VALUES // len(parts))) for part in parts]
        held = [np.zeros((0, 1), np.float32)] * len(parts)
        while True:
            held = [rest if len(rest) else as_float(next(stream, rest)) for rest, stream in zip(held, streams)]
            if not (count := min(map(len, held))):
                losses.extend(loss for part in parts for loss in part.losses)
                return
            yield np.hstack([rest[:count] for rest in held])
            held = [rest[count:] for rest in held]

    return Recording(parts[0].sample_rate, len(parts), shortest, blocks, losses=losses)
