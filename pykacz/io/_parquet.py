"""Parquet tables, through pyarrow."""

from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ._arrays import require_room_for_dense
from ._columns import Fit, Selection, TableColumns
from ._errors import Refusal, library_parsing
from ._text_options import TextOptions


def read_parquet(stream: BinaryIO, file: str, options: TextOptions) -> NDArray[Any]:
    """Return the table as a matrix, without the columns that label the rows."""
    table = _Table(stream, options)
    if options.index is None and table.count > 1 and 0 not in table.labels:
        table.columns.warn_if_labels(options, file)
    return table.numbers([place for place in range(table.count) if place not in table.labels], "")


def read_parquet_fit(
    stream: BinaryIO, file: str, selection: Selection, options: TextOptions
) -> Fit:
    """Return the columns that `selection` chooses as A and b."""
    table = _Table(stream, options)
    places = table.columns.choose(selection, sorted(table.labels), options, file)
    advice = ", or leave the column out with --exclude or --columns"
    return table.columns.fit(table.numbers(places, advice), places)


class _Table:
    """An open Parquet file. `labels` has the places of the columns that label the rows."""

    def __init__(self, stream: BinaryIO, options: TextOptions) -> None:
        try:
            import pyarrow
            import pyarrow.parquet
        except ImportError:
            raise ImportError(
                "a Parquet file needs pyarrow: `pip install pyarrow`, or install pykacz with its "
                'extra, as in `pip install ".[parquet]"`',
                name="pyarrow",
            ) from None
        self._types = pyarrow.types
        with library_parsing("Parquet"):
            self._file = pyarrow.parquet.ParquetFile(stream, pre_buffer=False)
            self._schema = schema = self._file.schema_arrow
            index = (schema.pandas_metadata or {}).get("index_columns", [])
            names, self._rows = list(schema.names), int(self._file.metadata.num_rows)
        self.columns, self.count = TableColumns(names), len(names)
        # pandas stores a frame's index as further columns.
        self.labels = {place for place, name in enumerate(names) if name in index}
        if options.index is False:
            self.labels = set()
        elif (
            not self.labels
            and self.count > 1
            and (options.index or not self._is_numeric(schema.types[0]))
        ):
            self.labels = {0}

    def _is_numeric(self, kind: Any) -> bool:
        types = self._types
        tests = types.is_floating, types.is_integer, types.is_boolean, types.is_decimal
        return any(test(kind) for test in tests)

    def numbers(self, places: list[int], advice: str) -> NDArray[Any]:
        """Return the columns at `places` as a matrix. `advice` ends any error message."""
        kinds, names = self._schema.types, self._schema.names
        for place in places:
            if not self._is_numeric(kinds[place]):
                described = self.columns.described(place)
                raise Refusal(
                    f"{described} holds {kinds[place]} and not numbers; convert it{advice}"
                )
        is_single = all(self._types.is_float32(kinds[place]) for place in places)
        require_room_for_dense((self._rows, len(places)), 16)
        table = np.empty((self._rows, len(places)), np.float32 if is_single else float)
        # If names repeat, columns cannot be read by name. All are then read, and taken by place.
        is_unique = len(set(names)) == len(names)
        with library_parsing("Parquet"):
            wanted = [names[place] for place in places] if is_unique else None
            read = self._file.read(wanted, use_threads=False)
            for k, place in enumerate(places):
                column = read.column(names[place] if is_unique else place)
                table[:, k] = column.cast("float64", safe=False).to_numpy()
                if not (is_finite := np.isfinite(table[:, k])).all():
                    raise Refusal(
                        f"row {is_finite.argmin() + 1}: the value is missing or not finite in "
                        f"{self.columns.described(place)}; fill it in{advice}"
                    )
        return table
