"""The same audio through gpuaslt, pyroomacoustics and Acoular. Needs the extra `bench`.

The peers are told that there is one source, get the loudest frames, and are not charged for setting up or compiling.
Each runs in its quick forms, with short transforms and a limited band; gpuaslt runs with its defaults, and tracks too.
"""

import time
from collections.abc import Callable
from itertools import product

from common import LAB, Take, cm, hardware, ring, standing, table, take

import acoular
import numpy as np
import pyroomacoustics

from gpuaslt import MicArray
from gpuaslt._types import Floats
from gpuaslt.geometry.vectors import lengths, unit
from gpuaslt.lab.evaluate.metrics import score

Locator = Callable[[Floats], Floats]  # a frame's samples in, a position out
FRAMES = 3
BAND_HZ = (1000, 6000)


def with_pyroomacoustics(scene: Take, name: str, size: int) -> Locator:
    """Directions, 3 degrees apart, on the side that the room is on."""
    centre = scene.array.positions.mean(axis=0)
    grid = pyroomacoustics.doa.GridSphere(n_points=4600)
    side = grid.z > 0 if scene.region is None else grid.x < 0
    finder = pyroomacoustics.doa.algorithms[name](
        scene.array.positions.T - centre[:, None], scene.rate, size, num_src=1, dim=3, n_grid=100
    )
    finder.grid = pyroomacoustics.doa.GridSphere(spherical_points=np.array([grid.azimuth[side], grid.colatitude[side]]))
    finder.mode_vec = pyroomacoustics.doa.doa.ModeVector(
        finder.L, scene.rate, size, finder.c, finder.grid, precompute=True
    )

    def locate(frame: Floats) -> Floats:
        spectra = pyroomacoustics.transform.stft.analysis(frame, size, size // 2, win=pyroomacoustics.hann(size))
        finder.locate_sources(spectra.T, freq_range=BAND_HZ)
        return centre + finder.grid.cartesian[:, finder.grid.values.argmax()]

    return locate


def with_acoular(scene: Take, size: int) -> Locator:
    """The frequency-domain beamformer, with the diagonal removed: on a grid of 0.2 m, or on a far hemisphere."""
    acoular.config.global_caching = "none"
    centre, far = scene.array.positions.mean(axis=0), pyroomacoustics.doa.GridSphere(n_points=4600).cartesian.T
    points = (
        centre + 50 * far[far[:, 2] > 0]
        if scene.region is None
        else np.array(list(product(*(np.arange(0.1, side, 0.2) for side in LAB))))
    )
    steering = acoular.SteeringVector(
        grid=acoular.ImportGrid(pos=points.T),
        steer_type="true location",
        ref=centre,
        mics=acoular.MicGeom(pos_total=scene.array.positions.T),
    )
    first, last = (round(hertz * size / scene.rate) for hertz in BAND_HZ)

    def locate(frame: Floats) -> Floats:
        spectra = acoular.PowerSpectra(
            source=acoular.TimeSamples(data=frame, sample_freq=scene.rate),
            block_size=size,
            window="Hanning",
            overlap="50%",
            precision="complex64",
        )
        beamformer = acoular.BeamformerBase(freq_data=spectra, steer=steering, r_diag=True, precision="float32")
        maps = np.array([beamformer.result[index] for index in range(first, last)])
        return points[(maps / (maps.max(axis=1, keepdims=True) + 1e-30)).sum(axis=0).argmax()]

    return locate


def compare(scene: Take, size: int) -> str:
    ours, truth, centre = scene.run(), scene.truth.positions[0, 0], scene.truth.centre
    step = scene.engine().analysis.step
    frames = scene.audio[: len(scene.audio) // step * step].reshape(-1, step, len(scene.array))
    loudest = frames[np.argsort(-np.diff(frames[:, :, 0]).std(axis=1))[:FRAMES]]
    rows = [
        (
            "gpuaslt",
            ours.ms,
            1.0,
            score(scene.truth, ours.frames, "detections", far=True).median,
            cm(ours.detections.median) if scene.region else None,
        )
    ]
    for name, make in {
        "pyroomacoustics SRP": lambda: with_pyroomacoustics(scene, "SRP", size),
        "pyroomacoustics NormMUSIC": lambda: with_pyroomacoustics(scene, "NormMUSIC", size),
        "Acoular": lambda: with_acoular(scene, size),
    }.items():
        locate, seconds, found = make(), [], []
        for frame in loudest:
            started = time.perf_counter()
            found.append(locate(frame))
            seconds.append(time.perf_counter() - started)
        degrees = np.degrees(np.arccos(np.clip(unit(found - centre) @ unit(truth - centre), -1, 1)))
        rows.append(
            (
                name,
                1e3 * min(seconds),
                1e3 * min(seconds) / ours.ms,
                np.median(degrees),
                cm(np.median(lengths(found - truth))) if scene.region and name == "Acoular" else None,
            )
        )
    return table(["", "ms a frame", "times ours", "bearing error, degrees", "position error, cm"], rows)


print(hardware(), f"; pyroomacoustics {pyroomacoustics.__version__}, Acoular {acoular.__version__}\n")
print(
    compare(take(ring(16, 0.127, (2.5, 1.5, 0.7)), LAB, standing((3.9, 2.4, 1.7)), seconds=3, directions=True), 128),
    flush=True,
)
print(
    compare(take(MicArray.load("spsm-panels"), LAB, standing((2, 2, 1.5)), seconds=3, t60=0.2, sample_rate=46875), 256)
)
