"""Each source's audio, or each track's or turn's, in a file of its own."""

import logging
import tempfile
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np

from ..._types import Floats
from ...errors import InputError, OutputError
from ...results.frames import Frame, TrackAudio, Turn
from ..read.options import check_known
from ..read.sound_files import WavWriter
from .files import make_folder

log = logging.getLogger(__name__)

STARTS = "starts.csv"
KINDS = ("track", "source", "turn")
MOST_IN_STEP = 16  # sources whose files are as long as the recording. More would grow with the square of its length
MOST_OPEN = 100  # files: more than there can be tracks at once, or remembered sources


def check_folder(folder: Path | None, kind: str | None = None) -> None:
    """Numbers start from 1 in every run, so an earlier run's files would be overwritten, or be taken for this one's."""
    if kind is not None:
        check_known(kind, KINDS, "choice for --separate-by")
    if folder is None:
        if kind:
            raise InputError("--separate-by needs --separate FOLDER")
        return
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; --separate takes a folder")
    if earlier := next(iter([*folder.glob(f"{kind or 'source'}-*.wav"), *folder.glob(STARTS)]), None):
        raise InputError(f"{earlier} exists, and a track's audio is never overwritten; name another folder")


@dataclass(slots=True)
class _File:
    writer: WavWriter
    first: int  # the input's sample that it begins at
    is_in_step: bool
    end: int = 0  # the input's sample that it has reached


class VoiceFiles:
    """A file that is not in step with the recording begins with its first sound, and STARTS says when that was.

    `live`: none is in step, and a full disk stops only the files.
    """

    def __init__(self, folder: Path, sample_rate: float, live: bool = False, kind: str | None = None) -> None:
        make_folder(folder)
        self._folder, self._rate, self._live, self._failed = folder, sample_rate, live, False
        self._kind = kind or "source"
        self._numbers: dict[int, int] = {}  # of the file for each recent track, the longest gone first
        self._open: dict[int, _File] = {}  # the longest silent first
        self._ended: set[int] = set()
        self._turns = self._in_step = 0

    def write(self, frame: Frame) -> None:
        if self._kind == "turn":
            self._write_turns(frame.turns)
            return
        for track in frame.tracks:
            self._numbers.pop(track.id, None)
            self._numbers[track.id] = track.source if self._kind == "source" else track.id
        self.write_audio(frame.audio)
        # A track that has left the results may come back, from an excluded zone. So only the oldest are closed.
        while len(self._numbers) > 2 * MOST_OPEN:
            del self._numbers[next(iter(self._numbers))]
        while len(self._open) > MOST_OPEN:
            self._ended.add(gone := next(number for number, file in self._open.items() if not file.is_in_step))
            self._open.pop(gone).writer.close()

    def write_audio(self, pieces: Iterable[TrackAudio]) -> None:
        try:
            for piece in pieces:
                number = self._numbers.get(piece.id)
                if number is not None and number not in self._ended and not self._failed:
                    self._write(number, piece)
        except OSError as error:
            self._fail(error)

    def finish(self, pieces: Iterable[TrackAudio], samples: int) -> None:
        """Take the last pieces. The recording has so many `samples`."""
        self.write_audio(pieces)
        try:
            for file in self._open.values():
                if file.is_in_step and file.end < samples:
                    file.writer.write(samples - 1, np.zeros(1))
        except OSError as error:
            self._fail(error)

    def close(self) -> None:
        for file in self._open.values():
            file.writer.close()

    def _write(self, number: int, piece: TrackAudio) -> None:
        file = self._open.pop(number) if number in self._open else self._begin(number, piece)
        self._open[number] = file
        # A source's new track looks back for its first word, perhaps to where the track before it has written.
        start = max(piece.start, file.end)
        if len(samples := piece.samples[start - piece.start :]):
            file.writer.write(start - file.first, samples)
            file.end = start + len(samples)

    def _write_turns(self, turns: list[Turn]) -> None:
        try:
            for turn in () if self._failed else turns:
                if turn.audio is None:
                    log.warning("the turn from %.1f s is too long for a file; use --separate-by source", turn.start)
                    continue
                self._turns += 1
                name = f"turn-{self._turns:05}-source-{turn.source}.wav"
                with closing(WavWriter(self._folder / name, round(self._rate), 1)) as writer:
                    writer.write(0, turn.audio)
                self._note_start(turn.source, name, round(turn.start * self._rate))
        except OSError as error:
            self._fail(error)

    def _begin(self, number: int, piece: TrackAudio) -> _File:
        is_in_step = self._kind == "source" and not self._live and self._in_step < MOST_IN_STEP
        name, first = f"{self._kind}-{number}.wav", 0 if is_in_step else piece.start
        file = _File(WavWriter(self._folder / name, round(self._rate), 1), first, is_in_step)
        self._in_step += is_in_step
        if not is_in_step:
            self._note_start(number, name, first)
        return file

    def _note_start(self, number: int, name: str, first: int) -> None:
        with open(self._folder / STARTS, "a") as starts:
            starts.write(f"{'id' if self._kind == 'track' else 'source'},file,sample,time\n" * (not starts.tell()))
            starts.write(f"{number},{name},{first},{first / self._rate:.5f}\n")

    def _fail(self, error: OSError) -> None:
        problem, self._failed = f"cannot write the tracks' audio in {self._folder}: {error.strerror}", True
        if not self._live:
            raise OutputError(f"{problem}; the files are readable up to there") from error
        log.error("%s; tracking goes on", problem)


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
