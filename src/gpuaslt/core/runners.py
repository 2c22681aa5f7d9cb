"""The two ways to run the stages: as kernels, each bound to its arrays once, or as their NumPy references."""

from dataclasses import fields
from typing import Any, Protocol

import numpy as np

from .._types import Floats
from ..audio.framing import Run
from ..backends.kernel_backend import KernelBackend
from ..backends.protocol import Backend
from ..response import analysis
from . import cross, grid, lags, model, pairs, records, state
from .model import Model
from .records import Region, Sizes, dtype_of, struct_definitions
from .stages import STAGES, Stage

SCRATCH_LANES = 128  # transformed at once, where a transform is too long for local memory


class Runner(Protocol):
    buffers: list[Floats]  # two of (samples, channels), for the framer to fill in turn

    def start(self, model: Model, slots: int) -> None:
        """Begin anew, with no sources and no history."""

    def send(self, run: Run) -> None:
        """Start the upload of a run that lies in one of the buffers."""

    def set_signs(self, signs: Floats) -> None: ...

    def run(self, step: Floats, run: Run) -> Floats:
        """All stages, for one frame of a run that was sent. Gives every slot's Source."""

    def launch(self, stage: Stage) -> None: ...


def make_runner(backend: Backend, samples: int, channels: int) -> Runner:
    if isinstance(backend, KernelBackend):
        return KernelRunner(backend, samples, channels)
    return NumpyRunner(samples, channels)


def lanes_of(backend: Backend) -> int:
    return backend.shape.lanes if isinstance(backend, KernelBackend) else 1


class NumpyRunner:
    def __init__(self, samples: int, channels: int) -> None:
        self.buffers = list(np.zeros((2, samples, channels), np.float32))
        self.audio = self.buffers[0]

    def start(self, model: Model, slots: int) -> None:
        self.model, self.state = model, state.empty_state(model, slots)

    def send(self, run: Run) -> None:
        """The references read the buffers themselves."""

    def set_signs(self, signs: Floats) -> None:
        self.state.signs[:] = signs

    def run(self, step: Floats, run: Run) -> Floats:
        self.state.step[:], self.audio = step, self.buffers[run.buffer]
        for stage in STAGES:
            self.launch(stage)
        return self.state.sources.copy()

    def launch(self, stage: Stage) -> None:
        stage.reference(self.model, self.state, *[self.audio] * (stage.name == "spectra"))


class KernelRunner:
    def __init__(self, backend: KernelBackend, samples: int, channels: int) -> None:
        self._backend = backend
        self._staging = [backend.staging(samples, channels) for _ in range(2)]
        self.buffers = [one.values for one in self._staging]
        self._buffer = self._known = 0

    def start(self, model: Model, slots: int) -> None:
        backend, empty = self._backend, state.empty_state(model, slots)
        arrays = _tables(model) | {field.name: getattr(empty, field.name) for field in fields(empty) if field.init}
        self.arrays = {name: backend.holding(_for_device(values)) for name, values in arrays.items()}
        self.arrays["twiddles"] = backend.twiddles(len(model.window))
        self.arrays["lag_twiddles"] = backend.twiddles(model.lag_count)

        # A transform lies in local memory if it fits. Otherwise a few work-groups share out the work.
        points = {"spectra": len(model.window) // 2, "pyramids": model.lag_count // 2}
        local = {name: backend.fits_locally(count) for name, count in points.items()}
        most_groups = max(SCRATCH_LANES // backend.shape.lanes, 1)
        longest = max((count for name, count in points.items() if not local[name]), default=0)
        self.arrays["scratch"] = backend.zeros(backend.transform_floats(longest) * most_groups + 1)

        constants = _constants()
        self._launches = {}
        for stage in STAGES:
            values = constants | self.arrays | stage.arguments
            groups = [stage.groups(model.sizes, known) for known in range(slots)]
            if stage.name in points:
                values |= {"BITS": points[stage.name].bit_length() - 1, "SCRATCH_IS_LOCAL": local[stage.name]}
                groups = groups if local[stage.name] else [min(count, most_groups) for count in groups]
            audios = self._staging if stage.name == "spectra" else self._staging[:1]
            kernels = [backend.bound(stage.name, values | {"audio": one.array}) for one in audios]
            self._launches[stage] = [kernels[0], kernels[-1]], groups

    def send(self, run: Run) -> None:
        self._staging[run.buffer].send(len(run.samples))

    def set_signs(self, signs: Floats) -> None:
        self._backend.upload(self.arrays["signs"], signs.astype(np.float32))

    def run(self, step: Floats, run: Run) -> Floats:
        self._backend.upload(self.arrays["step"], step)
        self._staging[run.buffer].follow()
        self._buffer, self._known = run.buffer, int(step["known"][0])
        for stage in STAGES:
            self.launch(stage)
        return self._backend.download(self.arrays["sources"])

    def launch(self, stage: Stage) -> None:
        kernels, groups = self._launches[stage]
        kernels[self._buffer].again(groups[self._known])


def _tables(model: Model) -> dict[str, Floats]:
    sizes, cells = model.sizes, model.grid
    return {
        "sizes": np.array([sizes], dtype_of(Sizes)),
        "region": np.array([model.region], dtype_of(Region)),
        "emphasis": model.emphasis.reshape(sizes.bands, sizes.band_bins).T,
        **{name: getattr(model, name) for name in ("pairs", "pair_weights", "band_totals", "cones")},
        **{name: getattr(model, name) for name in ("window", "waves", "noise")},
        **{name: getattr(cells, name) for name in ("cells", "neighbours", "cell_lags")},
        **{name: getattr(cells, name) for name in ("level_reaches", "level_middles")},
    }


def _for_device(values: Floats) -> Floats:
    if values.dtype == np.complex64:
        return values.view(np.float32)  # these begin as zeros, so their order does not matter
    if values.dtype.names or values.dtype == np.uint16:
        return np.ascontiguousarray(values)
    return np.ascontiguousarray(values, np.int32 if values.dtype.kind == "i" else np.float32)


def _constants() -> dict[str, Any]:
    """The modules' upper-case numbers. A kernel is compiled with those that it names."""
    modules = [analysis, cross, grid, lags, model, pairs, records, state, *(stage.module for stage in STAGES)]
    named = {name: value for module in modules for name, value in vars(module).items() if name.isupper()}
    numbers = {name: value for name, value in named.items() if isinstance(value, int | float) and name != "COLUMNS"}
    return numbers | {"RECORDS": struct_definitions()}
