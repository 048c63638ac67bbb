"""Close samples that differ far more than a smooth model allows.

Kriging reads such a difference as a slope, and carries it far beyond the two sites.
"""

from collections.abc import Sequence

import numpy as np

from spbss_ext._base.types import Array, Ids, Mask

from .matern import Matern, stretch_of

MANY_DEVIATIONS = 8  # of the model, or of the data's usual disagreement with it
CLOSE = 0.01  # a pair's variogram, as a share of that at the usual spacing
CANDIDATES = 2000


def worst_conflict(
    models: Sequence[Matern],
    points: Array,
    values: Array,
    *,
    nearest: Ids,
    gaps: Array,
    usual: float,
    nuggets: Array,
    predicted: Array,
    used: Mask,
) -> tuple[int, int, int] | None:
    """Return two sites and a column whose values mislead the prediction, if there are any.

    Each site has its `nearest` other one at `gaps`, and for each column its own `nuggets`.
    """
    n = len(gaps)
    spread = np.arange(0, n, n // CANDIDATES + 1)
    sites = np.r_[spread, np.argpartition(gaps, min(CANDIDATES, n - 1))[:CANDIDATES]]
    others = nearest[sites]
    lags = points[sites] - points[others]
    for j, model in enumerate(models):
        if not used[j] or model.shape <= 0.5 or model.partial_sill == 0:  # those have no slope
            continue
        own = (nuggets[sites, j] + nuggets[others, j]) / 2
        h = np.linalg.norm(lags @ stretch_of(model, lags.shape[1]).T, axis=1)
        variogram = own + np.maximum(model.partial_sill - model(h), 1e-11 * model.partial_sill)
        deviations = np.abs(values[sites, j] - values[others, j]) / np.sqrt(2 * variogram)
        low, high = values[:, j].min(), values[:, j].max()
        overshoots = np.abs(predicted[:, j] - (low + high) / 2).max() > high - low
        typical = np.median(deviations[: len(spread)]) / 0.6745
        if not overshoots:
            deviations[variogram > CLOSE * (model.variance - float(model(usual)))] = 0
        limit = MANY_DEVIATIONS * (min(typical, 1) if overshoots else max(typical, 1))
        if deviations.max() > limit:
            worst = deviations.argmax()
            return int(sites[worst]), int(others[worst]), j
    return None
