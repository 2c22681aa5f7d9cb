"""The trackers by name."""

import importlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ..formats.options import check_known, read_options


@dataclass(frozen=True)
class Registry:
    """Classes by name, the default first. A module is imported when its name is asked for."""

    role: str
    package: str
    classes: dict[str, str]  # as MODULE:CLASS, the module relative to the package

    def __iter__(self) -> Iterator[str]:
        return iter(self.classes)

    def resolve(self, name: str) -> str:
        """The name itself, or what `auto` stands for."""
        check_known(name, ["auto", *self], self.role)
        return next(iter(self)) if name == "auto" else name

    def find(self, name: str) -> Any:
        module, _, kind = self.classes[name].partition(":")
        return getattr(importlib.import_module(module, self.package), kind)

    def options_of(self, name: str, given: Mapping[str, Any] | None) -> Any:
        return read_options(self.find(name).Options, given, name)

    def build(self, name: str, context: object, options: Mapping[str, Any] | None) -> Any:
        return self.find(name)(context, self.options_of(name, options))


TRACKERS = Registry(
    "tracker",
    __package__,
    {
        "particle": ".particle:Particle",
        "kalman": ".kalman:Kalman",
        "m3k": ".m3k:M3k",
        "pf-vad": ".pf_vad:PfVad",
        "gm-phd": ".gm_phd:GmPhd",
    },
)
