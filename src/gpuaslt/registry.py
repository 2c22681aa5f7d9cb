"""Methods and trackers by name. A module is imported when its name is asked for."""

import importlib
from collections.abc import Mapping
from typing import Any

from .options import check_known, read_options

METHODS = {
    "spsm-fast": "SpsmFast",
    "spsm": "Spsm",
    "grid": "Grid",
    "hsda": "Hsda",
    "gcc": "Gcc",
    "src": "Src",
    "he-src": "HeSrc",
    "pso": "Pso",
    "locust": "Locust",
    "niche-pso": "NichePso",
    "wosp": "Wosp",
    "far-srp": "FarSrp",
    "root-srp": "RootSrp",
    "root-music": "RootMusic",
}
TRACKERS = {"particle": "Particle", "kalman": "Kalman", "m3k": "M3k", "pf-vad": "PfVad", "gm-phd": "GmPhd"}
CORE = "spsm-fast"
_ROLES = {"method": ("localise", METHODS), "tracker": ("track", TRACKERS)}


def resolve(role: str, name: str) -> str:
    """The name itself, or what `auto` stands for."""
    check_known(name, ["auto", *_ROLES[role][1]], role)
    if name != "auto":
        return name
    return "particle" if role == "tracker" else CORE


def find(role: str, name: str) -> Any:
    package, names = _ROLES[role]
    module = "core.pipeline" if name == CORE else f"{package}.{name.replace('-', '_')}"
    return getattr(importlib.import_module(f"{__package__}.{module}"), names[name])


def options_of(role: str, name: str, given: Mapping[str, Any] | None) -> Any:
    return read_options(find(role, name).Options, given, name)


def build(role: str, name: str, context: object, options: Mapping[str, Any] | None) -> Any:
    return find(role, name)(context, options_of(role, name, options))
