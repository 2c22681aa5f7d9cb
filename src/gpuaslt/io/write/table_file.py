"""The tracks of many recordings as one Parquet file. Its metadata says what each recording's rows were made from."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...errors import import_extra
from ...results.columns import Columns, joined_tracks

KEY = "gpuaslt"
Listing = dict[str, dict[str, Any]]  # by recording: its `stamp`, and its `warnings`


def listing_of(path: Path) -> Listing | None:
    """None unless it is such a file, and whole."""
    try:
        return dict(json.loads(import_extra("pyarrow.parquet", "batch").read_metadata(path).metadata[KEY.encode()]))
    except (OSError, ValueError, KeyError, TypeError):
        return None


class TableFile:
    def __init__(self, path: Path) -> None:
        self._arrow, self._parquet = (import_extra(name, "batch") for name in ("pyarrow", "pyarrow.parquet"))
        self.listing: Listing = {}
        self._schema = self._table(joined_tracks([], "recording"), [""]).schema
        self._writer = self._parquet.ParquetWriter(path, self._schema, store_schema=False)

    def write(self, parts: Sequence[Columns], names: Sequence[str]) -> None:
        """The parts' numbers count those names."""
        if (table := self._table(joined_tracks(parts, "recording"), names)).num_rows:
            self._writer.write_table(table)

    def copy_from(self, path: Path, wanted: Mapping[str, dict[str, Any]]) -> None:
        """The rows of those recordings, a batch at a time."""
        is_in, names = import_extra("pyarrow.compute", "batch").is_in, self._arrow.array(wanted, self._arrow.string())
        with self._parquet.ParquetFile(path) as file:
            batches: Iterable[Any] = file.iter_batches(2**17)
            for batch in batches:
                self._writer.write_batch(batch.filter(is_in(batch["recording"], names)))
        self.listing |= wanted

    def close(self) -> None:
        self._writer.add_key_value_metadata({KEY: json.dumps(self.listing)})
        self._writer.close()

    def _table(self, columns: Columns, names: Sequence[str]) -> Any:
        return self._arrow.table(columns | {"recording": self._arrow.array(names).take(columns["recording"])})
