"""The minimum distance index scores a separation whose true mixing is known."""

import numpy as np

from spbss_ext._base.pickling import public
from spbss_ext._base.types import Data
from spbss_ext._input.arrays import as_matrix
from spbss_ext._input.tables import column_names, find_columns, row_labels, texts


@public()
def mdi(unmixing: Data, mixing: Data) -> float:
    """Score a separation against the true mixing, by the minimum distance index.

    It is how far ``unmixing @ mixing`` lies from the identity, whatever the order, signs and scales
    of its rows (Ilmonen, Nordhausen, Oja and Ollila, 2010).

    Args:
        unmixing: (r, p), the estimate.
        mixing: (p, r), the truth.

    Returns:
        A number from 0, for a perfect separation, to 1.

    Example:
        >>> sb.mdi([[0, -3], [2, 0]], np.eye(2))
        0.0
    """
    from scipy.optimize import linear_sum_assignment

    left, right = as_matrix("unmixing", unmixing), as_matrix("mixing", mixing)
    columns, rows = column_names(unmixing), texts(row_labels(mixing))
    if columns is not None and sorted(columns) == sorted(rows):  # the variables are named in both
        right = right[find_columns("mixing", rows, columns)]
    if left.shape != right.shape[::-1]:
        raise ValueError(
            f"unmixing has shape {left.shape} and mixing {right.shape}, but they must be "
            "(r, p) and (p, r)"
        )
    gain = np.abs(left @ right)
    if not (largest := gain.max(axis=1, keepdims=True)).all():
        raise ValueError(f"row {largest.argmin()} of unmixing @ mixing is zero, so it has no scale")
    shares = (gain / largest) ** 2
    shares /= shares.sum(axis=1, keepdims=True)
    # Summing what is left avoids the cancellation in p - (sum of the matched shares).
    shares[linear_sum_assignment(shares, maximize=True)] = 0
    return float(np.sqrt(shares.sum() / max(len(shares) - 1, 1)))
