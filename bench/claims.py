"""Each paper's main claim, measured. Every function gives a section of docs/comparison.md."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from common import Take, cm, standing, table, take

import numpy as np
import soundfile

from gpuaslt import MicArray
from gpuaslt.geometry.presets import panel
from gpuaslt.io.read.recordings import open_recording
from gpuaslt.lab.evaluate.tuning import tune_motion
from gpuaslt.lab.simulate.room import Room, fitted_t60, reflection_for
from gpuaslt.run.settings import EngineSettings

OFFICE = (5, 4, 2.8)
PANELS = MicArray(
    np.vstack(
        [
            panel(centre, axis, 3, 2, 0.1)
            for centre, axis in [
                ((0.05, 1.7, 2.0), 1),
                ((4.95, 2.3, 1.4), 1),
                ((2.1, 0.05, 2.2), 0),
                ((2.9, 3.95, 1.0), 0),
            ]
        ]
    )
)
SQUARE = MicArray(
    [
        (x, y, 1.5)
        for x, y in [(1, 0.15), (1.8, 0.15), (2.85, 1.2), (2.85, 2), (2, 2.85), (1.2, 2.85), (0.15, 1.8), (0.15, 1)]
    ]
)
BLIND = {"near_tracks": 0}  # as in the thesis, no search starts from the tracks
HUGHES_BAND = (100, 4000)  # peaks wide enough for a random search to land on


def walk(seed: int, t60: float = 0.3) -> Take:
    """Three legs between random places, with two pauses."""
    path = [(*corner, 1.5) for corner in np.random.default_rng(seed).uniform(0.6, 2.4, (4, 2))]
    return take(
        SQUARE,
        (3, 3, 2.5),
        [{"path": path, "pauses": [[2.2, 3.2], [5, 6.2]]}],
        1.5,
        seconds=8,
        t60=t60,
        snr_db=20,
        seed=seed,
    )


def verdict(holds: Any) -> str:
    return "**This reproduces.**\n" if holds else "**This does not reproduce.**\n"


def hughes(scene: Take) -> str:
    runs = {
        name: scene.run(
            scene.truth.positions[:, 0] if "camera" in name else None,
            band=HUGHES_BAND,
            method=name.split(",")[0],
            method_options=options | BLIND,
        )
        for name, options in {
            "src, variant I": {},
            "src, variant II": {"variant": 2},
            "src, variant III": {"variant": 3},
            "src, with he-src's sizes": {"points": 1000, "kept": 30},
            "he-src": {},
            "he-src, with a camera": {},
            "pso": {},
        }.items()
    }
    src, height, swarm = runs["src, variant I"], runs["he-src"], runs["pso"]
    equal = (
        height.detections.median < src.detections.median + 0.005
        and height.detections.recall > src.detections.recall - 0.05
    )
    return (
        f"## Hughes: fewer evaluations\n\nThe office, from {HUGHES_BAND[0]} to {HUGHES_BAND[1]} Hz. "
        "The figures are for detections.\n\n"
        + table(
            ["method", "evaluations", "error, cm", "recall"],
            [(name, run.evaluations, cm(run.detections.median), run.detections.recall) for name, run in runs.items()],
        )
        + "\nClaim: he-src needs fewer evaluations than src at equal error (here, within 5 mm and 0.05 of recall). "
        + verdict(equal and height.evaluations < src.evaluations)
        + "\nClaim: pso needs thousands, where src needs tens of thousands. "
        + verdict(swarm.evaluations < 1e4 <= src.evaluations)
    )


def five_talkers() -> str:
    scene = take(
        PANELS,
        OFFICE,
        standing((1, 1, 1.6), (4, 3, 1.2), (2.5, 2, 1.7), (1.2, 3, 1.3), (3.9, 0.9, 1.6)),
        seconds=8,
        t60=0.2,
    )
    runs = {
        method: scene.run(method=method, tracker="gm-phd", band=HUGHES_BAND)
        for method in ("locust", "niche-pso", "wosp", "spsm-fast")
    }
    return (
        "## Hughes: five talkers\n\nThe office at a T60 of 0.2 s, in the same band, with gm-phd.\n\n"
        + table(
            ["method", "evaluations", "error, cm", "recall", "precision", "id switches"],
            [
                (
                    name,
                    run.evaluations,
                    cm(run.tracks.median),
                    run.tracks.recall,
                    run.tracks.precision,
                    run.tracks.id_switches,
                )
                for name, run in runs.items()
            ],
        )
        + "\nClaim: locust with gm-phd follows five talkers (here, a recall above 0.8). "
        + verdict(runs["locust"].tracks.recall > 0.8)
    )


def voice_activity(walks: list[Take]) -> str:
    options = {"restart_s": 1e9, "hold_s": 3600, "redrawn": 0}
    runs = {
        vad: [scene.run(tracker="pf-vad", tracker_options=options | {"vad": vad}).tracks for scene in walks]
        for vad in ("snr", "speech", "binary", "none")
    }
    loss = {vad: np.mean([one.track_loss for one in scores]) for vad, scores in runs.items()}
    return (
        f"## Lehmann and Johansson: voice activity\n\n{len(walks)} walks in the square, each with two pauses. "
        "As in the paper, a lost filter is not restarted.\n\n"
        + table(
            ["vad", "share of speech lost", "losses", "OSPA, cm"],
            [
                (vad, loss[vad], sum(one.losses for one in scores), cm(np.mean([one.ospa for one in scores])))
                for vad, scores in runs.items()
            ],
        )
        + "\nClaim: pf-vad loses the track less often than the filter without voice activity "
        "(here, the default, snr, loses a fifth less of the speech at least). "
        + verdict(loss["snr"] < 0.8 * loss["none"])
        + "\nClaim: the speech detector does best (here, it loses at most 0.02 more of the speech than any other). "
        + verdict(loss["speech"] < min(loss.values()) + 0.02)
        + "\nOne loss can last for the rest of a walk, so these figures scatter widely.\n"
    )


def tuning(walks: list[Take]) -> str:
    poor, slow, (first, *others) = {"speed": 5.0, "damping": 0.5}, {"speed": 0.003, "damping": 0.5}, walks
    settings = EngineSettings(first.array, {"region": first.region, "tracker_options": poor})
    with tempfile.NamedTemporaryFile(suffix=".wav") as file:
        soundfile.write(file.name, first.audio, first.rate, "FLOAT")
        audio = partial(open_recording, [Path(file.name)])
        tried = {
            "poor": poor,
            "tuned, with the truth": tune_motion(settings, audio, first.truth, None, 15),
            "tuned, without it": tune_motion(settings, audio, None, None, 15),
            "tuned, from a speed of 0.003": tune_motion(settings.changed(tracker_options=slow), audio, None, None, 15),
        }
    ospa = {
        name: np.mean([scene.run(tracker="pf-vad", tracker_options=options).tracks.ospa for scene in others])
        for name, options in tried.items()
    }
    return (
        f"## Johansson: tuned motion\n\n"
        f"Tuned on one walk, from the poor parameters; scored on {len(others)} others.\n\n"
        + table(
            ["parameters", "speed", "damping", "OSPA, cm"],
            [(name, options["speed"], options["damping"], cm(ospa[name])) for name, options in tried.items()],
        )
        + "\nClaim: tuned parameters beat poor ones. "
        + verdict(max(ospa, key=ospa.get) == "poor")
    )


def lines() -> str:
    line = MicArray([(2.3 + 0.04 * at, 0.9, 1.5) for at in range(8)])
    scenes = [
        take(line, OFFICE, standing((x, 2.7, 1.5)), seconds=3, t60=0.2, snr_db=20, directions=True)
        for x in (0.9, 2.1, 3.6)
    ]
    rows = []
    for method in "far-srp", "root-srp", "root-music":
        runs = [scene.run(method=method) for scene in scenes]
        rows.append(
            (method, *np.mean([(run.method_ms, run.detections.median, run.detections.recall) for run in runs], axis=0))
        )
    return (
        "## Johansson: uniform lines\n\nEight microphones 4 cm apart, three bearings, a T60 of 0.2 s. "
        "The figures are for detections.\n\n"
        + table(["method", "ms a frame", "error, degrees", "recall"], rows)
        + "\nClaim: root-srp is the cheapest. "
        + verdict(min(rows, key=lambda row: row[1])[0] == "root-srp")
        + "\nClaim: its error is like the others' (here, within a degree of the best). "
        + verdict(rows[1][2] < min(row[2] for row in rows) + 1)
        + "\nroot-music uses only the band below the aliasing limit, 4.3 kHz. The thesis's root-srp does too; ours "
        "interpolates to a longer line, and so uses all of it.\n"
    )


def reverberation() -> str:
    size, rng, rows = np.array(OFFICE), np.random.default_rng(0), []
    microphones, areas = MicArray(rng.uniform(0.2, 0.8, (6, 3)) * size), np.repeat(size.prod() / size, 2)

    def excess(t60: float, reflection: Any) -> float:
        room = Room(size, reflection)
        energy = (room.responses(size * (0.3, 0.35, 0.55), microphones, 16000, room.cells()).astype(float) ** 2).sum(
            axis=0
        )
        left = np.cumsum(energy[::-1])[::-1]
        return 100 * (fitted_t60(np.arange(len(left)) / 16000, 10 * np.log10(left / left[0])) / t60 - 1)

    for walls, ratios, t60s in (
        ("equal", np.ones(6), (0.15, 0.2, 0.3, 0.45, 0.6)),
        ("unequal", np.array([1, 0.9, 0.7, 0.6, 0.4, 0.8]), (0.15, 0.3, 0.6)),
    ):
        for t60 in t60s:
            sabine, shares = 0.161 * size.prod() / t60 / areas.sum(), ratios / np.average(ratios, weights=areas)
            rows.append(
                (
                    walls,
                    t60,
                    excess(t60, reflection_for(size, t60, ratios, 343)),
                    *(excess(t60, np.sqrt(np.maximum(1 - mean * shares, 0))) for mean in (sabine, -np.expm1(-sabine))),
                )
            )
    errors = abs(np.array([row[2:] for row in rows]))
    return (
        "## Johansson: reverberation time\n\nThe office. By how many per cent the T60 of the impulse responses, fitted "
        "from -5 to -35 dB, misses the one asked for, from 0.15 to 0.6 s, with equal walls and with unequal ones.\n\n"
        + table(["", "ours", "Sabine", "Eyring"], [("median", *np.median(errors, 0)), ("worst", *errors.max(axis=0))])
        + "\nClaim: within 5%. "
        + verdict(errors[:, 0].max() < 5)
        + "\nClaim: closer than either formula (here, in the worst case). "
        + verdict(errors.max(axis=0).argmin() == 0)
    )
