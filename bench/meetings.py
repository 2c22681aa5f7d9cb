"""Who spoke when, in the meetings of rooms.py: python bench/meetings.py [FIRST_SEED END_SEED]

The diarisation error rate is that of pyannote.metrics, from the RTTM file, with a collar of 0.25 s and with overlapping
speech counted. It needs the extra `bench`.
"""

import sys
import tempfile
from pathlib import Path

from common import hardware, table

from pyannote.core import Annotation, Segment, Timeline
from pyannote.database.util import load_rttm
from pyannote.metrics.diarization import DiarizationErrorRate
from rooms import ARRAYS, SECONDS, draw

import gpuaslt

SEEDS = range(*map(int, sys.argv[1:] or (1000, 1008)))  # nothing was tuned on these
PARTS = ("missed detection", "false alarm", "confusion")

rows = []
for array in ARRAYS:
    metric, rates = DiarizationErrorRate(collar=0.25), []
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
    shares = [abs(metric), *(metric[part] / metric["total"] for part in PARTS), max(rates)]
    rows.append([array, *(f"{share:.1%}" for share in shares)])
print(f"{hardware()}; seeds {SEEDS[0]} to {SEEDS[-1]}\n")
print(table(["Array", "Error rate", "Missed", "False", "Wrong talker", "Worst meeting"], rows))
