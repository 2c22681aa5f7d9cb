"""Results in words, for people: live lines, and a summary of each source."""

import math
from collections.abc import Sequence

from ...engine.turn_finder import MeanPlace
from ...results.frames import Frame, Track, Turn

LINE_EVERY_S = 1.0  # while the same sources sound
MOST_LISTED, MOST_REMEMBERED = 20, 1000  # sources, in the summary


def place_in_words(item: Track | Turn) -> str:
    return point_in_words(item.position or (item.azimuth_deg, item.elevation_deg))


def point_in_words(values: Sequence[float]) -> str:
    """A position, or an azimuth and an elevation."""
    if len(values) == 3:
        return "x {:.2f}, y {:.2f}, z {:.2f} m".format(*values)
    azimuth = 180 - (180 - round(values[0])) % 360  # 180, and never -180
    return f"azimuth {azimuth}\u00b0, elevation {round(values[1])}\u00b0"


class LiveLines:
    """A line when somebody starts, stops or gets the focus, and one a second while anybody sounds."""

    def __init__(self) -> None:
        self._sources: tuple[set[int], int | None] | None = None
        self._said_s = 0.0

    def __call__(self, frame: Frame) -> str:
        active = sorted((one for one in frame.tracks if one.active), key=lambda one: one.source)
        sources = {one.source for one in active}, frame.focus
        if sources == self._sources and (not active or frame.time - self._said_s < LINE_EVERY_S):
            return ""
        self._sources, self._said_s = sources, frame.time
        return f"{frame.time:7.1f} s  {' | '.join(_track_in_words(one, frame.focus) for one in active) or 'quiet'}\n"


def _track_in_words(track: Track, focus: int | None) -> str:
    doubt = f"{track.std[2]:.1f}\u00b0" if track.position is None else f"{math.hypot(*track.std):.2f} m"
    return (
        f"source {track.source}: {place_in_words(track)} (\u00b1{doubt})"
        + ", steady" * track.steady
        + ", in focus" * (track.source == focus)
    )


class _Total:
    def __init__(self) -> None:
        self.seconds, self.turns, self.place = 0.0, 0, MeanPlace()


class Summary:
    """For how long each source has sounded, and where on average."""

    def __init__(self) -> None:
        self._totals = dict[int, _Total]()

    def write(self, frame: Frame) -> None:
        self.count(frame.turns)

    def close(self) -> None:
        """It holds nothing open."""

    def lines(self) -> list[str]:
        longest = sorted(self._totals, key=lambda source: -self._totals[source].seconds)
        lines = []
        for source in sorted(longest[:MOST_LISTED]):
            total = self._totals[source]
            place = place_in_words(total.place.as_turn(source, 0, 0))
            turns = f"{total.turns} turn{'s' * (total.turns != 1)}"
            lines.append(f"source {source}: {place}; sounded for {total.seconds:.1f} s, in {turns}")
        if len(longest) > MOST_LISTED:
            lines.append(f"and {len(longest) - MOST_LISTED} or more others, which sounded less")
        return lines

    def count(self, turns: list[Turn]) -> None:
        for turn in turns:
            total = self._totals.setdefault(turn.source, _Total())
            total.seconds, total.turns = total.seconds + turn.end - turn.start, total.turns + 1
            total.place.add(turn, max(turn.end - turn.start, 1e-3))
            if len(self._totals) > MOST_REMEMBERED:
                del self._totals[min(self._totals, key=lambda source: self._totals[source].seconds)]
