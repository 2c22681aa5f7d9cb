"""Blocks of audio, through the checks of the channels, into sound maps."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Floats
from ..audio.channels import ChannelMap
from ..audio.delays import Aligner, microphone_delays
from ..camera.arrays import choose_arrays, to_host
from ..camera.conventional import KEPT_BYTES
from ..camera.imager import Imager
from ..checks.blocks import BlockChecks, glance_at
from ..checks.health import DEAD_LEVEL
from ..devices.choose import Work, open_backend
from ..devices.host import free_host_bytes
from ..engine.assembly import warn_of_a_mirror
from ..errors import InputError, as_flag, option_named
from ..geometry.array import for_channels, hardware, in_free_air
from ..io.read.samples import as_float, from_tensor
from ..io.write.map_context import Context
from ..io.write.maps import SoundMap
from ..limits import LARGEST_SAMPLE
from ..papers.response.frontend import SearchSetup
from ..papers.response.operations import SUITE
from ..papers.response.steered import MOST_PAIRS, SteeredResponse
from ..setup import Setup
from .map_plan import MapOptions, lay_out
from .settings import EngineSettings

CPU_VALUES, GPU_VALUES, LONGEST_BLOCK_S = 2**23, 2**25, 8.0  # of a block
CHECK_EVERY_S = 0.25
COPIES = 3  # that are held of the matrices, and of the maps


class Mapper:
    """Its work is done within `device`. `recordings` is the size of a batch, or None for audio with no such axis."""

    def __init__(
        self,
        settings: EngineSettings,
        options: MapOptions,
        rate: float,
        shape: tuple[int | None, int | None, int],
        seconds: float,
        tensor: Any = None,
    ) -> None:
        """`shape` is recordings, samples and channels. `tensor` is the audio, if that is on a GPU."""
        self._recordings, samples, channels = shape
        settings, chosen = _with_the_microphones(settings, options, channels)
        every_column, given = chosen.columns(channels, samples), settings.arguments
        self._layout = layout = lay_out(settings, options, chosen.kept, rate)
        self._columns, self.plan, details = every_column[chosen.kept], layout.plan, hardware(settings.array)
        self._settings, self._options, self._count = settings, options, self._recordings or 1
        self._is_plain, self._stays = layout.is_plain and self._recordings is None, tensor is not None
        self._frames = max(seconds * rate / self.plan.step, 1) if options.every_s else 1
        operations = (
            self._count * self._frames * len(self.plan.bins) * len(self._columns) * len(self.plan.lattice.points)
        )
        backend = "numpy" if self._is_plain else given.get("backend", "auto")
        self.xp, self.device = choose_arrays(backend, tensor, operations if math.isfinite(operations) else 0)
        with self.device:
            self._beams = self.plan.beams(self.xp)
        warn_of_a_mirror(self.plan.array, layout.space)
        self._imager = Imager(self.plan, self._beams)
        self._pairs = self._plain_response(seconds) if self._is_plain else None
        self._checks = BlockChecks(self.plan.array, self._count, self._columns, given.get("wording", as_flag))
        self._signs = np.where(np.isin(chosen.kept, details.inverted), -1, 1) * self.plan.scales
        delays = microphone_delays(given.get("delays", {}), details.delays_s, every_column, rate)[chosen.kept]
        self._aligners = [Aligner(delays) for _ in range(self._count)] if delays.any() else []
        self._sounded, self._alive = (
            np.zeros(len(self._columns), bool),
            np.ones((self._count, len(self._columns)), bool),
        )
        self.taken, self._next_check, self._given = 0, 0.0, 0
        most_values = CPU_VALUES if self.xp is np else GPU_VALUES
        self.block_samples = int(np.clip(most_values // (channels * self._count), 1024, LONGEST_BLOCK_S * rate))

    def check_room(self, keeps_all_frames: bool, most_bytes: float = math.inf) -> None:
        plan, frames = self.plan, self._frames if keeps_all_frames and math.isfinite(self._frames) else 1
        matrices = 8 * len(plan.bins) * len(self._columns) ** 2 * (plan.needs_matrices and not self._is_plain)
        maps = 4 * frames * len(plan.bands.nominal_hz) * len(plan.lattice.points)
        needed = COPIES * self._count * (matrices + maps) + KEPT_BYTES * math.isfinite(plan.step)
        free = min(free_host_bytes(), most_bytes, math.inf if self.xp is np else self.device.mem_info[0])  # type: ignore[attr-defined]
        if needed > free:
            cures = f"a narrower {option_named('band')}, a wider {option_named('spacing')}, or a shorter stretch"
            raise InputError(
                f"this map would take {needed / 1e9:.3g} GB, past the limit of {free / 1e9:.3g}; use {cures}"
            )

    def push(self, block: Any) -> Iterator[Floats]:
        """Gives (recordings, frames, bands, points) of the frames that the block completes."""
        block = from_tensor(block, (lambda tensor: None) if self.xp is np else self.xp.from_dlpack)
        block = self.xp.asarray(block if self._recordings else block[None])
        is_in_order = np.array_equal(self._columns, np.arange(block.shape[2]))
        samples = as_float(block if is_in_order else block[:, :, self._columns])
        samples = self._aligned(self._checked(samples))
        self.taken += block.shape[1]
        if self._pairs:
            self._pairs.add(samples[0])
        else:
            yield from self._imager.push(samples)

    def finish(self) -> Iterator[Floats]:
        if self._sounded.sum() < 2:
            raise InputError("the microphones are silent in this stretch, so there is nothing to map")
        if self._pairs:
            yield self._pairs(self.plan.lattice.points)[None, None, None]
        else:
            yield from self._imager.finish()

    def as_map(
        self,
        maps: Sequence[Floats],
        name: str = "",
        start_s: float = 0.0,
        files: Sequence[Path] = (),
        photo: Floats | None = None,
    ) -> SoundMap:
        """Of those that have been given since the last call."""
        plan, powers = self.plan, maps[0] if len(maps) == 1 else self.xp.concatenate(maps, axis=1)
        frames, self._given = np.arange(self._given, self._given + powers.shape[1]), self._given + powers.shape[1]
        times = start_s + (frames + 0.5) * self._options.every_s if self._options.every_s else None
        powers = powers[slice(None) if self._recordings else 0, 0 if times is None else slice(None)]
        cleaned: Callable[[], Floats] | None = None
        if times is None and not (plan.phat or self._pairs or self._recordings or plan.deconvolve):
            cleaned = partial(self._imager.cleaned, self._imager.matrices[0])
        context = Context(
            plan,
            self._beams,
            self.device,
            self._settings.array.positions.mean(axis=0),
            self._layout.lens,
            self._options.full_scale_db,
            name,
            (start_s, start_s + self.taken / plan.sample_rate),
            files,
            cleaned,
            photo,
        )
        return SoundMap(powers if self._stays else to_host(powers), times, self._checks.faults, context)

    def _checked(self, samples: Floats) -> Floats:
        """A dead channel is set to zero, and the others make up for the pairs that it was in."""
        xp, count = self.xp, len(self._columns)
        flat, glance = samples.reshape(-1), to_host(glance_at(samples))
        with np.errstate(all="ignore"):
            is_finite = bool(flat @ flat <= LARGEST_SAMPLE**2)  # the quickest pass over them all
        if not is_finite:
            taken_s = self.taken / self.plan.sample_rate
            raise InputError(f"the audio has NaN or infinite samples, {taken_s:.1f} s or more in")
        lows, highs = glance.min(axis=1), glance.max(axis=1)
        if (highs - lows).min() <= DEAD_LEVEL * (highs - lows).max():  # the glance may have missed a short sound
            lows, highs = to_host(samples.min(axis=1)), to_host(samples.max(axis=1))
        self._sounded |= (highs > lows).any(axis=0)
        if self.taken >= self._next_check:
            self._alive = self._checks.alive(glance, lows, highs)
            self._next_check = self.taken + CHECK_EVERY_S * self.plan.sample_rate
        alive = np.maximum(self._alive.sum(axis=1, keepdims=True), 2)
        gains = self._signs * self._alive * np.sqrt(count * (count - 1) / (alive * (alive - 1)))
        return samples if (gains == 1).all() else samples * xp.asarray(gains[:, None], np.float32)

    def _aligned(self, samples: Floats) -> Floats:
        if not self._aligners:
            return samples
        return self.xp.asarray(np.stack([aligner.push(own) for aligner, own in zip(self._aligners, to_host(samples))]))

    def _plain_response(self, seconds: float) -> SteeredResponse:
        plan, analysis, space = self.plan, self._layout.analysis, self._layout.space
        # A value is only multiplied and added here, which takes a quarter of what it takes in tracking.
        values = min(math.comb(len(plan.array), 2), MOST_PAIRS) * analysis.snapshots * analysis.bins / 4
        name = self._settings.arguments.get("backend", "auto")
        backend = open_backend(name, None, (SUITE,), Work(values, seconds / analysis.step_s))
        setup = Setup(backend, plan.array, space, analysis, 0, 1, np.zeros(3))
        return SteeredResponse(SearchSetup.of(setup), plan.phat)


def _with_the_microphones(
    settings: EngineSettings, options: MapOptions, channels: int
) -> tuple[EngineSettings, ChannelMap]:
    array, given = settings.array, settings.arguments
    if given.get("poses"):
        raise InputError("a map is of an array that stands still; leave out the poses, and map a short stretch")
    if settings.region or options.distance:
        names = f"{option_named('room')}, {option_named('region')} and {option_named('distance')}"
        array = in_free_air(array, f"it gives directions alone; leave out {names}")
    if given.get("channels") is None:
        array = for_channels(array, channels)
    chosen = ChannelMap(array, given.get("channels"), given.get("ignore_mics", ()))
    return replace(settings, array=chosen.array), chosen
