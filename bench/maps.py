"""The same sound map from gpuaslt, Acoular and pyroomacoustics: the same audio, points, band and transform length.

Each time is the best of three, from samples in memory to the map. It needs the extra `bench`.
"""

import time
from collections.abc import Callable

from common import Take, hardware, ring, standing, table, take

import acoular
import numpy as np
import pyroomacoustics

import gpuaslt
from gpuaslt._types import Floats

BAND_HZ, TRANSFORM = (1000, 6000), 512  # the second is what gpuaslt takes at 16 kHz
ROOM, SOURCE = (5, 4, 3), (3.1, 2.4, 1.6)
acoular.config.global_caching = "none"


def with_acoular(scene: Take, points: Floats) -> Floats:
    """Delay-and-sum with the diagonal removed, and with unit weights as in gpuaslt."""
    steering = acoular.SteeringVector(
        grid=acoular.ImportGrid(pos=points.T),
        mics=acoular.MicGeom(pos_total=scene.array.positions.T),
        steer_type="classic",
        ref=scene.truth.centre,
    )
    samples = acoular.TimeSamples(data=scene.audio, sample_freq=scene.rate)
    spectra = acoular.PowerSpectra(
        source=samples, block_size=TRANSFORM, window="Hanning", overlap="50%", precision="complex64"
    )
    beamformer = acoular.BeamformerBase(freq_data=spectra, steer=steering, r_diag=True, precision="float32")
    first, last = (round(hertz * TRANSFORM / scene.rate) for hertz in BAND_HZ)
    return sum(beamformer.result[index] for index in range(first, last + 1))


def with_pyroomacoustics(scene: Take, directions: Floats) -> Floats:
    finder = pyroomacoustics.doa.SRP(
        (scene.array.positions - scene.truth.centre).T, scene.rate, TRANSFORM, dim=3, n_grid=100
    )
    angles = np.array([np.arctan2(directions[:, 1], directions[:, 0]), np.arccos(directions[:, 2])])
    finder.grid = pyroomacoustics.doa.GridSphere(spherical_points=angles, precompute_neighbors=False)
    finder.grid.find_peaks = lambda k: [0]  # only the map is wanted
    finder.mode_vec = pyroomacoustics.doa.doa.ModeVector(finder.L, scene.rate, TRANSFORM, finder.c, finder.grid)
    spectra = pyroomacoustics.transform.stft.analysis(
        scene.audio, TRANSFORM, TRANSFORM // 2, pyroomacoustics.hann(TRANSFORM)
    )
    finder.locate_sources(spectra.T, freq_range=BAND_HZ)
    return finder.grid.values


def timed(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def compared(name: str, scene: Take, peer: str, with_peer: Callable[[Take, Floats], Floats], **options: object) -> list:
    def ours() -> gpuaslt.SoundMap:
        return gpuaslt.sound_map(scene.audio, scene.rate, array=scene.array, band=BAND_HZ, progress=False, **options)

    found = ours()
    likeness = np.corrcoef(found.power, with_peer(scene, found.points))[0, 1]
    own_s, peer_s = timed(ours), timed(lambda: with_peer(scene, found.points))
    return [name, len(found.points), f"{own_s:.3f}", f"{peer} {peer_s:.2f}", round(peer_s / own_s), f"{likeness:.3f}"]


turns = np.arange(64)[:, None] * np.pi * (3 - 5**0.5)
spiral = np.hstack([np.cos(turns), np.sin(turns), 0 * turns]) * np.sqrt(np.arange(64) / 64)[:, None] / 2 + (2.5, 2, 0.4)
camera = take(gpuaslt.MicArray(spiral), ROOM, standing(SOURCE), seconds=5, t60=0.2)
table_ring = take(ring(16, 0.127, (2.5, 1.5, 0.7)), ROOM, standing(SOURCE), seconds=5, directions=True)
plane = ((1.5, 1, 1.6), (3.5, 3, 1.6))
rows = [
    compared("A plane, 64 microphones, delay-and-sum", camera, "Acoular", with_acoular, region=plane, phat=False),
    compared("Directions, 16 microphones, SRP-PHAT", table_ring, "pyroomacoustics", with_pyroomacoustics, spacing=3),
]
print(f"{hardware()}; pyroomacoustics {pyroomacoustics.__version__}, Acoular {acoular.__version__}\n")
print(table(["Map of 5 s", "Points", "gpuaslt, s", "Peer, s", "Times faster", "Correlation of the maps"], rows))
