"""A recording, however it is stored."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from ..._types import Floats


@dataclass(frozen=True)
class Recording:
    sample_rate: float
    channels: int
    samples: int | None
    blocks: Callable[[int], Iterator[Floats]]  # of about this many samples; to be called once
    raw: bool = False  # whether it had no header, so that the user had to say how to read it
    losses: list[str] = field(default_factory=list)  # what is missing of it; complete once the blocks have been read
    gaps: Sequence[range] = ()  # of samples that were lost, and that the blocks give as zeros
    is_in_memory: bool = False

    @property
    def seconds(self) -> float:
        """Infinite if its length is not known."""
        return math.inf if self.samples is None else self.samples / self.sample_rate
