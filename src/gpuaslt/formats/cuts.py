"""Telling that a file was cut short. libsndfile reads what there is, and gives that as the whole length."""

import re
from pathlib import Path

import soundfile

# In its log, libsndfile notes the size that a header states, beside the size that it has found.
STATED_AND_FOUND = re.compile(r"(?m)^\s*(?:SSND|data|riff|Data Size)\s*: (\d+) \(should be (\d+)\)")
UNSTATED = (2**31 - 1, 2**32 - 1)  # as programs write that cannot seek back
LARGEST_PAGE_BYTES, PAGE_HEADER_BYTES, END_OF_STREAM = 65307, 27, 4


def is_cut_short(path: Path, sound: soundfile.SoundFile) -> bool:
    if sound.format == "OGG":
        return not _ends_its_stream(path)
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
