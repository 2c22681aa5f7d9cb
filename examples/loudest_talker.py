"""Print where a camera should look, live from a sound card, until Ctrl-C.

python loudest_talker.py ReSpeaker respeaker-usb-4 --channels 6 --camera 0 -0.4 0.3
"""

import argparse
from contextlib import suppress

import numpy as np
import sounddevice

import gpuaslt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("device", help="a part of the card's name, as `gpuaslt devices` lists it")
parser.add_argument("array", help="a preset's name, or a geometry file")
parser.add_argument("--channels", type=int, help="of the card, if it has more than microphones")
parser.add_argument("--rate", type=int, help="in Hz; the default is the card's own")
parser.add_argument("--camera", type=float, nargs=3, help="x y z in the array's axes; the default is at its centre")
parser.add_argument("--distance", type=float, default=1.5, help="in metres, from the array to the talkers")
arguments = parser.parse_args()

array = gpuaslt.MicArray.load(arguments.array)
card = sounddevice.InputStream(arguments.rate, device=arguments.device, channels=arguments.channels or len(array))

with gpuaslt.Engine(array, card.samplerate) as engine, card, suppress(KeyboardInterrupt):
    while True:
        block, _ = card.read(1024)
        for frame in engine.process(block):
            for track in frame.tracks:
                if track.source == frame.focus and track.active:
                    talker = frame.centre + arguments.distance * np.array(track.direction)
                    x, y, z = talker - (arguments.camera or frame.centre)
                    pan, tilt = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
                    print(f"{frame.time:6.1f} s  source {track.source}: pan {pan:4.0f}, tilt {tilt:3.0f}", flush=True)
