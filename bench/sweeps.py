"""The SPSM paper's sweeps, with its room and its two panels on one wall. Draws docs/sweeps.png."""

from dataclasses import replace
from typing import Any

from common import DOCS, LAB, Take, cm, hardware, standing, take

import numpy as np

from gpuaslt import MicArray
from gpuaslt.geometry.vectors import lengths
from gpuaslt.io.write.figures import new_figure, save_figure


def lab(*positions: Any, seconds: float = 3.0) -> Take:
    return take(
        MicArray.load("spsm-panels"), LAB, standing(*positions), seconds=seconds, t60=0.2, snr_db=80, sample_rate=46875
    )


def noisy(scene: Take, snr_db: float) -> Take:
    noise = np.random.default_rng(0).standard_normal(scene.audio.shape, np.float32)
    return replace(scene, audio=scene.audio + noise * np.float32(scene.audio.std() * 10 ** (-snr_db / 20)))


def error_cm(position: Any) -> float:
    """Of the nearest track in the last frame, with no gate."""
    tracks = lab(position, seconds=2).run().frames[-1]["tracks"]
    return min((100 * lengths(np.subtract(track["position"], position)) for track in tracks), default=np.nan)


pair, figure = lab((2, 2, 1.5), (2, 1, 1.5)), new_figure(12, 7)
panels = figure.subplots(2, 2).ravel()
sweeps = {
    "frame length (samples)": {length: pair.run(frame_length=length) for length in (512, 1024, 2048, 4096, 8192)},
    "SNR (dB)": {snr: noisy(pair, snr).run() for snr in (-10, 0, 10, 20, 40, 80)},
    "distance between talkers (m)": {
        gap: lab((2, 1.6 - gap / 2, 1.5), (2, 1.6 + gap / 2, 1.5)).run() for gap in (0.1, 0.2, 0.35, 0.7, 1.2)
    },
}
for panel, (name, runs) in zip(panels, sweeps.items()):
    ticks = [f"{value}\n{run.tracks.recall:.0%}" for value, run in runs.items()]
    for field in "detections", "tracks":
        panel.plot(ticks, [cm(getattr(run, field).median) or np.nan for run in runs.values()], "o-", label=field)
    panel.set(xlabel=f"{name}, and the tracks' recall", ylabel="median error (cm)", ylim=(0, None))
    panel.grid(alpha=0.3)
panels[0].legend()
xs, ys = np.linspace(0.5, 4.1, 5), np.linspace(0.5, 2.7, 3)
errors = np.array([[error_cm((x, y, 1.5)) for x in xs] for y in ys])
panels[3].pcolormesh(xs, ys, errors, cmap="YlOrRd", vmin=0, vmax=max(np.nanmax(errors), 10) * 1.3)
for (row, column), error in np.ndenumerate(errors):
    panels[3].text(xs[column], ys[row], f"{error:.1f}", ha="center", va="center")
panels[3].plot(*pair.array.positions.T[:2], "k^", ms=3)
panels[3].set(xlabel="x (m)", ylabel="y (m)", aspect="equal", title="one talker: the track's error after 2 s (cm)")
figure.suptitle(f"Two panels on one wall, T60 0.2 s. {hardware()}", fontsize=10)
save_figure(figure, DOCS / "sweeps.png")
