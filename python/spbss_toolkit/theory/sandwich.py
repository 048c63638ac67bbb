"""The errors of a refinement whose laws are not Gaussian, from the spread of its own equations."""

from collections.abc import Sequence

import numpy as np

from spbss_ext._base.types import Array

from ..refinement.adaptive import Choice, Scores
from ..refinement.patches import Patch

BLOCK_SITES = 16  # innovations under a rough filter are correlated with their nearest ones
MOST_BLOCKS = 256
SCALE_BLOCKS = (6, 12, 24, 48)


def _block_sums(terms: Array, count: int) -> Array:
    return np.add.reduceat(terms, np.linspace(0, len(terms), count, endpoint=False).astype(int))


def leak_variances(patch: Patch, choices: Sequence[Choice], sources: Array) -> Array:
    """Return n times the variance of each source's leak into each other."""
    p, count = len(choices), int(np.clip(patch.n // BLOCK_SITES, 2, MOST_BLOCKS))
    sums, a = np.empty((count, p, p)), np.empty((p, p))
    for s, choice in enumerate(choices):
        filtered = patch.filter(choice.predictor).matrix @ sources
        scores = Scores.of(patch, choice, filtered[:, s])
        sums[:, s] = _block_sums(scores.values[:, None] * filtered, count)
        a[s] = (
            choice.law.shape.slope(scores.standardised) / scores.scales**2 @ filtered**2 / patch.n
        )
    information = a * a.T - 1
    known = information > 1e-12
    influence = (a.T * sums - sums.swapaxes(1, 2)) / np.where(known, information, 1)
    return np.where(known, np.sum(influence**2, axis=0) / patch.n, np.inf)


def scale_variances(sources: Array) -> Array:
    """Return n times the variance of each source's standard deviation, for rows in spatial order.

    It is the greatest that blocks of several sizes show, since small ones miss long ranges. A
    sample that lacks its share of extremes also understates its error, so the error is widened
    by Cornish and Fisher's term for the skew, as it stands at 1.96 standard errors.
    """
    n, squares = len(sources), sources**2 - np.mean(sources**2, axis=0)
    each = []
    for count in (count for count in SCALE_BLOCKS if count <= n):
        sums = _block_sums(squares, count)
        spread = np.sum(sums**2, axis=0)
        skew = np.abs(np.sum(sums**3, axis=0)) / spread**1.5
        widening = 1 + skew * (2 * 1.96**2 + 1) / (6 * 1.96)
        each.append(spread * widening**2 * count / (count - 1) / n)
    return np.max(each, axis=0) / 4
