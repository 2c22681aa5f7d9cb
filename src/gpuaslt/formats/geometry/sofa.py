"""SOFA files (AES69): the receivers' positions, and their responses to sources from many directions."""

import logging
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._types import Floats, Ints
from ...errors import InputError
from ...limits import MAX_CHANNELS, MAX_SAMPLE_RATE_HZ
from ..units import checked_unit
from ..variables import Variables, is_numeric, text_of
from .columns import Coordinates
from .documents import from_spherical
from .layout import Responses

log = logging.getLogger(__name__)

RECEIVERS, SOURCES = "ReceiverPosition", "SourcePosition"
LEAST_DIRECTIONS, MOST_DIRECTIONS, MOST_RESPONSES = 5, 3000, 2**16  # of more, an even share is taken
MOST_RECEIVERS, MOST_FREQUENCIES, VALUES_AT_ONCE = 256, 256, 2**22
LATEST_ONSET_S, ONSET_LEVEL = 0.25, 0.3  # where a response first reaches this share of its peak
BEFORE_S, AFTER_S, LONGEST_CROSSING_S = 0.001, 0.004, 0.01  # kept round the onsets, which leaves out a room's echoes


def is_sofa(variables: Variables) -> bool:
    return RECEIVERS in variables or (SOURCES in variables and any(name.startswith("Data.") for name in variables))


def read_receivers(variables: Variables) -> Coordinates:
    """In the listener's frame. A third axis counts the measurements."""
    data = variables.get(RECEIVERS, np.zeros(0))
    if not is_numeric(data) or data.ndim not in (2, 3) or data.shape[1] != 3 or data.size > 2**24:
        raise InputError(f"{RECEIVERS} must be numbers, receivers by 3, not of the shape {data.shape}")
    values = data[()].reshape(len(data), 3, -1).astype(float)
    if np.ptp(values, axis=2).max() > 1e-6:
        raise InputError("its receivers move between measurements; save one measurement's positions as CSV")
    units = text_of(variables.get(f"{RECEIVERS}@Units", ""))
    # A receiver's number is its channel, so two at one place are no slip.
    return Coordinates(
        _cartesian(variables, RECEIVERS, values[..., 0]), [checked_unit(re.findall("[a-z]+", f"m {units}")[-1])] * 3
    )


def read_responses(variables: Variables) -> Responses | None:
    """None for a file that holds positions alone, or too few directions to steer by."""
    data = variables.get("Data.IR", variables.get("Data.Real"))
    if data is None or not is_numeric(data) or data.ndim != 3 or data.shape[2] < 4 or not data[0, :, : 2**14].any():
        return None
    directions, measurements = _directions(variables, len(data))
    if len(directions) < LEAST_DIRECTIONS:
        advice = "the SOFA file has responses from only %d direction%s, so its %s is used, as in free air"
        log.warning(advice, len(directions), "s" * (len(directions) > 1), RECEIVERS)
        return None
    if not 2 <= data.shape[1] <= MOST_RECEIVERS:
        if MOST_RECEIVERS < data.shape[1] <= MAX_CHANNELS:
            log.warning("responses are used for up to %d receivers, so its %s is used", MOST_RECEIVERS, RECEIVERS)
            return None
        raise InputError(f"an array has 2 to {MAX_CHANNELS} receivers, not {data.shape[1]}")
    most = min(MOST_DIRECTIONS, MOST_RESPONSES // data.shape[1])
    kept = np.sort(np.random.default_rng(0).permutation(len(directions))[:most])
    read = _from_impulses if "Data.IR" in variables else _from_transfer_functions
    hertz, values = read(variables, measurements[kept])
    if not np.isfinite(values).all():
        raise InputError("its responses hold a NaN or an infinity")
    if len(silent := np.flatnonzero(~values.any(axis=(0, 2)))):
        raise InputError(f"the responses of its receiver {silent[0]} are all zero")
    return Responses(directions[kept], hertz, (values / abs(values).max()).transpose(2, 0, 1).astype(np.complex64))


def _cartesian(variables: Variables, name: str, points: Floats) -> Floats:
    kind, units = (text_of(variables.get(f"{name}@{key}", "")) for key in ("Type", "Units"))
    if kind not in ("", "cartesian", "spherical"):
        raise InputError(f"its {name} is of the type {kind[:40]!r}; only cartesian and spherical ones are read")
    if "rad" in units:
        points = np.column_stack([np.degrees(points[:, :2]), points[:, 2]])
    return from_spherical(points) if kind == "spherical" else points


def _rows(variables: Variables, name: str, count: int, usual: Any) -> Floats:
    """A variable that has one row for all measurements, or a row for each."""
    data = variables.get(name, np.array([usual], float))
    if not is_numeric(data) or data.shape not in ((1, len(usual)), (count, len(usual))):
        raise InputError(f"its {name} must be numbers, 1 or {count} by {len(usual)}, not of the shape {data.shape}")
    if not np.isfinite(rows := data[()].astype(float)).all():
        raise InputError(f"its {name} holds a NaN or an infinity")
    return np.broadcast_to(rows, (count, len(usual)))


def _directions(variables: Variables, count: int) -> tuple[Floats, Ints]:
    """Each different one, in the listener's axes, and the number of its farthest measurement."""
    if count > 2**20:
        raise InputError(f"it has {count} measurements, and the limit is {2**20}")

    def points(name: str, usual: tuple[int, int, int], described_by: str = "") -> Floats:
        rows = _rows(variables, name, count, usual)
        return _cartesian(variables, described_by or name, rows) if name in variables else rows

    offsets = points(SOURCES, (0, 0, 0)) - points("ListenerPosition", (0, 0, 0))
    ahead, up = points("ListenerView", (1, 0, 0)), points("ListenerUp", (0, 0, 1), "ListenerView")
    left = np.cross(up, ahead)
    left = np.where(np.linalg.norm(left, axis=1, keepdims=True) > 1e-6, left, np.cross((0, 0, 1), ahead))
    axes = np.stack([ahead, left, np.cross(ahead, left)], axis=1)
    offsets = np.vecdot(axes / np.linalg.norm(axes, axis=2, keepdims=True), offsets[:, None])
    distances = np.nan_to_num(np.linalg.norm(offsets, axis=1))
    if not distances.any():
        raise InputError(
            f"its responses have no directions: {SOURCES} is missing, or is where the listener is, as for "
            "headphones. It cannot say where a sound comes from"
        )
    farthest_first = np.argsort(-distances, kind="stable")[: np.count_nonzero(distances)]
    directions = offsets[farthest_first] / distances[farthest_first, None]
    firsts = np.unique(directions.round(3) + 0.0, axis=0, return_index=True)[1]
    firsts = firsts[np.argsort(farthest_first[firsts])]
    return directions[firsts], farthest_first[firsts]


def _in_parts(data: Any, measurements: Ints, length: int) -> Iterator[tuple[Ints, Floats]]:
    """Some of the measurements at a time, and the first so many values of their responses."""
    each = max(VALUES_AT_ONCE // (data.shape[1] * min(length, data.shape[2])), 1)
    for start in range(0, len(measurements), each):
        own = measurements[start : start + each]
        is_dense = own[-1] - own[0] < 4 * each  # a slice is far quicker to read than a list
        yield own, (data[own[0] : own[-1] + 1, :, :length][own - own[0]] if is_dense else data[own, :, :length])


def _from_impulses(variables: Variables, measurements: Ints) -> tuple[Floats, Floats]:
    """Frequencies, and (measurements, receivers, frequencies) of the direct sound."""
    data, rate = variables["Data.IR"], variables.get("Data.SamplingRate", np.zeros(1))
    rate = float(np.ravel(rate[:1] if rate.ndim else rate[()])[0]) if is_numeric(rate) else 0.0
    if not 1000 <= rate <= MAX_SAMPLE_RATE_HZ:
        raise InputError(f"its Data.SamplingRate must be from 1000 to {MAX_SAMPLE_RATE_HZ} Hz, not {rate:g}")
    delays = _rows(variables, "Data.Delay", len(data), [0] * data.shape[1])
    before, after, longest = (round(time_s * rate) for time_s in (BEFORE_S, AFTER_S, LONGEST_CROSSING_S))
    pieces, starts = [], []
    for own, impulses in _in_parts(data, measurements, round(LATEST_ONSET_S * rate)):
        sizes = abs(impulses)
        onsets = (sizes >= ONSET_LEVEL * sizes.max(axis=2, keepdims=True)).argmax(axis=2)
        # In a shadow, an echo may be louder than the direct sound. So the window opens with the first receiver's.
        firsts = onsets.min(axis=1, keepdims=True) - before
        padded = np.pad(impulses, [(0, 0), (0, 0), (before, longest + after + before)])
        pieces.append(np.take_along_axis(padded, (firsts + before)[..., None] + np.arange(before + longest + after), 2))
        starts.append((np.median(np.ptp(onsets, axis=1)), delays[own] - delays[own].min(axis=1, keepdims=True)))
    length = before + min(round(2 * np.median([crossing for crossing, _ in starts])), longest) + after
    late = np.vstack([own for _, own in starts])
    window = np.minimum((length - np.arange(length)) / (after / 2), 1)
    size = 2 ** int(np.ceil(np.log2(length + min(late.max(), longest))))
    hertz = np.fft.rfftfreq(size, 1 / rate)
    values = np.fft.rfft(np.vstack(pieces)[..., :length].astype(np.float32) * window.astype(np.float32), size)
    return hertz, values * np.exp(-2j * np.pi * late[..., None] * hertz / rate) if late.any() else values


def _from_transfer_functions(variables: Variables, measurements: Ints) -> tuple[Floats, Floats]:
    real, imaginary, hertz = variables["Data.Real"], variables.get("Data.Imag"), variables.get("N")
    if imaginary is None or hertz is None or imaginary.shape != real.shape or hertz.shape != real.shape[2:]:
        raise InputError("beside Data.Real it needs Data.Imag, of the same shape, and the frequencies in N")
    if len(hertz) > 2**20 or not (is_numeric(hertz) and hertz[0] >= 0 and (np.diff(hertz[()]) > 0).all()):
        raise InputError("its frequencies, in N, must rise")
    every = -(-len(hertz) // MOST_FREQUENCIES)
    parts = [
        np.vstack([values[..., ::every] for _, values in _in_parts(one, measurements, len(hertz))])
        for one in (real, imaginary)
    ]
    return hertz[()][::every].astype(float), parts[0] + 1j * parts[1]
