"""The two ways to run the stages: as kernels, each bound to its arrays once, or as their NumPy references."""

from dataclasses import fields
from typing import Any, Protocol

import numpy as np

from .._types import Floats
from ..audio.framing import Run
from ..devices.backend import Backend, KernelBackend
from ..devices.sequence import Call, bind_sequence
from . import grid, state
from .constants import kernel_constants
from .model import Model
from .records import Region, Sizes, dtype_of, struct_definitions
from .stages import STAGES
from .transform import SCRATCH_GROUPS, local_points, transform_floats, twiddles


class Runner(Protocol):
    buffers: list[Floats]  # two of (samples, channels), for the framer to fill in turn

    def restart(self, model: Model, slots: int) -> None:
        """Begin anew, with no sources and no history."""

    def send(self, run: Run) -> None:
        """Start the upload of a run that lies in one of the buffers."""

    def set_signs(self, signs: Floats) -> None: ...

    def begin(self, step: Floats, run: Run) -> None:
        """Start all stages, for one frame of a run that was sent."""

    def launch(self, first: int, end: int) -> None:
        """These of the stages, as a part of `begin`."""

    def finish(self) -> Floats:
        """Wait for the frame, and give every slot's Source."""

    def steerings_of(self, slot: int) -> Floats:
        """Each pair's PairSteering, after the last frame."""

    def masks(self, entries: int) -> Floats:
        """(entries, snapshots, bins): the weight of each bin that each source owned in the last frame."""


def make_runner(backend: Backend, samples: int, channels: int) -> Runner:
    return backend.choose(
        lambda device: KernelRunner(device, samples, channels), lambda _: NumpyRunner(samples, channels)
    )


class NumpyRunner:
    def __init__(self, samples: int, channels: int) -> None:
        self.buffers = list(np.zeros((2, samples, channels), np.float32))
        self.audio = self.buffers[0]

    def restart(self, model: Model, slots: int) -> None:
        self.model, self.state = model, state.empty_state(model, slots)

    def send(self, run: Run) -> None:
        """The references read the buffers themselves."""

    def set_signs(self, signs: Floats) -> None:
        self.state.signs[:] = signs

    def begin(self, step: Floats, run: Run) -> None:
        self.state.step[:], self.audio = step, self.buffers[run.buffer]
        self.launch(0, len(STAGES))

    def launch(self, first: int, end: int) -> None:
        for stage in STAGES[first:end]:
            stage.reference(self.model, self.state, *[self.audio] * stage.reads_audio)

    def finish(self) -> Floats:
        return self.state.sources.copy()

    def steerings_of(self, slot: int) -> Floats:
        return self.state.steerings[slot]

    def masks(self, entries: int) -> Floats:
        return self.state.shares[:entries].repeat(self.model.sizes.band_bins, axis=2) * self.state.weights


class KernelRunner:
    def __init__(self, backend: KernelBackend, samples: int, channels: int) -> None:
        self._backend = backend
        self._staging = [backend.staging(samples, channels) for _ in range(2)]
        self.buffers = [one.values for one in self._staging]
        self._buffer = self._known = 0

    def restart(self, model: Model, slots: int) -> None:
        backend, sizes, empty = self._backend, model.sizes, state.empty_state(model, slots)
        arrays = _tables(model) | {field.name: getattr(empty, field.name) for field in fields(empty) if field.init}
        self.arrays = {name: backend.holding(_for_device(values)) for name, values in arrays.items()}
        self.arrays["twiddles"] = twiddles(backend, len(model.window))
        self.arrays["lag_twiddles"] = twiddles(backend, model.lag_count)
        plans = np.array([[stage.groups(sizes, known) for stage in STAGES] for known in range(slots)])
        workers = backend.workers_for((sizes.channels + sizes.pair_count) * sizes.snapshots * sizes.bins)

        # A GPU's transform lies in local memory if it fits. Otherwise each worker has a part of the scratch.
        points = 1 << max(sizes.frame_bits, sizes.lag_bits)
        local = local_points(backend, points)
        scratch_parts = workers if backend.fuses else 0 if local else SCRATCH_GROUPS
        self.arrays["scratch"] = backend.zeros(transform_floats(backend, points) * scratch_parts + 1)
        if scratch_parts and not backend.fuses:
            transforms = [stage.name in ("spectra", "pyramids") for stage in STAGES]
            plans[:, transforms] = plans[:, transforms].clip(max=SCRATCH_GROUPS)

        values: dict[str, Any] = {**kernel_constants(), **self.arrays, "RECORDS": struct_definitions()}
        values |= {"LOCAL_POINTS": local, "SWEEP_CELLS": grid.block_cells(sizes.lanes)}
        calls = [Call(stage.name, stage.arguments, stage.wide) for stage in STAGES]
        self._sequences = [
            bind_sequence(backend, calls, values | {"audio": one.array}, plans, workers) for one in self._staging
        ]

    def send(self, run: Run) -> None:
        self._staging[run.buffer].send(len(run.samples))

    def set_signs(self, signs: Floats) -> None:
        self._backend.upload(self.arrays["signs"], signs.astype(np.float32))

    def begin(self, step: Floats, run: Run) -> None:
        self._backend.upload(self.arrays["step"], step)
        self._staging[run.buffer].follow()
        self._buffer, self._known = run.buffer, int(step["known"][0])
        self.launch(0, len(STAGES))
        self._backend.start()

    def launch(self, first: int, end: int) -> None:
        self._sequences[self._buffer].run(self._known, first, end)

    def finish(self) -> Floats:
        return self._backend.download(self.arrays["sources"])

    def steerings_of(self, slot: int) -> Floats:
        return self._backend.download(self.arrays["steerings"][slot : slot + 1])[0]

    def masks(self, entries: int) -> Floats:
        shares = self._backend.download(self.arrays["shares"][:entries])
        weights = self._backend.download(self.arrays["weights"]).reshape(shares.shape[1], -1, shares.shape[2])
        return (shares[..., None] * weights.mT).reshape(*shares.shape[:2], -1)


def _tables(model: Model) -> dict[str, Floats]:
    sizes, cells = model.sizes, model.grid
    return {
        "sizes": np.array([sizes], dtype_of(Sizes)),
        "region": np.array([model.region], dtype_of(Region)),
        "emphasis": model.emphasis.reshape(sizes.bands, sizes.band_bins).T,
        **{name: getattr(model, name) for name in ("pairs", "pair_weights", "band_totals", "cones", "microphones")},
        "couplings": np.resize(model.couplings, max(sizes.couplings, 1)),  # a device has no empty arrays
        **{name: getattr(model, name) for name in ("window", "waves", "noise")},
        **{name: getattr(cells, name) for name in ("cells", "neighbours", "cell_lags")},
        **{name: getattr(cells, name) for name in ("level_reaches", "level_middles")},
    }


def _for_device(values: Floats) -> Floats:
    if values.dtype == np.complex64:
        return np.zeros(2 * values.size, np.float32)  # these begin as zeros, and the device has its own order
    if values.dtype.names or values.dtype == np.uint16:
        return np.ascontiguousarray(values)
    return np.ascontiguousarray(values, np.int32 if values.dtype.kind == "i" else np.float32)
