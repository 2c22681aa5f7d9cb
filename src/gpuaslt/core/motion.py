"""The core on arrays that move. It follows directions in each array's own axes, and carries them along."""

import numpy as np

from .._types import Flags, Floats, Ints
from ..devices.records import zeros_of
from ..geometry.poses import Poses
from ..geometry.space import Volume
from ..geometry.vectors import lengths, unit
from ..results.findings import FindingsTable, ranges
from .crossings import USUAL_M, Bearings, Crossings
from .decision_records import Move

NEAR_RAD = 0.25  # within which a detection is taken to be of a track


class Motion:
    """Of all streams. Each call takes one frame of each of some of them."""

    def __init__(self, region: Volume | None, streams: int) -> None:
        """With a `region`, which is in the world's axes, bearings are crossed into positions."""
        self._crossings, self._gives_positions = Crossings(region, streams), region is not None
        self._centres, self._facings = np.zeros((streams, 3)), np.zeros((streams, 3, 3))
        self._is_new = np.ones(streams, bool)

    def restart(self, streams: Ints) -> None:
        self._crossings.restart(streams)
        self._is_new[streams] = True

    def move_to(self, streams: Ints, poses: Poses) -> Floats:
        """Gives each one's Move since its last frame."""
        if (is_new := self._is_new[streams]).any():
            self._centres[streams[is_new]], self._facings[streams[is_new]] = (
                poses.centres[is_new],
                poses.facings[is_new],
            )
            self._is_new[streams] = False
        moves, before, sources = zeros_of(Move, len(streams)), self._centres[streams], self._crossings.sources[streams]
        moves["turn"] = poses.facings.mT @ self._facings[streams]
        moves["shift"] = ((poses.centres - before)[:, None] @ poses.facings)[:, 0]
        moves["usual_nearness"], moves["known"], moves["sources"] = 1 / USUAL_M, (sources > 0).sum(axis=1), sources
        moves["nearnesses"] = self._crossings.nearnesses(streams, before)
        self._centres[streams], self._facings[streams] = poses.centres, poses.facings
        return moves

    def in_world(self, found: FindingsTable, streams: Ints, poses: Poses, is_heard: Flags) -> None:
        """Turn the rows into the world's axes, from each array's centre. Those that are heard have a new bearing."""
        rows, frames = found.rows, found.frames_of_rows()
        facings, centres = poses.facings[frames], poses.centres[frames]
        directions, covariances = (
            (facings @ rows["point"][..., None])[..., 0],
            facings @ rows["covariance"] @ facings.mT,
        )
        bearings = Bearings(streams[frames], rows["source"], directions, covariances, centres)
        if len(heard := np.flatnonzero(is_heard & ~poses.are_guessed[frames])):
            firsts = np.unique((frames[heard] << 32) + rows["source"][heard], return_index=True)[1]
            self._crossings.hear(bearings.where(heard[firsts]))
        if not self._gives_positions:
            rows["velocity"] = (facings @ rows["velocity"][..., None])[..., 0]
            rows["point"], rows["covariance"] = directions, covariances
            return
        places, spreads = self._crossings.placed(bearings._replace(sources=np.where(rows["id"], rows["source"], -1)))
        points = places - centres
        detections, tracks = _nearest_tracks(found, directions, unit(points))
        distances = lengths(points[tracks])[:, None]
        points[detections] = distances * directions[detections]
        spreads[detections] = spreads[tracks] + covariances[detections] * distances[..., None] ** 2
        rows["point"], rows["covariance"], rows["velocity"] = points, spreads, 0


def _nearest_tracks(found: FindingsTable, directions: Floats, placed_directions: Floats) -> tuple[Ints, Ints]:
    """One frame gives no range, so a detection takes that of a placed track in its direction. Gives both rows."""
    detections, (_, counts) = np.flatnonzero(found.rows["id"] == 0), found.tallies[:, :2].T
    frames = found.frames_of_rows()[detections]
    tracks = ranges((found.row_counts.cumsum() - counts)[frames], counts[frames])
    detections = detections.repeat(counts[frames])
    cosines = np.vecdot(directions[detections], placed_directions[tracks])
    order = np.argsort(-cosines, kind="stable")[: np.count_nonzero(cosines >= np.cos(NEAR_RAD))]
    nearest = order[np.unique(detections[order], return_index=True)[1]]
    return detections[nearest], tracks[nearest]
