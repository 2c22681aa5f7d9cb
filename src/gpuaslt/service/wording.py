"""Messages as a client needs them, and as the service's log does."""

import errno
import logging
import re
from itertools import count

from starlette.requests import HTTPConnection

from ..errors import InputError
from ..results import Frame, reworded
from .requests import OPTIONS, STREAM_OPTIONS, UPLOAD_OPTIONS

log = logging.getLogger(__name__)

_NAMES = "|".join(name.replace("_", "-") for name in (*OPTIONS, *STREAM_OPTIONS, *UPLOAD_OPTIONS) if name != "array")
# A flag, with its value if one follows; or a setting's name in front of its error.
_FLAG = re.compile(rf"--({_NAMES})(?![\w-])(?: (\d(?:[\d:,.-]*\d)?|s24_32le))?|^({_NAMES})(?=:)")
LONGEST_NAME = 64
_numbers = count(1)


def for_clients(message: str) -> str:
    """With the query's parameters in the place of the command line's flags."""

    def parameter(flag: re.Match[str]) -> str:
        name = (flag[1] or flag[3]).replace("-", "_")
        return f"{name}={flag[2]}" if flag[2] else f"the parameter {name}" if flag[1] else name

    return _FLAG.sub(parameter, message)


def is_disk_full(error: BaseException) -> bool:
    return any(getattr(one, "errno", None) in (errno.ENOSPC, errno.EDQUOT) for one in (error, error.__cause__))


def failure_for_clients(error: Exception) -> str:
    """What is not the input's fault is logged. Its message may hold the server's paths, so the client gets its kind."""
    if isinstance(error, InputError):
        return for_clients(str(error))
    log.error("a request has failed: %s", error, exc_info=None if is_disk_full(error) else error)
    cause = "its disk is full" if is_disk_full(error) else getattr(error, "strerror", None) or type(error).__name__
    return f"the service has failed ({cause}); its log has the details"


def with_client_wording(frame: Frame) -> Frame:
    return reworded(frame, for_clients)


def name_for(kind: str, connection: HTTPConnection) -> str:
    """Such as `stream 3 'kitchen' from 127.0.0.1`."""
    given = connection.query_params.get("name")
    named = f" {given[:LONGEST_NAME]!a}" if given else ""
    return f"{kind} {next(_numbers)}{named}" + (f" from {connection.client.host}" if connection.client else "")


def log_warnings(name: str, frame: Frame) -> None:
    for fault in frame.warnings:
        log.warning("%s, at %.1f s: %s", name, frame.time, fault.message)
