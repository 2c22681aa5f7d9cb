"""Raw interleaved little-endian samples."""

import logging
import os
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path

import numpy as np

from ... import limits
from ..._types import Floats
from ...errors import InputError
from .options import check_known, checked_number

log = logging.getLogger(__name__)

WIDTHS = {"u8": 1, "s8": 1, "s16le": 2, "s24le": 3, "s24_32le": 4, "s32le": 4, "f32le": 4, "f64le": 8}
# arecord's names. Its S24_LE, in four bytes, must not be taken for ffmpeg's packed s24le.
_ALSA = {
    "s16_le": "s16le",
    "s24_3le": "s24le",
    "s24_le": "s24_32le",
    "s32_le": "s32le",
    "float_le": "f32le",
    "float64_le": "f64le",
}
_SHORT = {name.removesuffix("le"): name for name in WIDTHS} | {"int16": "s16le", "int32": "s32le", "float32": "f32le"}


HEADERS = (b"RIFF", b"RF64", b"riff", b"fLaC", b"OggS", b"FORM", b"caff", b"wvpk")


def is_raw_file(path: Path) -> bool:
    if path.suffix.lower() not in (".raw", ".pcm") or not path.is_file() or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        return not file.read(4).startswith(HEADERS)


def refuse_a_header(start: bytes) -> None:
    """It would shift every sample to another channel."""
    if start.startswith(HEADERS):
        raise InputError("this audio has a header, so it is not raw; use arecord -t raw, or ffmpeg -f s16le")


class PcmDecoder:
    """Bytes in, however they are cut; (samples, channels) out."""

    def __init__(self, sample_format: str, channels: int) -> None:
        self._format = (_ALSA | _SHORT).get(sample_format.lower(), sample_format.lower())
        check_known(self._format, WIDTHS, "sample format")
        self._channels = checked_number("the number of channels", channels, 1, limits.MAX_CHANNELS)
        self.row_bytes, self._rest = WIDTHS[self._format] * channels, b""

    def decode(self, data: bytes) -> Floats:
        data = self._rest + data
        whole = len(data) - len(data) % self.row_bytes
        self._rest, width = data[whole:], WIDTHS[self._format]
        if width == 3:
            padded = np.zeros((whole // 3, 4), np.uint8)
            padded[:, 1:] = np.frombuffer(data, np.uint8, whole).reshape(-1, 3)
            return padded.view("<i4").reshape(-1, self._channels)
        if self._format == "s24_32le":  # the top byte may hold anything
            return np.frombuffer(data, "<i4", whole // width).reshape(-1, self._channels) << 8
        kind = self._format[0].replace("s", "i")
        return np.frombuffer(data, f"<{kind}{width}", whole // width).reshape(-1, self._channels)

    def blocks(self, stream: BufferedIOBase, samples: int) -> Iterator[Floats]:
        """Blocks of at most `samples`, each as soon as the stream has any."""
        while data := stream.read1(samples * self.row_bytes):
            yield self.decode(data)
        if self._rest:
            log.warning("the audio ends in the middle of a sample; are its format and channel count right?")
