"""ODAS configuration files: geometry, channel map, directivity and spatial filters."""

import re
from typing import Any

import numpy as np

from .... import limits
from ....errors import InputError
from .layout import Cones, Layout

MOST_BYTES = 2**19


def read_odas(text: str) -> Layout:
    if re.search(r"(?m)^\s*@include", text):
        raise InputError("@include is not followed; paste the included file in")
    if len(text) > MOST_BYTES:
        raise InputError(f"an ODAS file may have at most {MOST_BYTES // 1024} KiB")

    import libconf  # not before it is needed: the wheel's build imports this module without it

    try:
        return _layout(libconf.loads(text))
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"this ODAS configuration has no {error.args[0]}") from error
    except (libconf.ConfigParseError, RecursionError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"it is not a valid ODAS configuration: {error}") from error


def _layout(config: Any) -> Layout:
    general, raw = config["general"], config.get("raw", {})
    mics, least_gain = general["mics"], float(general.get("gainMin", 0.1))
    positions = np.array([mic["mu"] for mic in mics], float)
    channels = tuple(int(number) - 1 for number in config.get("mapping", {}).get("map", range(1, len(mics) + 1)))
    width = int(raw.get("nChannels", max(channels, default=0) + 1))
    if len(channels) != len(mics):
        raise InputError(f"mapping.map names {len(channels)} channels for {len(mics)} microphones")
    if not 0 <= min(channels) <= max(channels) < width <= limits.MAX_CHANNELS or len(set(channels)) < len(mics):
        raise InputError(f"mapping.map must name different channels from 1 to raw.nChannels, which is {width}")
    filters = general.get("spatialfilters", [general["spatialfilter"]] if "spatialfilter" in general else [])
    covariances = np.array([mic.get("sigma2", [0] * 9) for mic in mics], float).reshape(len(mics), 3, 3)
    speed_variance = float(general.get("speedofsound", {}).get("sigma2", 25))
    speed = general.get("speedofsound", {}).get("mu")
    if not (abs(covariances) <= 1).all() or not 0 <= speed_variance <= 1e4 or not 0 <= least_gain <= 1:
        raise InputError("a sigma2 or gainMin is out of range")
    return Layout(
        positions,
        origin="an ODAS configuration",
        channels=channels,
        stream_channels=width,
        sample_rate=int(raw["fS"]) if "fS" in raw else None,
        directivity=_cones(mics, least_gain),
        filters=_cones(filters, least_gain),
        covariances=covariances if covariances.any() else None,
        speed_of_sound=None if speed is None else float(speed),
        speed_std=speed_variance**0.5,
    )


def _cones(entries: Any, least_gain: float) -> Cones | None:
    axes = np.array([entry.get("direction", (0, 0, 0)) for entry in entries], float).reshape(len(entries), 3)
    angles = np.array(
        [entry.get("angle") or (entry.get("thetaAllPass", 180), entry.get("thetaNoPass", 180)) for entry in entries],
        float,
    ).reshape(len(entries), 2)
    if not np.isfinite(axes).all() or not (angles >= 0).all() or not (angles <= 360).all():
        raise InputError("a direction or an angle is out of range")
    return (axes, angles, least_gain) if (axes.any(axis=1) & (angles[:, 0] < 180)).any() else None
