"""Newton steps for an unmixing matrix, one pair of sources at a time.

One site's information about the leaks of t into s and of s into t is
[[a[s, t], 1], [1, a[t, s]]], where a is the curvature.
"""

import numpy as np

from spbss_ext._base.types import Array, Mask

LEAST_INFORMATION = 20  # below this, noise in the models would decide how a pair is turned


def separable(curvature: Array, n: int) -> Mask:
    return n * (curvature * curvature.T - 1) > LEAST_INFORMATION


def newton_step(gradient: Array, curvature: Array, turned: Mask, n: int) -> Array:
    """Return E, for (I + E) B. Pairs that are not `turned` are only decorrelated."""
    g = gradient
    # Raising both curvatures keeps each pair's system positive definite.
    a = curvature * np.sqrt(np.maximum(1, (1 + LEAST_INFORMATION / n) / (curvature * curvature.T)))
    step = np.where(turned, (g.T - a.T * g) / (a * a.T - 1), -(g + g.T) / (a + a.T + 2))
    np.fill_diagonal(step, 0)
    return step / max(1.0, 2 * float(np.linalg.norm(step, 2)))


def normalised(B: Array) -> Array:
    return B / np.linalg.norm(B, axis=1, keepdims=True)
