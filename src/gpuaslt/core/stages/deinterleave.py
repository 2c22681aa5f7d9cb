"""A frame's audio with a channel a row, for a device whose vecs do not span channels."""

from ..._types import Floats
from ..constants import Fixed
from ..model import Model
from ..state import State


def deinterleave(model: Model, state: State, audio: Floats) -> None:
    if model.sizes.lanes == 1:
        frame = audio[state.step["first_sample"][0] :][: model.sizes.span]
        for start in range(0, len(frame), 2 * Fixed.AUDIO_TILE):
            state.channel_rows[:, start : start + 2 * Fixed.AUDIO_TILE] = frame[start : start + 2 * Fixed.AUDIO_TILE].T
