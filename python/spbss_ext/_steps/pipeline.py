"""The part that all estimators share: from matrices to be diagonalised to an `SBSSResult`.

An estimator is a choice of a whitening and of matrices, which it hands over as a `Problem`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from .._base.checks import whole_number
from .._base.types import Array, Mask, Refine
from .._base.warnings import KernelWarning, warn
from .._input.options import Options
from .._kernels import Kernel
from .._result import SBSSResult
from .._result.shares import correlations, order_by_share, regression
from .._sample import Metadata, Sample
from .._transforms import transform_fields
from .diagonalize import (
    JointDiagonalization,
    diagonalize,
    leading_signs,
    leading_subspace,
    ranking_values,
    rotate,
    subspace_size,
)
from .scatter import LocalScatter
from .whitening import Whitening, covariance_of

# The first two differ only for a single matrix, whose eigenvalues have signs.
OrderBy = Literal["eigenvalue", "pseudo-eigenvalue", "share"]


@dataclass(frozen=True, repr=False, eq=False)
class Problem:
    """A whitening, and the matrices of the whitened rows that are to be diagonalised.

    If `n_components` leaves any component out, `white` may span only the leading ones, and
    `full_whitening` is the one that spans them all.
    """

    white: Whitening
    local: LocalScatter
    kernels: Sequence[Kernel]
    options: Options
    whitening: Kernel | None = None
    n_components: int | None = None
    full_whitening: Whitening | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Unmixing:
    """An unmixing of a problem's whitened rows that need not be a rotation."""

    matrix: Array
    outliers: Mask  # the rows that had no part in it
    n_sweeps: int
    converged: bool
    refined: Refine = False
    inseparable: Mask | None = None  # (r, r): the pairs that the likelihood cannot tell apart


def check_components(n_components: Any, sample: Sample) -> int | None:
    p = sample.preview.shape[1]
    return None if n_components is None else whole_number("n_components", n_components, 1, p)


def keep_leading(problem: Problem, n_components: int | None, sample: Sample) -> Problem:
    """Reduce a problem to a subspace that holds its leading components, if that saves work."""
    r = len(problem.white.forward)
    if n_components is None or n_components == r:
        return problem
    if n_components > r:
        raise ValueError(f"n_components={n_components} exceeds the rank of X, which is {r}")
    _warn_of_negative_signal(problem, n_components)
    problem = replace(problem, n_components=n_components, full_whitening=problem.white)
    if (size := subspace_size(n_components, r)) == r:
        return problem
    matrices, smallest = problem.local.matrices, problem.options.scatter == "difference"
    basis = leading_subspace(matrices, size, sample.runtime, smallest=smallest)
    local = replace(problem.local, matrices=rotate(basis, matrices))
    return replace(problem, white=problem.white.then(basis, basis.T), local=local)


def _warn_of_negative_signal(problem: Problem, n_components: int) -> None:
    """Warn if one kernel's order by eigenvalue keeps a weaker component than it leaves out."""
    local = problem.local
    if len(local.matrices) > 1 or local.noise is None or problem.whitening:
        return
    values = np.linalg.eigvalsh(local.matrices[0])
    # The eigenvalues of a matrix of noise end near twice the root of its size.
    noise = 2 * (np.sqrt(len(values)) + 2) * local.noise[0]
    if -values[0] > max(noise, abs(values[-n_components])):
        warn(
            f"n_components={n_components} leaves out a signal that is stronger than the last one "
            f"kept. Its values alternate between neighbours, so its eigenvalue, {values[0]:.2g}, "
            "comes last; use two or more kernels, or keep all the components",
            KernelWarning,
        )


def solve(sample: Sample, problem: Problem, *, order_by: OrderBy = "eigenvalue") -> SBSSResult:
    """Diagonalise the problem's matrices, and build the result."""
    solution = diagonalize(problem.local.matrices, problem.options, sample.runtime)
    return build_result(sample, problem, solution, order_by=order_by)


def build_result(
    sample: Sample,
    problem: Problem,
    solution: JointDiagonalization | Unmixing,
    *,
    order_by: OrderBy = "eigenvalue",
) -> SBSSResult:
    """Order and sign the components, and express them in the user's variables."""
    metadata, space = sample.metadata, sample.layout.space
    unmixing = None
    if isinstance(solution, Unmixing):
        unmixing, diagonalized = solution, rotate(solution.matrix, problem.local.matrices)
        whole = problem.white.then(solution.matrix, np.linalg.inv(solution.matrix))
    else:
        diagonalized = solution.diagonalized
        whole = problem.white.then(solution.rotation, solution.rotation.T)
    all_rows = unmixing is None or not unmixing.outliers.any()
    loadings, covariance = _loadings_and_covariance(sample, problem, whole, all_rows)
    mixing = _in_variables(metadata, whole.backward.T).T
    spread = _standard_deviations(metadata, problem)

    if order_by == "share":
        order = order_by_share(mixing, covariance, spread)
    else:
        # The most spatial component comes first. Its differences between neighbours are smallest.
        values = ranking_values(diagonalized)
        values = values if order_by == "eigenvalue" else np.abs(values)
        order = (values if problem.options.scatter == "difference" else -values).argsort(
            kind="stable"
        )
    order = order[: problem.n_components]
    mixing = regression(mixing, covariance, order) if order_by == "share" else mixing.take(order, 1)

    # The largest entry of each column of the mixing matrix is positive.
    signs = leading_signs(mixing)
    forward = whole.forward.take(order, 0) * signs[:, None]

    def arranged(matrices: Array) -> Array:
        return matrices.take(order, -2).take(order, -1) * (signs[:, None] * signs)

    mean = _in_variables(metadata, whole.mean, is_mean=True)
    used, alike = metadata.used_columns, unmixing.inseparable if unmixing else None
    return SBSSResult(
        unmixing=_in_variables(metadata, forward),
        mixing=np.ascontiguousarray(mixing * signs),
        sources=sample.sources(whole.mean, forward),
        mean=mean if used is None else np.where(used, mean, np.nan),
        diagonalized=arranged(diagonalized),
        kernels=tuple(problem.kernels),
        pair_counts=problem.local.pair_counts,
        n_sweeps=solution.n_sweeps,
        converged=solution.converged,
        n_samples=sample.n,
        scatter=problem.options.scatter,
        whitening=problem.whitening,
        refined=unmixing.refined if unmixing else False,
        outliers=unmixing.outliers if unmixing else None,
        center=bool(problem.options.center),
        metric=space.metric,
        columns=metadata.columns,
        index=metadata.index,
        crs=space.crs,
        _coord_names=space.names,
        _dimensions=space.dimensions,
        _split_by=metadata.split_by,
        _largest_part=metadata.largest_part,
        _pca=len(metadata.axes.vectors) if metadata.axes else None,
        _options=problem.options.recorded or None,
        _loadings=loadings.take(order, 1) * signs,
        _covariance=arranged(covariance),
        _spread=spread,
        _alike=None if alike is None else np.triu(alike[np.ix_(order, order)], 1),
        **transform_fields(metadata.transform),
    )


def _loadings_and_covariance(
    sample: Sample, problem: Problem, final: Whitening, all_rows: bool
) -> tuple[Array, Array]:
    """Return the variables' correlations with the sources, and the sources' covariance matrix.

    With whitened rows y of covariance C, the variables are V y and the sources B y, so their
    covariance is V C B'. C takes a pass over the data unless it is known to be the identity. The
    correlations are over all rows, and the matrix over those that were whitened.
    """
    white, metadata = problem.full_whitening or problem.white, sample.metadata
    V, B = _in_variables(metadata, white.backward.T).T, final.forward @ white.backward
    VC, BC = V, B
    if not (white.standardises and all_rows):
        C = covariance_of(sample, white.mean, white.forward, center=True)
        VC, BC = V @ C, B @ C
    std = _lengths(V, VC)
    if metadata.axes:  # the variables hold more than their principal components
        std = _with_unused_columns(metadata, metadata.axes.std)
    covariance = (B if white.standardises else BC) @ B.T
    return correlations(VC @ B.T, std, _lengths(B, BC)), covariance


def _lengths(rows: Array, times_covariance: Array) -> Array:
    """Return the standard deviation sqrt(v C v') of each row v, given the products v C."""
    return np.sqrt(np.maximum(np.einsum("ij,ij->i", rows, times_covariance), 0))


def _in_variables(metadata: Metadata, rows: Array, *, is_mean: bool = False) -> Array:
    """Map vectors over the sample's columns to vectors over the variables that a result reports."""
    if metadata.axes:
        rows = rows @ metadata.axes.vectors + (metadata.axes.mean if is_mean else 0)
    return _with_unused_columns(metadata, metadata.transform.from_basis(rows))


def _with_unused_columns(metadata: Metadata, rows: Array) -> Array:
    if metadata.used_columns is None:
        return rows
    full = np.zeros((*rows.shape[:-1], len(metadata.used_columns)))
    full[..., metadata.used_columns] = rows
    return full


def _standard_deviations(metadata: Metadata, problem: Problem) -> Array | None:
    """Return the variables' standard deviations if the fit leaves components out, or else None."""
    if metadata.axes:
        return _with_unused_columns(metadata, metadata.axes.std)
    if problem.full_whitening is None:
        return None
    return np.linalg.norm(_in_variables(metadata, problem.full_whitening.backward.T), axis=0)
