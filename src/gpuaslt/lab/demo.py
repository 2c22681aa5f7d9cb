"""Two synthetic voices, one walking, in a reverberant room with 128 microphones."""

import time
from contextlib import closing
from pathlib import Path

import numpy as np

from ..geometry.array import MicArray
from ..geometry.box import Box
from ..geometry.presets import panel
from ..output.plots import TrackPlot
from ..output.voices import VoiceFiles
from ..run.live import warm_up
from ..run.settings import EngineSettings
from .evaluate.metrics import score
from .simulate.render import render
from .simulate.scene import Scene, make_scene

ROOM = (5.0, 4.0, 2.8)
T60_S = 0.3


def demo_scene() -> Scene:
    walls = [((0.02, 1.7, 2.0), 1), ((4.98, 2.3, 2.0), 1), ((2.1, 0.02, 2.2), 0), ((2.9, 3.98, 1.8), 0)]
    return make_scene(
        {
            "room": ROOM,
            "t60": T60_S,
            "seconds": 5,
            "snr_db": 25,
            "array": MicArray(np.vstack([panel(centre, axis, 8, 4, 0.04) for centre, axis in walls])),
            "talkers": [
                {"position": [3.9, 3.0, 1.25], "pitch_hz": 205, "pauses": [[2.2, 3.2]]},
                {"path": [[1.0, 2.7, 1.7], [1.6, 1.5, 1.7], [3.0, 1.0, 1.7]], "pitch_hz": 115},
            ],
        }
    )


def demo_settings(scene: Scene, backend: str) -> EngineSettings:
    return EngineSettings(scene.array, {"region": Box((0, 0, 0), ROOM), "backend": backend})


def run_demo(backend: str, picture: Path, voices: Path | None) -> None:
    scene = demo_scene()
    settings = demo_settings(scene, backend).changed(separate=voices is not None)
    with settings.engine(scene.sample_rate) as engine:
        print(
            f"Simulating {scene.seconds:g} s: two voices, one walking, {len(scene.array)} microphones, "
            f"a T60 of {T60_S} s",
            flush=True,
        )
        audio, truth = render(scene)
        warm_up(settings, scene.sample_rate)
        started = time.perf_counter()
        made = engine.process(audio)
        speed = scene.seconds / (time.perf_counter() - started)
        if voices:
            with closing(VoiceFiles(voices, scene.sample_rate)) as files:
                for frame in made:
                    files.write(frame)
                files.write_audio(engine.flush_audio())
    frames = [frame.to_dict() for frame in made]
    scores = score(truth, frames)
    plot = TrackPlot(picture, scene.array.positions, settings.region, "gpuaslt demo", truth.curves(False))
    for frame in made:
        plot.write(frame)
    plot.close()
    print(
        f"Error:   median {100 * (scores.median or np.nan):.1f} cm, RMSE {100 * (scores.rmse or np.nan):.1f} cm; "
        f"tracked in {scores.recall:.0%} of the frames with speech\n"
        f"Speed:   {speed:.1f} times real time, on {engine.backend}: {engine.device}\nPicture: {picture}"
        + f"\nVoices:  {voices}"
        * (voices is not None)
    )
