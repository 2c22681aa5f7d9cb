"""What a request may ask for, what it may take, and how its refusal is worded."""

import errno
import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from typing import Any

from starlette.datastructures import QueryParams
from starlette.requests import HTTPConnection

from ..errors import InputError, as_flag
from ..geometry.array import MicArray, named_array, on_body
from ..geometry.pose import placed
from ..geometry.space import Volume
from ..io.read.options import check_known
from ..options import SETTINGS
from ..results.frames import Frame
from ..run.settings import EngineSettings, parse_settings
from .metrics import Metrics

log = logging.getLogger(__name__)

OPTIONS = (*(name for name, one in SETTINGS.items() if not one.is_private), "microphones", "threshold")
UPLOAD_OPTIONS = ("rate", "variable", "separate", "hindsight")
REPEATABLE = [name for name, one in SETTINGS.items() if one.kind == list[str]]
# The service's settings that still hold when a request brings its own array.
FOR_ANY_ARRAY = ("backend", "work_group", "seed", "method", "method_options", "tracker", "tracker_options")
STREAM_OPTIONS = ("rate", "format", "stream_channels", "separate")
SWITCHES = dict.fromkeys(["1", "true", "yes", "on"], True) | dict.fromkeys(["0", "false", "no", "off", ""], False)
MOST_ZONES, MOST_UPLOADS = 32, 32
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
    asked: dict[str, Any] = {}
    for name in query:
        key = name.replace("-", "_")
        if name not in ("token", "view", "name", *own):
            check_known(key, OPTIONS, "option")
            asked[key] = query.getlist(name) if key in REPEATABLE else query[name]
            if len(query.getlist(name)) > MOST_ZONES:
                raise InputError(f"{name} is given more than the limit of {MOST_ZONES} times")
            if key == "self_check":
                asked[key] = switch(query, name)
    threshold = asked.pop("threshold", None)
    settings = _with_asked_array(settings, asked.pop("array", None), asked.pop("microphones", None))
    changes = parse_settings(asked)
    if "body" in changes:
        settings = replace(settings, array=on_body(settings.array, changes.pop("body")))
    if "pose" in changes:
        settings = replace(settings, array=placed(settings.array, changes.pop("pose")))
    if "region" in changes:
        size = Volume(changes["region"]).size
        if size.prod() > MAX_VOLUME_M3 or size.max() > MAX_SIDE_M:
            raise InputError(
                f"a request may search up to the limit of {MAX_VOLUME_M3:g} m3, and {MAX_SIDE_M:g} m a side"
            )
    for role in "method", "tracker":
        if changes.get(role, settings.arguments.get(role)) != settings.arguments.get(role):
            changes.setdefault(f"{role}_options", None)
    if threshold is not None:
        kept = changes.get("method_options", settings.arguments.get("method_options")) or {}
        changes["method_options"] = (
            kept | parse_settings({"method_options": [f"threshold={threshold}"]})["method_options"]
        )
    return settings.changed(**changes, wording=as_parameter)


def as_parameter(name: str, value: str) -> str:
    """The Wording for a client, which has the query's parameters in the place of flags."""
    if name == "array" or name not in (*OPTIONS, *STREAM_OPTIONS, *UPLOAD_OPTIONS):
        return as_flag(name, value)
    return f"{name}={value}" if value else f"the parameter {name}"


def _with_asked_array(settings: EngineSettings, name: str | None, microphones: str | None) -> EngineSettings:
    if name is None and microphones is None:
        return settings
    if name is not None and microphones is not None:
        raise InputError("give array or microphones, not both")
    array = named_array(name.strip()) if name is not None else MicArray(_positions(microphones or ""))
    if array is None:
        raise InputError(
            "array must be a preset's name, ambix or fuma, and cannot name a file; send a geometry as microphones"
        )
    return EngineSettings(array, {key: value for key, value in settings.arguments.items() if key in FOR_ANY_ARRAY})


def _positions(text: str) -> list[list[float]]:
    try:
        return [[float(value) for value in row.split(",")] for row in text.strip("; ").split(";")]
    except ValueError as error:
        raise InputError("microphones must be x,y,z in metres for each, as in 0,0,0;0.1,0,0;0,0.1,0") from error


def number(query: QueryParams, name: str, default: float, unit: str) -> float:
    try:
        value = float(query.get(name, default))
    except ValueError:
        value = math.nan
    if not value >= 0:
        raise InputError(f"{name} must be a number, in {unit}")
    return value


class Slots:
    """Each upload or stream has an engine, so their number is limited, over all processes. Nobody waits for a place."""

    def __init__(self, count: int, metrics: Metrics) -> None:
        self._count, self._metrics, self._uploads = count, metrics, threading.Semaphore(MOST_UPLOADS)

    @contextmanager
    def taken(self) -> Iterator[None]:
        self._metrics.add("streams")
        try:
            if self._metrics.rows["streams"].sum() > self._count:
                raise RefusalError(503, f"the service is at its limit of {self._count} streams; try again later")
            yield
        finally:
            self._metrics.add("streams", -1)

    @contextmanager
    def taken_by_an_upload(self) -> Iterator[None]:
        """It also takes a thread and room on the disk."""
        if not self._uploads.acquire(blocking=False):
            raise RefusalError(503, f"the service is at its limit of {MOST_UPLOADS} uploads; try again later")
        try:
            with self.taken():
                yield
        finally:
            self._uploads.release()


LONGEST_NAME = 64
_numbers = count(1)


def is_disk_full(error: BaseException) -> bool:
    return any(getattr(one, "errno", None) in (errno.ENOSPC, errno.EDQUOT) for one in (error, error.__cause__))


def failure_for_clients(error: Exception) -> str:
    """What is not the input's fault is logged. Its message may hold the server's paths, so the client gets its kind."""
    if isinstance(error, InputError):
        return error.worded(as_parameter)
    log.error("a request has failed: %s", error, exc_info=None if is_disk_full(error) else error)
    cause = "its disk is full" if is_disk_full(error) else getattr(error, "strerror", None) or type(error).__name__
    return f"the service has failed ({cause}); its log has the details"


def name_for(kind: str, connection: HTTPConnection) -> str:
    """Such as `stream 3 'kitchen' from 127.0.0.1`."""
    given = connection.query_params.get("name")
    named = f" {given[:LONGEST_NAME]!a}" if given else ""
    return f"{kind} {next(_numbers)}{named}" + (f" from {connection.client.host}" if connection.client else "")


def log_warnings(name: str, frame: Frame) -> None:
    for fault in frame.warnings:
        log.warning("%s, at %.1f s: %s", name, frame.time, fault.message)
