"""gpuaslt finds and follows sound sources, with a microphone array. These names are its whole public interface.

Start with `locate` for a recording, `sound_map` for a picture of its sound, or `Engine` for a live stream.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .engine.group import EngineGroup
    from .engine.single import Engine
    from .errors import InputError
    from .geometry.array import MicArray
    from .geometry.box import Box
    from .geometry.sector import Sector
    from .output.maps import SoundMap
    from .output.result import Result
    from .results import Detection, Fault, Frame, Track, TrackAudio, Turn
    from .run.locating import locate, locate_all
    from .run.mapping import sound_map
    from .run.results import Results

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
    "Detection": "results",
    "Engine": "engine.single",
    "EngineGroup": "engine.group",
    "Fault": "results",
    "Frame": "results",
    "InputError": "errors",
    "MicArray": "geometry.array",
    "Result": "output.result",
    "Results": "run.results",
    "Sector": "geometry.sector",
    "SoundMap": "output.maps",
    "Track": "results",
    "TrackAudio": "results",
    "Turn": "results",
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
