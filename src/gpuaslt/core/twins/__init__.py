"""The NumPy twin of each of the core's kernels, under the kernel's name. The kernels' sources say what they do."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._types import Floats, Ints
from ...audio.framing import Run
from ..layout import OF_THE_AUDIO, STAGES
from ..plan import Zeros
from .search import contraction, propose, residual, sweep
from .shares import beams, mixture, respond
from .spectra import flip, neighbours, spectra, weigh
from .tracks import advance, gather, locate

TWINS: dict[str, Any] = {
    twin.__name__: twin
    for twin in (
        spectra,
        weigh,
        neighbours,
        flip,
        beams,
        respond,
        mixture,
        residual,
        sweep,
        contraction,
        propose,
        gather,
        locate,
        advance,
    )
}


class NumpyStages:
    def __init__(self, plan: dict[str, Any]) -> None:
        self.values = SimpleNamespace()
        self.adopt(plan)
        rows = len(plan["window"]) + (len(self.values.whitened_spectra) - 1) * plan["hop"]
        self.buffers = list(np.zeros((2, rows, plan["channels"]), np.float32))

    def adopt(self, plan: dict[str, Any]) -> None:
        kept = {name: value for name, value in vars(self.values).items() if name in OF_THE_AUDIO}
        self.values = SimpleNamespace(**{name: _placed(value) for name, value in plan.items()} | kept, tables={})
        self.values.powers = np.zeros((len(self.values.whitened_spectra), 1, plan["bins"]), np.float32)

    def send(self, run: Run) -> None:
        """The twins read the buffers themselves."""

    def run(self, decisions: Ints, audio: Run | None) -> Floats:
        self.values.decisions, self.values.audio = decisions, audio and audio.samples
        for stage in STAGES:
            if stage.due(decisions.tolist(), self.values.GROUPED):
                self.launch(stage.kernel, stage.fresh)
        self.values.audio = None
        return self.values.slots.copy()

    def launch(self, kernel: str, fresh: int) -> None:
        self.values.fresh = fresh
        TWINS[kernel](self.values)

    def read(self, name: str) -> Floats:
        return getattr(self.values, name).copy()

    read_spectra = read


def _placed(value: Any) -> Any:
    if isinstance(value, Zeros):
        return np.zeros(value.shape, np.complex64 if value.spectral else np.float32)
    return value.astype(np.float32) if isinstance(value, np.ndarray) and value.dtype.kind == "f" else value
