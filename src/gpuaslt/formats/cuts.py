"""Telling that a file was cut short. libsndfile reads what there is, and gives that as the whole length."""

import mmap
import re
from pathlib import Path

import soundfile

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
