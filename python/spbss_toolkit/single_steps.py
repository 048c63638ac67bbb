"""Steps 2 and 3 of `jd_sbss` as public functions, for users who build a method of their own."""

import numpy as np

from spbss_ext._base.checks import check_entries, check_size
from spbss_ext._base.pickling import public
from spbss_ext._base.types import MAX_SWEEPS, TOL, Array, Data, Metric, NanPolicy, Scatter
from spbss_ext._input.arrays import as_matrix, as_numbers, stored_shape
from spbss_ext._input.options import Options
from spbss_ext._kernels import Kernels
from spbss_ext._points.survey import Survey
from spbss_ext._steps.diagonalize import JointDiagonalization, diagonalize, leading_signs, rotate
from spbss_ext._steps.scatter import local_scatter, resolve_kernels
from spbss_ext._steps.whitening import mean_and_covariance


@public()
def local_covariances(
    coords: Data,
    X: Data,
    kernels: Kernels,
    *,
    scatter: Scatter = "covariance",
    center: bool = True,
    metric: Metric = "euclidean",
    time: Data = None,
    groups: Data = None,
    nan_policy: NanPolicy = "raise",
    n_threads: int | None = None,
    progress: bool = False,
) -> Array:
    """Sum how the variables covary over the pairs of locations that each kernel holds.

    For ``scatter="covariance"`` that is ``sum(f(s[i] - s[j]) * outer(x[i], x[j])) / n`` over all
    i and j, and its transpose, averaged.

    Args:
        coords, X, kernels, scatter, center: as for `jd_sbss`.
        metric, time, groups, nan_policy, n_threads, progress: likewise.

    Returns:
        A (k, p, p) array, with one symmetric matrix for each kernel.

    Example:
        >>> sb.local_covariances([0, 1, 2, 3], [1, -1, 1, -1], "rings:0,1,2").ravel().tolist()
        [-1.5, 1.0]
    """
    survey = Survey.of(coords, X, Options.among(locals()), time, groups)
    chosen = resolve_kernels(kernels, survey)
    mean, covariance = mean_and_covariance(survey, center or scatter == "difference")
    return local_scatter(
        survey, chosen, scatter=scatter, centre=mean, matrix=None, second_moments=covariance
    ).matrices


@public()
def joint_diagonalize(
    matrices: Data,
    *,
    weights: Data = None,
    tol: float = TOL,
    max_sweeps: int = MAX_SWEEPS,
    n_threads: int | None = None,
    progress: bool = False,
) -> JointDiagonalization:
    """Find the rotation U that makes each ``U @ M @ U.T`` as diagonal as it can be.

    It maximises ``sum(weights[l] * diag(U @ matrices[l] @ U.T) ** 2)`` by sweeps of Givens
    rotations, each of which acts on one pair of rows.

    Args:
        matrices: a (k, p, p) stack of symmetric matrices.
        weights: one for each matrix, none negative; by default 1.
        tol, max_sweeps, n_threads, progress: as for `jd_sbss`.

    Returns:
        A `JointDiagonalization`. Rows come in order of their share of that sum; for one matrix, of
        decreasing eigenvalue.

    Example:
        >>> result = sb.joint_diagonalize([[[2, 1], [1, 2]], [[5, 3], [3, 5]]])
        >>> result.diagonalized[1].diagonal().round(9).tolist()
        [8.0, 2.0]
    """
    options = Options.among(locals())
    _check_stack(stored_shape(matrices))
    stack = as_numbers("matrices", matrices)
    _check_stack(stack.shape)
    stack = as_matrix("matrices", stack[None] if stack.ndim == 2 else stack, 3)
    k, p, q = stack.shape
    if p != q:
        raise ValueError(f"matrices has shape {stack.shape}, but must be (k, p, p)")
    skew = np.abs(stack - stack.swapaxes(1, 2)).max(axis=(1, 2))
    if (asymmetric := skew > 1e-6 * np.abs(stack).max(axis=(1, 2))).any():
        raise ValueError(f"matrices[{asymmetric.argmax()}] is not symmetric; pass (M + M.T) / 2")
    factors = np.ones(k) if weights is None else as_matrix("weights", weights, 1)
    if factors.shape != (k,) or factors.min() < 0 or factors.max() == 0:
        raise ValueError(f"weights must be {k} numbers, none negative and not all zero")
    weighted = (stack + stack.swapaxes(1, 2)) / 2 * np.sqrt(factors)[:, None, None]
    solution = diagonalize(weighted, options, options.runtime, equivariant=False)
    rotation = solution.rotation * leading_signs(solution.rotation.T)[:, None]
    return JointDiagonalization(
        rotation, rotate(rotation, stack), solution.n_sweeps, solution.converged
    )


def _check_stack(shape: tuple[int, ...]) -> None:
    if len(shape) in (2, 3) and shape[-1] == shape[-2]:
        check_size(shape[-1])
        check_entries(shape[-1], shape[0] if len(shape) == 3 else 1)
