"""The searched space, and the delays of its points, as kernels/core/region.h has them.

A point is a position, or a unit direction. A delay is in metres: the path to a pair's first microphone, less that to
its second.
"""

import numpy as np

from .._types import Floats
from ..geometry.body import curve_gradients, curve_terms
from ..geometry.coverage import within_heights
from ..geometry.vectors import lengths, unit
from .constants import Paths, Tuned
from .matrix import EYE, logistic, quadratic
from .model import Model
from .records import Region


def delays_of(model: Model, points: Floats) -> Floats:
    """(..., pairs) for (..., 3) points."""
    first, second = model.pairs["first_at"], model.pairs["second_at"]
    if model.region.far == Paths.CURVED:
        return points @ (second - first).T + curve_terms(points) @ model.pairs["curve"].T
    if model.region.far:
        return points @ (second - first).T

    if points.ndim == 1:
        return lengths(points - first) - lengths(points - second)

    def distances(microphones: Floats) -> Floats:
        x, y, z = (points[..., axis, None] - microphones[:, axis] for axis in range(3))
        return np.sqrt(x * x + y * y + z * z)

    return distances(first) - distances(second)


def delay_gradients(model: Model, point: Floats) -> Floats:
    """(pairs, 3)"""
    first, second = model.pairs["first_at"], model.pairs["second_at"]
    if model.region.far == Paths.CURVED:
        return (second - first + model.pairs["curve"] @ curve_gradients(point)) @ freedom(model.region, point)
    return second - first if model.region.far else unit(point - first) - unit(point - second)


def hearing_of(model: Model, point: Floats) -> Floats:
    """For each pair, whether both of its microphones hear the point well enough."""
    region, pairs, gains = model.region, model.pairs, np.ones(len(model.pairs))
    for end in ("first", "second") if region.least_gain > 0 else ():
        cones, towards = model.cones[pairs[end]], point if region.far else point - pairs[f"{end}_at"]
        angles = np.arccos(np.clip(np.vecdot(unit(towards), cones[:, :3]), -1, 1))
        gains *= logistic(cones[:, 4] * (cones[:, 3] - angles))
    return gains >= region.least_gain


def freedom(region: Region, point: Floats) -> Floats:
    """The matrix that projects onto the ways in which a point may move."""
    return EYE - np.outer(point, point) if region.far else EYE * region.free


def nearest_inside(region: Region, points: Floats) -> Floats:
    """The nearest points of the box, or of the part of the unit sphere that is searched."""
    if region.up.any():
        return within_heights(unit(points), region.up, region.lowest, region.highest)
    return unit(points) if region.far else np.minimum(np.maximum(points, region.low), region.high)


def confined(region: Region, points: Floats) -> Floats:
    """The same, and then mirrored to the searched side of a flat array, or turned to the half-plane of a line."""
    points = nearest_inside(region, points)
    if not region.front.any():
        return points
    offsets = points - region.centre
    if region.line.any():
        aside = offsets - (offsets @ region.line)[..., None] * region.line
        images = points - aside + lengths(aside)[..., None] * region.front
    else:
        images = points - 2 * np.minimum(offsets @ region.front, 0)[..., None] * region.front
    inside = lengths(images - nearest_inside(region, images)) < 1e-5
    return np.where(inside[..., None], images, points)


def steer_pairs(model: Model, steerings: Floats, point: Floats, velocity: Floats, spread: Floats) -> None:
    """Steer each pair for the next frame, for a source that is predicted at `point`, give or take `spread`."""
    gradients, delays = delay_gradients(model, point), delays_of(model, point)
    bin_angles = 2 * np.pi * model.sizes.turns_per_m * delays
    centre_angles = (model.sizes.band_bins - 1) / 2 * bin_angles
    steerings["delay"], steerings["delay_rate"] = delays, gradients @ velocity
    steerings["bin_cosine"], steerings["bin_sine"] = np.cos(bin_angles), np.sin(bin_angles)
    steerings["centre_cosine"], steerings["centre_sine"] = np.cos(centre_angles), np.sin(centre_angles)
    steerings["delay_variance"] = quadratic(spread, gradients)
    steerings["hearing"] = hearing_of(model, point)


def heard_share(llr: float) -> float:
    """How far a frame counts, in which a source has this LLR."""
    return llr**2 / (llr**2 + Tuned.SOFT_LLR**2)


def moving_weight(chance: float) -> float:
    """The moving mode's. Its odds are squared, so that a little doubt does not draw a stationary source off."""
    return chance**2 / (chance**2 + (1 - chance) ** 2)
