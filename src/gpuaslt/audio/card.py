"""Sound cards through PortAudio.

Run as a program, this module captures from one and writes packets to standard output. Capture has a process of its
own because PortAudio freezes its list of devices when it starts, can hang on a device that has gone, and must not wait
for the engine's hold on Python's lock.
"""

import json
import os
import re
import struct
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError
from .backlog import Backlog

PACKET = struct.Struct("<qdI")  # the first sample's number, the clock when the last one came, and the bytes that follow
BLOCK_S = 0.02
STALL_S = 1.0
NUMBER = r" \(hw:(\d+),\d+\)"
WINDOWS_HOSTS = ("Windows WASAPI", "Windows WDM-KS", "Windows DirectSound", "MME", "ASIO")  # the preferred first
SERVERS = {"pipewire": "pipewire-0", "pulse": "pulse/native"}  # each one's name as an input, and its socket


@dataclass(frozen=True)
class Card:
    index: int
    name: str
    host: str
    channels: int
    sample_rate: int
    port: str = ""  # where it is plugged in, if the system says
    twins: int = 0  # other inputs of the same model

    @property
    def model(self) -> tuple[str, str]:
        """ALSA may give a card another number when it comes back."""
        return re.sub(NUMBER, "", self.name), self.host


@contextmanager
def _quiet() -> Iterator[None]:
    """ALSA and JACK print to standard error about every device that is not there."""
    saved = os.dup(2)
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def _portaudio() -> ModuleType:
    try:
        with _quiet():
            import sounddevice
    except Exception as error:
        raise InputError(f"live input needs PortAudio ({error}): apt install libportaudio2") from error
    return sounddevice


def list_cards() -> list[Card]:
    portaudio = _portaudio()
    cards = [
        Card(
            index,
            one["name"],
            portaudio.query_hostapis(one["hostapi"])["name"],
            one["max_input_channels"],
            round(one["default_samplerate"]),
            _port(one["name"]),
        )
        for index, one in enumerate(portaudio.query_devices())
        if one["max_input_channels"]
    ]
    return [replace(card, twins=sum(other.model == card.model for other in cards) - 1) for card in cards]


def _port(name: str) -> str:
    number = re.search(NUMBER, name)
    link = Path(f"/sys/class/sound/card{number[1]}/device") if number else None
    return str(link.resolve()) if link and link.exists() else ""


def find_card(cards: list[Card], name: str) -> Card:
    """By its number, its name, or words of its name and host API that no other input has."""
    words = name.lower().replace(",", " ").split()
    matches = [card for card in cards if name.strip() in (str(card.index), card.name, f"{card.name}, {card.host}")]
    if not matches and not name.strip().isdecimal():
        matches = [card for card in cards if all(word in f"{card.name} {card.host}".lower() for word in words)]
    if len(matches) == 1:
        return matches[0]
    hosts = {card.host for card in matches}
    if matches and len(hosts) == len(matches) and hosts <= set(WINDOWS_HOSTS):  # one device, listed once for each
        return min(matches, key=lambda card: (-card.channels, WINDOWS_HOSTS.index(card.host)))
    listed = "; ".join(f"{card.index}: {card.name}, {card.host}" for card in matches or cards) or "none"
    if matches:
        raise InputError(f"several inputs match {name!r}. The inputs are: {listed}")
    raise InputError(f"no input matches {name!r}. The inputs are: {listed}{server_hint(cards)}")


def find_again(cards: list[Card], lost: Card) -> Card:
    """The same device, after it has been away. One of several alike must be where it was."""
    alike = [card for card in cards if card.model == lost.model]
    if lost.twins or len(alike) > 1:
        placed = [card for card in alike if card.port == lost.port and (lost.port or len(alike) > lost.twins)]
        alike = [card for card in placed if card.name == lost.name] or (placed if lost.port else [])
    if len(alike) != 1:
        raise InputError("it is not back" + ", in the same socket" * bool(lost.twins))
    return alike[0]


def server_hint(cards: list[Card]) -> str:
    """ALSA lists no card that a sound server holds, or refuses to open it."""
    sockets, names = Path(os.environ.get("XDG_RUNTIME_DIR", os.devnull)), {card.name for card in cards}
    if not any(name in names or (sockets / socket).exists() for name, socket in SERVERS.items()):
        return ""
    return (
        ". PipeWire or PulseAudio may hold the card: free it with `pactl set-card-profile CARD off` "
        "(`pactl list short cards` names it), or make it the default source and use --device pipewire or --device pulse"
    )


def _capture(wanted: str | dict[str, Any], channels: int, rate: int, usual_rate: int) -> None:
    """Say in a line of JSON what was opened. Then send packets until the device stalls, or the reader goes."""
    portaudio, cards = _portaudio(), list_cards()
    card = find_card(cards, wanted) if isinstance(wanted, str) else find_again(cards, Card(**wanted))
    if card.channels < channels:
        raise InputError(
            f"{card.name} has {card.channels} input channels, and {channels} are needed; does it run its raw firmware?"
        )
    packets, position, last = Backlog[bytes](round(STALL_S / BLOCK_S)), 0, time.monotonic()

    def take(data: Any, count: int, times: object, status: Any) -> None:
        nonlocal position, last
        now = time.monotonic()
        if status.input_overflow and position:
            position += max(round((now - last) * stream.samplerate / count) - 1, 0) * count
        packets.put(PACKET.pack(position, now, len(data)) + bytes(data))
        position, last = position + count, now

    for tried in [rate] if rate else [usual_rate or card.sample_rate, card.sample_rate]:
        try:
            stream = portaudio.RawInputStream(
                tried,
                1 << int(tried * BLOCK_S).bit_length(),
                card.index,
                channels or card.channels,
                "float32",
                callback=take,
            )
            stream.start()
            break
        except portaudio.PortAudioError as error:
            problem = f"cannot open {card.name} with {channels or card.channels} channels at {tried} Hz: {error}"
    else:
        raise InputError(problem + server_hint(cards))
    print(json.dumps(vars(card) | {"channels": stream.channels, "sample_rate": round(stream.samplerate)}), flush=True)
    while (packet := packets.get(STALL_S if position else 5 * STALL_S)) is not None:
        sys.stdout.buffer.write(packet)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    try:
        _capture(json.loads(sys.argv[1]), *map(int, sys.argv[2:]))
    except InputError as refusal:
        print(json.dumps({"error": str(refusal)}), flush=True)
    finally:
        os._exit(0)  # closing a stream whose device has gone may never return
