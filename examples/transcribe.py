"""Print who said what, from a recording or live from a sound card. It needs: pip install transformers torch

python transcribe.py meeting.wav respeaker-usb-4
python transcribe.py ReSpeaker respeaker-usb-4 --channels 6 --model openai/whisper-base
"""

import argparse
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue

import soundfile
from scipy.signal import resample_poly
from transformers import pipeline

import gpuaslt

WHISPER_RATE = 16000
LEAST_CONFIDENCE = 0.5  # a recogniser invents words for a turn that holds none

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("input", help="an audio file, or a part of a card's name, as `gpuaslt devices` lists it")
parser.add_argument("array", help="a preset's name, or a geometry file")
parser.add_argument("--model", default="openai/whisper-small", help="on Hugging Face, or in a folder")
parser.add_argument("--channels", type=int, help="of the card, if it has more than microphones")
arguments = parser.parse_args()


def live_turns() -> Iterator[gpuaslt.Turn]:
    """The card fills a queue, so that no audio is lost while the recogniser works."""
    import sounddevice

    array, blocks = gpuaslt.MicArray.load(arguments.array), SimpleQueue()
    card = sounddevice.InputStream(
        rate,
        1024,
        arguments.input,
        arguments.channels or len(array),
        callback=lambda block, *_: blocks.put(block.copy()),
    )
    with gpuaslt.Engine(array, rate, separate=True) as engine, card:
        while True:
            for frame in engine.process(blocks.get()):
                yield from frame.turns


recognise = pipeline("automatic-speech-recognition", arguments.model)
if Path(arguments.input).exists():
    rate = soundfile.info(arguments.input).samplerate
    turns = gpuaslt.locate(arguments.input, array=arguments.array, separate=True, hindsight=True).turns()
else:
    from sounddevice import query_devices

    rate, turns = round(query_devices(arguments.input, "input")["default_samplerate"]), live_turns()

with suppress(KeyboardInterrupt):
    for turn in turns:
        if turn.confidence >= LEAST_CONFIDENCE and turn.audio is not None:
            audio = resample_poly(turn.audio, WHISPER_RATE, rate)
            words = recognise(audio, return_timestamps=len(audio) > 30 * WHISPER_RATE)["text"].strip()
            print(f"{turn.start:6.1f} s  source {turn.source}: {words}", flush=True)
