"""gpuaslt finds and follows sound sources. These names are its whole public interface."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .engine import Engine
    from .errors import InputError
    from .geometry.array import MicArray
    from .geometry.box import Box
    from .geometry.sector import Sector
    from .results import Detection, Fault, Frame, Track, TrackAudio

__all__ = ["Box", "Detection", "Engine", "Fault", "Frame", "InputError", "MicArray", "Sector", "Track", "TrackAudio"]
__version__ = "0.1.0"

# Imported on first use, so that `gpuaslt --help` does not wait for SciPy.
_HOMES = {
    "Box": "geometry.box",
    "Detection": "results",
    "Engine": "engine",
    "Fault": "results",
    "Frame": "results",
    "InputError": "errors",
    "MicArray": "geometry.array",
    "Sector": "geometry.sector",
    "Track": "results",
    "TrackAudio": "results",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
