"""The memory and the cores that this process may take."""

import os
import re
from contextlib import suppress
from pathlib import Path

UNKNOWN_BYTES = 2**34  # where the system does not say


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
