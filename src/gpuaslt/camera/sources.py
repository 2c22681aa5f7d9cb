"""From a deconvolved map to a list of sources."""

import numpy as np

from .._types import Floats, Ints
from .beams import Beams

JOINED_WIDTHS = 0.6  # of a band's beam, within which a part belongs to a source
RANGE_DB = 30.0  # below the sum of all, down to which sources are listed
MOST_PARTS = 1000  # of a band


def list_sources(beams: Beams, powers: Floats, middle_bins: Ints) -> tuple[Floats, Floats]:
    """Their points and their (sources, bands) powers, loudest first, from a map of (bands, points).

    Bands with narrow beams go first, since they place a source best, and each band's loudest parts.
    """
    points, places, weights, totals = beams.lattice.points, list[Floats](), list[float](), list[Floats]()
    for band in reversed(range(len(powers))):
        parts = np.flatnonzero(powers[band])
        parts = parts[np.argsort(-powers[band, parts])][:MOST_PARTS]
        if not len(parts):
            continue
        apart = beams.apart(np.vstack([*places, points[parts]]), middle_bins[band])[len(places) :]
        columns = list(range(len(places)))  # of each source in `apart`
        for row, part in enumerate(parts):
            widths, weight = apart[row, columns], float(powers[band, part]) * float(middle_bins[band]) ** 2
            claims = np.where(widths < JOINED_WIDTHS, np.divide(weights, widths**2 + 1e-4), 0)
            source = int(claims.argmax()) if claims.any() else len(places)
            if source == len(places):
                columns.append(apart.shape[1] - len(parts) + row)
                places.append(points[part])
                weights.append(0.0)
                totals.append(np.zeros(len(powers)))
            totals[source][band] += powers[band, part]
            weights[source] += weight
            places[source] = places[source] + (points[part] - places[source]) * weight / weights[source]
    by_band = np.reshape(totals, (-1, len(powers)))
    order = np.argsort(-by_band.sum(axis=1))
    order = order[by_band[order].sum(axis=1) > by_band.sum() * 10 ** (-RANGE_DB / 10)]
    return np.reshape(places, (-1, 3))[order], by_band[order]
