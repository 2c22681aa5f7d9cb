"""The order of the channels in Ogg Vorbis and Opus.

Both formats store three, or five to eight, channels in the order of a surround system, which is not WAV's. Some
encoders reorder what they are given, and some do not. libsndfile never does, so the encoder's name has to decide.
"""

import logging
from pathlib import Path

log = logging.getLogger(__name__)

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
