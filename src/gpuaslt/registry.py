"""The methods and the trackers by name, and the pipeline that a choice of them makes.

Modules are imported only when they are asked for, so the default runs without the package `papers`.
"""

import importlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .io.read.options import check_known, read_options

if TYPE_CHECKING:
    from .pipeline import Choice, Recipe


@dataclass(frozen=True)
class Registry:
    """Classes by name, the default first. A module is imported when its name is asked for."""

    role: str
    classes: dict[str, str]  # as MODULE:CLASS, the module relative to the package

    def __iter__(self) -> Iterator[str]:
        return iter(self.classes)

    def resolve(self, name: str) -> str:
        """The name itself, or what `auto` stands for."""
        check_known(name, ["auto", *self], self.role)
        return next(iter(self)) if name == "auto" else name

    def find(self, name: str) -> Any:
        module, _, kind = self.classes[name].partition(":")
        return getattr(importlib.import_module(module, __package__), kind)

    def options_of(self, name: str, given: Mapping[str, Any] | None) -> Any:
        return read_options(self.find(name).Options, given, name)

    def build(self, name: str, context: object, options: Mapping[str, Any] | None) -> Any:
        return self.find(name)(context, self.options_of(name, options))


TRACKERS = Registry(
    "tracker",
    {
        "particle": ".papers.trackers.particle:Particle",
        "kalman": ".papers.trackers.association:Kalman",
        "m3k": ".papers.trackers.m3k:M3k",
        "pf-vad": ".papers.trackers.pf_vad:PfVad",
        "gm-phd": ".papers.trackers.gm_phd:GmPhd",
    },
)
METHODS = Registry(
    "method",
    {
        "spsm-fast": ".core.pipeline:SpsmFast",
        "spsm": ".papers.methods.spsm:Spsm",
        "grid": ".papers.methods.grid:Grid",
        "hsda": ".papers.methods.hsda:Hsda",
        "gcc": ".papers.methods.gcc:Gcc",
        "src": ".papers.methods.src:Src",
        "he-src": ".papers.methods.src:HeSrc",
        "pso": ".papers.methods.swarm:Pso",
        "locust": ".papers.methods.swarm:Locust",
        "niche-pso": ".papers.methods.swarm:NichePso",
        "wosp": ".papers.methods.swarm:Wosp",
        "far-srp": ".papers.methods.line:FarSrp",
        "root-srp": ".papers.methods.line:RootSrp",
        "root-music": ".papers.methods.line:RootMusic",
    },
)

# The modules that test every kernel on a device.
SUITES = (
    "gpuaslt.core.self_test",
    "gpuaslt.engine.self_test",
    "gpuaslt.core.separation.self_test",
    "gpuaslt.core.self_test_of_arrays",
    "gpuaslt.echo.self_test",
    "gpuaslt.papers.self_test",
)


def recipe_for(choice: "Choice") -> "Recipe":
    """The core's, if it takes the choice, and otherwise the papers'."""
    recipe = importlib.import_module(".core.pipeline", __package__).recipe_for(choice)
    return recipe or importlib.import_module(".papers.pipeline", __package__).recipe_for(choice)
