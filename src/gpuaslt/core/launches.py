"""The core's stages as kernel launches, each bound to its buffers once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..backends.kernel_backend import KernelBackend
from ..backends.tables import transform_size
from . import constants
from .layout import AT, FIELDS, STAGES
from .plan import Zeros

DEFINED = FIELDS | {name: value for name, value in vars(constants).items() if name.isupper()}
SCRATCH_CHANNELS = 128  # transformed at once, where a transform is too long for local memory


class KernelStages:
    def __init__(self, backend: KernelBackend, plan: dict[str, Any]) -> None:
        self._backend, shape = backend, backend.shape
        self.values = values = {name: self._placed(value) for name, value in plan.items()}
        channels, bins, length, links = plan["channels"], plan["bins"], len(plan["window"]), plan["link_count"]
        snapshots, self._blocks = plan["whitened_spectra"].shape[0], -(-channels // shape.lanes)
        local = 4 * length * shape.lanes <= backend.local_bytes
        self._transformers = snapshots * self._blocks if local else SCRATCH_CHANNELS // shape.lanes
        size, split = transform_size(bins), backend.split_for(transform_size(bins))
        run, sweep_run = (4, 512) if shape.lanes > 1 else (1, 1)
        chunks = -(-bins // (shape.threads * shape.lanes * run))
        values |= {
            "audio": backend.zeros((length + (snapshots - 1) * plan["hop"]) * channels + shape.lanes),
            "window_twiddles": backend.twiddles(length),
            "lag_twiddles": backend.twiddles(size // split),
            "joins": backend.joins(size, plan["longest"], split),
            "scratch": backend.zeros(1 if local else self._transformers * length * shape.lanes),
            "powers": backend.zeros(snapshots, self._blocks, bins),
            "chunks": chunks,
            "RUN": run,
            "SWEEP_RUN": sweep_run,
            "SCRATCH_IS_LOCAL": local,
            "SPLIT": split,
        }
        values.setdefault("signals", values["whitened_spectra"])
        # Work-groups for each slot of the pass, and besides.
        self._groups = {
            "weigh": (0, chunks),
            "beams": (plan["groups"] * chunks, 0),
            "respond": (chunks, 0),
            "mixture": (0, plan["SNAPSHOTS"]),
            "residual": (0, plan["pair_count"] + links),
            "sweep": (0, 2 * -(-plan["padded"] // (sweep_run * shape.threads))),
            "contraction": (0, 2 * constants.PEAKS + 1),
            "propose": (0, 1),
            "gather": (links, links),
            "locate": (2, 2),
            "advance": (0, -(-plan["slots"].shape[0] // shape.threads)),
        }
        bits = {"spectra": length.bit_length() - 2, "residual": (size // split).bit_length() - 1}
        self._launches: dict[tuple[str, int], Callable[[int], object]] = {
            (kernel, fresh): backend.bind(kernel, DEFINED | values | {"BITS": bits.get(kernel, 0), "fresh": fresh})
            for kernel, fresh in STAGES
            if kernel != "beams" or plan["GROUPED"]
        }
        self._settled = self._new_snapshots = 0

    def run(self, decisions: Ints, audio: Floats | None) -> Floats:
        """One frame. `audio` comes with the first of a run of frames. Gives (slots, SLOT)."""
        self._backend.upload(self.values["decisions"], decisions)
        if audio is not None:
            self._backend.upload(self.values["audio"], audio)
        self._settled, self._new_snapshots = int(decisions[AT.SETTLED]), int(decisions[AT.NEW_SNAPSHOTS])
        for stage in STAGES:
            if stage.due(audio is not None, self._settled, self.values["GROUPED"]):
                self.launch(*stage)
        return self.read("slots")

    def launch(self, kernel: str, fresh: int) -> None:
        if kernel == "spectra":
            groups = min(self._new_snapshots * self._blocks, self._transformers)
        else:
            each, besides = self._groups[kernel]
            groups = each * (fresh or self._settled) + besides
        self._launches[kernel, fresh](groups)

    def read(self, name: str) -> Floats:
        return self._backend.download(self.values[name])

    def _placed(self, value: Any) -> Any:
        if isinstance(value, Zeros):
            return self._backend.zeros(*value.shape[:-1], *[2] * value.spectral, value.shape[-1])
        if isinstance(value, np.ndarray):
            dtype = np.uint16 if value.dtype == np.uint16 else np.int32 if value.dtype.kind == "i" else np.float32
            return self._backend.holding(np.ascontiguousarray(value, dtype))
        return value
