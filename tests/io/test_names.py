import os
import shutil
from xml.etree import ElementTree

import pytest
from programs import run

from gpuaslt import InputError, MicArray
from gpuaslt.audio.card import Card, find_card
from gpuaslt.io.write.formats import make_format
from gpuaslt.results.frames import Frame, Track


def test_any_name_goes_into_a_picture(samples, tmp_path):
    wav = shutil.copy(samples / "table/audio.wav", tmp_path / os.fsdecode(b"caf\xe9 \x01 $x$ " + "会议.wav".encode()))
    for command in "track", "map":
        done = run(command, wav, "--array", "respeaker-usb-4", "--plot", tmp_path / "a.svg")
        assert "Glyph" not in done.stderr and ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize(("name", "kept"), [("हिन्दी बैठक", "हिन्दी_बैठक"), ("cafe\u0301", "café"), ("a\udce9\n b", "a_b")])
def test_rttm_keeps_a_names_letters_and_marks(name, kept):
    form = make_format("rttm", recording=f"{name}.wav")
    form.text(Frame(1, 1, [], [Track(1, None, (1, 0, 0), 0, 0, (0, 0, 0), (1, 1, 1), True, 1)], (0, 0, 0)))
    assert form.end().split()[1] == kept


def test_one_device_of_windows_is_found_among_its_host_apis():
    hosts = {"MME": 2, "Windows DirectSound": 6, "Windows WASAPI": 6}
    cards = [Card(at, "ReSpeaker", host, channels, 16000) for at, (host, channels) in enumerate(hosts.items())]
    assert find_card(cards, "respeaker").host == "Windows WASAPI"
    with pytest.raises(InputError, match="several"):
        find_card([*cards, Card(3, "2- ReSpeaker", "MME", 2, 16000)], "respeaker")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("deep.yaml", "x: 1\ny: " + "[" * 10**5, "64 levels|nesting depth"),
        ("closed.yaml", "x: 1\ny: " + "[" * 100 + "]" * 100, "64 levels"),
        ("wide.yaml", "x: 1\ny: [" + "1," * 10**6 + "]", "items"),
        ("empty.yaml", "", "empty"),
        ("dotted.toml", "a." * 10**6 + "b = 1", "64 levels"),
        ("quoted.toml", '"a,".' * 10**5 + "b = 1", "64 levels"),
    ],
    ids=range(6),
)
def test_text_past_a_limit_is_refused(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        MicArray.load(tmp_path / name)
