"""Ego-motion compensation: each known source is carried into the array's new axes (Evers and Naylor, 2018).

A direction d becomes R d - s / r, made a unit vector, for the array's turn R, its move s, and the source's distance r.
"""

from ..._types import Floats
from ..model import Model
from ..region import confined, moving_weight, steer_pairs
from ..state import State


def turn(model: Model, state: State) -> None:
    step = state.step[0]
    for entry, slot in enumerate(state.slots[:-1] if model.sizes.posed else []):
        _carry(model, state, slot, step["turn"], step["shifts"][entry])


def _carry(model: Model, state: State, slot: int, matrix: Floats, shift: Floats) -> None:
    def carried(points: Floats) -> Floats:
        return confined(model.region, points @ matrix.T - shift)

    source, steerings, particles = state.sources[slot], state.steerings[slot], state.particles[slot]
    particles[:3], particles[3:] = carried(particles[:3].T).T, matrix @ particles[3:]

    # Within the frame, the source seems to move as it has since the last one.
    predicted, moves = carried(source["predicted"]), moving_weight(source["moving_chance"])
    velocity = moves * matrix @ source["next_velocity"] + (predicted - source["predicted"]) / model.sizes.frame_s
    delays = steerings["delay"].copy()
    steer_pairs(model, steerings, predicted, velocity, moves * matrix @ source["next_covariance"] @ matrix.T)
    steerings["pool_delay"] += steerings["delay"] - delays  # the pool stays steered to its source
    source["predicted"], source["stationary_point"] = predicted, carried(source["stationary_point"])
    for name in "stationary_covariance", "rival_covariance":
        source[name] = matrix @ source[name] @ matrix.T
