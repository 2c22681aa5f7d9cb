"""What a request may ask for, and what it may take."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from starlette.datastructures import QueryParams

from ..errors import InputError
from ..formats.options import check_known
from ..geometry.space import Volume
from ..run.settings import EngineSettings, parse_settings
from .metrics import Metrics

# None of these names a file or a device, or sets how hard a method works.
OPTIONS = (
    "room",
    "region",
    "method",
    "tracker",
    "seed",
    "channels",
    "ignore_mics",
    "delays",
    "band",
    "speed_of_sound",
    "position_error",
    "exclude",
    "max_sources",
    "side",
    "learn_background",
    "frame_length",
    "self_check",
    "threshold",
)
UPLOAD_OPTIONS = ("rate", "variable", "separate")
STREAM_OPTIONS = ("rate", "format", "stream_channels", "separate")
SWITCHES = dict.fromkeys(["1", "true", "yes", "on"], True) | dict.fromkeys(["0", "false", "no", "off", ""], False)
MOST_ZONES = 32
MAX_VOLUME_M3, MAX_SIDE_M = 2000.0, 50.0


class RefusalError(InputError):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def switch(query: QueryParams, name: str) -> bool:
    if (word := query.get(name, "0").lower()) not in SWITCHES:
        raise InputError(f"{name} must be 1 or 0, true or false, or yes or no; not {word[:40]!r}")
    return SWITCHES[word]


def asked_settings(settings: EngineSettings, query: QueryParams, own: tuple[str, ...] = ()) -> EngineSettings:
    """The service's settings, under those of the query. `own` are the names that the route reads itself."""
    asked: dict[str, object] = {}
    for name in query:
        key = name.replace("-", "_")
        if name not in ("token", "view", "name", *own):
            check_known(key, OPTIONS, "option")
            asked[key] = query.getlist(name) if key == "exclude" else query[name]
            if len(query.getlist(name)) > MOST_ZONES:
                raise InputError(f"{name} is given more than the limit of {MOST_ZONES} times")
            if key == "self_check":
                asked[key] = switch(query, name)
    threshold = asked.pop("threshold", None)
    changes = parse_settings(asked)
    if "region" in changes:
        size = Volume(changes["region"]).size
        if size.prod() > MAX_VOLUME_M3 or size.max() > MAX_SIDE_M:
            raise InputError(
                f"a request may search up to the limit of {MAX_VOLUME_M3:g} m3, and {MAX_SIDE_M:g} m a side"
            )
    for role in "method", "tracker":
        if changes.get(role, settings.arguments.get(role)) != settings.arguments.get(role):
            changes[f"{role}_options"] = None
    if threshold is not None:
        kept = changes.get("method_options", settings.arguments.get("method_options")) or {}
        changes["method_options"] = (
            kept | parse_settings({"method_options": [f"threshold={threshold}"]})["method_options"]
        )
    return settings.changed(**changes)


class Slots:
    """Each upload or stream has an engine, so their number is limited. Nobody waits for a place."""

    def __init__(self, count: int, metrics: Metrics) -> None:
        self._count, self._free, self._metrics = count, threading.Semaphore(count), metrics

    @contextmanager
    def taken(self) -> Iterator[None]:
        if not self._free.acquire(blocking=False):
            raise RefusalError(503, f"the service is at its limit of {self._count} streams; try again later")
        try:
            with self._metrics.streams.track_inprogress():
                yield
        finally:
            self._free.release()
