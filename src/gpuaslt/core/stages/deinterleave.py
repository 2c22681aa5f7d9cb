"""A frame's audio with a channel a row, for a device whose vecs do not span channels."""

from ..._types import Floats
from ..model import Model
from ..state import State

AUDIO_TILE = 32  # samples and channels that one work-group turns


def deinterleave(model: Model, state: State, audio: Floats) -> None:
    if model.sizes.lanes == 1:
        frame = audio[state.step["first_sample"][0] :][: model.sizes.span]
        for start in range(0, len(frame), 2 * AUDIO_TILE):
            state.channel_rows[:, start : start + 2 * AUDIO_TILE] = frame[start : start + 2 * AUDIO_TILE].T
