"""The figures that diarisation and DCASE quote."""

from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..._types import Floats
from ...errors import InputError
from .labels import Directions, Spoken, parse_dcase, parse_rttm, text_as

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
