"""Many recordings' results, as `locate_all` gives them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..columns import Columns, FrameTable, joined_tracks, joined_turns, track_columns, turn_columns
from ..errors import InputError
from ..output.result import Result
from .steps import Part, columns_of


@dataclass
class Unmade:
    """A Result that is made when it is asked for."""

    make: Callable[[], Result]
    parts: Sequence[Part]

    @cached_property
    def result(self) -> Result:
        return self.make()


class Results(Sequence[Result]):
    """What `locate_all` found: a Result for each recording. Asking for one that was refused raises its InputError.

    errors
        Those InputErrors, by the recordings' numbers.
    """

    def __init__(self, results: dict[int, Unmade], errors: dict[int, InputError]) -> None:
        self._results, self.errors = results, errors

    def __len__(self) -> int:
        return len(self._results) + len(self.errors)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(number := range(len(self))[index], range):
            return [self[one] for one in number]
        if number in self.errors:
            raise self.errors[number]
        return self._results[number].result

    def table(self) -> Columns:
        """The columns of Result.table for all recordings, and `recording`, which counts from 0."""
        return joined_tracks(columns_of(self._parts(), FrameTable.track_columns, track_columns), "recording")

    def turns(self) -> Columns:
        """The turns as columns: recording, source, start, end, the place as in `table`, and confidence."""
        return joined_turns(columns_of(self._parts(), FrameTable.turn_columns, turn_columns), "recording")

    def __repr__(self) -> str:
        return f"{len(self)} recordings" + f", of which {len(self.errors)} were refused" * bool(self.errors)

    def _parts(self) -> list[tuple[int, Part]]:
        return [(number, part) for number, found in self._results.items() for part in found.parts]
