"""Step 3: find the rotation U that makes symmetric matrices M as nearly diagonal as they can be.

It maximises the sum of the squared diagonal entries of all U M U' (equation 5 of the paper). For
one matrix that is its eigendecomposition. For several, the core sweeps over all pairs of rows with
Givens rotations (Clarkson, 1988).
"""

from dataclasses import dataclass

import numpy as np

from .._base.backend import core
from .._base.pickling import PublicClass
from .._base.runtime import Runtime
from .._base.types import Array
from .._base.warnings import ConvergenceWarning, warn
from .._input.options import Options

EXACT_LIMIT = 64  # up to so many components, n_components only cuts the full fit short
MIN_MARGIN = 10
SUBSPACE_ROUNDS = 8
SUBSPACE_TOLERANCE = 1e-3  # radians
ROUGH = Options(tol=1e-4, max_sweeps=100)  # for the sweeps within each of those rounds
EQUAL_ENTRIES = 1e-6  # entries that differ by less than this share count as equally large


@dataclass(frozen=True, repr=False, eq=False)
class JointDiagonalization(metaclass=PublicClass):
    """What `joint_diagonalize` returns.

    Attributes:
        rotation: (p, p), an orthogonal matrix U.
        diagonalized: (k, p, p), ``U @ M @ U.T`` for each matrix M.
        n_sweeps: how many times every pair of rows was rotated; 0 for one matrix.
        converged: whether the angles fell below the tolerance.
    """

    rotation: Array
    diagonalized: Array
    n_sweeps: int
    converged: bool

    def __repr__(self) -> str:
        k, p, _ = self.diagonalized.shape
        state = f"n_sweeps={self.n_sweeps}, converged={self.converged}"
        return f"JointDiagonalization({k} matrices of {p} x {p}, {state})"


def diagonals_of(matrices: Array) -> Array:
    return matrices.diagonal(axis1=1, axis2=2).copy()


def _largest(values: Array) -> float:
    """Return the greatest size among the values, or 1 if they are all 0."""
    return max(map(abs, core.extremes(values))) or 1.0


def rotate(rotation: Array, matrices: Array) -> Array:
    """Return U M U' for each matrix, exactly symmetric. U may have fewer rows than columns."""
    product = rotation @ matrices @ rotation.T
    return (product + product.swapaxes(1, 2)) / 2


def ranking_values(diagonalized: Array) -> Array:
    """Return what components are ordered by: the eigenvalue, or the pseudo-eigenvalue."""
    diagonals = diagonals_of(diagonalized)
    if len(diagonals) == 1:
        return diagonals[0]
    return np.asarray(((diagonals / _largest(diagonals)) ** 2).sum(axis=0))


def diagonalize(
    matrices: Array,
    options: Options,
    runtime: Runtime,
    *,
    equivariant: bool = True,
    quiet: bool = False,
    ordered: bool = True,
) -> JointDiagonalization:
    """Diagonalise symmetric matrices, and if `ordered`, put the most important component first.

    The criterion has local maxima. An `equivariant` run starts from axes that rotate with the
    matrices, so it reaches the same one in any basis; the other starts from the identity.
    """
    scaled = matrices / _largest(matrices)
    n_sweeps, converged = 0, True
    if len(matrices) == 1:
        rotation = np.linalg.eigh(scaled[0])[1].T
    else:
        if equivariant:
            start = np.linalg.eigh((scaled @ scaled).sum(axis=0))[1].T[::-1].copy()
            scaled = rotate(start, scaled)
        with runtime.stage("diagonalising") as progress:
            rotation, n_sweeps, converged = core.joint_diagonalize(
                scaled,
                tolerance=options.tol,
                max_sweeps=options.max_sweeps,
                threads=runtime.threads,
                progress=progress,
            )
        if equivariant:
            rotation = rotation @ start
    if not (converged or quiet):
        warn(
            f"the joint diagonalisation did not converge to tol={options.tol:g} in "
            f"max_sweeps={n_sweeps} sweeps; raise either. The kernels may not tell some "
            "sources apart; n_components= saves rotating noise against noise",
            ConvergenceWarning,
        )
    diagonalized = rotate(rotation, matrices)
    if not ordered:
        return JointDiagonalization(rotation, diagonalized, n_sweeps, converged)
    order = (-ranking_values(diagonalized)).argsort(kind="stable")
    return JointDiagonalization(
        rotation.take(order, 0), diagonalized.take(order, 1).take(order, 2), n_sweeps, converged
    )


def leading_signs(matrix: Array) -> Array:
    """Return the sign of the largest entry in each column, or of the first of equal ones."""
    sizes = np.abs(matrix)
    first = (sizes >= (1 - EQUAL_ENTRIES) * sizes.max(axis=0)).argmax(axis=0)
    return np.where(matrix[first, np.arange(matrix.shape[1])] < 0, -1.0, 1.0)


def subspace_size(wanted: int, r: int) -> int:
    """Return how many of r dimensions are searched for the `wanted` leading components."""
    return r if r <= EXACT_LIMIT else min(r, wanted + max(MIN_MARGIN, wanted // 2))


def leading_subspace(matrices: Array, size: int, runtime: Runtime, *, smallest: bool) -> Array:
    """Return orthonormal rows that span the components of greatest, or `smallest`,
    pseudo-eigenvalue.

    Jointly diagonal matrices share their axes with the sum of their squares, whose eigenvalues are
    the pseudo-eigenvalues (Zhang, Hao and Yao, "Blind Source Separation over Space"). Real matrices
    are not quite so. The subspace is therefore improved in rounds: it is diagonalised, and then
    rotated against the rest by all their Givens angles at once. The angles within the rest, which
    is mostly noise and would take most of the time, are never resolved.
    """
    scaled = matrices / _largest(matrices)
    summed = scaled[0] if len(scaled) == 1 else np.sum(scaled @ scaled, axis=0)
    axes = np.linalg.eigh(summed)[1].T[:: 1 if smallest else -1]
    if len(scaled) == 1:
        return axes[:size]
    quiet = Runtime(runtime.threads)
    rest_diagonals = diagonals_of(rotate(axes[size:], scaled))
    kept, rest = axes[:size], axes[size:]
    for _ in range(SUBSPACE_ROUNDS):
        solution = diagonalize(rotate(kept, scaled), ROUGH, quiet, quiet=True)
        kept = solution.rotation @ kept
        gaps = diagonals_of(solution.diagonalized)[:, :, None] - rest_diagonals[:, None]
        off_diagonals = 2 * (kept @ scaled) @ rest.T
        angles = (
            np.arctan2(2 * np.sum(gaps * off_diagonals, 0), np.sum(gaps**2 - off_diagonals**2, 0))
            / 4
        )
        # The exponential of the skew-symmetric matrix of those angles, by its singular values.
        left, principal_angles, right = np.linalg.svd(angles, full_matrices=False)
        cosines, sines = np.cos(principal_angles)[:, None] - 1, np.sin(principal_angles)[:, None]
        a, b = left.T @ kept, right @ rest
        kept = kept + left @ (cosines * a + sines * b)
        rest = rest + right.T @ (cosines * b - sines * a)
        if principal_angles[0] < SUBSPACE_TOLERANCE:
            break
    return kept
