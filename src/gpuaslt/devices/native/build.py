"""Building all libraries ahead of time, as the wheel does, for this system or for another.

The self-tests' cases launch every kernel. Run on a driver that only takes notes, they list what must be built.
"""

import importlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..backend import KernelBackend
from ..host import usable_cores
from ..launcher import Compiled, Device
from ..sources import Parameter
from .driver import HostDriver
from .libraries import kernel_library, pool_library
from .targets import Target


class _Listing(HostDriver):
    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self.programs = set[tuple[str, str]]()

    def compile(self, text: str, kernel: str, threads: int, parameters: list[Parameter]) -> Compiled:
        self.programs.add((text, kernel))
        return Compiled(lambda groups, arguments: None, 1, 0)


def build(suites: Sequence[str], target: Target, folder: Path) -> list[Path]:
    """The libraries for the kernels of these suites. Any other file in the folder is removed."""
    libraries = []
    for instruction_set in target.instruction_sets:
        listing = _Listing(Device(instruction_set, instruction_set.name, "CPU"))
        for suite in suites:
            for case in importlib.import_module(suite).CASES.values():
                case(KernelBackend(listing))
        libraries += [kernel_library(text, kernel, target, instruction_set) for text, kernel in listing.programs]
    paths = [pool_library(target).path_in(folder)]  # first, since that has Zig prepare the system's C library
    with ThreadPoolExecutor(usable_cores()) as pool:
        longest_first = sorted(libraries, key=lambda one: -len(one.text))
        paths += pool.map(lambda one: one.path_in(folder), longest_first)
    for stale in set(filter(Path.is_file, folder.iterdir())) - set(paths):
        stale.unlink()
    return paths
