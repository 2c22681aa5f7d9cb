"""SOFA files of a head that is a ball, with two ears and up to two more microphones."""

import tempfile
from pathlib import Path

import h5py
import numpy as np
from scenes import direction

from gpuaslt import MicArray
from gpuaslt.geometry.body import Ball

EARS = 0.0875 * np.array([direction(110, -10), direction(-110, -10), direction(0, 60), direction(180, 20)])
TAPS, LEAD = 128, 40


def write_head(
    path,
    elevations=(-30, 0, 30, 60),
    azimuths=range(0, 360, 10),
    ears=2,
    rate=16000,
    form="impulses",
    pinnae=False,
    **more,
):
    angles = np.array([(azimuth, elevation) for elevation in elevations for azimuth in azimuths], float)
    directions, hertz = np.array([direction(*one) for one in angles]), np.fft.rfftfreq(TAPS, 1 / rate)
    responses = Ball(EARS[:ears]).responses(directions, 2 * np.pi * hertz / 343).transpose(1, 2, 0)
    if pinnae:  # an echo off each, whose way depends on the direction
        ways_m = 0.025 + 0.015 * directions @ np.array([direction(40, 30), direction(-40, 30)]).T
        responses = responses * (1 + 0.6 * np.exp(-2j * np.pi * ways_m[..., None] * hertz / 343))
    responses = responses * np.exp(-2j * np.pi * hertz * LEAD / rate)
    impulses = np.fft.irfft(responses * np.cos(np.pi * hertz / rate) ** 0.5)
    variables = {
        "ReceiverPosition": 2 * EARS[:ears, :, None],  # wrong, as in many real files
        "SourcePosition": np.column_stack([angles, np.full(len(angles), 1.5)]),
        "Data.SamplingRate": [rate],
        "Data.IR": impulses,
    }
    if form == "transfer":
        del variables["Data.IR"]
        variables |= {"Data.Real": responses.real, "Data.Imag": responses.imag, "N": hertz}
    elif form == "delays":
        late = abs(impulses).argmax(axis=2) - 16
        variables |= {"Data.IR": np.take_along_axis(impulses, late[..., None] + np.arange(64), 2), "Data.Delay": late}
    elif form == "turning":  # the listener turns before one loudspeaker
        views = np.array([direction(-azimuth, 0) for azimuth, _ in angles])
        variables |= {"ListenerView": views, "SourcePosition": [[0, 0, 1.5]]}
    with h5py.File(path, "w") as file:
        for name, values in (variables | more).items():
            file[name] = values
        file["SourcePosition"].attrs.update(Type="spherical", Units="degree, degree, metre")
    return path


def measured_head(**options):
    with tempfile.TemporaryDirectory() as folder:
        return MicArray.load(write_head(Path(folder) / "head.sofa", **options))
