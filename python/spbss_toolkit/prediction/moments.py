"""The moments, in the user's units, of variables whose scores are jointly normal."""

import math

import numpy as np

from spbss_ext._base.types import Array
from spbss_ext._transforms import Logarithm, Marginal

NODES = np.linspace(-5.5, 5.5, 111)  # evenly spaced, which suits functions with corners best
WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()
TERMS = 24
ENTRIES = 2**20


def moments(
    marginals: Marginal, centre: Array, spread: Array, covariance: Array | None
) -> tuple[Array, Array, Array | None]:
    """Turn the means, deviations and covariances of the scores into those of the values."""
    if isinstance(marginals, Logarithm):
        with np.errstate(over="ignore"):
            mean = np.exp(centre + spread**2 / 2)
            std = mean * np.sqrt(np.expm1(spread**2))
            if covariance is None:
                return mean, std, None
            return mean, std, mean[:, :, None] * mean[:, None] * np.expm1(covariance)
    mean, std = np.empty((2, *centre.shape))
    full = None if covariance is None else np.empty_like(covariance)
    step = ENTRIES // (len(NODES) * centre.shape[1]) + 1
    for rows in (slice(begin, begin + step) for begin in range(0, len(centre), step)):
        scores = centre[rows, None] + spread[rows, None] * NODES[:, None]
        middle = marginals.inverse(centre[rows])
        values = marginals.inverse(scores) - middle[:, None]
        shift = np.einsum("k,ikj->ij", WEIGHTS, values)
        values -= shift[:, None]
        mean[rows] = middle + shift
        std[rows] = np.sqrt(np.einsum("k,ikj,ikj->ij", WEIGHTS, values, values))
        if covariance is not None and full is not None:
            full[rows] = _covariance(values, spread[rows], covariance[rows])
            np.einsum("ijj->ij", full[rows])[:] = std[rows] ** 2
    return mean, std, full


def _covariance(values: Array, spread: Array, covariance: Array) -> Array:
    """Sum Mehler's series: Hermite terms of order k are correlated by the k-th power."""
    from numpy.polynomial.hermite_e import hermevander

    norms = np.sqrt([float(math.factorial(k)) for k in range(TERMS + 1)])
    terms = np.einsum("kt,ikj->tij", hermevander(NODES, TERMS) * WEIGHTS[:, None] / norms, values)
    scales = spread[:, :, None] * spread[:, None]
    correlation = covariance / np.where(scales > 0, scales, np.inf)
    total = np.zeros_like(covariance)
    for term in terms[:0:-1]:
        total = correlation * (total + term[:, :, None] * term[:, None])
    return total
