"""A calibration as words, and as a geometry file."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from .._types import Floats, Ints
from ..geometry.array import USUAL_POSITION_ERROR_M
from ..io.read.geometry.columns import DELAY_HEADING
from .fit import Calibration
from .model import SHIFT_M, TURN_RAD

UNSURE = 0.5  # of the plan's assumed error, beyond the frame's own: the recording has hardly narrowed it


def geometry_text(found: Calibration, speed_of_sound: float) -> str:
    has_delays = bool(found.late_m.any())
    rows = (
        f"{x:.5f},{y:.5f},{z:.5f},{1 - 2 * int(flipped)}" + f",{1000 * late_m / speed_of_sound:.4f}" * has_delays + "\n"
        for (x, y, z), flipped, late_m in zip(found.positions, found.inverted, found.late_m)
    )
    return (
        "# Fitted by gpuaslt calibrate. The rows are in the order of the channels.\n"
        + f"# position_error = {_position_error_m(found):.4f}\n" * (len(found.pose_stds) > 1)
        + "x (m),y (m),z (m),polarity"
        + f",{DELAY_HEADING}" * has_delays
        + "\n"
        + "".join(rows)
    )


def _own_stds(found: Calibration) -> Floats:
    """(boards, 6) of each board's shift and turn, without the doubt about the whole array's frame, which all share."""
    return np.sqrt(np.maximum(found.pose_stds**2 - found.pose_stds.min(axis=0) ** 2, 0))


def _position_error_m(found: Calibration) -> float:
    """What the fit leaves of the boards' shifts, and no less than the delays that it could not explain."""
    return min(float(np.hypot(np.sqrt(np.mean(_own_stds(found)[:, :3] ** 2)), found.after_m)), USUAL_POSITION_ERROR_M)


def describe(found: Calibration, speed_of_sound: float) -> Iterator[str]:
    yield f"{len(found.sources)} utterances fit."
    if found.inverted.any():
        yield (
            f"Inverted polarity: {_channels(np.flatnonzero(found.inverted))}"
            + ", or just as well the others: the sound cannot say which" * found.tied
        )
    for channel in np.flatnonzero(found.rows != np.arange(len(found.rows))):
        yield f"Wrong order: channel {channel} is the plan's microphone {found.rows[channel]}"
    for channel in np.flatnonzero(found.late_m):
        yield f"Delay: channel {channel} is {1000 * found.late_m[channel] / speed_of_sound:.3f} ms late"
    boards = [np.flatnonzero(found.boards == board) for board in range(len(found.pose_stds))]
    for own in boards if len(boards) > 1 else ():
        planned, fitted = found.plan[own], found.positions[own]
        shift = ", ".join(f"{100 * step:+.1f}" for step in fitted.mean(axis=0) - planned.mean(axis=0))
        turn = f", turned {_turn_deg(planned, fitted):.1f} degrees" if len(own) > 1 else ""
        yield f"{_channels(own).capitalize()}: moved {shift} cm{turn}"
    yield f"Residual: {1000 * found.before_m:.1f} mm with the plan, {1000 * found.after_m:.1f} mm after"
    yield f"Speed of sound: {speed_of_sound / found.stretch:.1f} m/s, if the plan's size is right"
    yield "Not fixed, since sound cannot: the turn, shift and size of the whole array. They are the plan's."
    if len(boards) == 1:
        yield "Not fixed: the array is one rigid board, so nothing moved. --single-mics fits each microphone apart."
    for own, stds in zip(boards if len(boards) > 1 else (), _own_stds(found)):
        own_share = stds / np.repeat([SHIFT_M, TURN_RAD], 3)
        names = [*(f"shift along {axis}" for axis in "xyz"), *(f"turn about {axis}" for axis in "xyz")]
        if unsure := [name for name, share in zip(names[: 3 if len(own) == 1 else 6], own_share) if share > UNSURE]:
            yield f"Not fixed by this recording, for {_channels(own)}: {', '.join(unsure)}"


def _turn_deg(planned: Floats, fitted: Floats) -> float:
    arms = (np.vstack([one - one.mean(axis=0), 1e-4 * np.eye(3)]) for one in (fitted, planned))
    return float(np.degrees(Rotation.align_vectors(*arms)[0].magnitude()))


def _channels(numbers: Ints) -> str:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    listed = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"channel{'s' * (len(numbers) > 1)} {listed}"
