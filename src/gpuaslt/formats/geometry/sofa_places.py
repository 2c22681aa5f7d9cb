"""From which direction each response of a SOFA file was measured, as AES69 defines that."""

from typing import Any

import numpy as np

from ..._types import Floats, Ints
from ...errors import InputError
from ..variables import Variables, is_numeric, text_of
from .documents import from_spherical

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
