"""The two ways to run the stages: as kernels, each bound to its arrays once, or as their NumPy references."""

from dataclasses import fields, replace
from typing import Any, Protocol

import numpy as np

from .._types import Floats
from ..audio.framing import Run
from ..devices.backend import KernelBackend
from ..devices.launcher import DeviceArray
from ..devices.sequence import Axes, Call, KernelSequence, bind_sequence
from ..sizes import round_up
from . import grid, state
from .constants import Fixed, kernel_constants
from .decision_records import DECISION_RECORDS, Cue, Held, Outcome, Rules, Seat, Table
from .model import Model
from .records import RECORDS, Region, Sizes, dtype_of, struct_definitions, zeros_of
from .stages import STAGES
from .transform import SCRATCH_GROUPS, local_points, transform_floats, twiddles
from .work_groups import USUAL_SOURCES, compiled_in, fitted_call

CACHE_LINE_FLOATS = 16
CALLS = [Call("enlist", {}), *(Call(stage.name, stage.arguments) for stage in STAGES), Call("decide", {})]
_KERNELS = [call.kernel for call in CALLS]
_LASTING = "background", "history", "sources", "particles", "steerings"
HEAT_STAGES = range(_KERNELS.index("pyramids"), _KERNELS.index("sweep") + 1)


class Runner(Protocol):
    buffers: list[Floats]  # two of (samples, channels), for the framer to fill in turn

    def restart(self, model: Model, rules: Rules) -> None:
        """Begin anew, with no sources and no history."""

    def lasting_state(self, stream: int) -> dict[str, Floats]:
        """What a stream knows of its sources and its background, which holds for another geometry too."""

    def take_over(self, lasting: dict[str, Floats]) -> None:
        """Go on from that, after a restart."""

    def send(self, run: Run) -> None:
        """Start the upload of a run that lies in one of the buffers."""

    def set_signs(self, signs: Floats, stream: int = 0) -> None: ...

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

    def heat(self) -> tuple[Floats, Floats]:
        """The map of all of the last frame's sound, explained or not; and its (snapshots, bands, bins) weights."""


def slots_for(rules: Rules) -> int:
    return rules.most_tracks + Fixed.CANDIDATES + 1


class NumpyRunner:
    def __init__(self, samples: int, channels: int) -> None:
        self.buffers = list(np.zeros((2, samples, channels), np.float32))
        self.audio = self.buffers[0]

    def restart(self, model: Model, rules: Rules) -> None:
        self.model, self.state = model, state.empty_state(model, slots_for(rules))

    def lasting_state(self, stream: int) -> dict[str, Floats]:
        return {name: getattr(self.state, name) for name in _LASTING}

    def take_over(self, lasting: dict[str, Floats]) -> None:
        self.state = replace(self.state, **lasting)

    def send(self, run: Run) -> None:
        """The references read the buffers themselves."""

    def set_signs(self, signs: Floats, stream: int = 0) -> None:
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

    def heat(self) -> tuple[Floats, Floats]:
        whole = replace(self.state, **_for_heat(self.model))
        for stage in STAGES[HEAT_STAGES.start - 1 : HEAT_STAGES.stop - 1]:
            stage.reference(self.model, whole)
        sizes = self.model.sizes
        return whole.map[: sizes.cells], whole.weights.reshape(sizes.snapshots, sizes.bands, -1)


class KernelRunner:
    """Its arrays may be those of several streams. The host decides only for a lone one; see also submissions.py."""

    def __init__(self, backend: KernelBackend, samples: int, channels: int, frames: int = 1, streams: int = 1) -> None:
        self.backend, self.frames, self.streams = backend, frames, streams
        # A lone stream's audio is framed straight into these, in turn. That of several is packed into one.
        self.staging = [backend.staging(samples * streams, channels) for _ in range(2 if streams == 1 else 1)]
        self.buffers = [one.values for one in self.staging]
        self._buffer = self._known = 0
        # A vec that spans more channels than are left would read past the end of the caller's block.
        self.reads_in_place = streams == 1 and channels % backend.shape.lanes == 0 and backend.borrows()

    def restart(self, model: Model, rules: Rules) -> None:
        backend, sizes, slots = self.backend, model.sizes, slots_for(rules)
        self.model, self._blank = model, blank_arrays(model, slots)
        self.arrays = {name: backend.holding(_for_device(values)) for name, values in _tables(model, rules).items()}
        self.arrays["twiddles"] = twiddles(backend, len(model.window))
        self.arrays["lag_twiddles"] = twiddles(backend, model.lag_count)
        self.arrays["cue"] = backend.holding(zeros_of(Cue, self.frames, self.streams))
        self.arrays["ring"] = backend.holding(zeros_of(Outcome, self.frames * self.streams))
        # The first plan is for a stream that has no such frame. Then comes one for each number of known sources.
        rows = [[1, *(stage.groups(sizes, known) for stage in STAGES), 1] for known in range(slots)]
        plans = np.array([[1] + [0] * (len(STAGES) + 1), *rows])

        # A GPU's transform lies in local memory if it fits. Otherwise each worker has a part of the scratch.
        points = 1 << max(sizes.frame_bits, sizes.lag_bits)
        scratch_parts = (
            1 if backend.fuses else 0 if local_points(backend, points) else -(-SCRATCH_GROUPS // self.streams)
        )
        scratch = transform_floats(backend, points) * scratch_parts
        self.arrays["scratch"] = backend.zeros(scratch * (backend.most_workers if backend.fuses else self.streams) + 1)
        if scratch_parts and not backend.fuses:
            transforms = [call.kernel in ("spectra", "pyramids") for call in CALLS]
            plans[:, transforms] = plans[:, transforms].clip(max=scratch_parts)

        strides = {"scratch": scratch}
        for name, blank in self._blank.items():
            strides[name] = round_up(blank.size, 1 if blank.dtype.names else CACHE_LINE_FLOATS)
            self.arrays[name] = backend.memory.empty(
                blank.shape if self.streams == 1 else (self.streams, strides[name]), blank.dtype
            )
            backend.memory.clear(self.arrays[name])
        backend.upload(self.arrays["signs"], np.ones(self.arrays["signs"].shape, np.float32))

        self._values: dict[str, Any] = {**kernel_constants(), **self.arrays}
        self._values |= {"RECORDS": struct_definitions(*RECORDS, *DECISION_RECORDS), "LOCAL_POINTS": 0}
        self._values |= {"SWEEP_CELLS": grid.block_cells(sizes.lanes), "GROUP_PAIRS": sizes.block_pairs}
        self._values |= {"GROUP_SOURCES": sizes.block_sources}
        self._plans, self._axes = plans, Axes(self.streams, self.frames, strides, ["cue"])
        self.sequences = [self._bound({"audio": one.array}, range(len(CALLS))) for one in self.staging]
        self._heat: tuple[KernelSequence, DeviceArray] | None = None

    def clear(self, stream: int) -> None:
        """That stream begins anew."""
        for name in self._blank:
            self.backend.memory.clear(self._part(name, stream))
        self.set_signs(self._blank["signs"], stream)

    def lasting_state(self, stream: int) -> dict[str, Floats]:
        parts = {
            name: self.backend.download(self._part(name, stream)) for name in (*_LASTING, "table", "held", "seats")
        }
        return {name: np.resize(values, self._blank[name].shape) for name, values in parts.items()}

    def take_over(self, lasting: dict[str, Floats]) -> None:
        for name, values in lasting.items():
            self.backend.upload(self.arrays[name], values)

    def send(self, run: Run) -> None:
        self.staging[run.buffer].send(-(-len(run.samples) * run.samples.itemsize // 4))

    def lend(self, samples: Floats | None) -> None:
        """Have the first sequence read these samples where they are; or with None, its own buffer again."""
        lent = None if samples is None else self.backend.memory.borrowed(samples.reshape(-1).view(np.float32))
        self.sequences[0].replace("audio", lent or self.staging[0].array)

    def set_signs(self, signs: Floats, stream: int = 0) -> None:
        self.backend.upload(self._part("signs", stream), signs.astype(np.float32))

    def begin(self, step: Floats, run: Run) -> None:
        self.backend.upload(self.arrays["step"], step)
        self.staging[run.buffer].follow()
        self._buffer, self._known = run.buffer, int(step["known"][0])
        self.launch(0, len(STAGES))
        self.backend.start()

    def launch(self, first: int, end: int) -> None:
        self.sequences[self._buffer].run(1 + self._known, range(1 + first, 1 + end))

    def heat(self) -> tuple[Floats, Floats]:
        if not self._heat:
            own = {name: self.backend.holding(values) for name, values in _for_heat(self.model).items()}
            self._heat = self._bound(own | {"audio": self.staging[0].array}, HEAT_STAGES), own["map"]
        self._heat[0].run(1, HEAT_STAGES)
        sizes, weights = self.model.sizes, self.backend.download(self.arrays["weights"])
        return self.backend.download(self._heat[1])[: sizes.cells], weights.reshape(sizes.snapshots, -1, sizes.bands).mT

    def _bound(self, arrays: dict[str, DeviceArray], stages: range) -> KernelSequence:
        """These of the calls, with these arrays in the place of the usual."""
        backend, sizes = self.backend, self.model.sizes
        usual_groups = self._plans[1 + USUAL_SOURCES].tolist()
        calls = [fitted_call(call, sizes, groups, self.streams, backend) for call, groups in zip(CALLS, usual_groups)]
        values, plans = self._values | arrays, self._plans * np.isin(range(len(CALLS)), stages)
        work = (sizes.channels + sizes.pair_count) * sizes.snapshots * sizes.bins
        return bind_sequence(backend, calls, values, plans, work, self._axes, compiled_in(sizes, self.model.region))

    def _part(self, name: str, stream: int) -> DeviceArray:
        return self.arrays[name] if self.streams == 1 else self.arrays[name][stream : stream + 1]

    def finish(self) -> Floats:
        return self.backend.download(self.arrays["sources"])

    def steerings_of(self, slot: int) -> Floats:
        return self.backend.download(self.arrays["steerings"][slot : slot + 1])[0]

    def masks(self, entries: int) -> Floats:
        shares = self.backend.download(self.arrays["shares"][:entries])
        weights = self.backend.download(self.arrays["weights"]).reshape(shares.shape[1], -1, shares.shape[2])
        return (shares[..., None] * weights.mT).reshape(*shares.shape[:2], -1)


def _for_heat(model: Model) -> dict[str, Floats]:
    """In the place of the search's own arrays, so that it maps the sound as if no source were known."""
    blank = state.empty_state(model, 1)
    blank.step["reviewed"], blank.shares[:], blank.unexplained[:] = -1, 1, 1e30
    return {
        name: getattr(blank, name)
        for name in ("step", "shares", "unexplained", "pyramids", "coarse", "map", "map_sums")
    }


def blank_arrays(model: Model, slots: int) -> dict[str, Floats]:
    """All that one stream has on the device, as it begins. All but `signs` are zeros, which take no memory here."""
    empty = state.empty_state(model, slots)
    arrays = {field.name: _for_device(getattr(empty, field.name)) for field in fields(empty) if field.init}
    return arrays | {
        "phases": np.zeros(empty.phases.size, np.int32),  # as kernels/core/phases.h packs them
        "table": zeros_of(Table, 1),
        "held": zeros_of(Held, slots),
        "seats": zeros_of(Seat, Fixed.MOST_SEATS),
    }


def _tables(model: Model, rules: Rules) -> dict[str, Floats]:
    sizes, cells = model.sizes, model.grid
    return {
        "sizes": np.array([sizes], dtype_of(Sizes)),
        "rules": np.array([rules], dtype_of(Rules)),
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
