"""Adds what a young source owns of this frame to its archive.

Unlike the pool, the archive keeps every bin, so a review can search the whole region in it.
"""

from ..cross import shared_cross
from ..model import Model
from ..records import BEGIN, GO_ON
from ..state import State


def archive(model: Model, state: State) -> None:
    for entry, slot in state.living():
        archiving = state.step["archiving"][0, entry]
        if archiving == BEGIN:
            state.archives[slot] = shared_cross(model, state, entry)
        elif archiving == GO_ON and state.sources["gain"][slot] > 0:
            state.archives[slot] += shared_cross(model, state, entry)
