"""Sounds that are not speech, around a ring of 8 in random rooms: the share of each that is tracked."""

import tempfile
from collections.abc import Callable
from pathlib import Path

from common import Take, hardware, ring, table, take

import numpy as np
import soundfile
from scipy import signal

from gpuaslt._types import Floats

RATE, SECONDS, SEEDS = 16000, 5.0, range(100, 108)
TIMES = np.arange(int(RATE * SECONDS)) / RATE
Rng = np.random.Generator


def rushing(rng: Rng) -> Floats:
    low = rng.uniform(200, 1500)
    return signal.sosfilt(
        signal.butter(2, (low, 4 * low), "band", fs=RATE, output="sos"), rng.standard_normal(len(TIMES))
    )


def motor(rng: Rng) -> Floats:
    turns = np.cumsum(rng.uniform(80, 250) * (1 + 0.01 * np.sin(TIMES * rng.uniform(1, 3)))) / RATE
    return np.sum([np.sin(2 * np.pi * (order * turns + rng.random())) / order**0.7 for order in range(1, 25)], axis=0)


def whistles(rng: Rng) -> Floats:
    hertz = rng.uniform(1500, 4000) * (1 + 0.3 * np.sin(2 * np.pi * TIMES * rng.uniform(1, 2)))
    return np.sin(2 * np.pi * np.cumsum(hertz) / RATE) * np.clip(20 * np.sin(2 * np.pi * TIMES) + 15, 0, 1)


def knocks(rng: Rng) -> Floats:
    return rng.standard_normal(len(TIMES)) * np.exp(-(TIMES % rng.uniform(0.1, 0.25)) / 0.005)


# The sounds of each kind of scene, and by how many degrees the first one goes round the array.
KINDS: dict[str, tuple[list[Callable[[Rng], Floats]], float]] = {
    "rushing noise": ([rushing], 0),
    "rushing noise that passes": ([rushing], 90),
    "a motor": ([motor], 0),
    "a motor that passes": ([motor], 90),
    "a motor and rushing noise": ([motor, rushing], 0),
    "whistles": ([whistles], 0),
    "knocks": ([knocks], 0),
}


def draw_sound(kind: str, seed: int) -> Take:
    rng, (sounds, sweep_deg) = np.random.default_rng([seed, *kind.encode()]), KINDS[kind]
    size = rng.uniform((5, 4.6, 2.5), (7.5, 6, 3.2))
    centre, azimuth, talkers = np.array([*size[:2] / 2 + rng.uniform(-0.3, 0.3, 2), 0.8]), rng.uniform(0, 360), []
    with tempfile.TemporaryDirectory() as folder:
        for index, sound in enumerate(sounds):
            samples = sound(rng)
            soundfile.write(path := Path(folder, f"{index}.wav"), samples / abs(samples).max(), RATE, "FLOAT")
            angles = np.radians(azimuth + 110 * index + np.linspace(0, sweep_deg, 7 if sweep_deg else 1))
            offsets = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles + 0.3]) * rng.uniform(1, 1.8)
            talkers.append({"path": centre + offsets, "speech": str(path)})
        keys = {"t60": rng.uniform(0.2, 0.5), "snr_db": rng.uniform(10, 30), "seconds": SECONDS, "seed": seed}
        return take(ring(8, 0.08, centre), size, talkers, directions=True, **keys)


if __name__ == "__main__":
    rows = []
    for name in KINDS:
        scores = [draw_sound(name, seed).run().tracks for seed in SEEDS]
        errors = [one.median for one in scores if one.median is not None]
        shares = np.mean([(one.recall or 0, one.precision or 0) for one in scores], axis=0)
        rows.append((name, float(np.median(errors)), *shares.tolist()))
    print(f"{hardware()}\n\n{table(['Sound', 'Median error, degrees', 'Recall', 'Precision'], rows)}")
