"""The two ways to run the stages: as kernels, each bound to its arrays once, or as their NumPy references."""

import math
from dataclasses import fields, replace
from typing import Any, Protocol

import numpy as np

from .._types import Floats, Ints
from ..audio.ring import Ring
from ..audio.store import KernelStore
from ..devices.backend import KernelBackend
from ..devices.launcher import DeviceArray, runs_of
from ..devices.records import dtype_of, struct_definitions, zeros_of
from ..devices.sequence import ON_THE_DEVICE, Axes, Call, KernelSequence, bind_sequence
from ..dsp.fft_kernels import local_points, transform_floats, transform_groups, twiddles
from ..dsp.sizes import round_up
from ..results.findings import FindingsTable, Found, Tally, Voice, ranges
from . import grid, state
from .constants import Fixed, kernel_constants
from .decision_records import DECISION_RECORDS, FrameParameters, Held, Move, Outcome, Rules, Seat, Table
from .model import Model
from .records import RECORDS, Region, Sizes
from .stages import STAGES
from .work_groups import USUAL_SOURCES, compiled_in, fitted_call

CACHE_LINE_FLOATS = 16
PARTS = 4  # of the rows, of which a launch takes whole ones, so that a GPU has few kinds of launch to record
CALLS = [Call("begin_frame", {}), *(Call(stage.name, stage.arguments) for stage in STAGES), Call("decide", {})]
_KERNELS = [call.kernel for call in CALLS]
_LASTING = "background", "history", "sources", "particles", "steerings"
HEAT_STAGES = range(_KERNELS.index("pyramids"), _KERNELS.index("sweep") + 1)


class Runner(Protocol):
    """For one stream whose decisions are the host's."""

    model: Model

    def lasting_state(self, row: int) -> dict[str, Floats]:
        """What a stream knows of its sources and its background, which holds for another geometry too."""

    def take_over(self, lasting: dict[str, Floats], row: int) -> None: ...

    def set_signs(self, signs: Floats, row: int) -> None: ...

    def run(self, step: Floats) -> Floats:
        """All stages, for one frame. Gives every slot's Source."""

    def launch(self, first: int, end: int) -> None:
        """These of the stages, as a part of `run`."""

    def steerings_of(self, slot: int) -> Floats:
        """Each pair's PairSteering, after the last frame."""

    def masks(self, entries: int) -> Floats:
        """(entries, snapshots, bins): the weight of each bin that each source owned in the last frame."""

    def heat(self) -> tuple[Floats, Floats]:
        """The map of all of the last frame's sound, explained or not; and its (snapshots, bands, bins) weights."""


def slots_for(rules: Rules) -> int:
    return rules.most_tracks + Fixed.CANDIDATES + 1


def bytes_each(model: Model, rules: Rules, frames: int) -> int:
    """That a stream takes on the device."""
    slots = slots_for(rules)
    outcome = (
        2 * slots * dtype_of(Found).itemsize + rules.voices * dtype_of(Voice).itemsize + 4 * model.sizes.pair_count
    )
    return sum(one.nbytes for one in blank_arrays(model, slots).values()) + frames * outcome


class NumpyRunner:
    def __init__(self, ring: Ring | None, model: Model, rules: Rules) -> None:
        self.audio: Any = ring and ring.store.audio
        self.model, self.state = model, state.empty_state(model, slots_for(rules))

    def lasting_state(self, row: int) -> dict[str, Floats]:
        return {name: getattr(self.state, name) for name in _LASTING}

    def take_over(self, lasting: dict[str, Floats], row: int) -> None:
        self.state = replace(self.state, **lasting)

    def set_signs(self, signs: Floats, row: int) -> None:
        self.state.signs[:] = signs

    def run(self, step: Floats) -> Floats:
        self.state.step[:] = step
        self.launch(0, len(STAGES))
        return self.state.sources.copy()

    def launch(self, first: int, end: int) -> None:
        for stage in STAGES[first:end]:
            stage.reference(self.model, self.state, *[self.audio] * stage.reads_audio)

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
    """Its arrays have a row for each of several streams. The host decides only for a lone one."""

    def __init__(
        self, backend: KernelBackend, ring: Ring, model: Model, rules: Rules, frames: int = 1, streams: int = 1
    ) -> None:
        self.backend, self.ring, self.model, self.streams = backend, ring, model, streams
        sizes, slots, places = model.sizes, slots_for(rules), frames * streams
        self._blank, self._known, self._places, self._has_voices = blank_arrays(model, slots), 0, 0, rules.voices > 0
        self.arrays = {name: backend.holding(_for_device(values)) for name, values in _tables(model, rules).items()}
        assert isinstance(ring.store, KernelStore)
        self.arrays |= {
            "audio": ring.store.audio,
            "twiddles": twiddles(backend, len(model.window)),
            "lag_twiddles": twiddles(backend, model.lag_count),
            "parameters": backend.holding(zeros_of(FrameParameters, streams)),
            "move": backend.holding(zeros_of(Move, streams if sizes.posed else 1)),
            "tick": backend.holding(np.arange(frames, dtype=np.int32).repeat(streams)),
            "filled": backend.holding(np.zeros(2, np.int32)),
            "outcomes": backend.memory.empty((places,), dtype_of(Outcome)),
            "found": backend.memory.empty((places * 2 * slots,), dtype_of(Found)),
            "voices": backend.memory.empty((places, rules.voices), dtype_of(Voice)),
            "reviews": backend.memory.empty((1 if model.region.far else places, 3 + sizes.pair_count), np.dtype("f4")),
        }
        # The first plan is for a stream that has no such frame. Then comes one for each number of known sources.
        rows = [[1, *(stage.groups(sizes, known) for stage in STAGES), 1] for known in range(slots)]
        plans = np.array([[1] + [0] * (len(STAGES) + 1), *rows])

        # A GPU's transform lies in local memory if it fits. Otherwise each worker has a part of the scratch.
        points = 1 << max(sizes.frame_bits, sizes.lag_bits)
        transforms = [call.kernel in ("spectra", "pyramids") for call in CALLS]
        plans[:, transforms] = transform_groups(backend, points, streams, plans[:, transforms])
        parts = 1 if backend.fuses else 0 if local_points(backend, points) else int(plans[:, transforms].max())
        scratch = transform_floats(backend, points) * parts
        self.arrays["scratch"] = backend.zeros(scratch * (backend.most_workers if backend.fuses else streams) + 1)

        strides = {"scratch": scratch, "parameters": 1, "move": int(sizes.posed)}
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
        self._plans, self._axes = plans, Axes(streams, frames, strides, ["tick"])
        self.sequence = self._bound({}, range(len(CALLS)))
        self._heat: tuple[KernelSequence, DeviceArray] | None = None

    def clear(self, rows: Ints) -> None:
        """Those streams begin anew."""
        for name in self._blank:
            self.backend.memory.clear_rows(self._rows(name), rows)
        for first, end in runs_of(rows):
            signs = self._rows("signs")[first:end]
            self.backend.upload(signs, np.ones(signs.shape, np.float32))

    def lasting_state(self, row: int) -> dict[str, Floats]:
        names = *_LASTING, "table", "held", "seats"
        return {
            name: self.backend.download(self._rows(name)[row : row + 1])[0, : self._blank[name].size] for name in names
        }

    def take_over(self, lasting: dict[str, Floats], row: int) -> None:
        for name, values in lasting.items():
            self.backend.upload(self._rows(name)[row : row + 1], values)

    def set_signs(self, signs: Floats, row: int) -> None:
        self.backend.upload(self._rows("signs")[row : row + 1], signs.astype(np.float32))

    def submit(self, parameters: Floats, frames: Ints, moves: Floats) -> None:
        """So many frames of each row, which the device decides by itself. `place` and `frames` are set here."""
        ends, busy = frames.cumsum(), frames.nonzero()[0]
        parameters["frames"], parameters["place"], self._places = frames, ends - frames, int(ends[-1])
        if not self._places:
            return
        self.backend.upload(self.arrays["parameters"], parameters)
        if len(moves):
            self.backend.upload(self.arrays["move"], moves)
        self.backend.memory.clear(self.arrays["filled"])
        part = 1 if self.backend.fuses else -(-self.streams // PARTS)
        rows = range(int(busy[0]) // part * part, min(round_up(int(busy[-1]) + 1, part), self.streams))
        self.launch_frames(range(len(CALLS)), range(frames.max()), rows)
        self.backend.start()

    def launch_frames(self, stages: range, frames: range, rows: range) -> None:
        self.sequence.run(ON_THE_DEVICE, stages, frames, rows)

    def take(self) -> tuple[FindingsTable, Ints, Floats]:
        """What was submitted; its frames in which a track was reviewed; and each one's place and pairs' peaks."""
        outcomes = self.backend.download(self.arrays["outcomes"][: self._places]).view(np.int32)
        outcomes = outcomes.reshape(self._places, len(Tally._fields) + 2)
        tallies, first_rows, review_rows = outcomes[:, :-2], outcomes[:, -2], outcomes[:, -1]
        counts = tallies[:, 0] + tallies[:, 1]
        rows = self.backend.download(self.arrays["found"][: np.add.reduce(counts)])
        rows = rows.take(ranges(first_rows, counts)) if self.streams > 1 else rows
        voices = self.backend.download(self.arrays["voices"][: self._places]) if self._has_voices else None
        reviewed = reviews = review_rows.nonzero()[0]
        if len(reviewed):
            reviews = self.backend.download(self.arrays["reviews"][: len(reviewed)])[review_rows[reviewed] - 1]
        return FindingsTable(rows, tallies, voices), reviewed, reviews

    def run(self, step: Floats) -> Floats:
        self.backend.upload(self.arrays["step"], step)
        self._known = int(step["known"][0])
        self.launch(0, len(STAGES))
        return self.backend.download(self.arrays["sources"])

    def launch(self, first: int, end: int) -> None:
        self.sequence.run(1 + self._known, range(1 + first, 1 + end))

    def heat(self) -> tuple[Floats, Floats]:
        if not self._heat:
            own = {name: self.backend.holding(values) for name, values in _for_heat(self.model).items()}
            self._heat = self._bound(own, HEAT_STAGES), own["map"]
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

    def _rows(self, name: str) -> DeviceArray:
        array = self.arrays[name]
        return replace(array, shape=(1, math.prod(array.shape))) if self.streams == 1 else array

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
        **{name: getattr(model, name) for name in ("window", "waves", "noise", "quiet_counts")},
        **{name: getattr(cells, name) for name in ("cells", "neighbours", "cell_lags")},
        **{name: getattr(cells, name) for name in ("level_reaches", "level_middles")},
    }


def _for_device(values: Floats) -> Floats:
    if values.dtype == np.complex64:
        return np.zeros(2 * values.size, np.float32)  # these begin as zeros, and the device has its own order
    if values.dtype.names or values.dtype == np.uint16:
        return np.ascontiguousarray(values)
    return np.ascontiguousarray(values, np.int32 if values.dtype.kind == "i" else np.float32)
