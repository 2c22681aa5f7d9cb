"""Faults that a channel's own samples show: it is dead, clipped or a duplicate, holds NaN, or sounds below the band."""

import numpy as np
from scipy import fft

from .._types import Flags, Floats, Ints
from ..audio.analysis import LOWEST_HZ
from ..errors import option_named
from ..geometry.shape import aperture_m
from ..limits import LARGEST_SAMPLE, MAX_FRAME_LENGTH
from ..setup import Setup
from .report import Report, Reports

DEAD_LEVEL = 3e-3  # of the median channel's swing: 50 dB down
CHANGED_LEVEL = 4.0  # the factor by which a channel's swing must change, against the others', to be worth a new look
ALIKE = 0.5  # the correlation of two neighbours, from which its sign shows their polarity


class Health:
    """Faults that a channel's own samples show: it is dead, clipped or a duplicate, or it holds NaN."""

    def __init__(self, reports: Reports, neighbours: Ints, are_microphones: bool) -> None:
        """`neighbours` has each microphone's nearest. Other channels may well be silent, or the same as another."""
        self._reports, self._neighbours, self._are_microphones = reports, neighbours, are_microphones
        shape = reports.streams, len(neighbours)
        self._levels, self._polarities, self.dead = np.ones(shape), np.zeros(shape), np.zeros(shape, bool)

    def restart(self, streams: Ints) -> None:
        self._levels[streams], self._polarities[streams], self.dead[streams] = 1, 0, False

    def inspect(self, streams: Ints, statistics: Floats, frames: Ints) -> Ints:
        """Take their (streams, channels) Statistics, and all streams' frame numbers.

        Gives those in which some channel's level or sign has changed against the others'.
        """
        swings = statistics["high"] - statistics["low"]
        # In near silence, a healthy channel may rest on one value while others flicker by a step.
        sounds = statistics["has_few_values"][np.arange(len(streams)), swings.argmax(axis=1)] == 0
        self.dead[streams] = False
        streams, statistics, swings = streams[sounds], statistics[sounds], swings[sounds]
        is_suspect, has_changed = statistics["is_clipped"].any(axis=1), np.zeros(len(streams), bool)
        if self._are_microphones:
            middles = (swings.shape[1] - 1 + (swings == 0).sum(axis=1)) // 2
            levels = swings / np.sort(swings)[np.arange(len(streams)), middles, None]
            self.dead[streams] = dead = levels < DEAD_LEVEL
            moments = np.sort(statistics["moment"])
            is_suspect |= dead.any(axis=1) | (moments[:, 1:] == moments[:, :-1]).any(axis=1)
            is_suspect |= self._reports.have_spoken[streams]
            changes = (levels + DEAD_LEVEL) / self._levels[streams]
            self._levels[streams] = levels + DEAD_LEVEL
            has_changed = self._have_flipped(streams, statistics) | (abs(np.log(changes)) > np.log(CHANGED_LEVEL)).any(
                1
            )
        for row in np.flatnonzero(is_suspect):
            stream = streams[row]
            self._say(self._reports.at(stream, frames[stream]), statistics[row], self.dead[stream])
        return streams[has_changed]

    def _have_flipped(self, streams: Ints, statistics: Floats) -> Flags:
        """Low sound is much the same at two microphones that lie close together."""
        sizes, products, before = np.sqrt(abs(statistics["energy"])), statistics["product"], self._polarities[streams]
        signs = np.sign(products) * (abs(products) > ALIKE * sizes * sizes[:, self._neighbours])
        self._polarities[streams] = np.where(signs, signs, before)
        return (signs * before < 0).any(axis=1)

    def _say(self, report: Report, statistics: Floats, dead: Flags) -> None:
        report.say_of(np.flatnonzero(dead), "dead-channel", "dead, and left out; check its wire")
        if self._are_microphones:
            report.end("dead-channel", np.flatnonzero(~dead))
        report.say_of(np.flatnonzero(statistics["is_clipped"] * ~dead), "clipping", "clipped; lower the gain")
        first_with = dict[tuple[float, ...], int]()
        for channel in np.flatnonzero(~dead & self._are_microphones).tolist():
            if (original := first_with.setdefault(statistics[channel].item()[:4], channel)) != channel:
                text = f"a duplicate of channel {report.names[original]}; check the device's routing"
                report.say_of([channel], "duplicate-channel", text)
        report.end("duplicate-channel", first_with.values())


def find_invalid(audio: Floats, report: Report) -> None:
    spoilt = np.flatnonzero(~(abs(audio) <= LARGEST_SAMPLE).all(axis=0))
    report.say_of(spoilt, "invalid-samples", "NaN or infinite samples, taken as zero")


BELOW_BAND = "below-band"
LOUDER = 10.0  # times the power in the band
LOOKS = 3  # in a row, so that a thud or a door is not enough
LEAST_HZ = 20.0  # below this lie drift and wind
LISTENING_S = 60.0  # from the start. That is when the user is watching
PROBES = 4  # channels that are looked at. Their median ignores one that is faulty


class BandCheck:
    def __init__(self, setup: Setup, streams: int) -> None:
        self._analysis, self._looks = setup.analysis, np.zeros(streams, int)
        # Most rooms rumble. It is worth a word only if the array is large enough to place such sound.
        resolved = aperture_m(setup.array.positions) > setup.analysis.speed_of_sound / LOWEST_HZ / 4
        self.applies = resolved and setup.analysis.band_hz[0] == LOWEST_HZ

    def restart(self, streams: Ints) -> None:
        self._looks[streams] = 0

    def due(self, streams: Ints, frames: Ints) -> Ints:
        """Of streams in which nothing has been tracked. `frames` has all streams' numbers."""
        is_early = frames[streams] * self._analysis.step_s <= LISTENING_S
        return streams[is_early & (self._looks[streams] < LOOKS) & self.applies]

    def inspect(self, stream: int, frame: Floats, report: Report) -> None:
        probes = np.ascontiguousarray(frame[:, :: -(-frame.shape[1] // PROBES)].T, float)
        with np.errstate(all="ignore"):
            spectra = fft.rfft((probes - probes.mean(axis=1, keepdims=True)) * np.hanning(len(frame)))
            power = np.sort(abs(spectra) ** 2, axis=0)[(len(probes) - 1) // 2]
        hertz = fft.rfftfreq(len(frame), 1 / self._analysis.sample_rate)
        below = power * ((hertz >= LEAST_HZ) & (hertz < LOWEST_HZ))
        self._looks[stream] = self._looks[stream] + 1 if below.sum() > LOUDER * power[hertz >= LOWEST_HZ].sum() else 0
        if self._looks[stream] < LOOKS:
            return
        length = 2 ** round(np.log2(self._analysis.sample_rate / 4))
        report.say(
            BELOW_BAND,
            f"nothing is tracked, and most of the sound lies below the band, near {hertz[below.argmax()]:.0f} Hz. "
            f"To find it, use {option_named('band', f'{LEAST_HZ:g}:{LOWEST_HZ:g}')} "
            f"{option_named('frame_length', min(length, MAX_FRAME_LENGTH))}",
        )
