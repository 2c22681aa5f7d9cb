"""Keeping a long recording's separated audio in a temporary file, and not in memory."""

import tempfile
from collections.abc import Iterable
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from .._types import Floats
from ..errors import OutputError
from ..results import Frame

HELD_SAMPLES = 2**23  # that stay in memory


def collected(frames: Iterable[Frame]) -> list[Frame]:
    """The frames, whose later audio is mapped from a file. The system removes it once nothing refers to it."""
    frames, early, held = iter(frames), [], 0
    for frame in frames:
        early.append(frame)
        if (held := held + sum(map(len, _sounds(frame)))) > HELD_SAMPLES:
            try:
                return early + _spooled(frames)
            except OSError as error:
                folder = tempfile.gettempdir()
                raise OutputError(f"cannot keep the separated audio in {folder}: {error.strerror}") from error
    return early


def _spooled(frames: Iterable[Frame]) -> list[Frame]:
    bare, lengths, nothing = [], [], np.zeros(1, np.float32)
    with tempfile.TemporaryFile() as file:
        for frame in frames:
            for samples in _sounds(frame):
                file.write(samples.astype(np.float32).tobytes())
                lengths.append(len(samples))
            bare.append(_with_sounds(frame, [nothing] * len(_sounds(frame))))
        file.write(nothing.tobytes())  # an empty file cannot be mapped
        file.flush()
        whole = np.asarray(np.memmap(file, np.float32, "c"))
    sounds = (whole[first:end] for first, end in pairwise(accumulate(lengths, initial=0)))
    for number, frame in enumerate(bare):
        bare[number] = _with_sounds(frame, sounds)
    return bare


def _sounds(frame: Frame) -> list[Floats]:
    return [*(piece.samples for piece in frame.audio), *(turn.audio for turn in frame.turns if turn.audio is not None)]


def _with_sounds(frame: Frame, sounds: Iterable[Floats]) -> Frame:
    """In the order of `_sounds`."""
    sounds = iter(sounds)
    audio = tuple(replace(piece, samples=next(sounds)) for piece in frame.audio)
    turns = [turn if turn.audio is None else replace(turn, audio=next(sounds)) for turn in frame.turns]
    return replace(frame, audio=audio, turns=turns)
