"""A warning for positive variables that are a linear mixture only after a logarithm.

Even a mild exponential makes each variable's roughness follow its own size. Refinement takes that
for sources with local scales, and returns the variables themselves. So the likelihoods of the
values and of their logarithms are compared, the second with the Jacobian 1 / x of each cell.
"""

import numpy as np

from spbss_ext._base.types import Array, Ids
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._steps.diagonalize import rotate
from spbss_ext._steps.whitening import square_roots

from ..fields.neighbors import nearest_others
from .distributions import EVIDENCE
from .filters import RUN
from .levels import Level
from .search import NOISELESS, Estimate, cost_of, run
from .whitened_rows import WhitenedRows

SAMPLE_SITES = 2048
MIN_GAIN = 0.025  # in log-likelihood for each cell; below it, the logarithm hardly matters
SHIFTS = (0.03, 0.1, 0.3, 1, 3, 100)  # in standard deviations; the last leaves a source linear


def warn_if_logarithmic(level: Level, unmixing: Array) -> None:
    """Judge some rows, given the square `unmixing` that refinement found."""
    level = level.without(level.ordering.outside_sample(SAMPLE_SITES, RUN))
    ordering, values = level.ordering, level.values
    n, logs = len(values), np.log(values)
    margin = EVIDENCE + logs.sum()

    # The residuals from the nearest sites, taken as Gaussian, settle most cases at once.
    nearest = nearest_others(ordering.points, 4, ordering.threads)[0]
    residuals = [each - each[nearest].mean(axis=1) for each in (values, logs)]
    linear, logarithmic = (n / 2 * float(np.linalg.slogdet(e.T @ e)[1]) for e in residuals)
    if not linear - logarithmic > margin:
        return

    # They also prefer the logarithm for sums of skewed sources. So refine the logarithms too, and
    # compare that with the sources of X, each of which may have a logarithm of its own.
    try:
        forward = square_roots(np.cov(logs.T))[0]
    except np.linalg.LinAlgError:
        return
    roughness = rotate(forward, (residuals[1].T @ residuals[1])[None] / n)
    rows = WhitenedRows(ordering, (logs - logs.mean(axis=0)) @ forward, roughness)
    refined = run(NOISELESS, rows, Estimate.at(rows, np.linalg.eigh(roughness[0])[1].T))
    logarithmic = cost_of(rows, refined.B) - n * np.linalg.slogdet(forward)[1]

    scores, log_jacobians = zip(*(_unskewed(z, nearest) for z in unmixing @ values.T), strict=True)
    linear = cost_of(WhitenedRows(ordering, np.column_stack(scores)), np.eye(len(scores)))
    linear -= n * np.linalg.slogdet(unmixing)[1] + sum(log_jacobians)
    if linear - logarithmic > margin + MIN_GAIN * logs.size:
        warn(
            "the logarithms of X are much nearer to a mixture of independent fields than X is, so "
            "the refined components may be wrong; unless you know that the causes add up in the "
            "units of X, fit its logarithms. On points use transform='log', or for parts of a "
            "whole transform='ilr'",
            DataWarning,
        )


def _unskewed(source: Array, nearest: Ids) -> tuple[Array, float]:
    """Return the likeliest shifted logarithm of a source, standardised, and its log-Jacobian."""

    def cost(shifted: Array) -> float:
        logs = np.log(shifted)
        return float(np.log(np.std(logs - logs[nearest].mean(axis=1))) + logs.mean())

    excesses = (source - source.min(), source.max() - source)
    shifted = min((each + c * source.std() for each in excesses for c in SHIFTS), key=cost)
    logs = np.log(shifted)
    return (logs - logs.mean()) / logs.std(), -float(np.sum(logs + np.log(logs.std())))
