"""What libsndfile does not do: reading a WAV whose header was never finished, and keeping one finished as it grows."""

import os
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._types import Floats

_FORMATS = {(1, 1): "u8", (1, 2): "s16le", (1, 3): "s24le", (1, 4): "s32le", (3, 4): "f32le", (3, 8): "f64le"}
_UNKNOWN_SIZE = 0xFFFFFFFF
HEADER_BYTES = 94


@dataclass(frozen=True)
class Unfinished:
    sample_rate: int
    channels: int
    sample_format: str
    start: int
    size: int


def find_unfinished(file: BinaryIO) -> Unfinished | None:
    """The layout of a PCM WAV or RF64 file whose samples do not end where its header says. Otherwise None."""
    end, head = os.fstat(file.fileno()).st_size, file.read(12)
    layout, long_size = None, None
    for _ in range(1000 if head[:4] in (b"RIFF", b"RF64") and head[8:] == b"WAVE" else 0):
        name, size = struct.unpack("<4sI", file.read(8).ljust(8, b"\0"))
        start, body = file.tell(), file.read(40).ljust(40, b"\0")
        if name == b"ds64":
            long_size = struct.unpack_from("<Q", body, 8)[0]
        elif name == b"fmt ":
            tag, channels, rate, _, row_bytes = struct.unpack_from("<HHIIH", body)
            tag = struct.unpack_from("<H", body, 24)[0] if tag == 0xFFFE else tag
            layout = rate, channels, _FORMATS.get((tag, row_bytes // max(channels, 1)), "")
        elif name == b"data":
            size = long_size if size == _UNKNOWN_SIZE and long_size is not None else size
            if not layout or not layout[2] or (start + size <= end and _ends_at(file, start + size, end)):
                return None
            return Unfinished(*layout, start, end - start)
        file.seek(start + size + size % 2)
    return None


def _ends_at(file: BinaryIO, at: int, end: int) -> bool:
    """Whether what follows is nothing, a tag or another chunk, with or without a byte of padding."""
    file.seek(at)
    after = file.read(9)
    return (
        len(after) < 9
        or after[:3] in (b"ID3", b"TAG")
        or any(
            after[pad : pad + 4].replace(b" ", b"").replace(b"_", b"").isalnum()
            and at + int.from_bytes(after[pad + 4 : pad + 8], "little") <= end
            for pad in (0, 1)
        )
    )


class WavWriter:
    """Float samples. The header is rewritten after every block, so that any reader takes the file after a kill.

    The file is plain WAV until it outgrows that, or with `rf64` from the start.
    """

    def __init__(self, path: Path, sample_rate: int, channels: int, rf64: bool = False) -> None:
        self._file = open(path, "wb", buffering=0)  # noqa: SIM115
        self._rate, self._channels, self._rf64, self._samples = sample_rate, channels, rf64, 0
        try:
            self._put(0, self._header())
        except OSError:
            self.close()
            if path.is_file():
                path.unlink()  # with half a header, nothing could read it
            raise

    def write(self, first_sample: int, block: Floats) -> None:
        """Samples that are skipped read as zeros."""
        self._put(HEADER_BYTES + first_sample * 4 * self._channels, np.ascontiguousarray(block, "<f4").tobytes())
        self._samples = max(self._samples, first_sample + len(block))
        self._put(0, self._header())

    def close(self) -> None:
        self._file.close()

    def _put(self, at: int, data: bytes) -> None:
        self._file.seek(at)
        while data:
            data = data[self._file.write(data) :]

    def _header(self) -> bytes:
        row = 4 * self._channels
        sizes = HEADER_BYTES - 8 + self._samples * row, self._samples * row, self._samples
        long = self._rf64 or sizes[0] >= _UNKNOWN_SIZE
        whole, data, samples = [_UNKNOWN_SIZE] * 3 if long else sizes
        # Any format but integer PCM has cbSize, here 0, and a fact chunk.
        return b"".join(
            [
                struct.pack("<4sI4s", b"RF64" if long else b"RIFF", whole, b"WAVE"),
                struct.pack("<4sIQQQI", b"ds64" if long else b"JUNK", 28, *sizes, 0),
                struct.pack("<4sIHHIIHHH", b"fmt ", 18, 3, self._channels, self._rate, self._rate * row, row, 32, 0),
                struct.pack("<4sII4sI", b"fact", 4, samples, b"data", data),
            ]
        )
