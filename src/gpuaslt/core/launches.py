"""The core's stages as kernel launches, each bound to its buffers once."""

from typing import Any

import numpy as np

from .._types import Floats, Ints
from ..audio.framing import Run
from ..backends.kernel_backend import KernelBackend
from ..backends.sizes import round_up
from ..backends.tables import transform_size
from . import constants
from .layout import AT, FIELDS, OF_THE_AUDIO, STAGES
from .plan import Zeros

DEFINED = FIELDS | {name: value for name, value in vars(constants).items() if name.isupper()}
SCRATCH_CHANNELS = 128  # transformed at once, where a transform is too long for local memory
WIDE = {"contraction": 4, "mixture": 4}  # kernels with few groups, and by how much those are wider on a GPU
RUN_BINS = 256  # that a CPU's work-item owns: enough for the prefetcher, and few enough for the first cache


def placed(backend: KernelBackend, value: Any) -> Any:
    """A value of a plan, as a kernel takes it."""
    if isinstance(value, Zeros):
        return backend.zeros(*value.shape[:-1], *[2] * value.spectral, value.shape[-1])
    if isinstance(value, np.ndarray):
        dtype = np.uint16 if value.dtype == np.uint16 else np.int32 if value.dtype.kind == "i" else np.float32
        return backend.holding(np.ascontiguousarray(value, dtype))
    return value


class KernelStages:
    def __init__(self, backend: KernelBackend, plan: dict[str, Any]) -> None:
        self._backend, self.values = backend, dict[str, Any]()
        rows = len(plan["window"]) + (plan["whitened_spectra"].shape[0] - 1) * plan["hop"]
        self._staging = [backend.staging(rows, plan["channels"]) for _ in range(2)]
        self.buffers = [one.values for one in self._staging]
        self._settled = self._new_snapshots = self._buffer = 0
        self.adopt(plan)

    def adopt(self, plan: dict[str, Any]) -> None:
        """Take a plan for the same audio. What was made of the audio alone is kept."""
        backend, shape = self._backend, self._backend.shape
        kept = {name: self.values[name] for name in OF_THE_AUDIO if name in self.values}
        self.values = values = {name: kept.get(name) or placed(backend, value) for name, value in plan.items()}
        channels, bins, length, links = plan["channels"], plan["bins"], len(plan["window"]), plan["link_count"]
        snapshots, self._blocks = plan["whitened_spectra"].shape[0], -(-channels // shape.lanes)
        local = 4 * length * shape.lanes <= backend.local_bytes
        self._transformers = snapshots * self._blocks if local else SCRATCH_CHANNELS // shape.lanes
        size = transform_size(bins)
        split = backend.split_for(size, np.diff(plan["pyramid_starts"][:, :2]).mean())
        run = min(RUN_BINS, round_up(bins // 2, shape.lanes)) // shape.lanes if shape.lanes > 1 else 1
        sweep_run = 512 if shape.lanes > 1 else 1
        values |= {
            "window_twiddles": backend.twiddles(length),
            "lag_twiddles": backend.twiddles(size // split),
            "joins": backend.joins(size, plan["longest"], split),
            "scratch": backend.zeros(1 if local else self._transformers * length * shape.lanes),
            "powers": backend.zeros(snapshots, self._blocks, bins),
            "RUN": run,
            "SWEEP_RUN": sweep_run,
            "SCRATCH_IS_LOCAL": local,
            "SPLIT": split,
        }
        values.setdefault("signals", values["whitened_spectra"])

        def bound(kernel: str, **more: Any) -> Any:
            threads = shape.threads * WIDE.get(kernel, 1) if shape.threads > 1 else 1
            return backend.bound(kernel, DEFINED | values | {"THREADS": threads} | more)

        self._spectra = [bound("spectra", BITS=length.bit_length() - 2, audio=one.array) for one in self._staging]
        self._kernels = kernels = {
            (kernel, fresh): bound(kernel, BITS=(size // split).bit_length() - 1, fresh=fresh)
            for kernel, fresh in STAGES[1:]
            if kernel != "beams" or plan["GROUPED"]
        }

        def groups_for(kernel: str, count: int, each: int) -> int:
            return -(-count // (each * kernels[kernel, 0].threads)) if (kernel, 0) in kernels else 0

        # Work-groups for each slot of the pass, and besides.
        self._groups = {
            "weigh": (0, groups_for("weigh", bins, shape.lanes * run)),
            "neighbours": (0, len(plan["checked_pairs"])),
            "flip": (0, channels),
            "beams": (plan["groups"] * groups_for("beams", bins, shape.lanes * run), 0),
            "respond": (groups_for("respond", bins, shape.lanes * run), 0),
            "mixture": (0, plan["SNAPSHOTS"]),
            "residual": (0, plan["pair_count"] + links),
            "sweep": (0, 2 * groups_for("sweep", plan["padded"], sweep_run)),
            "contraction": (0, 2 * constants.PEAKS + 1),
            "propose": (0, 1),
            "gather": (links, links),
            "locate": (2, 2),
            "advance": (0, groups_for("advance", plan["slots"].shape[0], 1)),
        }

    def send(self, run: Run) -> None:
        """Start the upload of a run that lies in one of `buffers`."""
        self._staging[run.buffer].send(len(run.samples))

    def run(self, decisions: Ints, audio: Run | None) -> Floats:
        """One frame. `audio`, sent before, comes with the first of its frames. Gives (slots, SLOT)."""
        self._backend.upload(self.values["decisions"], decisions)
        if audio is not None:
            self._buffer = audio.buffer
            self._staging[audio.buffer].follow()
        decided = decisions[: AT.ENTRIES].tolist()
        self._settled, self._new_snapshots = decided[AT.SETTLED], decided[AT.NEW_SNAPSHOTS]
        for stage in STAGES:
            if stage.due(decided, self.values["GROUPED"]):
                self.launch(*stage)
        return self.read("slots")

    def launch(self, kernel: str, fresh: int) -> None:
        if kernel == "spectra":
            self._spectra[self._buffer].again(min(self._new_snapshots * self._blocks, self._transformers))
        else:
            each, besides = self._groups[kernel]
            self._kernels[kernel, fresh].again(each * (fresh or self._settled) + besides)

    def read(self, name: str) -> Floats:
        return self._backend.download(self.values[name])

    def read_spectra(self, name: str) -> Floats:
        parts = self.read(name)
        values = np.empty(parts[..., 0, :].shape, np.complex64)
        values.real, values.imag = parts[..., 0, :], parts[..., 1, :]
        return values
