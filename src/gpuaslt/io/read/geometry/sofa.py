"""SOFA files (AES69): the receivers' positions, and their responses to sources from many directions.

h5py reads them piece by piece. SOFA's own libraries load a whole file, which may take gigabytes.
"""

import logging
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...._types import Floats, Ints
from ....errors import InputError, option_named
from ....limits import MAX_CHANNELS, MAX_SAMPLE_RATE_HZ
from ..units import checked_unit
from ..variables import Variables, is_numeric, text_of
from .columns import Coordinates
from .documents import from_spherical
from .layout import Responses

log = logging.getLogger(__name__)

SOURCES, EMITTERS = "SourcePosition", "EmitterPosition"


def cartesian(variables: Variables, name: str, points: Floats) -> Floats:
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


def _axes(variables: Variables, owner: str, count: int) -> Floats:
    """(count, 3, 3): ahead, left and up, of the Listener or the Source."""

    def vectors(name: str, usual: tuple[int, int, int], described_by: str) -> Floats:
        rows = _rows(variables, name, count, usual).copy()
        # Writers leave the usual Up beside a spherical View, and may give a View no radius.
        if name not in variables or (name.endswith("Up") and (rows == usual).all()):
            return rows
        if text_of(variables.get(f"{described_by}@Type", "")) == "spherical":
            rows[:, 2] = 1
        return cartesian(variables, described_by, rows)

    view, up = f"{owner}View", f"{owner}Up"
    ahead, top = vectors(view, (1, 0, 0), view), vectors(up, (0, 0, 1), up if f"{up}@Type" in variables else view)
    left = np.cross(top, ahead)
    left = np.where(np.linalg.norm(left, axis=1, keepdims=True) > 1e-6, left, np.cross((0, 0, 1), ahead))
    left = np.where(np.linalg.norm(left, axis=1, keepdims=True) > 1e-6, left, (0, 1, 0))
    axes = np.stack([ahead, left, np.cross(ahead, left)], axis=1)
    return axes / np.linalg.norm(axes, axis=2, keepdims=True)


def _emitters(variables: Variables, count: int, emitters: int) -> Floats:
    """(measurements, emitters, 3), from the source, in the room's axes."""
    stated = variables.get(EMITTERS, np.zeros((1, 3)))
    if not is_numeric(stated) or stated.shape[1:] not in ((3,), (3, 1), (3, count)):
        raise InputError(f"its {EMITTERS} must be numbers, emitters by 3, not of the shape {stated.shape}")
    if len(stated) != emitters:  # the parts of one loudspeaker, which were measured together
        return np.zeros((1, 1, 3))
    rows = np.moveaxis(stated[()].reshape(emitters, 3, -1), 2, 0).astype(float)
    places = cartesian(variables, EMITTERS, rows.reshape(-1, 3)).reshape(rows.shape)
    return places @ _axes(variables, "Source", count) if places.any() else places


def measured_directions(variables: Variables, count: int, emitters: int) -> tuple[Floats, Ints]:
    """Each different one, in the listener's axes, and the number of its farthest measurement."""
    if count * emitters > 2**20:
        raise InputError(f"it has {count * emitters} measurements, and the limit is {2**20}")
    source, listener = (
        cartesian(variables, name, _rows(variables, name, count, (0, 0, 0))) for name in (SOURCES, "ListenerPosition")
    )
    offsets = (source - listener)[:, None] + _emitters(variables, count, emitters)
    offsets = (offsets @ _axes(variables, "Listener", count).mT).reshape(-1, 3)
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


RECEIVERS = "ReceiverPosition"
LEAST_DIRECTIONS, MOST_DIRECTIONS, MOST_RESPONSES = 5, 3000, 2**16  # of more, an even share is taken
MOST_RECEIVERS, MOST_FREQUENCIES, VALUES_AT_ONCE = 256, 256, 2**22
LATEST_ONSET_S, ONSET_LEVEL = 0.25, 0.3  # where a response first reaches this share of its peak
BEFORE_S, AFTER_S, LONGEST_CROSSING_S = 0.001, 0.004, 0.01  # kept round the onsets, which leaves out a room's echoes
COINCIDENT_HZ, FILTER_S = 4000.0, 0.02  # up to which an Ambisonic microphone is a point; and of a filter's response
AMBISONIC = (
    "its responses are Ambisonic, and show no delays between the receivers; "
    f"use {option_named('array', 'ambix')}, or fuma"
)


class _Data:
    """A variable of responses, in which each emitter of each measurement counts as a measurement."""

    def __init__(self, variables: Variables, name: str) -> None:
        self.name, self._values, shape = name, variables[name], variables[name].shape
        if not is_numeric(self._values) or len(shape) not in (3, 4):
            raise InputError(f"its {name} must be numbers, measurements by receivers by values, not the shape {shape}")
        # The emitters are the last axis, but in MultiSpeakerBRIR, whose type of data is FIRE.
        convention, kind = (text_of(variables.get(f"@{key}", "")) for key in ("SOFAConventions", "DataType"))
        count = np.shape(variables.get(EMITTERS, [0]))[:1]
        is_fire = convention == "multispeakerbrir" or kind == "fire" or shape[3:] != count
        self._emitters_first = len(shape) == 4 and is_fire
        self.length, self.emitters = (shape[3], shape[2]) if self._emitters_first else (*shape, 1)[2:4]
        self.measurements, self.receivers = shape[:2]
        if len(shape) == 4 and count != (self.emitters,):
            raise InputError(f"its {name} has the shape {shape}, which does not fit its {EMITTERS}")

    def in_parts(self, numbers: Ints, length: int) -> Iterator[tuple[Ints, Floats]]:
        """Some of those measurements at a time, and the first so many values of their responses."""
        each = max(VALUES_AT_ONCE // (self.receivers * self.emitters * min(length, self.length)), 1)
        values = (slice(None),) * (1 + self._emitters_first) + (slice(length),)
        for start in range(0, len(numbers), each):
            rows, emitters = np.divmod(own := numbers[start : start + each], self.emitters)
            wanted, places = np.unique(rows, return_inverse=True)
            is_dense = rows[-1] - rows[0] < 4 * each  # a slice is far quicker to read than a list
            part = self._values[slice(rows[0], rows[-1] + 1) if is_dense else wanted, *values]
            part = part.swapaxes(2, 3) if self._emitters_first else part.reshape(*part.shape[:3], -1)
            yield own, part[rows - rows[0] if is_dense else places, :, :, emitters]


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
        cartesian(variables, RECEIVERS, values[..., 0]), [checked_unit(re.findall("[a-z]+", f"m {units}")[-1])] * 3
    )


def read_responses(variables: Variables) -> Responses | None:
    """None for a file that holds positions alone, or too few directions to steer by."""
    if "harmonics" in text_of(variables.get(f"{RECEIVERS}@Type", "")):
        raise InputError(AMBISONIC)
    name = next((one for one in ("Data.IR", "Data.Real", "Data.SOS") if one in variables), None)
    if name is None:
        if other := next((one for one in variables if one.startswith("Data.") and "@" not in one), None):
            log.warning("the SOFA file has %s, but no responses, so its %s is used, as in free air", other, RECEIVERS)
        return None
    data = _Data(variables, name)
    is_empty = data.measurements == 1 and not next(data.in_parts(np.zeros(1, int), 2**14))[1].any()
    if data.length < 4 or is_empty:  # the stand-in of a file that is about its positions
        return None
    directions, measurements = measured_directions(variables, data.measurements, data.emitters)
    if len(directions) < LEAST_DIRECTIONS:
        advice = "the SOFA file has responses from only %d direction%s, so its %s is used, as in free air"
        log.warning(advice, len(directions), "s" * (len(directions) > 1), RECEIVERS)
        return None
    if not 2 <= data.receivers <= MOST_RECEIVERS:
        if MOST_RECEIVERS < data.receivers <= MAX_CHANNELS:
            log.warning("responses are used for up to %d receivers, so its %s is used", MOST_RECEIVERS, RECEIVERS)
            return None
        raise InputError(f"an array has 2 to {MAX_CHANNELS} receivers, not {data.receivers}")
    most = min(MOST_DIRECTIONS, MOST_RESPONSES // data.receivers)
    kept = np.sort(np.random.default_rng(0).permutation(len(directions))[:most])
    read = _from_transfer_functions if name == "Data.Real" else _from_impulses
    hertz, values = read(variables, data, measurements[kept])
    if not np.isfinite(values).all():
        raise InputError("its responses hold a NaN or an infinity")
    if len(silent := np.flatnonzero(~values.any(axis=(0, 2)))):
        raise InputError(f"the responses of its receiver {silent[0]} are all zero")
    # Some files hold zeros where nothing was measured.
    is_measured = np.all(values.any(axis=2), axis=1)
    kept, values = kept[is_measured], values[is_measured]
    if len(kept) < LEAST_DIRECTIONS:
        raise InputError(f"all but {len(kept)} of its measurements have a response of zeros")
    if _is_coincident(values[..., (hertz > 0) & (hertz <= max(COINCIDENT_HZ, hertz[len(hertz) // 8]))]):
        raise InputError(AMBISONIC)
    return Responses(directions[kept], hertz, (values / abs(values).max()).transpose(2, 0, 1).astype(np.complex64))


def _is_coincident(values: Floats) -> bool:
    """Figures of eight at one place differ from the first channel by a sign, which depends on the direction."""
    cross = values[:, 1:] * values[:, :1].conj()
    in_phase = cross.real.sum(axis=2)
    changes_sign = np.minimum(in_phase.clip(0).sum(axis=0), -in_phase.clip(max=0).sum(axis=0))
    has_no_delay = abs(cross.imag).sum() < 0.4 * abs(cross).sum()
    return bool(has_no_delay and (changes_sign > 0.2 * abs(cross).sum(axis=(0, 2))).any())


def _delays(variables: Variables, data: _Data, numbers: Ints) -> Floats:
    """(numbers, receivers), in samples."""
    stated, whole = variables.get("Data.Delay", np.zeros((1, 1))), (data.measurements, data.receivers, data.emitters)
    fits = stated.ndim in (2, 3) and all(size in (1, most) for size, most in zip(stated.shape, whole))
    if not (is_numeric(stated) and fits and stated.size <= 2**26 and (abs(stated[()]) < 2**31).all()):
        raise InputError(f"its Data.Delay must be finite numbers, 1 or {whole[0]} by {whole[1]}, not {stated.shape}")
    rows, emitters = np.divmod(numbers, data.emitters)
    return np.broadcast_to(stated[()].reshape(*stated.shape[:2], -1), whole)[rows, :, emitters].astype(float)


def _filtered_impulses(sections: Floats, length: int) -> Floats:
    """Of second-order sections, each of three coefficients above and three below."""
    if sections.shape[2] % 6:
        raise InputError(f"its Data.SOS must have six coefficients for each section, and has {sections.shape[2]}")
    spectra = np.ones((*sections.shape[:2], length + 1), complex)
    for at in range(0, sections.shape[2], 6):
        above, below = (np.fft.rfft(sections[..., first : first + 3], 2 * length) for first in (at, at + 3))
        spectra *= above / below
    return np.fft.irfft(spectra)[..., :length]


def _from_impulses(variables: Variables, data: _Data, measurements: Ints) -> tuple[Floats, Floats]:
    """Frequencies, and (measurements, receivers, frequencies) of the direct sound."""
    rate = variables.get("Data.SamplingRate", np.zeros(1))
    rate = float(np.ravel(rate[:1] if rate.ndim else rate[()])[0]) if is_numeric(rate) else 0.0
    if not 1000 <= rate <= MAX_SAMPLE_RATE_HZ:
        raise InputError(f"its Data.SamplingRate must be from 1000 to {MAX_SAMPLE_RATE_HZ} Hz, not {rate:g}")
    before, after, longest = (round(time_s * rate) for time_s in (BEFORE_S, AFTER_S, LONGEST_CROSSING_S))
    pieces, crossings = [], []
    for _, values in data.in_parts(measurements, round(LATEST_ONSET_S * rate)):
        impulses = _filtered_impulses(values, round(FILTER_S * rate)) if data.name == "Data.SOS" else values
        sizes = abs(impulses)
        onsets = (sizes >= ONSET_LEVEL * sizes.max(axis=2, keepdims=True)).argmax(axis=2)
        # In a shadow, an echo may be louder than the direct sound. So the window opens with the first receiver's.
        firsts = onsets.min(axis=1, keepdims=True) - before
        padded = np.pad(impulses, [(0, 0), (0, 0), (before, longest + after + before)])
        pieces.append(np.take_along_axis(padded, (firsts + before)[..., None] + np.arange(before + longest + after), 2))
        crossings.append(np.median(np.ptp(onsets, axis=1)))
    length = before + min(round(2 * np.median(crossings)), longest) + after
    late = _delays(variables, data, measurements)
    late -= late.min(axis=1, keepdims=True)
    window = np.minimum((length - np.arange(length)) / (after / 2), 1)
    size = 2 ** int(np.ceil(np.log2(length + min(late.max(), longest))))
    hertz = np.fft.rfftfreq(size, 1 / rate)
    values = np.fft.rfft(np.vstack(pieces)[..., :length].astype(np.float32) * window.astype(np.float32), size)
    return hertz, values * np.exp(-2j * np.pi * late[..., None] * hertz / rate) if late.any() else values


def _from_transfer_functions(variables: Variables, real: _Data, measurements: Ints) -> tuple[Floats, Floats]:
    imaginary, hertz = variables.get("Data.Imag"), variables.get("N")
    if (
        imaginary is None
        or hertz is None
        or (imaginary.shape, hertz.shape) != (variables[real.name].shape, (real.length,))
    ):
        raise InputError("beside Data.Real it needs Data.Imag, of the same shape, and the frequencies in N")
    if len(hertz) > 2**20 or not (is_numeric(hertz) and hertz[0] >= 0 and (np.diff(hertz[()]) > 0).all()):
        raise InputError("its frequencies, in N, must rise")
    every = -(-len(hertz) // MOST_FREQUENCIES)
    parts = [
        np.vstack([values[..., ::every] for _, values in one.in_parts(measurements, len(hertz))])
        for one in (real, _Data(variables, "Data.Imag"))
    ]
    return hertz[()][::every].astype(float), parts[0] + 1j * parts[1]
