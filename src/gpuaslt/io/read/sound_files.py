"""What libsndfile does not do: unfinished WAVs, files that were cut short, and the order of Ogg's channels."""

import logging
import mmap
import os
import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from ..._types import Floats

log = logging.getLogger(__name__)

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


# In its log, libsndfile notes the size that a header states, beside the size that it has found.
STATED_AND_FOUND = re.compile(r"(?m)^\s*(?:SSND|data|riff|Data Size)\s*: (\d+) \(should be (\d+)\)")
UNSTATED = (2**31 - 1, 2**32 - 1)  # as programs write that cannot seek back
LARGEST_PAGE_BYTES, PAGE_HEADER_BYTES, END_OF_STREAM = 65307, 27, 4
# An MP3 frame's kbit/s by the index in its header: in MPEG-1, and at the lower sample rates.
KILOBITS = (
    (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
)


def is_cut_short(path: Path, sound: soundfile.SoundFile) -> bool:
    if sound.format == "OGG":
        return not _ends_its_stream(path)
    if sound.format == "MP3":
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            return _lacks_frames(data, sound.samplerate)
    sizes = (map(int, pair) for pair in STATED_AND_FOUND.findall(sound.extra_info))
    return any(stated > found + 8 and stated not in UNSTATED for stated, found in sizes)  # a chunk may be padded


def _ends_its_stream(path: Path) -> bool:
    """Whether the last page of an Ogg file is whole, and is marked as the last."""
    with open(path, "rb") as file:
        file.seek(max(path.stat().st_size - 2 * LARGEST_PAGE_BYTES, 0))
        page = b"OggS\0" + file.read().rpartition(b"OggS\0")[2]
    if len(page) < PAGE_HEADER_BYTES:
        return False
    body = PAGE_HEADER_BYTES + page[PAGE_HEADER_BYTES - 1]
    return bool(page[5] & END_OF_STREAM) and body + sum(page[PAGE_HEADER_BYTES:body]) <= len(page)


def _lacks_frames(data: mmap.mmap, sample_rate: int) -> bool:
    """Whether an MP3's last frame is incomplete, or it has fewer than its first one states."""
    tag_bytes = 10 + sum(byte << 7 * place for place, byte in enumerate(data[9:5:-1]))
    at, count, is_low = tag_bytes if data[:3] == b"ID3" else 0, 0, sample_rate < 32000
    stated = re.search(rb"(?s)(?:Xing|Info)\0\0\0[\x01\x03\x07\x0f](....)", data[at : at + 64])
    while at + 2 < len(data) and data[at] == 0xFF and data[at + 1] & 0xE6 == 0xE2:  # the mark of layer III
        if not (kilobits := KILOBITS[is_low][data[at + 2] >> 4]):
            return False
        at, count = at + (72_000 if is_low else 144_000) * kilobits // sample_rate + (data[at + 2] >> 1 & 1), count + 1
    return at > len(data) or bool(stated and 0 < count < int.from_bytes(stated[1]))


# The order of the channels in Ogg Vorbis and Opus.
#
# Both formats store three, or five to eight, channels in the order of a surround system, which is not WAV's. Some
# encoders reorder what they are given, and some do not. libsndfile never does, so the encoder's name has to decide.


# For each channel of the original, where it is stored.
STORED_AT = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 5, 3, 4],
    7: [0, 2, 1, 6, 5, 3, 4],
    8: [0, 2, 1, 7, 5, 6, 3, 4],
}
REORDERING, UNORDERED = (b"Lavf", b"Lavc", b"ffmpeg", b"opusenc"), (b"SoX", b"libsndfile")
HEAD_BYTES = 2**16  # hold the comments, which name the encoder
OPUS_FAMILY_AT, SURROUND_FAMILY = 18, b"\1"


def original_order(path: Path, label: str, channels: int) -> list[int] | None:
    """The columns that give an Ogg file's channels as they were before encoding. None if they are so already."""
    with open(path, "rb") as file:
        head = file.read(HEAD_BYTES)
    opus = head.find(b"OpusHead", 0, 100)
    if channels not in STORED_AT or (opus >= 0 and head[opus + OPUS_FAMILY_AT :][:1] != SURROUND_FAMILY):
        return None
    if any(name in head for name in REORDERING):
        risks = ["kept only the bass of channel 3"] * (channels > 5)
        risks += ["mixed up the channels, as ffmpeg 5 does"] * (opus >= 0 and channels in (5, 7))
        if risks:
            advice = "%s is in surround order, which is undone. Its encoder may have %s; prefer WAV or FLAC"
            log.warning(advice, label, ", and ".join(risks))
        return STORED_AT[channels]
    if not any(name in head for name in UNORDERED):
        order = ",".join(map(str, STORED_AT[channels]))
        log.warning("%s may be in surround order; if bearings are wrong, use --channels %s", label, order)
    return None
