"""An array in words: what it can resolve."""

import numpy as np

from .._types import Floats
from ..errors import option_named
from .ambisonics import Ambisonics
from .array import USUAL_SPEED, MicArray, hardware, in_free_air, steering_of
from .box import Box
from .shape import aperture_m, neighbour_spacing_m
from .space import Volume, make_space, range_errors_m, resolves_range


def beam_width_deg(positions: Floats, hertz: float) -> float | None:
    """The half-power width of the delay-and-sum beam, broadside to the array's longest axis."""
    along = (positions - positions.mean(axis=0)) @ np.linalg.eigh(np.cov(positions.T))[1][:, -1]
    angles = np.geomspace(1e-4, np.pi / 2, 1500)
    gains = abs(np.exp(2j * np.pi * hertz / USUAL_SPEED * np.outer(np.sin(angles), along)).mean(axis=1))
    fallen = angles[gains**2 < 0.5]
    return float(2 * np.degrees(fallen[0])) if len(fallen) else None


def describe(array: MicArray, region: Box | None, side: str | None) -> dict[str, str]:
    array = (
        in_free_air(array, f"it gives directions alone; leave out {option_named('room')} and {option_named('region')}")
        if region
        else array
    )
    details, steering, space = hardware(array), steering_of(array), make_space(array, region, side)
    if isinstance(steering, Ambisonics):
        return {"array": steering.description, "range": "none, unless it moves: it gives directions"}
    positions = steering.positions + (array.positions.mean(axis=0) if details.steering else 0)
    widths = {hertz: beam_width_deg(positions, hertz) for hertz in (1000, 4000, 8000)}
    spacing = neighbour_spacing_m(positions)
    facts = {
        "array": f"{details.name}, {len(array)} microphones",
        "body": steering.description and f"{steering.description}; the figures below are of the way round it",
        "figures from": details.origin and f"{details.origin}; not tried on the hardware",
        "stream": details.channels
        and (
            f"{details.stream_channels} channels, microphones on "
            + (
                f"{details.channels[0]}-{details.channels[-1]}"
                if (np.diff(details.channels) == 1).all()
                else str(details.channels)
            )
            + f", usually {details.sample_rate} Hz" * bool(details.sample_rate)
        ),
        "centre": ", ".join(f"{value + 0:.4g}" for value in positions.mean(axis=0).round(6)) + " m",
        "aperture": f"{aperture_m(positions):.3g} m",
        "beam width": ", ".join(
            f"{f'{width:.3g}' if width else 'over 180'} degrees at {hertz // 1000} kHz"
            for hertz, width in widths.items()
        ),
        "aliasing": f"above {USUAL_SPEED / 2 / spacing:.0f} Hz, for a pure tone (neighbours {spacing:.3g} m apart)",
        "directivity": details.directivity and "yes",
        "sides": "told apart by the responses" if steering.coverage else space.symmetry.describe(),
        "range": "none, unless it moves: it gives directions"
        if details.steering
        else "give --room or --region to see whether it can be resolved",
    }
    if isinstance(space, Volume):
        typical, worst = np.percentile(range_errors_m(positions, space), [50, 90])
        facts["range"] = (
            f"can be resolved here: to about {typical:.1g} m, and {worst:.1g} m in the worst tenth"
            if resolves_range(positions, space)
            else "cannot be resolved here; track directions instead"
        )
    return {name: str(fact) for name, fact in facts.items() if fact}
