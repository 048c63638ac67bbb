"""How the components share the variance of the variables, worked out from a fit's matrices.

Throughout, `covariance` is that of the sources. `spread` holds the standard deviations of the
variables if the fit leaves components out, and is None otherwise.
"""

import numpy as np

from .._base.types import Array, Integers

CLOSED = 1e-2  # the relative size up to which the sum of a column of the mixing counts as 0


def correlations(covariances: Array, row_std: Array, column_std: Array) -> Array:
    """Scale covariances to correlations. Those of a constant are 0."""
    scales = row_std[:, None] * column_std
    return np.minimum(np.maximum(covariances / np.where(scales > 0, scales, np.inf), -1), 1)


def is_closed(mixing: Array) -> bool:
    """Say whether the variables that these columns move keep their sum, as log-ratios do."""
    return bool(np.linalg.norm(mixing.sum(axis=0)) < CLOSED * np.linalg.norm(mixing))


def variable_std(mixing: Array, covariance: Array, spread: Array | None) -> Array:
    """Return the variables' standard deviations, which a full fit's matrices imply."""
    if spread is not None:
        return spread
    return np.sqrt(np.maximum(np.sum(mixing @ covariance * mixing, axis=1), 0))


def sequential_root(covariance: Array) -> Array:
    """Return L with L L' = covariance. Its column j is what component j adds to those before."""
    return np.linalg.cholesky(covariance + np.diag(1e-12 * covariance.diagonal()))


def variance_shares(mixing: Array, covariance: Array, spread: Array | None) -> Array:
    """Return the share of a variable's variance that each component adds, on average.

    What correlated components explain together counts for the earliest.
    """
    std = variable_std(mixing, covariance, spread)
    return np.mean((mixing[std > 0] @ sequential_root(covariance) / std[std > 0, None]) ** 2, 0)


def order_by_share(mixing: Array, covariance: Array, spread: Array | None) -> Integers:
    """Order the components by taking away, again and again, the one that is missed least.

    A field then comes before the blurred copies and blends of it that weak axes give.
    """
    std = variable_std(mixing, covariance, spread)
    slopes, precision = mixing[std > 0] / std[std > 0, None], np.linalg.inv(covariance)
    left, dropped = list(range(len(covariance))), []
    while left:
        losses = np.sum(slopes[:, left] ** 2, axis=0) / precision.diagonal()[left]
        dropped.append(j := left.pop(losses.argmin()))
        row = precision[j] / precision[j, j]
        slopes = slopes - np.outer(slopes[:, j], row)
        precision = precision - np.outer(precision[:, j], row)
    return np.array(dropped[::-1])


def regression(mixing: Array, covariance: Array, kept: Integers) -> Array:
    """Return the slopes of the variables on some of the components.

    Where components correlate, those that are kept stand in for part of the others.
    """
    if len(kept) == len(covariance):
        return mixing[:, kept]
    return mixing @ np.linalg.solve(covariance[np.ix_(kept, kept)], covariance[kept]).T
