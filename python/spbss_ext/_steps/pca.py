"""The option `pca` puts the leading principal components in place of the variables.

Their axes come from the covariance matrix or, where X is sparse or very wide, from Lanczos
iterations that need only products with X.
"""

from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np

from .._base.checks import check_size, whole_number
from .._base.types import Array
from .._base.warnings import RankWarning, warn
from .._input.sparse import SparseTable
from .._input.tables import Table
from .._sample import PrincipalAxes, Sample
from .whitening import RANK_FLOOR, mean_and_covariance

WIDE = 2048  # variables from which products with the data cost less than its covariance


def check_pca(pca: Any, n: int, p: int) -> int:
    count = whole_number("pca", pca, 1)
    if count > min(p, n - 1):
        raise ValueError(
            f"pca={count} exceeds the {max(0, min(p, n - 1))} principal components that {n} "
            f"complete rows of {p} variables have"
        )
    check_size(count)
    return count


def leading_axes(
    covariance: Array | Callable[[Array], Array],
    count: int,
    *,
    mean: Array,
    variances: Array,
    eps: float | Array,
) -> PrincipalAxes:
    """Return the leading axes of a covariance, which is a matrix or the product with one.

    Those that hold only rounding error, at the relative precision `eps`, are dropped with a
    warning.
    """
    if not np.isfinite(variances).all():
        raise ValueError("X holds values too large to square; is one a code for no data?")
    std = np.sqrt(np.maximum(variances, 0))
    rounding = eps * np.hypot(mean, std)
    if not (std > rounding).any():
        raise ValueError("every column of X is constant, so there is nothing to separate")
    values, vectors = _eigenpairs(covariance, count, len(mean))
    order = np.argsort(-values, kind="stable")[:count]
    deviations, vectors = np.sqrt(np.maximum(values[order], 0)), vectors.T[order]
    floor = np.maximum(RANK_FLOOR * deviations[0], 2 * np.linalg.norm(vectors * rounding, axis=1))
    if not (kept := deviations > floor).any():
        raise ValueError("X varies by no more than its rounding error; store it more precisely")
    if not kept.all():
        warn(
            f"only {kept.sum()} of the {count} principal components of X are more than rounding "
            "error; if its columns are in very different units, standardise them first",
            RankWarning,
        )
    return PrincipalAxes(mean, vectors[kept], std)


def _eigenpairs(covariance: Any, count: int, p: int) -> tuple[Array, Array]:
    """Return at least the `count` greatest eigenvalues, with their vectors."""
    if not callable(covariance):
        return np.linalg.eigh(covariance)
    if p <= 4 * count + 20:  # Lanczos would ask for about as many products
        return np.linalg.eigh(np.array([covariance(unit) for unit in np.eye(p)]))
    from scipy.sparse.linalg import LinearOperator, eigsh

    operator = LinearOperator((p, p), lambda v: covariance(v.ravel()), dtype=np.float64)
    rng = np.random.default_rng(0)
    seeded = {"rng": rng} if "rng" in signature(eigsh).parameters else {}
    return eigsh(operator, count, which="LA", v0=rng.normal(size=p), tol=1e-10, **seeded)


def axes_of(sample: Sample, pca: Any) -> PrincipalAxes:
    """Find the axes from the sample's covariance matrix."""
    count = check_pca(pca, sample.n, sample.preview.values.shape[1])
    mean, covariance = mean_and_covariance(sample)
    variances = covariance.diagonal()
    return leading_axes(covariance, count, mean=mean, variances=variances, eps=sample.preview.eps)


def sparse_components(table: SparseTable, pca: Any, threads: int) -> tuple[PrincipalAxes, Table]:
    """Return the leading axes of sparse rows, and the dense table of their components."""
    axes = _sparse_axes(table, pca, threads)
    return axes, Table(table.name, table.project(axes.mean, axes.vectors.T, threads))


def _sparse_axes(table: SparseTable, pca: Any, threads: int) -> PrincipalAxes:
    """Find the axes of sparse rows, which are centred only implicitly."""
    (n, p), rows = table.shape, table.rows()
    count = check_pca(pca, n, p)
    mean = rows.column_sums(np.zeros(p), threads)[0] / n
    return leading_axes(
        lambda v: rows.gram_product(mean, v, threads) / n,
        count,
        mean=mean,
        variances=rows.column_sums(mean, threads)[1] / n,
        eps=table.eps,
    )


def dense_axes(table: Table, pca: Any) -> PrincipalAxes:
    """Find the axes of rows that are too wide for their covariance matrix."""
    n, p = table.values.shape
    count = check_pca(pca, n, p)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = table.values.mean(axis=0)
        centred = table.values - mean
        variances = np.einsum("ij,ij->j", centred, centred) / n
    return leading_axes(
        lambda v: centred @ v @ centred / n, count, mean=mean, variances=variances, eps=table.eps
    )
