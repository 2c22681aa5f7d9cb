"""The demo's recording, and the two small ones that the manual's examples use. All are simulated."""

import tempfile
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..geometry.array import MicArray
from ..geometry.box import Box
from ..geometry.presets import panel
from ..io.write.files import make_folder, replacing
from ..io.write.plots import TrackPlot
from ..io.write.voices import VoiceFiles
from ..run.live import warm_up
from ..run.settings import EngineSettings
from .evaluate.metrics import score
from .simulate.render import FILES, render, write_scene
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


RATE = 16000


def pauses_between(turns: Sequence[tuple[float, float]], seconds: float) -> list[list[float]]:
    """A scene's `pauses`, for a talker who speaks in these turns alone."""
    return np.reshape([-1.0, *np.ravel(turns), seconds + 1], (-1, 2)).tolist()


def table_scene() -> Scene:
    """Three people take turns, around a ReSpeaker on a table."""
    seats = [((3.6, 2.6, 1.3), 115), ((1.3, 2.1, 1.25), 205), ((2.8, 0.9, 1.3), 160)]
    turns, seconds = [[(0.4, 2.4), (7.3, 9.0)], [(2.7, 5.0), (9.2, 10.0)], [(4.8, 7.0)]], 10.0
    talkers = [
        {"position": place, "pitch_hz": pitch, "pauses": pauses_between(own, seconds)}
        for (place, pitch), own in zip(seats, turns)
    ]
    array = MicArray(MicArray.load("respeaker-usb-4").positions + np.array([2.5, 2.1, 0.8]))
    keys = {"room": (5, 4, 3), "t60": 0.3, "seconds": seconds, "sample_rate": RATE, "directions": True}
    return make_scene(keys | {"array": array, "talkers": talkers})


def office_scene() -> Scene:
    """Two people talk at once, with a board of six microphones on each wall."""
    walls = [((0.02, 1.3, 1.9), 1), ((3.98, 1.7, 1.6), 1), ((1.7, 0.02, 2.0), 0), ((2.4, 2.98, 1.0), 0)]
    array = MicArray(np.vstack([panel(centre, axis, 3, 2, 0.08) for centre, axis in walls]))
    talkers = [{"position": (1.2, 1.0, 1.5), "pitch_hz": 120}, {"position": (2.9, 2.0, 1.2), "pitch_hz": 200}]
    keys = {"room": (4, 3, 2.5), "t60": 0.25, "seconds": 3, "sample_rate": RATE}
    return make_scene(keys | {"array": array, "talkers": talkers})


SAMPLES = {"table": table_scene, "office": office_scene}


def save_samples(folder: Path) -> list[Path]:
    """Gives the folders that it has written. It can be run again, but it never overwrites a file that differs."""
    with tempfile.TemporaryDirectory(prefix="gpuaslt-") as scratch:
        for name, make in SAMPLES.items():
            write_scene(make(), Path(scratch, name))
        contents = {folder / name / file: Path(scratch, name, file).read_bytes() for name in SAMPLES for file in FILES}
    for path, content in contents.items():
        if path.exists() and not (
            path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content
        ):
            raise InputError(f"{path} exists already, and would be overwritten; remove it, or name another folder")
    for path, content in contents.items():
        make_folder(path.parent)
        with replacing(path) as part:
            part.write_bytes(content)
    return [folder / name for name in SAMPLES]
