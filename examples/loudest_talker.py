"""Print the bearing of the loudest talker, live from a sound card, until Ctrl-C.

python loudest_talker.py ReSpeaker respeaker-usb-4 --channels 6
"""

import argparse
from contextlib import suppress

import sounddevice

import gpuaslt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("device", help="a part of the card's name, as `gpuaslt devices` lists it")
parser.add_argument("array", help="a preset's name, or a geometry file")
parser.add_argument("--channels", type=int, help="of the card, if it has more than microphones")
parser.add_argument("--rate", type=int, help="in Hz; the default is the card's own")
arguments = parser.parse_args()

array = gpuaslt.MicArray.load(arguments.array)
card = sounddevice.InputStream(arguments.rate, device=arguments.device, channels=arguments.channels or len(array))

with gpuaslt.Engine(array, card.samplerate) as engine, card, suppress(KeyboardInterrupt):
    while True:
        block, _ = card.read(1024)
        for frame in engine.process(block):
            if talking := [track for track in frame.tracks if track.active]:
                track = max(talking, key=lambda one: one.level_db)
                print(f"{frame.time:6.1f} s  source {track.source} at {track.azimuth_deg:4.0f} degrees", flush=True)
