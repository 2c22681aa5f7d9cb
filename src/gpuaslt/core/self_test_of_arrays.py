"""The kernels, and their branches, that only Ambisonics, a body or an array that moves makes use of."""

import numpy as np

from ..devices.backend import KernelBackend
from ..geometry.array import MicArray
from ..geometry.poses import Pose, matrix_of
from ..geometry.vectors import unit
from .self_test import compared, followed

POSE = Pose(np.array([0.02, 0.01, 0]), matrix_of(unit(np.array([0.01, 0, 0.03, 1]))))


def check(backend: KernelBackend) -> None:
    for name in "ambix-2", "dcase-tetra":
        compared(backend, MicArray.load(name), None, POSE)


CASES = {"Ambisonics": lambda backend: followed(backend, None, MicArray.load("ambix-2"), None, POSE)[1]}
