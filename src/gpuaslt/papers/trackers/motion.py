"""How talkers move: Langevin's model, and Johansson's coordinate-uncoupled and curvilinear ones (thesis, part II).

A state is (..., rows, 3): position, velocity, and for some models acceleration. A model is given its noise, so the
same one serves random particles and a fixed cloud.
"""

from dataclasses import dataclass

import numpy as np

from ..._types import Floats
from ...core.options import Tracking
from ...core.table import USUAL_SPEED
from ...geometry.space import Space
from ...geometry.vectors import lengths
from ...io.read.options import choice, number

UPRIGHT = np.array([1.0, 1.0, 0.3])  # people move less up and down
RADIANS_PER_M = 0.5  # on the sphere, speeds are those of a talker 2 m away


@dataclass(frozen=True)
class MotionOptions:
    motion: str = choice(
        "langevin", "cu-rwpo", "cu-rwve", "cu-tcve", "cu-rwac", "cu-tcac", "cl-tcve-tcra", "cl-tcac-tcra"
    )
    speed: float = number(None, 1e-3, 100.0)  # m/s, the standard deviation of velocity
    damping: float = number(Tracking.damping, 1e-3, 1000.0)  # 1/s, how fast velocity is forgotten
    acceleration: float = number(None, 1e-3, 1000.0)  # m/s2
    acceleration_damping: float = number(2.0, 1e-3, 1000.0)  # 1/s
    turn_rate: float = number(1.0, 1e-3, 100.0)  # rad/s
    turn_damping: float = number(1.0, 1e-3, 1000.0)  # 1/s

    def __post_init__(self) -> None:
        for name, usual in (USUAL | USUAL_FOR.get(self.motion, {})).items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, usual)


USUAL = {"speed": USUAL_SPEED, "acceleration": 2.0}
# In a random walk, a parameter is what builds up in a second, and nothing damps it. So it must be smaller.
USUAL_FOR = {
    "cu-rwpo": {"speed": 0.25},
    "cu-rwve": {"acceleration": 0.6},
    "cu-rwac": {"acceleration": 0.8},
    "cu-tcac": {"acceleration": 0.8},
    "cl-tcac-tcra": {"acceleration": 0.8},
}
PARAMETERS = {
    "langevin": ("speed", "damping"),
    "cu-rwpo": ("speed",),
    "cu-rwve": ("acceleration",),
    "cu-tcve": ("speed", "damping"),
    "cu-rwac": ("acceleration",),
    "cu-tcac": ("acceleration", "acceleration_damping"),
    "cl-tcve-tcra": ("speed", "damping", "turn_rate", "turn_damping"),
    "cl-tcac-tcra": ("acceleration", "acceleration_damping", "turn_rate", "turn_damping"),
}


def _relax(values: Floats, damping: Floats | float, std: Floats | float, elapsed_s: float, noise: Floats) -> Floats:
    """One exact step of a process that forgets at the rate `damping`, and settles to a spread of `std`."""
    kept = np.exp(-damping * elapsed_s)
    return kept * values + std * np.sqrt(1 - kept**2) * noise


class Motion:
    def __init__(self, options: MotionOptions, space: Space) -> None:
        self._options, self._name = options, options.motion
        self._scale = np.full(3, RADIANS_PER_M) if space.far else UPRIGHT * space.free
        self.rows = 2 if self._name in ("langevin", "cu-tcve", "cu-rwpo", "cu-rwve") else 3
        self.curvilinear = self._name.startswith("cl")
        rates = (
            np.array([options.acceleration * self._scale[0], options.turn_rate, 0])
            if self.curvilinear
            else (options.acceleration * self._scale)
        )
        self.birth_std = np.array([0 * self._scale, options.speed * self._scale, rates])[: self.rows]

    def advance(self, states: Floats, elapsed_s: float, noise: Floats) -> Floats:
        """`noise` is (..., 2, 3) standard normal values."""
        options, moved, kick = self._options, states.copy(), noise[..., 0, :]
        velocity, root = states[..., 1, :], elapsed_s**0.5
        if self._name == "cu-rwpo":
            moved[..., 0, :] += options.speed * self._scale * root * kick
            moved[..., 1, :] = 0
            return moved
        if self.curvilinear:
            self._turn(moved, elapsed_s, noise)
        elif self._name == "cu-rwve":
            moved[..., 1, :] += options.acceleration * self._scale * root * kick
        elif self.rows == 2:
            moved[..., 1, :] = _relax(velocity, options.damping, options.speed * self._scale, elapsed_s, kick)
        else:
            moved[..., 2, :] = (
                states[..., 2, :] + options.acceleration * self._scale * root * kick
                if self._name == "cu-rwac"
                else _relax(states[..., 2, :], options.acceleration_damping, self.birth_std[2], elapsed_s, kick)
            )
            moved[..., 1, :] += moved[..., 2, :] * elapsed_s
        moved[..., 0, :] += (velocity + moved[..., 1, :]) * (elapsed_s / 2)
        return moved

    def _turn(self, states: Floats, elapsed_s: float, noise: Floats) -> None:
        """Speed and heading in the horizontal plane. The third row holds the change of speed and the rate of turn."""
        options, velocity, rates = self._options, states[..., 1, :], states[..., 2, :]
        std = options.speed * self._scale
        rates[..., 1] = _relax(rates[..., 1], options.turn_damping, options.turn_rate, elapsed_s, noise[..., 1, 1])
        speed = lengths(velocity[..., :2])
        heading = np.where(speed > 1e-3, np.arctan2(velocity[..., 1], velocity[..., 0]), 9 * noise[..., 1, 2])
        heading = heading + rates[..., 1] * elapsed_s
        if self._name == "cl-tcve-tcra":
            speed = _relax(speed, options.damping, std[:2].max(), elapsed_s, noise[..., 0, 0])
        else:
            rates[..., 0] = _relax(
                rates[..., 0], options.acceleration_damping, self.birth_std[2, 0], elapsed_s, noise[..., 1, 0]
            )
            speed = speed + rates[..., 0] * elapsed_s
        velocity[..., 0], velocity[..., 1] = speed * np.cos(heading), speed * np.sin(heading)
        velocity[..., 2] = _relax(velocity[..., 2], options.damping, std[2], elapsed_s, noise[..., 0, 2])
        velocity *= self._scale > 0
