"""The part that all estimators share: from matrices to be diagonalised to an `SBSSResult`.

An estimator is a choice of a whitening and of matrices, which it hands over as a `Problem`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._base.checks import whole_number
from ._base.types import Array, Mask, Refine
from ._diagonalize import (
    JointDiagonalization,
    Stopping,
    diagonalize,
    leading_signs,
    leading_subspace,
    ranking_values,
    rotate,
    subspace_size,
)
from ._kernels import Kernel
from ._result import SBSSResult, correlations
from ._sample import Metadata, Sample
from ._scatter import LocalScatter
from ._transforms import transform_fields
from ._whitening import Whitening, covariance_of


@dataclass(frozen=True, repr=False, eq=False)
class Problem:
    """A whitening, and the matrices of the whitened rows that are to be diagonalised.

    If `n_components` leaves any component out, `white` may span only the leading ones, and
    `full_whitening` is the one that spans them all.
    """

    white: Whitening
    local: LocalScatter
    kernels: Sequence[Kernel]
    scatter: str
    whitening: Kernel | None = None
    center: bool = True
    n_components: int | None = None
    full_whitening: Whitening | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Refinement:
    """An unmixing of a problem's whitened rows that need not be a rotation."""

    matrix: Array
    mode: Refine
    outliers: Mask
    inseparable: Mask  # (r, r): the pairs of components that the likelihood cannot tell apart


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
    problem = replace(problem, n_components=n_components, full_whitening=problem.white)
    if (size := subspace_size(n_components, r)) == r:
        return problem
    matrices, smallest = problem.local.matrices, problem.scatter == "difference"
    basis = leading_subspace(matrices, size, sample.runtime, smallest=smallest)
    local = replace(problem.local, matrices=rotate(basis, matrices))
    return replace(problem, white=problem.white.then(basis, basis.T), local=local)


def solve(
    sample: Sample,
    problem: Problem,
    stopping: Stopping,
    *,
    method: str = "jd_sbss",
    by_squares: bool = False,
) -> SBSSResult:
    """Diagonalise the problem's matrices, and build the result."""
    solution = diagonalize(problem.local.matrices, stopping, sample.runtime)
    return build_result(sample, problem, solution, method=method, by_squares=by_squares)


def build_result(
    sample: Sample,
    problem: Problem,
    solution: JointDiagonalization,
    *,
    refinement: Refinement | None = None,
    method: str = "jd_sbss",
    by_squares: bool = False,
) -> SBSSResult:
    """Order and sign the components, and express them in the user's variables.

    The components are those of the `refinement` if there is one, and else of the `solution`. With
    `by_squares`, even the eigenvalues of a single matrix are ordered by their size alone.
    """
    metadata, space = sample.metadata, sample.layout.space
    forward = solution.rotation if refinement is None else refinement.matrix
    backward = solution.rotation.T if refinement is None else np.linalg.inv(refinement.matrix)

    # The most spatial component comes first. Its differences between neighbours are the smallest.
    diagonalized = rotate(forward, problem.local.matrices) if refinement else solution.diagonalized
    values = ranking_values(diagonalized)
    if by_squares and len(problem.local.matrices) == 1:
        values = np.abs(values)
    order = (values if problem.scatter == "difference" else -values).argsort(kind="stable")
    order = order[: problem.n_components]

    # The largest entry of each column of the mixing matrix is positive.
    forward, backward = forward.take(order, 0), backward.take(order, 1)
    mixing = _in_variables(metadata, (problem.white.backward @ backward).T).T
    signs = leading_signs(mixing)
    forward, backward = forward * signs[:, None], backward * signs

    final = problem.white.then(forward, backward)
    mean = _in_variables(metadata, final.mean, is_mean=True)
    used = metadata.used_columns
    all_rows = refinement is None or not refinement.outliers.any()
    return SBSSResult(
        unmixing=_in_variables(metadata, final.forward),
        mixing=np.ascontiguousarray(_in_variables(metadata, final.backward.T).T),
        sources=sample.sources(final.mean, final.forward),
        mean=mean if used is None else np.where(used, mean, np.nan),
        diagonalized=diagonalized.take(order, 1).take(order, 2) * (signs[:, None] * signs),
        kernels=tuple(problem.kernels),
        pair_counts=problem.local.pair_counts,
        n_sweeps=solution.n_sweeps,
        converged=solution.converged,
        n_samples=sample.n,
        method=method,
        scatter=problem.scatter,
        whitening=problem.whitening,
        refined=refinement.mode if refinement else False,
        outliers=refinement.outliers if refinement else None,
        center=bool(problem.center),
        metric=space.metric,
        columns=metadata.columns,
        index=metadata.index,
        crs=space.crs,
        _coord_names=space.names,
        _dimensions=space.dimensions,
        _split_by=metadata.split_by,
        _largest_part=metadata.largest_part,
        _pca=len(metadata.axes.vectors) if metadata.axes else None,
        _loadings=_loadings(sample, problem, final, all_rows),
        _spread=_standard_deviations(metadata, problem),
        _alike=np.triu(refinement.inseparable[np.ix_(order, order)], 1) if refinement else None,
        **transform_fields(metadata.transform),
    )


def _loadings(sample: Sample, problem: Problem, final: Whitening, all_rows: bool) -> Array:
    """Return the correlations of the variables with the sources, over all the sample's rows.

    With whitened rows y of covariance C, the variables are V y and the sources B y, so their
    covariance is V C B'. C takes a pass over the data unless it is known to be the identity.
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
    return correlations(VC @ B.T, std, _lengths(B, BC))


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
    """Return those of the variables, if the fit leaves components out and so cannot give them."""
    if metadata.axes:
        return _with_unused_columns(metadata, metadata.axes.std)
    if problem.full_whitening is None:
        return None
    return np.linalg.norm(_in_variables(metadata, problem.full_whitening.backward.T), axis=0)
