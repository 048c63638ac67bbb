"""Sparse data and sparse weight matrices are converted here, and never made dense."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.backend import core
from .._base.checks import require
from .._base.runtime import cached_property
from .._base.types import Array, Data, Integers, Mask, RowLabels
from .._base.warnings import DataWarning, warn
from .arrays import as_matrix, as_numbers, precision
from .nodata import is_code
from .tables import check_aligned, column_names, find_columns, is_default_index, row_labels

if TYPE_CHECKING:
    from .._core import SparseRows

NO_SPARSE_TRANSFORM = (
    "log-ratios, logarithms and scores would fill in a sparse X; take its log1p instead"
)

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def is_sparse(data: Data) -> bool:
    return isinstance(data, SparseTable) or hasattr(type(data), "tocsr")


@dataclass(frozen=True, repr=False, eq=False)
class SparseTable:
    """A sparse X, which answers the same questions about its rows as a `Table` does.

    It holds compressed rows of float32 or float64 without duplicates, which may be the user's
    arrays.
    """

    name: str
    data: Any
    indices: Any
    indptr: Integers
    shape: tuple[int, int]
    eps: float
    columns: None = None
    index: None = None

    @classmethod
    def of(cls, name: str, matrix: Data) -> "SparseTable":
        if isinstance(matrix, SparseTable):
            return matrix
        from scipy.sparse import csr_array

        if len(matrix.shape) != 2 or 0 in matrix.shape:
            raise ValueError(f"{name} has shape {matrix.shape}, but needs rows and columns")
        if matrix.dtype.kind not in "biuf":
            raise TypeError(f"{name} holds {matrix.dtype} values; convert them to real numbers")
        rows = csr_array(matrix)
        rows.check_format()
        if not rows.has_canonical_format:
            parts = (
                rows.data.astype(_float_type(rows.dtype)),
                rows.indices.copy(),
                rows.indptr.copy(),
            )
            rows = csr_array(parts, rows.shape)
            rows.sum_duplicates()
        return cls(
            name,
            np.ascontiguousarray(rows.data, _float_type(rows.dtype)),
            np.ascontiguousarray(rows.indices, np.int32),
            rows.indptr.astype(np.int64),
            rows.shape,
            precision(matrix.dtype),
        )

    @cached_property
    def _extremes(self) -> Sequence[float]:
        return float(self.data.min(initial=0)), float(self.data.max(initial=0))

    def warn_of_codes(self, remedy: str) -> None:
        for code in filter(is_code, self._extremes):
            warn(
                f"{self.name} has {code:.7g}, which looks like a code for no data; if so, {remedy}",
                DataWarning,
            )

    def column(self, j: Any) -> str:
        return str(j)

    def complete_rows(self, remedy: str | None) -> Mask | None:
        """Return which rows are finite, or None if all are. With a remedy, refuse the others."""
        if np.isfinite(self._extremes).all():
            return None
        cells = np.flatnonzero(~np.isfinite(self.data))
        rows = np.searchsorted(self.indptr, cells, side="right") - 1
        if remedy is not None:
            cell = f"row {rows[0]}, column {self.indices[cells[0]]}"
            raise ValueError(f"{self.name} has a NaN or an infinity at {cell}; {remedy}")
        complete = np.ones(self.shape[0], bool)
        complete[rows] = False
        return complete

    def missing_counts(self) -> Integers:
        return np.bincount(self.indices[~np.isfinite(self.data)], minlength=self.shape[1])

    def matrix(self) -> Any:
        from scipy.sparse import csr_array

        starts = self.indptr.astype(np.int32) if len(self.data) < 2**31 else self.indptr
        return csr_array((self.data, self.indices, starts), self.shape)

    def take(self, rows: Mask | Integers) -> "SparseTable":
        return replace(SparseTable.of(self.name, self.matrix()[rows]), eps=self.eps)

    def rows(self) -> "SparseRows":
        return core.SparseRows(self.data, self.indices, self.indptr, self.shape[1])

    def project(self, centre: Array, matrix: Array, threads: int) -> Array:
        """Return (X - centre) @ matrix."""
        return self.rows().project(matrix, np.einsum("j,jk->k", centre, matrix), threads)


def _float_type(dtype: Any) -> type:
    """Return float32 if that holds all values of a type exactly, and else float64."""
    return np.float32 if np.can_cast(dtype, np.float32) else np.float64


def as_graph(name: str, data: Data) -> "tuple[csr_array, list[Any] | None]":
    """Return a copy as a sparse matrix, and the labels of its rows if it has any."""
    from scipy import sparse

    given = data if sparse.issparse(data) else None
    ids = row_labels(data)
    if ids is None and hasattr(type(data), "sparse"):
        given = data.sparse
        ids = data.unique_ids if hasattr(data, "unique_ids") else data.id_order
    if given is None:
        given = as_matrix(name, data)
        rows, columns = [] if ids is None else list(map(str, ids)), column_names(data)
        if columns is not None and sorted(columns) == sorted(rows):
            given = given[:, find_columns(name, columns, rows)]
    if given.ndim != 2 or given.shape[0] != given.shape[1]:
        raise ValueError(f"{name} needs an n x n matrix, not one of shape {given.shape}")
    matrix = sparse.csr_array(given, copy=True)
    matrix.data = as_numbers(name, matrix.data)
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        at = np.isfinite(entries.data).argmin()
        raise ValueError(
            f"{name} has a NaN or an infinity at row {entries.row[at]}, column {entries.col[at]}"
        )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix, None if ids is None else list(ids)


def check_graph_aligned(name: str, ids: list[Any] | None, index: RowLabels) -> None:
    """Compare the row labels of a weight matrix with those of X."""
    if ids is None or index is None:
        return
    own = require("pandas", "cli").Index(ids)
    if not is_default_index(own):
        check_aligned(name, own, "X", index)
    elif not is_default_index(index) and index.isin(own).all():
        # A graph numbers its rows whether or not it was made from labelled ones.
        warn(
            f"{name} numbers its rows from 0 and X has the same labels in another order; they are "
            "paired by position, which is right only if the graph was made from X as it stands",
            DataWarning,
        )
