"""What the components of a reduced fit leave out. Prediction counts it as noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spbss_ext._base.checks import MAX_MATRIX_ENTRIES
from spbss_ext._base.types import Array
from spbss_ext._input.sparse import SparseTable
from spbss_ext._result import SBSSResult


@dataclass(frozen=True)
class LeftOut:
    """The sampled `values`, an array or a SciPy sparse one, as `fit.mean` refers to them."""

    fit: SBSSResult
    sources: Array
    values: Any

    def dense_values(self, purpose: str) -> Array:
        if isinstance(self.values, np.ndarray):
            return self.values
        _check_dense(purpose, *self.values.shape)
        return self.values.toarray().astype(np.float64)

    def residuals(self, purpose: str) -> Array:
        found = self.dense_values(purpose) - self.fit.mean - self.sources @ self.fit.mixing.T
        return np.nan_to_num(found)  # NaN in a band that the fit left out

    def variances(self) -> Array:
        """Return each variable's mean squared residual."""
        if isinstance(self.values, np.ndarray):
            return np.mean(self.residuals("") ** 2, axis=0)
        table, Z, A = SparseTable.of("X", self.values), self.sources, self.fit.mixing
        squares = table.rows().column_sums(self.fit.mean, 1)[1]
        products = self.values.T @ Z - np.outer(self.fit.mean, Z.sum(axis=0))
        return np.maximum(0, squares + np.sum(A * (A @ (Z.T @ Z) - 2 * products), axis=1)) / len(Z)

    def root(self) -> Array:
        """Return columns whose outer products add up to the covariance of the residuals."""
        _check_dense("a covariance", *[len(self.fit.mean)] * 2)
        residuals = self.residuals("a covariance")
        return np.transpose(np.linalg.qr(residuals, mode="r")) / np.sqrt(len(residuals))


def _check_dense(purpose: str, rows: int, columns: int) -> None:
    if rows * columns > MAX_MATRIX_ENTRIES:
        raise ValueError(
            f"{purpose} needs a dense matrix of {rows} x {columns}, above the limit of "
            f"{MAX_MATRIX_ENTRIES} entries; use fewer variables"
        )
