"""The size of work-group that `gpuaslt bench` has found best for a GPU. It is kept for each version of its driver."""

import hashlib
from contextlib import suppress
from pathlib import Path

from .launcher import Device

WORK_GROUPS = (32, 64, 128, 256, 512, 1024)


def remembered_threads(kind: str, device: Device) -> int:
    """0 if none is known."""
    with suppress(OSError, ValueError):
        if (threads := int(_path(kind, device).read_text())) in WORK_GROUPS:
            return threads
    return 0


def remember_threads(kind: str, device: Device, threads: int) -> bool:
    """Says whether it could be stored."""
    with suppress(OSError):
        (path := _path(kind, device)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(str(threads))
        return True
    return False


def _path(kind: str, device: Device) -> Path:
    import platformdirs

    name = hashlib.sha256(repr((kind, device.label, device.driver_version)).encode()).hexdigest()[:32]
    return platformdirs.user_cache_path("gpuaslt") / "work-groups" / name
