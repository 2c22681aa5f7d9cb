"""Grondin and Michaud's claims: the hierarchy, m3k, many talkers, crossings, and directivity on a closed cube."""

import time
from itertools import product
from typing import Any

from common import Take, hardware, ring, standing, table, take

import numpy as np

from gpuaslt import MicArray

ROOM, CENTRE = (10, 10, 5), np.array([5.1, 4.9, 0.6])
RING = ring(16, 0.127, CENTRE)


def around(azimuth_deg: float, height: float = 1.75) -> list[float]:
    return [CENTRE[0] + 3 * np.cos(np.radians(azimuth_deg)), CENTRE[1] + 3 * np.sin(np.radians(azimuth_deg)), height]


def hall(array: MicArray, talkers: list[dict[str, Any]], t60: float = 0.6) -> Take:
    return take(array, ROOM, talkers, seconds=8, t60=t60, directions=True)


def times_real_time(scene: Take, **arguments: Any) -> float:
    """Of a whole recording, in batches, as `track` takes it."""
    engine, started = scene.engine(**arguments), time.perf_counter()
    engine.process(scene.audio)
    return scene.truth.seconds / (time.perf_counter() - started)


def cube() -> MicArray:
    """Four microphones on each upright face of a 25 cm cube."""
    faces = np.array([(1, 0, 0), (0, 1, 0), (-1, 0, 0), (0, -1, 0)])
    positions = [
        CENTRE + 0.125 * face + across * np.cross(face, (0, 0, 1)) + (0, 0, up)
        for face in faces
        for across, up in product((-0.0725, 0.0725), repeat=2)
    ]
    return MicArray(positions, facing=np.repeat(faces, 4, axis=0))


print(hardware(), "\n")
four, rows = hall(RING, standing(*map(around, (10, 100, 190, 280)))), []
for method, tracker in ("hsda", "particle"), ("grid", "particle"), ("hsda", "m3k"):
    run = four.run(method=method, tracker=tracker)
    rows.append(
        (
            method,
            tracker,
            run.method_ms,
            run.tracker_ms,
            run.detections.median,
            run.tracks.median,
            run.tracks.recall,
            np.median([times_real_time(four, method=method, tracker=tracker) for _ in range(3)]),
        )
    )
print(
    table(
        [
            "method",
            "tracker",
            "method, ms",
            "tracker, ms",
            "detections, degrees",
            "tracks, degrees",
            "recall",
            "times real time",
        ],
        rows,
    )
)

walks = [(0, 90, 1.9), (90, 0, 1.3), (180, 270, 1.9), (270, 180, 1.3)]
rows = []
for name, scene in {
    "nine fixed": hall(RING, standing(*map(around, range(5, 360, 40))), 0.4),
    "four that cross": hall(
        RING, [{"path": [around(at, height) for at in np.linspace(start, end, 7)]} for start, end, height in walks], 0.4
    ),
}.items():
    for tracker in "particle", "m3k":
        run = scene.run(method="spsm-fast" if tracker == "particle" else "hsda", tracker=tracker)
        rows.append(
            (
                name,
                tracker,
                len({track["id"] for frame in run.frames for track in frame["tracks"]}),
                run.tracks.id_switches,
                run.tracks.median,
                run.tracks.recall,
                run.tracks.precision,
            )
        )
print(table(["talkers", "tracker", "ids", "id switches", "error, degrees", "recall", "precision"], rows))

closed, rows = hall(cube(), standing(*map(around, (20, 130, 250)))), []
for directivity in True, False:
    run = closed.run(method="hsda", method_options={"directivity": directivity})
    count = sum(len(frame["detections"]) for frame in run.frames if frame["time"] >= 1)
    rows.append(
        (
            "on" if directivity else "off",
            count,
            round(count * (1 - run.detections.precision)),
            run.detections.recall,
            run.method_ms,
        )
    )
print(table(["directivity", "detections", "false ones", "recall", "method, ms"], rows))
