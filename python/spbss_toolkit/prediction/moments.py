"""The moments, in the user's units, of variables whose scores are jointly normal."""

import math
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.types import Array
from spbss_ext._transforms import Logarithm, Marginal

NODES = np.linspace(-5.5, 5.5, 111)  # evenly spaced, which suits functions with corners best
WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()
HERMITE_TERMS = 24
QUADRATURE_ENTRIES = 2**20


@dataclass(frozen=True)
class Moments:
    """The (m, p) means and standard deviations of variables, and any (m, p, p) covariances."""

    mean: Array
    std: Array
    covariance: Array | None


def back_transformed_moments(transform: Marginal, normal: Moments) -> Moments:
    """Turn the moments of `normal` scores into those of the values.

    The logarithm has the log-normal formulas: with the scores' means m and covariances C, the means
    are M_j = exp(m_j + C_jj / 2), and the covariances are M_j M_k (exp(C_jk) - 1). Any other
    transform is integrated numerically over each score's normal distribution.
    """
    score_mean, score_std, covariance = normal.mean, normal.std, normal.covariance
    if isinstance(transform, Logarithm):
        with np.errstate(over="ignore"):
            mean = np.exp(score_mean + score_std**2 / 2)
            std = mean * np.sqrt(np.expm1(score_std**2))
            if covariance is None:
                return Moments(mean, std, None)
            return Moments(mean, std, mean[:, :, None] * mean[:, None] * np.expm1(covariance))
    mean, std = np.empty((2, *score_mean.shape))
    full = None if covariance is None else np.empty_like(covariance)
    step = QUADRATURE_ENTRIES // (len(NODES) * score_mean.shape[1]) + 1
    for rows in (slice(begin, begin + step) for begin in range(0, len(score_mean), step)):
        scores = score_mean[rows, None] + score_std[rows, None] * NODES[:, None]
        median = transform.inverse(score_mean[rows])
        values = transform.inverse(scores) - median[:, None]
        shift = np.einsum("k,ikj->ij", WEIGHTS, values)
        values -= shift[:, None]
        mean[rows] = median + shift
        std[rows] = np.sqrt(np.einsum("k,ikj,ikj->ij", WEIGHTS, values, values))
        if covariance is not None and full is not None:
            full[rows] = _mehler_covariance(values, score_std[rows], covariance[rows])
            np.einsum("ijj->ij", full[rows])[:] = std[rows] ** 2
    return Moments(mean, std, full)


def _mehler_covariance(values: Array, score_std: Array, covariance: Array) -> Array:
    """Return the covariances of the values, given their (m, nodes, p) centred table.

    Expand each variable as a function of its standardised score, f_j = sum_k a_jk H_k, in the
    orthonormal Hermite polynomials, so that a_jk = E[f_j H_k]. By Mehler's formula, terms of
    different orders are uncorrelated, and for scores with the correlation r

        Cov(f_i, f_j) = sum over k >= 1 of a_ik a_jk r^k.

    So p integrals in one dimension do the work of p^2 in two. The sum is by Horner's rule.
    """
    from numpy.polynomial.hermite_e import hermevander

    norms = np.sqrt([float(math.factorial(k)) for k in range(HERMITE_TERMS + 1)])
    coefficients = np.einsum(
        "kt,ikj->tij", hermevander(NODES, HERMITE_TERMS) * WEIGHTS[:, None] / norms, values
    )
    scales = score_std[:, :, None] * score_std[:, None]
    correlation = covariance / np.where(scales > 0, scales, np.inf)
    total = np.zeros_like(covariance)
    for coefficient in coefficients[:0:-1]:
        total = correlation * (total + coefficient[:, :, None] * coefficient[:, None])
    return total
