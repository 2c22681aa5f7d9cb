"""What each of the core's tuned constants is worth: it is halved and doubled, over many scenes.

    python bench/constants.py [--seeds N] [NAME ...]

A change is the mean, over the scenes, of how far the F-score moves, either way. `std` is the same for the logarithm of
the tracks' std. A constant that moves neither should be removed. Each value is compiled into the kernels, so
this needs an editable install, and all constants take about half an hour.
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from common import Take, table

import numpy as np
from rooms import ARRAYS, draw
from sounds import KINDS, draw_sound

from gpuaslt._types import Floats
from gpuaslt.core.constants import Tuned, declared_in
from gpuaslt.devices.native import driver
from gpuaslt.lab.evaluate.metrics import score

IDLE = 0.001  # of both changes
takes: list[Take] = []  # which the forked workers share


def measure(name: str = "", factor: float = 1.0, folder: str = "") -> Floats:
    """(scenes, 2): the F-score, and the log of the median std."""
    if name:
        driver.BUILT = Path(folder)
        value = getattr(Tuned, name)
        # A share is doubled by its odds, so that it stays below 1.
        is_share = name.endswith(("KEPT", "SHARE", "STEADINESS", "COHERENCE", "MOVING", "DISCOUNT"))
        setattr(Tuned, name, factor * value / (1 + (factor - 1) * value * is_share))
    rows = []
    for take in takes:
        with take.engine(backend="native") as engine:
            frames = [frame.to_dict() for frame in engine.process(take.audio)]
        found = score(take.truth, frames, far=take.region is None)
        recall, precision = found.recall or 0.0, found.precision or 0.0
        stds = [max(one["std"]) for frame in frames for one in frame["tracks"]]
        rows.append((2 * recall * precision / (recall + precision + 1e-9), np.log(np.median(stds or [1]))))
    return np.array(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(declared_in(Tuned)))
    parser.add_argument("--seeds", type=int, default=2)
    given = parser.parse_args()
    for seed in range(given.seeds):
        takes.extend(draw(story, array, seed).take for story in ("standing", "walking", "noisy") for array in ARRAYS)
        takes.extend(draw_sound(kind, seed) for kind in KINDS)

    usual, rows = measure(), []
    for name in given.names:
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(2, get_context("fork")) as pool:
            halved, doubled = (one - usual for one in pool.map(measure, [name] * 2, (0.5, 2.0), [folder] * 2))
        both = abs(np.array([halved, doubled]))
        moved, std = both[..., 0].mean(axis=1).max(), both[..., 1].mean(axis=1).max()
        figures = (f"{halved[:, 0].mean():+.3f}", f"{doubled[:, 0].mean():+.3f}", f"{moved:.3f}", f"{std:.3f}")
        rows.append((name, *figures, "idle" * bool(max(moved, std) < IDLE)))
    print(f"{len(takes)} scenes, whose mean F-score is {usual[:, 0].mean():.3f}\n")
    print(table(["constant", "F-score, halved", "doubled", "largest change", "std", ""], rows))


if __name__ == "__main__":
    main()
