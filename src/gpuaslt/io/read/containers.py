"""Audio in video files, in m4a and in WavPack, through ffmpeg."""

import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from ..._types import Floats
from ...errors import InputError
from .pcm import PcmDecoder
from .recording import Recording

# Playlists are not among these, so a file cannot have ffmpeg open another, or an address.
INPUT = [
    "-v",
    "error",
    "-protocol_whitelist",
    "file",
    "-format_whitelist",
    "mov,matroska,avi,asf,flv,mpegts,aac,ogg,mp3,wv",
]
STARTS = (b"\x1aE\xdf\xa3", b"0&\xb2u", b"FLV", b"OggS", b"ID3", b"wvpk", b"\xff\xf1", b"\xff\xf9")
PROBE_S = 30


def is_container(path: Path) -> bool:
    with open(path, "rb") as file:
        head = file.read(377)
    boxed = head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide")
    return boxed or head.startswith(STARTS) or head[8:12] == b"AVI " or head[::188] == b"GGG"


def through_ffmpeg(path: Path, label: str, stack: ExitStack) -> Recording:
    """The audio stream that has the most channels."""
    if not (shutil.which("ffmpeg") and shutil.which("ffprobe")):
        raise InputError("this kind of file needs ffmpeg; install it, or convert with: ffmpeg -i FILE -vn take.wav")
    source = [*INPUT, "-i", f"file:{path.resolve()}"]
    asked = ["-select_streams", "a", "-show_entries", "stream=index,channels,sample_rate", "-of", "json"]
    try:
        probed = subprocess.run(["ffprobe", *source, *asked], capture_output=True, check=True, timeout=PROBE_S)
        stream = max(json.loads(probed.stdout)["streams"], key=lambda one: one["channels"])
        rate, decoder = int(stream["sample_rate"]), PcmDecoder("f32le", stream["channels"])
    except (subprocess.SubprocessError, ValueError, KeyError) as error:
        raise InputError("ffmpeg finds no audio in it") from error

    def blocks(samples: int) -> Iterator[Floats]:
        command = ["ffmpeg", "-nostdin", *source, "-map", f"0:{stream['index']}", "-f", "f32le", "-"]
        complaints, done = stack.enter_context(tempfile.TemporaryFile()), 0  # noqa: SIM115
        process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=complaints))
        stack.callback(process.kill)
        while process.stdout and (data := process.stdout.read(samples * decoder.row_bytes)):
            done += len(data) // decoder.row_bytes
            yield decoder.decode(data)
        if process.wait():
            raise InputError("ffmpeg could not decode it to its end")
        if complaints.seek(0, os.SEEK_END):
            losses.append(f"{label} is cut short or damaged, as ffmpeg has found; {done / rate:.1f} s were read")

    losses: list[str] = []
    return Recording(rate, stream["channels"], None, blocks, losses=losses)
