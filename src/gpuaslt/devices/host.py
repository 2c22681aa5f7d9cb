"""The memory and the cores that this process may take."""

import math
import os
import re
import tracemalloc
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

Made = TypeVar("Made")
CORES_VARIABLE = "GPUASLT_CORES"
UNKNOWN_BYTES = 2**34  # where the system does not say
CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def usable_cores() -> int:
    """Those that the process may run on, and no more than a container's quota keeps busy, or are asked for."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get(CORES_VARIABLE, "")
    return min(allowed, *map(math.ceil, _quotas()), max(int(asked), 1) if asked.isdecimal() else allowed)


@cache
def _quotas() -> list[float]:
    """In cores, of the process's control group and those above it, in either version."""
    own, quotas = OWN_CGROUPS.read_text() if OWN_CGROUPS.is_file() else "", []
    groups = [Path(name) for name in re.findall(r"(?m)^\d+:(?:[^:]*\bcpu\b[^:]*)?:/(.*)$", own)] or [Path()]
    for group in (above for one in groups for above in (one, *one.parents)):
        version_1 = [CGROUPS / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
        for files in [CGROUPS / group / "cpu.max"], version_1:
            with suppress(OSError, ValueError):  # with no limit, the quota is "max" or -1
                quota, period = map(int, " ".join(file.read_text() for file in files).split())
                quotas += [quota / period] * (quota > 0)
    return quotas


def traced_bytes(make: Callable[[], Made]) -> tuple[Made, int]:
    """What `make` gives, and the memory that Python and NumPy hold for it."""
    was_tracing = tracemalloc.is_tracing()
    tracemalloc.start()
    try:
        before, made = tracemalloc.get_traced_memory()[0], make()
        return made, max(tracemalloc.get_traced_memory()[0] - before, 1)
    finally:
        if not was_tracing:
            tracemalloc.stop()


def free_host_bytes() -> int:
    """What Linux calls available, within a container's limit; elsewhere, all that the machine has."""
    sizes = []
    with suppress(OSError, IndexError):
        sizes.append(1024 * int(re.findall(r"MemAvailable: +(\d+)", Path("/proc/meminfo").read_text())[0]))
    with suppress(OSError, ValueError):  # with no limit, the file says "max"
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(sizes, default=UNKNOWN_BYTES)
