"""Arrays by name. None has been tried on the hardware."""

from dataclasses import dataclass

import numpy as np

from .._types import Floats
from ..io.read.geometry.layout import Layout


@dataclass(frozen=True)
class Preset:
    origin: str
    millimetres: Floats | list[tuple[float, float]]
    sample_rate: int
    stream_channels: int
    first_channel: int = 0
    front: tuple[float, float, float] = (0, 0, 1)
    is_ball: bool = False
    reference: tuple[int, ...] = ()

    def layout(self, name: str) -> Layout:
        count = len(self.millimetres)
        return Layout(
            np.divide(self.millimetres, 1000),
            name=name,
            origin=self.origin,
            channels=tuple(range(self.first_channel, self.first_channel + count)),
            stream_channels=self.stream_channels,
            sample_rate=self.sample_rate,
            front=np.array(self.front, float),
            is_ball=self.is_ball,
            reference=self.reference,
        )


def panel(centre: tuple[float, ...], axis: int, columns: int, rows: int, pitch: float) -> Floats:
    """An upright grid, row by row from the bottom, whose rows run along the x (0) or y (1) axis."""
    up, along = np.divmod(np.arange(columns * rows), columns)
    return centre + pitch * (
        np.outer(along - (columns - 1) / 2, np.eye(3)[axis]) + np.outer(up - (rows - 1) / 2, (0, 0, 1))
    )


def _eigenmike() -> Floats:
    """In millimetres. The second sixteen capsules are nearly the first sixteen, turned by half a circle."""
    colatitudes = [69, 90, 111, 90, 32, 55, 90, 125, 148, 125, 90, 55, 21, 58, 121, 159]
    azimuths = [0, 32, 0, 328, 0, 45, 69, 45, 0, 315, 291, 315, 91, 90, 90, 89]
    down = np.radians([*colatitudes, *colatitudes[:14], 122, 159])
    around = np.radians([*azimuths, *np.add(azimuths[:12], 180), 269, 270, 270, 271])
    return 42 * np.column_stack([np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)])


PRESETS = {
    "respeaker-usb-4": Preset(
        "the vendor's drawing, and ODAS", [(-32, 0), (0, -32), (32, 0), (0, 32)], 16000, 6, 1, reference=(5,)
    ),
    "respeaker-xvf3800": Preset(
        "the vendor's documentation; the channel order is unconfirmed",
        [(33, -33), (33, 33), (-33, 33), (-33, -33)],
        16000,
        6,
        2,
    ),
    "uma-8": Preset("ODAS", [(0, 0), (0, 43), (37, 21), (37, -21), (0, -43), (-37, -21), (-37, 21)], 48000, 8),
    "uma-16": Preset(
        "Acoular, with x negated, since its files are drawn from behind",
        [
            (-21, -63),
            (-63, -63),
            (-21, -21),
            (-63, -21),
            (-21, 21),
            (-63, 21),
            (-21, 63),
            (-63, 63),
            (63, 63),
            (21, 63),
            (63, 21),
            (21, 21),
            (63, -21),
            (21, -21),
            (63, -63),
            (21, -63),
        ],
        48000,
        16,
    ),
    "matrix-creator": Preset(
        "ODAS",
        [
            (20.091, -48.504),
            (-20.091, -48.504),
            (-48.504, -20.091),
            (-48.504, 20.091),
            (-20.091, 48.504),
            (20.091, 48.504),
            (48.504, 20.091),
            (48.504, -20.091),
        ],
        48000,
        8,
    ),
    "matrix-voice": Preset(
        "ODAS",
        [
            (0, 0),
            (-38.133, 3.576),
            (-20.98, 32.043),
            (11.971, 36.381),
            (35.908, 13.323),
            (32.805, -19.767),
            (4.999, -37.972),
            (-26.571, -27.584),
        ],
        48000,
        8,
    ),
    "ps-eye": Preset("ODAS", [(0, -30), (0, 10), (0, -10), (0, 30)], 16000, 4, front=(1, 0, 0)),
    "em32": Preset("mh acoustics' release notes for the Eigenmike", _eigenmike(), 48000, 32, is_ball=True),
    "dcase-tetra": Preset(
        "the DCASE data sets, which take the Eigenmike's capsules 6, 10, 26 and 22",
        _eigenmike()[[5, 9, 25, 21]],
        24000,
        4,
        is_ball=True,
    ),
    "spsm-panels": Preset(
        "the SPSM paper's centres; 8 by 8 at 20 mm is assumed, since the paper gives no layout",
        np.vstack([panel((4870, y, 2490), 1, 8, 8, 20) for y in (920, 1320)]),
        46875,
        128,
        front=(-1, 0, 0),
    ),
}


def find_preset(name: str) -> Layout | None:
    """Letter case, hyphens and underscores do not matter."""

    def bare(text: str) -> str:
        return text.lower().translate(str.maketrans("", "", "-_ "))

    return next((preset.layout(known) for known, preset in PRESETS.items() if bare(known) == bare(name)), None)
