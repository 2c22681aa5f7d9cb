"""Small scenes with a known truth."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

import gpuaslt
from gpuaslt.engine.instrumented import InstrumentedEngine
from gpuaslt.geometry.array import hardware
from gpuaslt.geometry.presets import panel
from gpuaslt.lab.evaluate.metrics import score
from gpuaslt.lab.evaluate.truth import Truth
from gpuaslt.lab.simulate.render import write_scene
from gpuaslt.lab.simulate.room import LEAD
from gpuaslt.lab.simulate.scene import make_scene
from gpuaslt.lab.simulate.voices import synthetic_voice

WALLS = np.vstack(
    [
        panel(centre, axis, 3, 2, 0.08)
        for centre, axis in [((0.02, 1.3, 1.9), 1), ((3.98, 1.7, 1.6), 1), ((1.7, 0.02, 2.0), 0), ((2.4, 2.98, 1.0), 0)]
    ]
)
SQUARE = np.array(
    [(x, y, 1.4) for x, y in [(1, 0.2), (1.8, 0.2), (2.8, 1.2), (2.8, 2), (2, 2.8), (1.2, 2.8), (0.2, 1.8), (0.2, 1)]]
)
PLANE = gpuaslt.Box((0, 0, 1.4), (3, 3, 1.4))


NOISE_SEED = [0]  # conftest.py gives each test its own, so that they do not all pass by one lucky draw


def ring(count, radius, centre=(0, 0, 0)):
    turn = np.arange(count) * 2 * np.pi / count
    return centre + radius * np.column_stack([np.cos(turn), np.sin(turn), 0 * turn])


def direction(azimuth_deg, elevation_deg):
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    return np.array([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])


def degrees_apart(first, second):
    return np.degrees(np.arccos(np.clip(np.dot(first, second), -1, 1)))


def heard(sound, positions, source, rate, noise=0.003):
    """A sound from a point in free field, with no spreading."""
    delays = np.linalg.norm(positions - source, axis=1) / 343
    turns = np.outer(np.fft.rfftfreq(len(sound), 1 / rate), delays - delays.min())
    audio = np.fft.irfft(np.fft.rfft(sound)[:, None] * np.exp(-2j * np.pi * turns), len(sound), axis=0)
    return (audio + noise * np.random.default_rng(NOISE_SEED).standard_normal(audio.shape)).astype(np.float32)


def heard_by(array, sound, source, rate, noise=0.003):
    """The same for an array of any kind."""
    if not (steering := hardware(array).steering):
        return heard(sound, array.positions, source, rate, noise)
    wavenumbers = 2 * np.pi * np.fft.rfftfreq(len(sound), 1 / rate) / 343
    responses = steering.responses(np.array([source]) / np.linalg.norm(source), wavenumbers)[:, 0]
    audio = np.fft.irfft(np.fft.rfft(sound)[:, None] * responses, len(sound), axis=0)
    return (audio + noise * np.random.default_rng(NOISE_SEED).standard_normal(audio.shape)).astype(np.float32)


def lines_of(text):
    return [json.loads(line) for line in text.splitlines()]


@dataclass
class Staged:
    folder: Path
    array: gpuaslt.MicArray
    audio: np.ndarray
    rate: int
    truth: Truth
    region: gpuaslt.Box | None

    @property
    def wav(self):
        return self.folder / "audio.wav"

    @property
    def flags(self):
        where = self.region and ",".join(f"{low}:{high}" for low, high in zip(self.region.low, self.region.high))
        return ["--array", self.folder / "mics.csv", *(["--region", where] if where else [])]

    def engine(self, **arguments):
        usual = {"array": self.array, "sample_rate": self.rate, "region": self.region, "backend": "native"}
        return InstrumentedEngine(**usual | arguments)

    def frames(self, audio=None, **arguments):
        with self.engine(**arguments) as engine:
            return [
                frame.to_dict() for frame in engine.process(self.audio if audio is None else audio) + engine.flush()
            ]

    def score(self, frames, **arguments):
        return score(self.truth, frames, far=self.region is None, **arguments)


def stage(folder, positions, facing=None, **keys):
    write_scene(make_scene({"array": gpuaslt.MicArray(positions, facing=facing), **keys}), folder)
    region = None if keys.get("directions") else PLANE if positions is SQUARE else gpuaslt.Box((0, 0, 0), keys["room"])
    return Staged(
        folder,
        gpuaslt.MicArray.load(folder / "mics.csv"),
        *soundfile.read(folder / "audio.wav", dtype="float32"),
        Truth.load(folder / "truth.json"),
        region,
    )


def indoors(sound, positions, offset, t60=0.3, rate=16000):
    """A sound at an offset from an array, which stands on a table in a room of 6 x 5 x 2.8 m."""
    table = np.array([2.9, 2.4, 1.0])
    array = gpuaslt.MicArray(positions + table)
    room = make_scene({"array": array, "room": [6, 5, 2.8], "t60": t60, "sample_rate": rate, "talkers": []}).room
    responses = room.responses(table + offset, array, rate, room.cells())[:, LEAD:]
    return signal.fftconvolve(sound[:, None], responses.T, axes=0)[: len(sound)]


def voice(seconds, seed=0, start_s=0.3, rate=16000):
    sound = synthetic_voice(int(seconds * rate), rate, 120 + 70 * (seed % 2), np.random.default_rng(seed))
    return np.r_[np.zeros(int(start_s * rate)), sound][: len(sound)]


def with_hiss(audio, below_db=40):
    hiss = np.random.default_rng([*NOISE_SEED, 7]).standard_normal(audio.shape)
    return audio + audio.std() * 10 ** (-below_db / 20) * hiss
