"""What only some streams have is kept in dictionaries, by the stream's number."""

from typing import Any

from .._types import Ints


def forget(streams: Ints, *dictionaries: dict[int, Any]) -> None:
    for dictionary in dictionaries:
        for stream in dictionary.keys() & streams.tolist():
            del dictionary[stream]
