"""Messages as a client needs them, and as the service's log does."""

import errno
import logging
from itertools import count

from starlette.requests import HTTPConnection

from ..errors import InputError
from ..results import Frame
from .requests import as_parameter

log = logging.getLogger(__name__)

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
