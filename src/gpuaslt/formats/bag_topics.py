"""Which of a bag's topics hold the audio and the poses."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from ..errors import InputError
from . import ros


def messages(bag: Any, topics: list[str]) -> Iterator[tuple[str, int, Any]]:
    """Each with its topic, and its arrival in nanoseconds."""
    connections = [connection for topic in topics for connection in bag.topics[topic].connections]
    for connection, arrived_ns, data in bag.messages(connections):
        yield connection.topic, arrived_ns, bag.deserialize(data, connection.msgtype)


def one_topic(bag: Any, named: str | None, kinds: tuple[str, ...], flag: str) -> str | None:
    """The one that is named, or else the only one of these types. Of audio, a stamped one comes first."""
    if named:
        if (name := named if named in bag.topics else f"/{named}") not in bag.topics:
            raise InputError(f"it has no topic {named}, but {', '.join(list(bag.topics)[:30])}")
        ros.check_type(name, bag.topics[name].msgtype, kinds)
        return name
    found = _of_types(bag, kinds)
    for preferred in "audio", "audio.*(Stamped|Frame)":
        found = [name for name in found if re.match(preferred, bag.topics[name].msgtype)] or found
    if len(found) > 1:
        raise InputError(f"it has {', '.join(found[:30])}; choose one with {flag}")
    return found[0] if found else None


def audio_topics(bag: Any, named: str | None) -> list[str]:
    """One topic, or one for each channel. Those are numbered, and may lie below a topic that is a mix of them."""
    families = defaultdict[tuple[str, str], dict[int, str]](dict)
    for name in _of_types(bag, tuple(ros.AUDIO_TYPES)):
        if numbered := re.fullmatch(r"(.*\D)(\d{1,4})", name):
            families[numbered[1], bag.topics[name].msgtype][int(numbered[2])] = name
    parent = "/" + (named or "").strip("/")
    found = [
        [family[number] for number in sorted(family)]
        for (stem, _), family in families.items()
        if len(family) > 1 and (not named or parent in (stem.rpartition("/")[0], stem))
    ]
    if len(found) == 1:
        others = [name for name in _of_types(bag, tuple(ros.AUDIO_TYPES)) if name not in found[0]]
        wider = [name for name in others if _first_bytes(bag, name) > 1.5 * _first_bytes(bag, found[0][0])]
        if not (parent in wider if named else wider):
            return found[0]
        named = named or (wider[0] if len(wider) == 1 else None)
    topic = one_topic(bag, named, tuple(ros.AUDIO_TYPES), "--audio-topic")
    if not topic or not bag.topics[topic].msgcount:
        raise InputError(f"it has no audio, of any of the types {', '.join(ros.AUDIO_TYPES)}")
    return [topic]


def _of_types(bag: Any, kinds: tuple[str, ...]) -> list[str]:
    return [name for name, topic in bag.topics.items() if topic.msgtype in kinds and topic.msgcount]


def _first_bytes(bag: Any, topic: str) -> int:
    return len(next(bag.messages(bag.topics[topic].connections))[2])
