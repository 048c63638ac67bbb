"""Local covariances of balls and rings, as a skilled NumPy and SciPy user would write them."""

from collections.abc import Sequence

import numpy as np

from spbss_ext._base.types import Array
from spbss_ext._kernels import Ball, Kernel, Ring, reach

MARGIN = 1 + 1e-12  # so that a pair on an edge, as "auto" has them, lies within it


def can_sum(kernels: Sequence[Kernel]) -> bool:
    """Say whether the kernels are all balls and rings without a direction or a lag."""
    return all(
        isinstance(each, Ball | Ring) and each.azimuth is None and each.lag is None
        for each in kernels
    )


def sparse_covariances(coords: Array, X: Array, kernels: Sequence[Kernel]) -> Array:
    """Return one matrix for each kernel, for sites that are all distinct."""
    from scipy.sparse import coo_array
    from scipy.spatial import cKDTree

    n, radius = len(X), MARGIN * max(map(reach, kernels))
    order = cKDTree(coords, balanced_tree=False).indices  # tree order keeps the gathers in cache
    coords, X = coords[order], X[order] - X.mean(axis=0)
    i, j = cKDTree(coords, balanced_tree=False).query_pairs(radius, output_type="ndarray").T
    squared = sum((axis[i] - axis[j]) ** 2 for axis in np.ascontiguousarray(coords.T))
    matrices = []
    for kernel in kernels:
        inner = kernel.inner if isinstance(kernel, Ring) else 0
        inside = (squared > (MARGIN * inner) ** 2) & (squared <= (MARGIN * reach(kernel)) ** 2)
        upper = coo_array((np.ones(inside.sum()), (i[inside], j[inside])), shape=(n, n))
        half = X.T @ (upper @ X)
        own_pairs = not isinstance(kernel, Ring) or (kernel.closed and inner == 0)
        matrices.append((half + half.T + (X.T @ X if own_pairs else 0)) / n)
    return np.array(matrices)
