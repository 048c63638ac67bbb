"""Local covariances of balls and rings, as a skilled NumPy and SciPy user would write them."""

from collections.abc import Sequence

import numpy as np

from spbss_ext._base.types import EPS, Array
from spbss_ext._kernels import Ball, Kernel, Ring


def can_sum(kernels: Sequence[Kernel]) -> bool:
    """Say whether the kernels are all balls and rings without a direction or a lag."""
    return all(
        isinstance(each, Ball | Ring) and each.azimuth is None and each.lag is None
        for each in kernels
    )


def sparse_covariances(coords: Array, X: Array, kernels: Sequence[Kernel]) -> Array:
    """Return one matrix for each kernel. A pair within rounding error of an edge lies on it."""
    from scipy.sparse import coo_array
    from scipy.spatial import cKDTree

    error = 4 * EPS * float(np.linalg.norm(np.abs(coords).max(axis=0)))
    n, radius = len(X), max(kernel._reach for kernel in kernels) + error
    order = cKDTree(coords, balanced_tree=False).indices  # tree order keeps the gathers in cache
    coords, X = coords[order], X[order] - X.mean(axis=0)
    i, j = cKDTree(coords, balanced_tree=False).query_pairs(radius, output_type="ndarray").T
    squared = sum((axis[i] - axis[j]) ** 2 for axis in np.ascontiguousarray(coords.T))
    matrices = []
    for kernel in kernels:
        inner = -1.0
        if isinstance(kernel, Ring):
            inner = kernel.inner - error if kernel.closed else kernel.inner + error
        inside = (squared > inner * abs(inner)) & (squared <= (kernel._reach + error) ** 2)
        upper = coo_array((np.ones(inside.sum()), (i[inside], j[inside])), shape=(n, n))
        half = X.T @ (upper @ X)
        matrices.append((half + half.T + (X.T @ X if inner < 0 else 0)) / n)
    return np.array(matrices)
