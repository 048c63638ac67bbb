"""Plant outliers in simulated data. They are for testing estimators."""

import numpy as np

from spbss_ext._base.checks import number, probability
from spbss_ext._base.pickling import public
from spbss_ext._base.types import Array, Data, Mask
from spbss_ext._input.arrays import as_matrix

from .types import RandomState


@public("spbss_ext.outliers")
def plant_global(
    X: Data, share: float = 0.05, *, distance: float = 10, random_state: RandomState = None
) -> tuple[Array, Mask]:
    """Move some rows far away, each in a random direction.

    Args:
        X: (n, p) values.
        share: of the rows.
        distance: how far, in standard deviations.
        random_state: a seed or a NumPy generator.

    Returns:
        The new values, and a mask of the rows that were moved.
    """
    data, rng = as_matrix("X", X).copy(), np.random.default_rng(random_state)
    planted = rng.permutation(len(data)) < round(probability("share", share) * len(data))
    steps = rng.standard_normal(data[planted].shape)
    steps *= number("distance", distance) / np.linalg.norm(steps, axis=1, keepdims=True)
    data[planted] += steps * data.std(axis=0)
    return data, planted


@public("spbss_ext.outliers")
def plant_local(
    X: Data, share: float = 0.05, *, random_state: RandomState = None
) -> tuple[Array, Mask]:
    """Swap rows between the two ends of the first principal component.

    The rows stay the same as a set, so a planted one stands out only among its neighbours.

    Args:
        X, share, random_state: as for `plant_global`.

    Returns:
        The new values, and a mask of the rows that were swapped.
    """
    data, rng = as_matrix("X", X).copy(), np.random.default_rng(random_state)
    count = int(probability("share", share) * len(data) / 2)
    centred = data - data.mean(axis=0)
    order = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1])
    pool = min(4 * count, len(data) // 2)  # drawn from a wider pool, so they do not lie together
    low, high = (rng.permutation(end[:pool])[:count] for end in (order, order[::-1]))
    data[np.r_[low, high]] = data[np.r_[high, low]]
    return data, np.isin(np.arange(len(data)), np.r_[low, high])
