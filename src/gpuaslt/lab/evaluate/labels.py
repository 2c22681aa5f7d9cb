"""The field's own labels, RTTM and DCASE's CSV, and the figures that it quotes from them."""

import math
import re
from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..._types import Floats
from ...errors import InputError
from ...io.read.tables import NumberTable
from ...io.read.text import text_of_file
from ...io.write.formats import DCASE_FRAME_S, make_format, read_results
from ...results.frames import frame_from_dict
from .truth import LARGEST_FILE_BYTES

LONGEST_S, LONGEST_EVENT_S, MOST_AT_ONCE = 1e7, 3600.0, 64
DCASE_COLUMNS = "frame, class, source, and azimuth and elevation or x, y and z"
Directions = dict[int, list[tuple[float, float]]]  # azimuths and elevations in degrees, by the frame's number


class Spoken(NamedTuple):
    talker: str
    start: float
    end: float


def _text_of(path: Path, what: str) -> str:
    with text_of_file(path, what, LARGEST_FILE_BYTES) as text:
        return text


def kind_of(path: Path) -> str:
    """By its content, or else by its name: json, rttm or dcase."""
    first = _text_of(path, "truth file").lstrip()[:200].partition("\n")[0] if path.is_file() else ""
    if first.startswith(("{", "[")):
        return "json"
    if re.match(r"SPEAKER|SPKR-INFO|;;+[^;]", first):
        return "rttm"
    return (
        "dcase"
        if re.match(r"([-\d.]+[,;\t]){4}", first)
        else {".rttm": "rttm", ".csv": "dcase"}.get(path.suffix.lower(), "json")
    )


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
    try:
        table = NumberTable(text)
        if not table.width and len(table.head) > 1:
            raise InputError(f"no line is {DCASE_COLUMNS}")
        events = _events(table) if table.width else np.zeros((0, 4))
    except InputError as error:
        raise InputError(f"{name} does not hold DCASE's labels: {error}") from error
    directions: Directions = defaultdict(list)
    for row, (first, end, azimuth, elevation) in enumerate(events.tolist()):
        is_in_time = 0 <= first <= end <= min(LONGEST_S / DCASE_FRAME_S, first + LONGEST_EVENT_S / DCASE_FRAME_S)
        if not (is_in_time and abs(azimuth) <= 360 and abs(elevation) <= 90):
            raise InputError(f"{name}, line {table.line_number(row)}, is not a DCASE label: {DCASE_COLUMNS}")
        for frame in range(int(first), int(end)):
            directions[frame].append((azimuth, elevation))
            if len(directions[frame]) > MOST_AT_ONCE:
                raise InputError(f"{name} has more than the limit of {MOST_AT_ONCE} sources in one frame")
    return dict(directions)


def _events(table: NumberTable) -> Floats:
    """Each row's first frame, the frame after its last, its azimuth and its elevation."""
    headers = [[re.sub(r"\W.*", "", cell.lower()) for cell in table.cells(line)] for line in table.head]
    header = next((one for one in headers if len(one) >= max(table.width, 4)), [])

    def named(*patterns: str) -> Floats | None:
        found = [[at for at, cell in enumerate(header) if re.fullmatch(one, cell)] for one in patterns]
        return table.numbers([places[0] for places in found], len(header)) if all(found) else None

    if (timed := named("start_time", "end_time", "azi.*", "ele.*")) is not None:  # as in 2019
        return np.column_stack([np.round(timed[:, :2] / DCASE_FRAME_S), timed[:, 2:]])
    if header:
        values = named("frame.*", "az.*", "el.*")
        if values is None and (values := named("frame.*", "x", "y", "z")) is None:
            raise InputError("its header must name frame, and azimuth and elevation or x, y and z")
    elif table.width not in (5, 6, 7) or ((rows := table.numbers(range(5), 6))[:, :3] % 1).any():
        raise InputError(f"line {table.line_number(0)} and those below it must be {DCASE_COLUMNS}")
    # Six columns end in angles and a distance, or in a vector that is about 1 long.
    elif table.width == 7 or (table.width == 6 and abs(rows[:, 3:]).max() < 2 and _ends_in_vectors(table)):
        values = table.numbers([0, 3, 4, 5])
    else:
        values = rows[:, [0, 3, 4]]
    frames, place = values[:, 0], values[:, 1:].T
    if len(place) == 3:
        x, y, z = place
        place = np.where(place.any(axis=0), np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]), np.nan)
    return np.column_stack([frames, frames + 1, *place])


def _ends_in_vectors(table: NumberTable) -> bool:
    """And not in the distances of sources straight ahead."""
    ends = table.numbers([3, 4, 5])
    return bool(abs(ends).max() < 2 and ends[:, :2].any())


def _number(text: str, low: float, high: float) -> float:
    if not (math.isfinite(value := float(text)) and low <= value <= high):
        raise ValueError(text)
    return value


DCASE_GATE_DEG = 20.0


def field_scores(
    truth: Path, results: Path, kind: str, collar_s: float, gate_deg: float | None
) -> dict[str, float | None]:
    known, found = text_as(truth, kind), text_as(results, kind)
    if kind == "rttm" and (spoken := parse_rttm(known, truth)):
        return diarisation_error(spoken, parse_rttm(found, results), collar_s)
    if kind == "dcase" and (directions := parse_dcase(known, truth)):
        return seld_scores(directions, parse_dcase(found, results), gate_deg)
    raise InputError(f"{truth} holds no labels, so there is nothing to score against")


def diarisation_error(truth: list[Spoken], found: list[Spoken], collar_s: float) -> dict[str, float | None]:
    """As pyannote.metrics has it: overlap counts, and a collar of that whole width lies on each true start and end."""
    changes = defaultdict[float, list[tuple[int, str, int]]](list)
    collars = [Spoken("", at - collar_s / 2, at + collar_s / 2) for one in truth for at in (one.start, one.end)]
    for side, stretches in enumerate([truth, found, collars]):
        for one in stretches:
            changes[one.start].append((side, one.talker, 1))
            changes[one.end].append((side, one.talker, -1))

    active, together = [Counter[str]() for _ in range(3)], defaultdict[tuple[str, str], float](float)
    total = missed = false = paired = 0.0
    times = sorted(changes)
    for start, end in pairwise(times):
        for side, talker, step in changes[start]:
            active[side][talker] += step
        talking, heard, in_collar = active = [+counts for counts in active]
        seconds = 0.0 if in_collar else end - start
        total += seconds * len(talking)
        missed += seconds * max(len(talking) - len(heard), 0)
        false += seconds * max(len(heard) - len(talking), 0)
        paired += seconds * min(len(heard), len(talking))
        for pair in ((one, other) for one in talking for other in heard):
            together[pair] += seconds

    confused = max(paired - _best_pairing(together), 0)
    parts = {"der": missed + false + confused, "missed": missed, "false_alarm": false, "confusion": confused}
    return {name: _share(seconds, total) for name, seconds in parts.items()} | {"speech_s": round(total, 3)}


def _best_pairing(together: dict[tuple[str, str], float]) -> float:
    """The most seconds that agree, if each source may stand for one talker."""
    rows, columns = ({name: at for at, name in enumerate({pair[side] for pair in together})} for side in (0, 1))
    seconds = np.zeros((len(rows), len(columns)))
    for (talker, source), value in together.items():
        seconds[rows[talker], columns[source]] = value
    return float(seconds[linear_sum_assignment(seconds, maximize=True)].sum())


def seld_scores(truth: Directions, found: Directions, gate_deg: float | None) -> dict[str, float | None]:
    """Those of Politis and others (2021), frame by frame, and with all sounds taken as one class."""
    errors_deg, faults = list[float](), 0
    for frame in truth.keys() | found.keys():
        cosines = _vectors(truth.get(frame, [])) @ _vectors(found.get(frame, [])).T
        angles = np.degrees(np.arccos(cosines.clip(-1, 1)))
        matched = angles[linear_sum_assignment(angles)]
        errors_deg += matched.tolist()
        faults += max(angles.shape) - int((matched <= (gate_deg or DCASE_GATE_DEG)).sum())
    true_count, found_count = (sum(map(len, labels.values())) for labels in (truth, found))
    hits = sum(error <= (gate_deg or DCASE_GATE_DEG) for error in errors_deg)
    return {
        "localisation_error_deg": _share(sum(errors_deg), len(errors_deg)),
        "localisation_recall": _share(len(errors_deg), true_count),
        "f_score": _share(2 * hits, true_count + found_count),
        "error_rate": _share(faults, true_count),
    }


def _vectors(directions: list[tuple[float, float]]) -> Floats:
    azimuths, elevations = np.radians(directions).reshape(-1, 2).T
    return np.stack(
        [np.cos(azimuths) * np.cos(elevations), np.sin(azimuths) * np.cos(elevations), np.sin(elevations)], 1
    )


def _share(part: float, whole: float) -> float | None:
    return round(part / whole, 4) if whole else None
