"""gpuaslt finds and follows sound sources, with a microphone array. These names are its whole public interface.

Start with `locate` for a recording, `sound_map` for a picture of its sound, or `Engine` for a live stream.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .engine.engines import Engine, EngineGroup
    from .errors import InputError
    from .geometry.array import MicArray
    from .geometry.box import Box, Sector
    from .io.write.maps import SoundMap
    from .io.write.result import Result
    from .results.frames import Detection, Fault, Frame, Track, TrackAudio, Turn
    from .run.locating import Results, locate, locate_all
    from .run.mapping import sound_map

__all__ = [
    "Box",
    "Detection",
    "Engine",
    "EngineGroup",
    "Fault",
    "Frame",
    "InputError",
    "MicArray",
    "Result",
    "Results",
    "Sector",
    "SoundMap",
    "Track",
    "TrackAudio",
    "Turn",
    "locate",
    "locate_all",
    "sound_map",
]
__version__ = "0.1.0"

# Imported on first use, so that `gpuaslt --help` does not wait for SciPy.
_HOMES = {
    "Box": "geometry.box",
    "Detection": "results.frames",
    "Engine": "engine.engines",
    "EngineGroup": "engine.engines",
    "Fault": "results.frames",
    "Frame": "results.frames",
    "InputError": "errors",
    "MicArray": "geometry.array",
    "Result": "io.write.result",
    "Results": "run.locating",
    "Sector": "geometry.box",
    "SoundMap": "io.write.maps",
    "Track": "results.frames",
    "TrackAudio": "results.frames",
    "Turn": "results.frames",
    "locate": "run.locating",
    "locate_all": "run.locating",
    "sound_map": "run.mapping",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
