"""The field's own labels, RTTM and DCASE's CSV, from files or from results."""

import math
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ...formats.text import decode, read_bytes
from ...output.formats import DCASE_FRAME_S, make_format, read_results
from ...results import frame_from_dict
from .truth import LARGEST_FILE_BYTES

LONGEST_S, LONGEST_EVENT_S, MOST_AT_ONCE = 1e7, 3600.0, 64
Directions = dict[int, list[tuple[float, float]]]  # azimuths and elevations in degrees, by the frame's number


class Spoken(NamedTuple):
    talker: str
    start: float
    end: float


def _text_of(path: Path, what: str) -> str:
    data = read_bytes(path, what, LARGEST_FILE_BYTES)
    try:
        return decode(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def kind_of(path: Path) -> str:
    """By its content, or else by its name: json, rttm or dcase."""
    first = _text_of(path, "truth file").lstrip()[:200].partition("\n")[0] if path.is_file() else ""
    if first.startswith(("{", "[")):
        return "json"
    if first.startswith(("SPEAKER", "SPKR-INFO", ";;")):
        return "rttm"
    return "dcase" if first.count(",") >= 4 else {".rttm": "rttm", ".csv": "dcase"}.get(path.suffix.lower(), "json")


def text_as(path: Path, kind: str) -> str:
    """Of a file of that kind, or of JSON Lines, which are turned into it."""
    if (own := kind_of(path)) == kind:
        return _text_of(path, "file")
    if own != "json":
        raise InputError(f"{path} is {own.upper()}, and cannot be scored against {kind.upper()}")
    form = make_format(kind)
    try:
        return "".join(form.text(frame_from_dict(fields)) for fields in read_results(path)) + form.end()
    except (TypeError, KeyError) as error:
        raise InputError(f"{path} does not hold whole frames of gpuaslt's JSON Lines: {error}") from error


def parse_rttm(text: str, name: object) -> list[Spoken]:
    spoken, recordings = [], set()
    for number, line in enumerate(text.splitlines(), 1):
        if (words := line.split())[:1] != ["SPEAKER"]:
            continue
        try:
            start, seconds = _number(words[3], 0, LONGEST_S), _number(words[4], 0, LONGEST_S)
            spoken.append(Spoken(words[7], start, start + seconds))
        except (ValueError, IndexError) as error:
            raise InputError(f"{name}, line {number}, is not RTTM: it needs a start, a duration and a name") from error
        recordings.add(words[1])
    if len(recordings) > 1:
        raise InputError(f"{name} holds {len(recordings)} recordings; give the lines of one")
    return spoken


def parse_dcase(text: str, name: object) -> Directions:
    """Also those of 2019, which have a header, times in seconds, and the elevation first."""
    directions: Directions = defaultdict(list)
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    of_2019 = bool(lines) and "start_time" in lines[0][1]
    for number, line in lines[of_2019:]:
        cells = line.split(",")
        try:
            if of_2019:
                start, end = (round(_number(cell, 0, LONGEST_EVENT_S) / DCASE_FRAME_S) for cell in cells[1:3])
                frames, angles = range(start, end), (cells[4], cells[3])
            else:
                first = int(_number(cells[0], 0, LONGEST_S / DCASE_FRAME_S))
                frames, angles = range(first, first + 1), (cells[3], cells[4])
            direction = _number(angles[0], -360, 360), _number(angles[1], -90, 90)
        except (ValueError, IndexError) as error:
            raise InputError(
                f"{name}, line {number}, is not a DCASE label: frame, class, source, azimuth, elevation"
            ) from error
        for frame in frames:
            directions[frame].append(direction)
            if len(directions[frame]) > MOST_AT_ONCE:
                raise InputError(f"{name} has more than the limit of {MOST_AT_ONCE} sources in one frame")
    return dict(directions)


def _number(text: str, low: float, high: float) -> float:
    if not (math.isfinite(value := float(text)) and low <= value <= high):
        raise ValueError(text)
    return value
