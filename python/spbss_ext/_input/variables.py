"""Input with the variables along one axis of any shape: a row, a table or a cube.

That is what `SBSSResult.transform` and the functions for compositions take.
"""

from collections.abc import Sequence

import numpy as np

from .._base.types import Data
from .arrays import (
    as_floats,
    as_numbers,
    is_lazy_frame,
    is_xarray,
    precision_of,
)
from .tables import Table, as_table, column_names, find_columns, is_mapping, row_labels, texts


def as_variables(
    name: str, data: Data, columns: Sequence[str] | None = None
) -> tuple[Table, tuple[int, ...]]:
    """Return a row for each location, and the input's shape with the variables last.

    If the input labels its variables, `columns` are picked by name.
    """
    if is_lazy_frame(data):
        data = data.compute()
    if is_xarray(data) and len(data.sizes) > 1:
        from spbss_toolkit.xarrays.dimensions import bands_last

        data = bands_last(name, data, columns)
    elif columns is not None and _is_one_row(data, columns):
        data = as_numbers(name, data)[find_columns(name, texts(row_labels(data)), columns)]
    is_cube = is_xarray(data) and len(data.sizes) > 2
    if isinstance(data, Table) or (column_names(data) is not None and not is_cube):
        if (empty := _without_rows(name, data, columns)) is not None:
            return empty, empty.shape
        table = as_table(name, data, columns)
        return table, table.shape
    values = np.atleast_1d(as_floats(name, data))
    rows = values.reshape(-1, values.shape[-1]) if values.shape[-1] else np.empty((0, 0))
    named = tuple(columns) if columns is not None and len(columns) == rows.shape[1] else None
    return Table(name, rows, precision_of(data), named, screened=False), values.shape


def _without_rows(name: str, data: Data, columns: Sequence[str] | None) -> Table | None:
    """Return the table of a frame that has columns but no rows, which no estimator takes."""
    if isinstance(data, Table) or not (names := column_names(data)):
        return None
    if any(map(np.size, data.values())) if is_mapping(data) else len(data):
        return None
    count = len(names if columns is None else find_columns(name, names, columns))
    return Table(name, np.empty((0, count)))


def _is_one_row(data: Data, columns: Sequence[str]) -> bool:
    """Say whether this is a series whose labels are headings, and so a row of a frame."""
    if getattr(data, "ndim", None) != 1 or len(columns) == 1:
        return False
    return not set(columns).isdisjoint(texts(row_labels(data)))


def headings(data: Data) -> tuple[str, ...]:
    """Return the labels that may name the variables of `data`, whatever its axes."""
    if is_xarray(data) and hasattr(data, "dtype"):
        worded = [d for d in data.dims if d in data.coords and data[d].dtype.kind in "UOT"]
        return tuple(label for d in worded for label in texts(data[d].values))
    if getattr(data, "ndim", None) == 1 and column_names(data) is None:
        return tuple(texts(row_labels(data)))
    return tuple(texts(data.columns)) if is_lazy_frame(data) else column_names(data) or ()
