"""Who spoke when, in the meetings of rooms.py: python bench/meetings.py [FIRST_SEED END_SEED]

The diarisation error rate is that of pyannote.metrics, from the RTTM file, with a collar of 0.25 s and with overlapping
speech counted. It needs the extra `bench`.
"""

import sys
import tempfile
from pathlib import Path

from common import hardware, table

import numpy as np
from pyannote.core import Annotation, Segment, Timeline
from pyannote.database.util import load_rttm
from pyannote.metrics.diarization import DiarizationErrorRate
from rooms import ARRAYS, SECONDS, draw

import gpuaslt
from gpuaslt._types import Floats

SEEDS = range(*map(int, sys.argv[1:] or (1000, 1008)))  # nothing was tuned on these
PARTS = ("missed detection", "false alarm", "confusion")
FLOOR_S = 1.0  # for which somebody must have spoken, to have the floor


def focus_marks(result: gpuaslt.Result, turns: list[list[tuple[float, float]]], talkers: dict[str, int]) -> Floats:
    """The frames in which somebody has the floor, those with the focus right, and the needless switches.

    The floor is the last speaker's until another has had it. While two speak, either is right.
    """
    spans = sorted((start, end, who) for who, own in enumerate(turns) for start, end in own if end - start > FLOOR_S)
    marks, before = np.zeros(3), None
    for frame in result.frames:
        begun = [(end, who) for start, end, who in spans if start + FLOOR_S < frame.time]
        speaking = {who for start, end, who in spans if start < frame.time < end}
        shown = talkers.get(f"source-{frame.focus}")
        if begun:
            is_right = shown in speaking or shown == max(begun)[1]
            marks += 1, is_right, frame.focus != before and shown not in speaking
        before = frame.focus
    return marks


rows = []
for array in ARRAYS:
    metric, rates = DiarizationErrorRate(collar=0.25), []
    marks = np.zeros(3)
    for seed in SEEDS:
        room, truth = draw("meeting", array, seed), Annotation()
        for talker, turns in enumerate(room.turns):
            for start, end in turns:
                truth[Segment(start, end), talker] = talker
        take = room.take
        result = gpuaslt.locate(take.audio, take.rate, array=take.array, region=take.region, progress=False)
        with tempfile.TemporaryDirectory() as folder:
            result.save(path := Path(folder) / "meeting.rttm")
            found = load_rttm(path)["meeting"]
        rates.append(metric(truth, found, uem=Timeline([Segment(0, SECONDS["meeting"])])))
        marks += focus_marks(result, room.turns, metric.optimal_mapping(truth, found))
    shares = [abs(metric), *(metric[part] / metric["total"] for part in PARTS), max(rates), marks[1] / marks[0]]
    rows.append(
        [array, *(f"{share:.1%}" for share in shares), f"{60 * marks[2] / len(SEEDS) / SECONDS['meeting']:.2f}"]
    )
print(f"{hardware()}; seeds {SEEDS[0]} to {SEEDS[-1]}\n")
print(
    table(
        [
            "Array",
            "Error rate",
            "Missed",
            "False",
            "Wrong talker",
            "Worst meeting",
            "Focus right",
            "Needless switches a minute",
        ],
        rows,
    )
)
