"""TDOA localisation by ../fit.py, and the output of an interacting multiple model filter (Blom and Bar-Shalom, 1988).

This frame alone gives the detection. The pool gives the stationary mode s. With the moving mode m, and a weight w from
the chance of moving, the source is at s + w (m - s), and the distance between the modes adds to its covariance.

The particles are weighed on widened GCCs, whose tops are flat. So a cloud that a sharp turn has left beside its source
would stay there, narrow and wrong. The detection d is fitted to the exact peaks, and therefore draws the cloud by a
Kalman filter's step, P (P + R)^-1 (d - m). Where they lie q > 3 squared standard deviations apart, which is more than
three axes explain, P has been too small, and the cloud goes 1 - 3 / q of the rest of the way, as in the shrinkage of
James and Stein (1961). Both count by w. The cloud is not narrowed, since that sound has been counted once already.
For directions, the GCCs are hardly widened, and the detection would only add its noise.
"""

import numpy as np

from ..._types import Floats
from ..constants import Fixed, Gcc, Product, Tuned
from ..fit import fitted
from ..matrix import EYE, inverse
from ..model import Model
from ..region import confined, delays_of, heard_share, moving_weight, steer_pairs
from ..state import State


def locate(model: Model, state: State) -> None:
    error_share = float(state.step["error_share"][0])
    for entry, slot in state.living():
        source, steerings, gccs = state.sources[slot], state.steerings[slot], state.gccs[entry]
        if source["llr"] > 0:
            fit = fitted(
                model,
                error_share,
                Fixed.FRAME_DAMPING,
                steerings,
                gccs[Gcc.FRAME_GCC],
                state.owned_weights(entry),
                source["found"],
            )
            source["detection"], source["detection_coherence"] = fit.point, fit.coherence
            source["detection_covariance"] = _made_positive(fit.covariance)
            if not model.region.far:
                state.particles[slot, :3, 1:] += _pull_on_particles(source, fit.covariance)[:, None]
            _follow_power(model, state, entry)
            products = state.products[entry].sum(axis=0)
            source["imaginary_product"], source["real_product"] = (
                products[Product.IMAGINARY_PRODUCT],
                products[Product.REAL_PRODUCT],
            )
            source["imaginary_variance"] = (
                products[Product.SQUARED_PRODUCT] * Fixed.HANN_OVERLAP * model.sizes.redundancy
            )
        if source["pools"]:
            start, weights = source["stationary_point"], state.pooled_weights[slot]
            fit = fitted(model, error_share, Fixed.POOL_DAMPING, steerings, gccs[Gcc.POOL_GCC], weights, start)
            source["stationary_point"], source["stationary_covariance"] = fit.point, fit.covariance
            source["coherence"], steerings["peak_delay"] = fit.coherence, fit.peak_delays
        _blend_modes(model, source, steerings)
        state.particles[slot, :3, 0] = source["stationary_point"]


def _follow_power(model: Model, state: State, entry: int) -> None:
    """A source has the share of the frame's power that it has of all direct sound, and so keeps its own echoes."""
    sizes, source = model.sizes, state.sources[state.slots[entry]]
    direct = state.direct_powers.sum(axis=1, dtype=float) + 1e-30
    share = max(direct[entry] / direct[state.present_entries()].sum(), Tuned.LEAST_POWER_SHARE)
    power = share * state.levels.sum(axis=1).mean() * sizes.power_scale / state.step["live_channels"][0]
    renewed = (1 - sizes.level_kept) * heard_share(source["llr"])
    source["power_weight"] += renewed * (1 - source["power_weight"])
    source["power"] += (power - source["power"]) * (renewed + 1e-20) / (source["power_weight"] + 1e-20)


def _pull_on_particles(source: Floats, detection_covariance: Floats) -> Floats:
    cloud, miss = source["moving_covariance"], source["detection"] - source["moving_point"]
    weighed_miss = inverse(_made_positive(cloud + detection_covariance)) @ miss
    step, unexplained = cloud @ weighed_miss, 1 - 3 / max(miss @ weighed_miss, 3)
    return moving_weight(float(source["moving_chance"])) * (step + unexplained * (miss - step))


def _blend_modes(model: Model, source: Floats, steerings: Floats) -> None:
    still = source["stationary_point"]
    moves, apart = moving_weight(float(source["moving_chance"])), source["moving_point"] - still
    of_moving = source["moving_covariance"] + (1 - moves) * np.outer(apart, apart)
    source["point"] = confined(model.region, still + moves * apart)
    source["velocity"] = moves * source["moving_velocity"]
    source["covariance"] = _made_positive(source["stationary_covariance"] + moves * of_moving)
    source["predicted"] = predicted = confined(model.region, still + moves * (source["next_point"] - still))
    steer_pairs(model, steerings, predicted, moves * source["next_velocity"], moves * source["next_covariance"])
    peak_delays = steerings["peak_delay"]
    steerings["offset"] = np.where(peak_delays == Fixed.NO_PEAK, 0, peak_delays - delays_of(model, still))


def _made_positive(covariance: Floats) -> Floats:
    """A fixed axis has no variance, and float32 may leave it below zero."""
    return covariance + EYE * (1e-10 + 1e-6 * covariance.trace())
