"""One call from a recording to its sound map."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry.box import Box
from ..io.read.options import checked_number
from ..io.read.recording import Recording
from ..io.read.samples import checked_block, from_tensor, is_on_a_gpu
from ..io.write.map_picture import read_photo
from ..io.write.maps import SoundMap
from . import calls
from .map_plan import MapOptions
from .mapper import Mapper
from .settings import EngineSettings


def sound_map(
    audio: calls.Audio,
    sample_rate: float | None = None,
    *,
    array: calls.Microphones | None = None,
    room: Sequence[float] | None = None,
    region: Box | Sequence[Sequence[float]] | None = None,
    start: float = 0.0,
    end: float | None = None,
    band: tuple[float, float] | None = None,
    spacing: float | None = None,
    phat: bool | None = None,
    bands: str | None = None,
    deconvolve: bool = False,
    full_scale_db: float | None = None,
    weighting: str | None = None,
    every_s: float | None = None,
    fov: float | None = None,
    distance: float | None = None,
    photo: calls.FileName | None = None,
    align: Sequence[float] = (0.0, 0.0, 0.0),
    units: str | None = None,
    body: str | None = None,
    channels: Sequence[int] | None = None,
    ignore_mics: Sequence[int] = (),
    speed_of_sound: float | None = None,
    side: str | None = None,
    backend: str = "auto",
    progress: bool = True,
) -> SoundMap:
    """Map where a recording's sound comes from: the steered response over a plane, a room or all directions.

        found = gpuaslt.sound_map("take.wav", array="mics.csv", region=((0, 0, 1.5), (5, 4, 1.5)))
        found.plot("map.png")

    audio, sample_rate, array, room, region, units, body, progress
        As in `locate`. With no room or region, the map is of directions. Audio of the shape (recordings, samples,
        channels) gives maps with a first axis of recordings. Those of a GPU's tensor stay on the GPU.
    start, end
        The stretch of the recording, in seconds. The default is all of it.
    band
        The lowest and the highest frequency, in Hz. The default is from 100 Hz up to what the grid can resolve.
    spacing
        Of the grid: metres, or degrees for directions. The default gives 25,000 points in a plane, 100,000 in a room,
        and 2 degrees.
    phat
        True gives SRP-PHAT, in which all frequencies count alike, and a lone source with no echo reaches 1. False gives
        delay-and-sum beamforming with the diagonal removed: a source then reaches its mean square at the microphones.
        The default is SRP-PHAT, unless one of the next four asks for levels.
    bands
        "octave" or "third-octave": a map for each such band whose nominal frequency lies in `band`.
    deconvolve
        Whether CLEAN-SC takes the side lobes out, so that a source's level is the sum of the points around it.
    full_scale_db
        The sound pressure level of samples with a mean square of 1, which is 3 dB above a sine at full scale. For
        samples in pascals it is 94. Without it, levels are against full scale.
    weighting
        "A", or "Z" for none.
    every_s
        A map for each stretch of so many seconds, in the place of one for all.
    fov, distance
        A camera's view from the array: its width in degrees, and the metres at which it is focused. The default
        focus is far away.
    photo, align
        A picture from that camera, for the map to lie on; and the degrees by which the camera is turned to the right,
        upwards and clockwise.
    channels, ignore_mics, speed_of_sound, side, backend
        As in Engine.

    Returns a SoundMap, with points, power, levels_db, sources(), plot() and save().
    Raises InputError, whose message names the cause.
    """
    arguments = {"band": band, "channels": channels, "ignore_mics": ignore_mics, "side": side, "backend": backend}
    with calls.naming_arguments():
        arguments |= {"region": calls.region_of(room, region), "speed_of_sound": speed_of_sound}  # type: ignore[dict-item]
        settings = EngineSettings(calls.array_of(array, units, body, audio), arguments)
        options = MapOptions(spacing, phat, bands, deconvolve, full_scale_db, weighting, every_s, fov, distance, align)
        name = next((path.name for path in calls.paths_of(audio)), "Audio")
        job = MapJob(settings, options, start, end, None if photo is None else Path(photo), name, progress=progress)
        with _recordings_of(audio, sample_rate) as (recording, count):
            job = replace(job, files=calls.files_of(audio, array, photo))
            return job.whole(recording, count, audio if is_on_a_gpu(audio) else None)


@contextmanager
def _recordings_of(audio: Any, sample_rate: float | None) -> Iterator[tuple[Recording, int | None]]:
    """With their number, if the audio has an axis of recordings. The blocks then have it too."""
    if getattr(audio, "ndim", 2) != 3:
        with calls.recording_of(audio, sample_rate, stays_on_a_gpu=True) as recording:
            yield recording, None
        return
    if not len(batch := audio if is_on_a_gpu(audio) else from_tensor(audio)):
        raise InputError("the audio holds no recordings")

    def blocks(size: int) -> Iterator[Any]:
        return (batch[:, start : start + size] for start in range(0, batch.shape[1], size))

    with calls.recording_of(batch[0] if is_on_a_gpu(batch) else checked_block(batch[0]), sample_rate, True) as first:
        yield replace(first, blocks=blocks), len(batch)


@dataclass(frozen=True)
class MapJob:
    settings: EngineSettings
    options: MapOptions
    start_s: float
    end_s: float | None
    photo: Path | None
    name: str
    files: Sequence[Path] = ()  # that must not be overwritten
    progress: bool = True
    most_bytes: float = math.inf

    def whole(self, recording: Recording, recordings: int | None = None, tensor: Any = None) -> SoundMap:
        (found,) = self.maps(recording, recordings, tensor, as_they_come=False)
        return found

    def maps(
        self, recording: Recording, recordings: int | None = None, tensor: Any = None, as_they_come: bool = True
    ) -> Iterator[SoundMap]:
        """A few frames at a time, or all at the end."""
        rate, start_s = recording.sample_rate, checked_number("the start", self.start_s, 0.0, 1e9)
        end_s = np.inf if self.end_s is None else checked_number("the end", self.end_s, 0.0, 1e9)
        if end_s <= start_s:
            raise InputError(f"the end, {end_s:g} s, must come after the start, {start_s:g} s")
        photo = read_photo(self.photo) if self.photo else None
        seconds = min(recording.seconds, end_s) - start_s
        options = self.options if photo is None else replace(self.options, aspect=photo.shape[1] / photo.shape[0])
        shape = recordings, recording.samples, recording.channels
        mapper, held = Mapper(self.settings, options, rate, shape, seconds, tensor), list[Any]()
        mapper.check_room(not as_they_come, self.most_bytes)

        def given() -> SoundMap:
            found = mapper.as_map(held, self.name, start_s, self.files, photo)
            held.clear()
            return found

        with mapper.device, closing(calls.Progress(seconds if recording.samples else None, self.progress)) as shown:
            for block in _stretch(recording, mapper.block_samples, start_s * rate, end_s * rate):
                for maps in mapper.push(block):
                    held.append(maps)
                    if as_they_come:
                        yield given()
                shown.show(mapper.taken / rate)
            if not mapper.taken:
                raise InputError(f"the recording ends before the start, {start_s:g} s")
            held += mapper.finish()
            if held:
                yield given()


def _stretch(recording: Recording, size: int, first: float, end: float) -> Iterator[Any]:
    """The blocks between two sample numbers."""
    at = 0
    for block in recording.blocks(size):
        part = block[..., max(round(first) - at, 0) : round(min(end - at, block.shape[-2])), :]
        if part.shape[-2]:
            yield part
        at += block.shape[-2]
        if at >= end:
            return
