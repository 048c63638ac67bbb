"""The result of every estimator."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._backend import core
from ._checks import listing, whole_number
from ._diagonalize import diagonals_of
from ._kernels import Kernel
from ._runtime import Runtime
from ._tables import as_numbers, as_table, is_frame
from ._types import Array, Data, Integers


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SBSSResult:
    """A separation of p variables into r components, with r = p unless X is rank-deficient.

    Attributes:
        unmixing: (r, p), so that ``sources = (X - mean) @ unmixing.T``.
        mixing: (p, r), its inverse. The largest entry of each column is positive.
        sources: (n, r), NaN in rows that were left out.
        mean: (p,).
        diagonalized: (k, r, r), the scatter matrices of the sources.
        kernels: the kernels used.
        pair_counts: for each kernel, the unordered pairs of distinct rows that it weighs.
        n_sweeps, converged: how the diagonaliser ended.
        n_samples: the rows in the fit.
        method, scatter, whitening, refined, center, metric: how it was made.
        columns, index: the labels of X, if it was a data frame.
    """

    unmixing: Array
    mixing: Array
    sources: Any
    mean: Array
    diagonalized: Array
    kernels: tuple[Kernel, ...]
    pair_counts: Integers
    n_sweeps: int
    converged: bool
    n_samples: int
    method: str = "jd_sbss"
    scatter: str = "covariance"
    whitening: Kernel | None = None
    refined: bool = False
    center: bool = True
    metric: str = "euclidean"
    columns: tuple[str, ...] | None = None
    index: Any = None

    @property
    def diagonals(self) -> Array:
        """(k, r): the diagonals of `diagonalized`."""
        return diagonals_of(self.diagonalized)

    @property
    def pseudo_eigenvalues(self) -> Array:
        """(r,): the squares of `diagonals`, summed over the kernels."""
        return np.sum(self.diagonals**2, axis=0)

    def __repr__(self) -> str:
        r, p = self.unmixing.shape
        return (
            f"SBSSResult({self.method}: {r} components of {p} variables at {self.n_samples} "
            f"locations, kernels=[{listing(self.kernels, 6)}], converged={self.converged})"
        )

    def transform(self, X: Data, *, n_threads: int | None = None) -> Array:
        """Unmix rows of the same variables. A frame's columns are matched by name.

        The variables lie along the last axis. Incomplete rows give NaN.
        """
        values = as_table("X", X, self.columns).values if is_frame(X) else as_numbers("X", X)
        return _apply("X", values, self.mean, self.unmixing.T, n_threads)

    def inverse_transform(self, sources: Data, keep: Any = None) -> Array:
        """Mix sources back into the variables.

        `keep` chooses the components: a count of leading ones, a list of numbers from 0, a slice
        or a mask. `sources` has a column for each component, or for each one that is kept.
        """
        values = as_table("sources", sources).values if is_frame(sources) else sources
        values, r = as_numbers("sources", values), len(self.unmixing)
        chosen = chosen_components(keep, r)
        if values.shape[-1:] == (r,) and keep is not None:
            values = values[..., chosen]
        if len(chosen) == 0:
            return np.zeros((*values.shape[:-1], 1)) + self.mean
        mixed = _apply("sources", values, np.zeros(len(chosen)), self.mixing.T[chosen], None)
        mixed += self.mean
        return mixed


def chosen_components(keep: Any, r: int) -> Integers:
    """Return the numbers of the components that `keep` names."""
    if keep is None or isinstance(keep, slice):
        return np.arange(r)[keep or slice(None)]
    if np.ndim(keep) == 0:
        return np.arange(whole_number("keep", keep, 0, r))
    picks = np.asarray(keep)
    if picks.dtype == bool and picks.shape == (r,):
        return np.flatnonzero(picks)
    chosen = np.array([whole_number("each of keep", k, -r, r - 1) % r for k in keep], np.int64)
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"keep names a component twice: {keep}")
    return chosen


def _apply(name: str, values: Array, centre: Array, matrix: Array, n_threads: int | None) -> Array:
    p, r = matrix.shape
    if p == 1 and values.ndim == 1:
        values = values[:, None]
    if values.shape[-1:] != (p,):
        raise ValueError(f"{name} has shape {values.shape}, but the fit needs {p} columns")
    if values.size == 0:
        return np.empty((*values.shape[:-1], r))
    rows = core.project(values.reshape(-1, p), centre, matrix, Runtime.of(n_threads).threads)
    if np.isinf(rows).any():
        rows[~np.isfinite(rows).all(axis=1)] = np.nan
    return rows.reshape(*values.shape[:-1], r)
