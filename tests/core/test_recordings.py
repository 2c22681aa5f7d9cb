import json

import numpy as np
import soundfile
from scenes import direction

from gpuaslt import Engine, MicArray, locate
from gpuaslt.lab.evaluate.metrics import score
from gpuaslt.lab.evaluate.truth import Truth


def test_an_airfoil_sounds_from_its_trailing_edge(data, backend):
    options = {"region": ((-0.6, -0.3, -0.68), (0, 0.3, -0.68)), "band": (1500, 8000), "speed_of_sound": 346}
    files = data / "airfoil/example_data.h5", data / "airfoil/array_56.xml"
    result = locate(files[0], array=files[1], backend=backend, ignore_mics=[1, 7], **options)
    strongest = [frame.detections[0].position for frame in result.frames]
    assert len(strongest) >= 5 and all(-0.3 <= x <= -0.2 and abs(y) <= 0.2 for x, y, _ in strongest)


def test_sources_around_a_respeaker(data):
    array, scores = MicArray.load(data / "respeaker/mics.csv"), []
    for name, angles in json.loads((data / "respeaker/directions.json").read_text()).items():
        audio, rate = soundfile.read(data / "respeaker" / name)
        truth = Truth(
            None,
            np.zeros(3),
            len(audio) / rate,
            np.array([[direction(*one)] for one in angles]),
            np.ones((len(angles), 1), bool),
        )
        scores.append(score(truth, (frame.to_dict() for frame in Engine(array, rate).process(audio)), far=True))
    assert np.median([one.median for one in scores]) < 1 and max(one.median for one in scores) < 2.2
    assert np.mean([one.recall for one in scores]) > 0.92 and np.mean([one.precision for one in scores]) > 0.99
