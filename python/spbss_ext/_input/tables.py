"""A `Table` is a matrix with a row for each location, with the labels that the input had.

Columns are matched by name where both sides have names. Rows are always paired by position, and
their labels must not say otherwise.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.backend import core
from .._base.checks import listing
from .._base.runtime import cached_property
from .._base.types import EPS, Array, Data, Integers, Mask, RowLabels
from .._base.warnings import DataWarning, warn
from .arrays import FLOAT32_EPS, as_floats, check_array_like, is_lazy_frame, is_xarray, precision_of

TRANSPOSED_ENTRIES = 2**16  # at a time, which stay in cache


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """A C-ordered matrix. Passing one to an entry point skips the conversion.

    Its `cells` may be the user's own float32, which the core reads in place. Anything that NumPy
    computes with must be float64, and takes the `values`.
    """

    name: str
    cells: Array
    eps: float | Array = EPS  # the relative precision it was stored with, by column for a frame
    columns: tuple[str, ...] | None = None
    index: RowLabels = None
    crs: str | None = None  # of coordinates
    screened: bool = True  # False if it has yet to be searched for codes for no data

    @cached_property
    def values(self) -> Array:
        return self.cells.astype(np.float64) if self.cells.dtype == np.float32 else self.cells

    def values_at(self, key: Any) -> Array:
        """Return `values[key]`, without converting the rest."""
        return self.cells[key].astype(np.float64, copy=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells.shape

    @property
    def largest_eps(self) -> float:
        return self.eps if isinstance(self.eps, float) else float(self.eps.max())

    def column(self, j: Any) -> str:
        """Name a column in a message."""
        return repr(self.columns[j]) if self.columns else str(j)

    def cell(self, i: int, j: int) -> str:
        return f"{row_name(self.index, i)}, column {self.column(j)}"

    @cached_property
    def extremes(self) -> list[float]:
        """The least and the greatest value, or NaN if one is not finite."""
        return core.extremes(self.cells)

    def complete_rows(self, remedy: str | None) -> Mask | None:
        """Return which rows are finite, or None if all are. With a remedy, refuse the others."""
        if not math.isnan(self.extremes[0]):
            return None
        finite = np.isfinite(self.cells)
        if remedy is not None:
            i, j = divmod(int(finite.argmin()), finite.shape[1])
            what = "a missing value (NaN)" if np.isnan(self.cells[i, j]) else "an infinity"
            raise ValueError(f"{self.name} has {what} at {self.cell(i, j)}; {remedy}")
        return np.asarray(finite.all(axis=1))

    def missing_counts(self) -> Integers:
        return np.count_nonzero(~np.isfinite(self.cells), axis=0)

    def take(self, rows: Any) -> "Table":
        index = None if self.index is None else self.index[rows]
        return replace(self, cells=self.cells[rows], index=index)

    def pick(self, positions: Sequence[int]) -> "Table":
        """Return some of the columns."""
        chosen = list(positions)
        return replace(
            self,
            cells=np.ascontiguousarray(self.cells[:, chosen]),
            eps=self.eps if np.ndim(self.eps) == 0 else np.take(self.eps, chosen),
            columns=self.columns and tuple(self.columns[j] for j in chosen),
        )


def with_nan_rows(rows: Array, kept: Mask | None) -> Array:
    """Put rows in the places that `kept` marks, with NaN between. None marks all."""
    if kept is None:
        return rows
    full = np.full((len(kept), *rows.shape[1:]), np.nan)
    full[kept] = rows
    return full


def row_name(index: RowLabels, i: Any) -> str:
    """Name a row in a message: by its label alone where the labels are named and distinct."""
    if index is not None and isinstance(index.name, str) and index.is_unique:
        return f"{index.name} {index[i]}"
    return f"row {i}" if index is None or str(index[i]) == str(i) else f"row {i} ({index[i]})"


def _arrow_index(data: Data) -> list[str]:
    """Return the columns in which an Arrow table keeps the index of the frame it was made from."""
    metadata = getattr(getattr(data, "schema", None), "pandas_metadata", None) or {}
    return [name for name in metadata.get("index_columns", ()) if name in data.column_names]


def is_mapping(data: Data) -> bool:
    """Say whether this maps headings to columns. An xarray Dataset does, but has its own rules."""
    return isinstance(data, Mapping) and not is_xarray(data)


def row_labels(data: Data) -> RowLabels:
    """Return the labels of the first axis, if the input has any."""
    if data is None or type(data) is np.ndarray:
        return None
    if isinstance(data, Table) or hasattr(type(data), "iloc"):
        return data.index
    if is_mapping(data):
        return next((each for each in map(row_labels, data.values()) if each is not None), None)
    if is_xarray(data) and data.sizes:
        return data.indexes.get(next(iter(data.sizes)))
    if hasattr(type(data), "column_names") and (names := _arrow_index(data)):
        with suppress(ImportError):  # labels need pandas
            return data.select(names).to_pandas().index
    return None


def texts(labels: Data) -> list[str]:
    """Return labels as text. None stands for no labels."""
    return [] if labels is None else [str(label) for label in labels]


def column_names(data: Data) -> tuple[str, ...] | None:
    """Return the headings of a frame of any library, a record array or a dictionary of columns."""
    if isinstance(data, Table):
        return data.columns
    if isinstance(data, np.ndarray):
        return data.dtype.names
    if is_mapping(data):
        return tuple(map(str, data))
    if is_xarray(data):
        if hasattr(data, "data_vars"):
            return tuple(str(name) for name, each in data.items() if each.ndim)
        labelled = data.ndim > 1 and data.dims[-1] in data.coords
        return tuple(map(str, data[data.dims[-1]].values)) if labelled else None
    if hasattr(type(data), "column_names"):
        index = _arrow_index(data)
        return tuple(name for name in data.column_names if name not in index)
    is_frame = hasattr(type(data), "columns") and hasattr(type(data), "to_numpy")
    return tuple(map(str, data.columns)) if is_frame else None


def is_vector(data: Data) -> bool:
    return column_names(data) is None and np.ndim(data) == 1


def find_columns(name: str, names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Return where each wanted heading stands."""
    if list(wanted) == list(names):
        return list(range(len(names)))
    places: dict[str, list[int]] = {}
    for j, label in enumerate(names):
        places.setdefault(label, []).append(j)
    if missing := [repr(label) for label in wanted if label not in places]:
        raise ValueError(
            f"{name} lacks the columns {listing(missing)}, which the fit used; rename its "
            "columns, or pass an array to match them by position"
        )
    if twice := [repr(label) for label in wanted if len(places[label]) > 1]:
        raise ValueError(f"{name} has several columns named {listing(twice)}; rename them")
    return [places[label][0] for label in wanted]


def as_table(name: str, data: Data, columns: Sequence[str] | None = None) -> Table:
    """Convert input of shape (n, p) or (n,). If it has headings, `columns` are picked by name."""
    if type(data) is np.ndarray and not data.dtype.names:
        return _from_array(name, data, None)
    if is_lazy_frame(data):
        data = data.compute()
    if not (isinstance(data, Table) or is_mapping(data)):
        check_array_like(name, data)
    names = column_names(data)
    positions = list(range(len(names or ())))
    if names is not None and columns is not None:
        positions = find_columns(name, names, columns)
    if isinstance(data, Table):
        table = data
    elif names is not None and not (is_xarray(data) and hasattr(data, "dtype")):
        return _from_columns(name, data, names, positions)
    else:
        table = _from_array(name, data, names)
    return table if positions == list(range(len(names or ()))) else table.pick(positions)


def _from_array(name: str, data: Data, names: tuple[str, ...] | None) -> Table:
    values = as_floats(name, data)
    if values.ndim not in (1, 2) or values.size == 0:
        raise ValueError(
            f"{name} has shape {values.shape}, but must be a matrix with one row for each location"
        )
    matrix = values.reshape(len(values), -1)
    return Table(name, matrix, precision_of(data), names, row_labels(data), screened=False)


def _from_columns(name: str, frame: Data, names: tuple[str, ...], positions: list[int]) -> Table:
    """Convert a frame column by column, since each may have a type of its own."""
    series = [column_at(frame, names, j) for j in positions]
    index = row_labels(series[0] if is_xarray(frame) and series else frame)
    if is_mapping(frame):
        for j, each in zip(positions, series, strict=True):
            check_aligned(f"column {names[j]!r}", row_labels(each), f"the rest of {name}", index)
    any_shape = isinstance(frame, Mapping)
    shapes = {np.shape(each) if any_shape else (len(each),) for each in series}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or shape == (0,):
        raise ValueError(f"{name} needs rows and columns, with one row for each location")
    eps = np.array([precision_of(each) for each in series])
    # The scale that an xarray variable may declare gives it more digits.
    single = (eps == FLOAT32_EPS).all() and not is_xarray(frame)
    columns = [
        as_floats(
            f"column {names[j]!r} of {name}", each.to_numpy() if hasattr(each, "iloc") else each
        )
        for j, each in zip(positions, series, strict=True)
    ]
    for j, each in zip(positions, columns, strict=True):
        if each.ndim > 1:
            raise ValueError(
                f"column {names[j]!r} of {name} holds an array in each row; give each of its "
                "entries a column of its own"
            )
    cells = np.empty((*shape, len(columns)), np.float32 if single else np.float64)
    for begin in range(0, len(cells), step := TRANSPOSED_ENTRIES // len(columns) + 1):
        rows = slice(begin, begin + step)
        np.stack([each[rows] for each in columns], axis=1, out=cells[rows])
    return Table(
        name,
        cells,
        eps=eps,
        columns=tuple(names[j] for j in positions),
        index=index,
        screened=False,
    )


def column_at(frame: Data, names: tuple[str, ...], j: int) -> Data:
    """Return one column of a frame with these headings, in its own type."""
    if hasattr(type(frame), "iloc"):
        return frame.iloc[:, j]
    if hasattr(type(frame), "column_names"):
        return frame.column([i for i, name in enumerate(frame.column_names) if name in names][j])
    return list(frame.values())[j] if is_mapping(frame) else frame[names[j]]


def is_default_index(index: RowLabels) -> bool:
    """Say whether labels are just 0, 1, 2, ..., which pandas gives to rows that have none."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def check_aligned(name: str, index: RowLabels, other: str, expected: RowLabels) -> None:
    """Refuse the same labels in another order, and warn of labels that differ otherwise."""
    if index is None or expected is None or len(index) != len(expected) or index.equals(expected):
        return
    numbered = is_default_index(index) or is_default_index(expected)
    if index.dtype != expected.dtype and "O" in (index.dtype.kind, expected.dtype.kind):
        # A model file returns labels that are neither numbers nor times as text.
        index, expected = index.map(str), expected.map(str)
        if index.equals(expected):
            return
    index, expected = index.to_flat_index(), expected.to_flat_index()
    if index.isin(expected).all() and expected.isin(index).all():
        raise ValueError(
            f"{other} and {name} have the same row labels in different orders; put {name} in the "
            f"order of {other}, as with .loc, or pass arrays to pair the rows by position"
        )
    if not numbered:
        i = next(
            (i for i, (a, b) in enumerate(zip(index, expected, strict=True)) if str(a) != str(b)),
            None,
        )
        if i is not None:
            warn(
                f"row {i} is labelled {expected[i]} in {other} and {index[i]} in {name}; the rows "
                "are paired by position. Align them, or pass arrays if that is meant",
                DataWarning,
            )
