"""Each track's audio, in a file of its own."""

import logging
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError, OutputError
from ..formats.wav import WavWriter
from ..results import Frame, TrackAudio
from .files import make_folder

log = logging.getLogger(__name__)

STARTS = "starts.csv"
MOST_OPEN = 100  # files: more than there can be tracks at once


def check_folder(folder: Path | None) -> None:
    """Ids start from 1 in every run, so an earlier run's files would be overwritten, or be taken for this one's."""
    if folder and folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; --separate takes a folder")
    if folder and (earlier := next(iter([*folder.glob("track-*.wav"), *folder.glob(STARTS)]), None)):
        raise InputError(f"{earlier} exists, and a track's audio is never overwritten; name another folder")


class VoiceFiles:
    """`live`: a file begins with its track, STARTS says when that was, and a full disk stops only the files."""

    def __init__(self, folder: Path, sample_rate: float, live: bool = False) -> None:
        make_folder(folder)
        self._folder, self._rate, self._live, self._failed = folder, sample_rate, live, False
        self._open: dict[int, tuple[WavWriter, int]] = {}  # with the input's sample that each begins at
        self._ended: set[int] = set()

    def write(self, frame: Frame) -> None:
        self.write_audio(frame.audio)
        # A track that has left the results may come back, from an excluded zone. So only the oldest are closed.
        while len(self._open) > MOST_OPEN:
            gone = next(id_ for id_ in self._open if all(one.id != id_ for one in frame.tracks))
            self._open.pop(gone)[0].close()
            self._ended.add(gone)

    def write_audio(self, pieces: Iterable[TrackAudio]) -> None:
        try:
            for piece in () if self._failed else (one for one in pieces if one.id not in self._ended):
                writer, first = self._open.get(piece.id) or self._begin(piece)
                writer.write(piece.start - first, piece.samples)
        except OSError as error:
            problem, self._failed = f"cannot write the tracks' audio in {self._folder}: {error.strerror}", True
            if not self._live:
                raise OutputError(f"{problem}; the files are readable up to there") from error
            log.error("%s; tracking goes on", problem)

    def close(self) -> None:
        for writer, _ in self._open.values():
            writer.close()

    def _begin(self, piece: TrackAudio) -> tuple[WavWriter, int]:
        name, first = f"track-{piece.id}.wav", piece.start * self._live
        self._open[piece.id] = WavWriter(self._folder / name, round(self._rate), 1), first
        if self._live:
            with open(self._folder / STARTS, "a") as file:
                file.write("id,file,sample,time\n" * (not file.tell()))
                file.write(f"{piece.id},{name},{first},{first / self._rate:.5f}\n")
        return self._open[piece.id]
