"""Telling gpuaslt's own earlier results, which an output may replace, from everything else."""

import os
import re
import zipfile
from contextlib import suppress
from pathlib import Path

import soundfile

from .formats import CSV_HEADER

MAKER = "Made by gpuaslt"  # in the metadata of a picture or of simulated audio, or in a comment
LOOKED_AT_BYTES = 2**16
MAP_ARRAYS = ("points", "power", "image", "band")
_BEGINNINGS = [
    r'\{"time":[^\n]*"detections": ?\[[^\n]*"tracks": ?\[',
    re.escape(CSV_HEADER.partition(",source")[0]),
    r'\{\n    "timeStamp": \d+,\n    "src": \[\n        \{ "',
    r'\{\s*"version": "[^"]*",\s*"machine": "[^"]*",\s*"cores"',
    r"# Fitted by gpuaslt",
    r"source,(x,y,z|azimuth_deg,elevation_deg),level_db,level_db_[\d.]+_hz",
    f"<!doctype html>\n<!-- {MAKER} -->",
]
# Labels that people make look much like ours, so each line must fit.
_LINES = [
    r"SPEAKER \S+ 1 \d+\.\d{3} \d+\.\d{3} <NA> <NA> source-\d+ <NA> <NA>",
    r"\d+,0,[1-9]\d*,-?\d{1,3},-?\d\d?(,\d+)?",
    r" *\d+\.\d s  (quiet|source \d+: .*)",
]
_SIGNED = (b"\x89PNG", b"\xff\xd8", b"%PDF", b"<?xml")


def is_simulated_audio(path: Path) -> bool:
    with suppress(soundfile.LibsndfileError):
        if path.is_file():
            with soundfile.SoundFile(os.fsencode(path)) as sound:
                return sound.comment == MAKER
    return False


def is_own(path: Path) -> bool:
    try:
        with open(path, "rb") as file:
            head = file.read(LOOKED_AT_BYTES)
            file.seek(max(path.stat().st_size - LOOKED_AT_BYTES, 0))
            tail = file.read()  # where a PDF or a video has its metadata
        if head.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                return {f"{name}.npy" for name in MAP_ARRAYS} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False
    if head.startswith(_SIGNED) or head[4:8] == b"ftyp":
        return MAKER.encode() in head + tail
    text = head.decode(errors="replace").replace("\r\n", "\n")
    lines = text.splitlines()[: -1 if len(head) == LOOKED_AT_BYTES else None]
    return any(re.match(beginning, text) for beginning in _BEGINNINGS) or any(
        lines and all(re.fullmatch(pattern, line) for line in lines) for pattern in _LINES
    )
