"""The methods by name."""

from ..track.registry import Registry

CORE = "spsm-fast"
METHODS = Registry(
    "method",
    __package__,
    {
        CORE: "..core.pipeline:SpsmFast",
        "spsm": ".spsm:Spsm",
        "grid": ".grid:Grid",
        "hsda": ".hsda:Hsda",
        "gcc": ".gcc:Gcc",
        "src": ".src:Src",
        "he-src": ".he_src:HeSrc",
        "pso": ".pso:Pso",
        "locust": ".locust:Locust",
        "niche-pso": ".niche_pso:NichePso",
        "wosp": ".wosp:Wosp",
        "far-srp": ".far_srp:FarSrp",
        "root-srp": ".root_srp:RootSrp",
        "root-music": ".root_music:RootMusic",
    },
)
