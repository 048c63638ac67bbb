"""How far a fit of `jd_sbss` lies from the answer of another version on the same rows."""

from typing import NamedTuple

import numpy as np

from spbss_ext import reference
from spbss_ext._base.types import EPS, Array
from spbss_ext._result import SBSSResult
from spbss_ext._steps.diagonalize import diagonals_of

TOLERANCE, UNMIXING_TOLERANCE = 1e-9, 1e-5
TIED = 1e-6  # of the largest entry: components whose diagonals are so close may mix in any way


class Differences(NamedTuple):
    """Each is relative to the size of what is compared."""

    matrices: float
    criterion: float  # the sum of the squared diagonals, which the rotation maximises
    unmixing: float  # the greatest weight of one answer's component in another of the other's
    two_maxima: bool  # whether the rotations differ, but the reference can improve neither

    @classmethod
    def between(cls, ours: SBSSResult, theirs: SBSSResult) -> "Differences":
        """Compare two fits in the terms of the second one's components, which have no units."""
        from scipy.optimize import linear_sum_assignment

        expected, size = theirs.diagonalized, np.abs(theirs.diagonalized).max()
        change = np.linalg.solve(theirs.mixing, ours.mixing)
        matrices = np.abs(change @ ours.diagonalized @ change.T - expected).max() / size

        rotation = ours.unmixing @ np.linalg.inv(theirs.unmixing)
        rotated = rotation @ expected @ rotation.T
        reached = np.sum(diagonals_of(rotated) ** 2)
        criterion = abs(reached / theirs.pseudo_eigenvalues.sum() - 1)

        partners = linear_sum_assignment(np.abs(rotation), maximize=True)[1]
        diagonals = theirs.diagonals
        gaps = np.abs(diagonals[:, partners, None] - diagonals[:, None]).max(axis=0)
        unmixing = np.abs(rotation[gaps > TIED * size]).max(initial=0)

        # Among dozens of components that are noise, the criterion has several local maxima.
        two_maxima = (
            unmixing > UNMIXING_TOLERANCE
            and np.allclose(rotation @ rotation.T, np.eye(len(rotation)), 0, UNMIXING_TOLERANCE)
            and _is_maximum(rotated)
            and _is_maximum(expected)
        )
        return cls(float(matrices), float(criterion), float(unmixing), bool(two_maxima))

    def excessive(self, X: Array) -> list[str]:
        """Name those that rounding cannot explain. Whitening enlarges it if columns correlate."""
        tolerance = max(TOLERANCE, 100 * EPS * np.linalg.cond(np.atleast_2d(np.corrcoef(X.T))))
        within = {
            "the matrices": self.matrices <= tolerance,
            "the criterion": self.criterion <= tolerance or self.two_maxima,
            "the unmixing": self.unmixing <= UNMIXING_TOLERANCE or self.two_maxima,
        }
        return [name for name, holds in within.items() if not holds]


def _is_maximum(matrices: Array) -> bool:
    """Say whether a sweep of the reference leaves them alone. One matrix has only one maximum."""
    sweep = reference.joint_diagonalize(matrices, tol=UNMIXING_TOLERANCE, max_sweeps=1)
    return len(matrices) > 1 and sweep.converged


def fit_from_matrices(X: Array, matrices: Array, like: SBSSResult) -> SBSSResult:
    """Whiten and diagonalise local covariances as the reference does, however many rows X has."""
    W = reference.inverse_root(np.atleast_2d(np.cov(X.T, bias=True)))
    return reference.separate(
        X, X.mean(axis=0), W, W @ matrices @ W, like.kernels, like.pair_counts, like.scatter
    )
