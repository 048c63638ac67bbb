"""Newton steps for an unmixing matrix, which is updated as B <- (I + E) B.

Near the solution the Hessian of the likelihood falls apart into one block for each pair of sources.
For the entries E[s, t] and E[t, s], one site contributes

    [[a[s, t], 1], [1, a[t, s]]],

where the curvature a[s, t] is the mean square of source t under the filter of source s, weighted by
the derivative of that source's score. The block is singular if the two have the same model.
"""

from dataclasses import dataclass

import numpy as np

from spbss_ext._base.types import Array, Mask

MIN_INFORMATION = 20  # below this, noise in the models would decide how a pair is rotated


@dataclass(frozen=True)
class Solution:
    """An unmixing, the pairs that its equations could separate, and whether they were solved."""

    B: Array
    separated: Mask
    converged: bool = True
    bias: Array | float = 0.0  # the mean that noise gives each equation, for one site


def separable(curvature: Array, n: int) -> Mask:
    """Mark the pairs whose block of the Hessian is far enough from singular."""
    return n * (curvature * curvature.T - 1) > MIN_INFORMATION


def newton_step(gradient: Array, curvature: Array, separated: Mask, n: int) -> Array:
    """Return E. Pairs that are not `separated` keep their angle, and are only decorrelated."""
    g = gradient
    # Raising both curvatures keeps each pair's system positive definite.
    a = curvature * np.sqrt(np.maximum(1, (1 + MIN_INFORMATION / n) / (curvature * curvature.T)))
    step = np.where(separated, (g.T - a.T * g) / (a * a.T - 1), -(g + g.T) / (a + a.T + 2))
    np.fill_diagonal(step, 0)
    if np.sum(step * step) <= 0.25:  # which bounds the spectral norm, and saves finding it
        return step
    return step / max(1.0, 2 * float(np.linalg.norm(step, 2)))


def normalised(B: Array) -> Array:
    """Scale the rows to length 1, which gives sources of variance 1."""
    return B / np.linalg.norm(B, axis=1, keepdims=True)
