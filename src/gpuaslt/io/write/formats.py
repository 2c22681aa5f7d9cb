"""Frames as text, and JSON Lines read back."""

import base64
import io
import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

import orjson

from ... import limits
from ..._types import Floats
from ...engine.turn_finder import TurnFinder
from ...errors import InputError
from ...results.frames import Frame, Track, TrackAudio, Turn
from ..read.options import check_known
from .words import LiveLines

CSV_HEADER = (
    "time,kind,id,x,y,z,direction_x,direction_y,direction_z,azimuth_deg,elevation_deg,velocity_x,velocity_y,"
    "velocity_z,std_1,std_2,std_3,active,score,activity,gap_s,source,level_db\n"
)
ODAS_SLOTS, DCASE_FRAME_S = 4, 0.1
LONGEST_LINE = 2**20
SIZES = {
    "time": 0,
    "start": 0,
    "id": 0,
    "source": 0,
    "active": 0,
    "score": 0,
    "significance": 0,
    "centre": 3,
    "position": 3,
    "direction": 3,
    "std": 3,
    "covariance": 9,
}  # 0 for a plain number


@dataclass(frozen=True)
class Format:
    text: Callable[[Frame], str]  # to be given every frame, in order
    header: str = ""
    end: Callable[[], str] = str  # gives what was held back, after the last frame


def format_for(path: Path | None) -> str:
    return {".csv": "csv", ".rttm": "rttm"}.get(path.suffix.lower() if path else "", "jsonl")


def make_format(name: str, odas_rate: float | None = None, recording: str = "") -> Format:
    """`recording` is the input's name, which RTTM puts on every line."""
    odas, rttm = _Odas(odas_rate), _Rttm(recording)
    formats = {
        "jsonl": Format(json_line),
        "text": Format(LiveLines()),
        "csv": Format(_csv_rows, CSV_HEADER),
        "rttm": Format(rttm.text, end=rttm.end),
        "dcase": Format(_Dcase()),
        "odas": Format(odas.tracked),
        "odas-potential": Format(odas.potential),
    }
    check_known(name, formats, "output format")
    return formats[name]


def json_line(frame: Frame) -> str:
    return as_json(fields_of(frame)) + "\n"


def as_json(fields: Any) -> str:
    """They may hold the objects of results/frames.py."""
    return orjson.dumps(fields, option=orjson.OPT_SERIALIZE_NUMPY).decode()


def fields_of(frame: Frame) -> dict[str, Any]:
    """For `as_json`, which takes detections and tracks as they are."""
    heard = {"time": frame.time, "activity": frame.activity, "detections": frame.detections, "tracks": frame.tracks}
    told = {"warnings": frame.warnings, "turns": [turn.to_dict() for turn in frame.turns], "focus": frame.focus}
    return heard | {"centre": frame.centre, "gap_s": frame.gap_s} | told


def with_audio(frame: Frame, more: Sequence[TrackAudio] = ()) -> dict[str, Any]:
    """The frame as the service gives it: with its pieces of audio and these further ones, and with its turns' audio."""
    fields = fields_of(frame) | encoded_audio([*frame.audio, *more])
    for turn, told in zip(frame.turns, fields["turns"]):
        if turn.audio is not None:
            told["audio"] = _base64(turn.audio)
    return fields


def encoded_audio(pieces: Sequence[TrackAudio]) -> dict[str, Any]:
    """The field that carries tracks' audio in JSON; none, if there is no audio."""
    listed = [{"id": one.id, "start": one.start, "f32le": _base64(one.samples), "source": one.source} for one in pieces]
    return {"audio": listed} if listed else {}


def _base64(samples: Floats) -> str:
    return base64.b64encode(samples.astype("<f4").tobytes()).decode()


def read_results(path: Path) -> Iterator[dict[str, Any]]:
    """The frames of a JSON Lines file, in UTF-8 or, as PowerShell redirects it, UTF-16."""
    try:
        with open(path, "rb") as raw, io.TextIOWrapper(raw, json.detect_encoding(raw.peek(4))) as file:
            for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE), ""), 1):
                if line.strip():
                    yield parse_frame(line, f"{path}, line {number}")
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read the results in {path}: {getattr(error, 'strerror', error)}") from error


def parse_frame(line: str | bytes, place: str) -> dict[str, Any]:
    """A frame whose known fields, where present, have the right shapes and sane sizes."""
    try:
        frame = json.loads(line) if len(line) < LONGEST_LINE else {}
        items = frame["detections"] + frame["tracks"]
        if (
            _is_sound(frame, "time")
            and len(items) <= 4 * limits.MAX_SOURCES
            and all(_is_sound(item, "position", "direction") for item in items)
        ):
            return frame
    except (ValueError, TypeError, KeyError, RecursionError):
        pass
    raise InputError(f"{place} is not a frame of gpuaslt's JSON Lines")


def _is_sound(item: Any, *required: str) -> bool:
    def holds(value: Any, size: int) -> bool:
        numbers = value if size else [value]
        return len(numbers) == max(size, 1) and all(isinstance(one, int | float) and abs(one) < 1e11 for one in numbers)

    return (
        isinstance(item, dict)
        and all(name in item for name in required)
        and all(
            holds(item[name], size)
            for name, size in SIZES.items()
            if name in item and (name, item[name]) != ("position", None)
        )
    )


def _csv_rows(frame: Frame) -> str:
    """A row for each track and detection, or one of the kind `none`."""
    rows: list[tuple[Any, ...]] = [
        (
            "track",
            one.id,
            *(one.position or ("",) * 3),
            *one.direction,
            one.azimuth_deg,
            one.elevation_deg,
            *one.velocity,
            *one.std,
            int(one.active),
            "",
        )
        for one in frame.tracks
    ]
    rows += [
        (
            "detection",
            "",
            *(one.position or ("",) * 3),
            *one.direction,
            one.azimuth_deg,
            one.elevation_deg,
            *("",) * 7,
            one.score,
        )
        for one in frame.detections
    ]
    sources = [(one.source, "" if one.level_db is None else one.level_db) for one in frame.tracks]
    return "".join(
        ",".join(map(str, (frame.time, *row, frame.activity, frame.gap_s, *source))) + "\n"
        for row, source in zip_longest(rows or [("none", *("",) * 17)], sources, fillvalue=("", ""))
    )


class _Rttm:
    """NIST's Rich Transcription Time Marked format: a line for each turn, once it is over."""

    def __init__(self, recording: str) -> None:
        # Combining marks are part of a word. macOS keeps accents as such, which other systems do not.
        letters = unicodedata.normalize("NFC", Path(recording).stem)
        kept = "".join(one if unicodedata.category(one)[0] in "LMN" or one in "_.+-" else " " for one in letters)
        self._finder, self._name = TurnFinder(), re.sub(" +", "_", kept).strip("-") or "audio"

    def text(self, frame: Frame) -> str:
        return self._lines(self._finder.add(frame))

    def end(self) -> str:
        return self._lines(self._finder.finish())

    def _lines(self, turns: list[Turn]) -> str:
        line = "SPEAKER {} 1 {:.3f} {:.3f} <NA> <NA> source-{} <NA> <NA>\n"
        return "".join(line.format(self._name, one.start, one.end - one.start, one.source) for one in turns)


class _Dcase:
    """DCASE's labels: frame, class, source, azimuth, elevation, and with positions the distance in centimetres.

    gpuaslt does not classify, so the class is 0. Each label's frame takes the active tracks of the frame nearest to it.
    """

    def __init__(self) -> None:
        self._next = 0
        self._before: Frame | None = None

    def __call__(self, frame: Frame) -> str:
        lines, before = [], self._before or frame
        self._next = max(self._next, int((frame.time - 1) / DCASE_FRAME_S))  # over a gap
        while (middle := (self._next + 0.5) * DCASE_FRAME_S) <= frame.time:
            nearest = min(before, frame, key=lambda one: abs(one.time - middle))
            for track in (one for one in nearest.tracks if one.active):
                distance = [round(100 * math.dist(track.position, nearest.centre))] if track.position else []
                row = self._next, 0, track.source, round(track.azimuth_deg), round(track.elevation_deg), *distance
                lines.append(",".join(map(str, row)) + "\n")
            self._next += 1
        self._before = frame
        return "".join(lines)


class _Odas:
    """ODAS's readers split messages by their layout, so it is kept to the character.

    They also count messages to tell time. At a `rate`, each frame is repeated for as long as it lasts.
    """

    def __init__(self, rate: float | None) -> None:
        self._rate, self._stamp, self._slots = rate, 0, [0] * ODAS_SLOTS

    def tracked(self, frame: Frame) -> str:
        """A track keeps its slot for as long as it lives."""
        tracks: dict[int, Track] = {one.id: one for one in frame.tracks}
        waiting = iter([number for number in tracks if number not in self._slots])
        self._slots = [number if number in tracks else next(waiting, 0) for number in self._slots]
        return self._messages(
            frame,
            [
                f'"id": {number}, "tag": "dynamic", {_xyz(tracks[number].direction)}, '
                f'"activity": {float(tracks[number].active):.3f}'
                if number
                else f'"id": 0, "tag": "", {_xyz((0, 0, 0))}, "activity": 0.000'
                for number in self._slots
            ],
        )

    def potential(self, frame: Frame) -> str:
        found = [(one.direction, one.score) for one in frame.detections] + [((0, 0, 0), 0)] * ODAS_SLOTS
        return self._messages(
            frame, [f'{_xyz(direction)}, "E": {score:.3f}' for direction, score in found[:ODAS_SLOTS]]
        )

    def _messages(self, frame: Frame, sources: list[str]) -> str:
        listed, before = ",\n".join(f"        {{ {source} }}" for source in sources), self._stamp
        self._stamp = before + 1 if self._rate is None else max(before, round(frame.time * self._rate))
        # After a gap, the stamps leap rather than flood the reader.
        stamps = range(before + 1, self._stamp + 1)[-round(self._rate or 1) :]
        return "".join(f'{{\n    "timeStamp": {stamp},\n    "src": [\n{listed}\n    ]\n}}\n' for stamp in stamps)


def _xyz(direction: tuple[float, ...]) -> str:
    return ", ".join(f'"{name}": {value:.3f}' for name, value in zip("xyz", direction))
