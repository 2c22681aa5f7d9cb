"""Sound cards through PortAudio.

Run as a program, this module captures from one and writes packets to standard output. Capture has a process of its
own because PortAudio freezes its list of devices when it starts, can hang on a device that has gone, and must not wait
for the engine's hold on Python's lock.
"""

import json
import os
import struct
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from ..backlog import Backlog
from ..errors import InputError

PACKET = struct.Struct("<qdI")  # the first sample's number, the clock when the last one came, and the bytes that follow
BLOCK_S = 0.02
STALL_S = 1.0


@dataclass(frozen=True)
class Card:
    index: int
    name: str
    host: str
    channels: int
    sample_rate: int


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
    return [
        Card(
            index,
            one["name"],
            portaudio.query_hostapis(one["hostapi"])["name"],
            one["max_input_channels"],
            round(one["default_samplerate"]),
        )
        for index, one in enumerate(portaudio.query_devices())
        if one["max_input_channels"]
    ]


def find_card(cards: list[Card], name: str) -> Card:
    """By its number, its name, or words of its name and host API that no other input has."""
    matches = [card for card in cards if name in (str(card.index), card.name, f"{card.name}, {card.host}")] or [
        card
        for card in cards
        if all(word in f"{card.name} {card.host}".lower() for word in name.lower().replace(",", " ").split())
    ]
    if len(matches) == 1:
        return matches[0]
    listed = "; ".join(f"{card.index}: {card.name}, {card.host}" for card in matches or cards) or "none"
    raise InputError(f"{'several inputs match' if matches else 'no input matches'} {name!r}. The inputs are: {listed}")


def _capture(name: str, channels: int, rate: int, usual_rate: int) -> None:
    """Say in a line of JSON what was opened. Then send packets until the device stalls, or the reader goes."""
    portaudio, card = _portaudio(), find_card(list_cards(), name)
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
        raise InputError(problem)
    print(json.dumps(vars(card) | {"channels": stream.channels, "sample_rate": round(stream.samplerate)}), flush=True)
    while (packet := packets.get(STALL_S if position else 5 * STALL_S)) is not None:
        sys.stdout.buffer.write(packet)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    try:
        _capture(sys.argv[1], *map(int, sys.argv[2:]))
    except InputError as refusal:
        print(json.dumps({"error": str(refusal)}), flush=True)
    finally:
        os._exit(0)  # closing a stream whose device has gone may never return
