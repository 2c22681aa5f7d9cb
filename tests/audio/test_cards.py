"""Which input a name, a number or a lost device stands for."""

import pytest

from gpuaslt import InputError
from gpuaslt.audio.card import Card, find_again, find_card


def card(number, port="", twins=0):
    return Card(number, f"UMA-8 2.0: USB Audio (hw:{number},0)", "ALSA", 8, 48000, port, twins)


def test_a_number_is_never_taken_for_a_word():
    assert find_card([card(0), card(1)], "1") == card(1)
    with pytest.raises(InputError, match="no input matches '2'"):
        find_card([card(0)], "2")


@pytest.mark.parametrize(
    ("lost", "present", "expected"),
    [
        (card(1, "usb1"), [card(3, "usb4")], 3),
        (card(1, "usb1", 1), [card(2, "usb2")], None),
        (card(1, "usb1", 1), [card(1, "usb2")], None),
        (card(1, "usb1", 1), [card(1, "usb2"), card(3, "usb1")], 3),
        (card(1, "", 1), [card(2)], None),
        (card(1, "", 1), [card(1), card(2)], 1),
    ],
)
def test_only_the_same_device_is_reopened(lost, present, expected):
    if expected is None:
        with pytest.raises(InputError, match="not back"):
            find_again(present, lost)
    else:
        assert find_again(present, lost).index == expected


def test_a_sound_server_gets_a_hint(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))
    with pytest.raises(InputError, match=r"ALSA$"):
        find_card([card(0)], "ReSpeaker")
    (tmp_path / "pipewire-0").touch()
    with pytest.raises(InputError, match=r"PipeWire.*pactl"):
        find_card([card(0)], "ReSpeaker")
