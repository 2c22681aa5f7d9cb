"""A device that hears its own loudspeaker."""

import numpy as np
import soundfile
from scenes import direction

import gpuaslt
from gpuaslt.lab.simulate.render import render
from gpuaslt.lab.simulate.scene import make_scene

RATE, CENTRE = 16000, np.array([2.5, 2, 0.8])
MICS = gpuaslt.MicArray(gpuaslt.MicArray.load("respeaker-usb-4").positions)


def device(seed=0, delay_s=0.1, seconds=9):
    """A talker at 30 degrees from 4 s on, and a loudspeaker at -120 degrees that is about 15 dB louder."""
    talker = {"position": (CENTRE + 1.3 * direction(30, 15)).tolist(), "pauses": [[0, 4]]}
    speaker = {"position": (CENTRE + 0.2 * direction(-120, 10)).tolist(), "reference": True, "delay_s": delay_s}
    keys = {"room": [5, 4, 2.7], "seconds": seconds, "sample_rate": RATE, "seed": seed, "snr_db": 40}
    audio, truth = render(
        make_scene(keys | {"array": gpuaslt.MicArray(MICS.positions + CENTRE), "talkers": [talker, speaker]})
    )
    assert len(truth.positions) == 1 and audio.shape[1] == 5
    return audio


def azimuths_heard(frames):
    """Of the active tracks in frames of JSON, to the nearest 30 degrees."""
    return {30 * round(one["azimuth_deg"] / 30) for frame in frames for one in frame["tracks"] if one["active"]}


def call(path):
    """As the preset respeaker-usb-4 streams it, with the playback on channel 5."""
    soundfile.write(path, audio := device()[:, [0, 0, 1, 2, 3, 4]], RATE, "FLOAT")
    return audio
