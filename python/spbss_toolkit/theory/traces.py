"""The traces tr(K[s] F K[t] G) from which all the limiting covariances follow."""

import itertools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array
from spbss_ext._kernels import Kernel, Weights, weigh
from spbss_ext._scatter import check_applies
from spbss_ext._sites import (
    Sites,
    from_chord,
)

from ..fields.covariances import for_core
from ..fields.matern import Matern, check_dimensions, stretched, unit_variance

MAX_ENTRIES = 2**30  # of the p covariance matrices together
TILE = 128


def lag_vectors(a: Array, b: Array, metric: str) -> Array:
    """Return the (len(a), len(b), d) lags a[i] - b[j] between embedded points.

    On the sphere a lag is (east, north) at the middle of the arc, and as long as the arc.
    """
    steps = a[:, None] - b[None]
    if metric != "haversine":
        return steps
    middle = a[:, None] + b[None]
    east = steps[..., 1] * middle[..., 0] - steps[..., 0] * middle[..., 1]
    angle = np.arctan2(east, steps[..., 2] * np.linalg.norm(middle, axis=-1))
    arc = from_chord(np.linalg.norm(steps, axis=-1), metric)
    return np.stack([arc * np.sin(angle), arc * np.cos(angle)], axis=-1)


def check_theory_size(p: int, n: int) -> None:
    if p * n * n > MAX_ENTRIES:
        raise ValueError(
            f"the theory needs {p} covariance matrices of {n} x {n}, above the limit of "
            f"{MAX_ENTRIES} entries; pass the coordinates of a representative window"
        )


def kernel_matrices(sites: Sites, kernels: Sequence[Kernel], scatter: str) -> list[Any]:
    """Return the sparse symmetric F for which each kernel's scatter matrix is X' F X / n."""
    from scipy import sparse

    n, points = len(sites.points), sites.points
    panels: list[list[Any]] = [[] for _ in kernels]
    for kernel in kernels:
        check_applies(kernel, sites)
        if isinstance(kernel, Weights) and kernel.matrix.shape[0] != n:
            raise ValueError(f"{kernel} does not match the {n} locations")
    for begin in range(0, n, TILE):
        rows = slice(begin, begin + TILE)
        lags = lag_vectors(points[rows], points, sites.metric)
        for panel, kernel in zip(panels, kernels, strict=True):
            if isinstance(kernel, Weights):
                F = kernel.matrix[rows].toarray()
            else:
                F = weigh(kernel, lags, sites.slack)
            if sites.groups is not None:
                F = F * (sites.groups[rows, None] == sites.groups)
            panel.append(sparse.csr_matrix(F))
    matrices = []
    for panel in panels:
        F = sparse.vstack(panel)
        scale = np.sqrt(n / np.sum(F.data**2)) if scatter == "normalized" and F.nnz else 1
        F = (F + F.T) * (scale / 2)
        if scatter == "difference":
            F = 2 * (sparse.diags(np.asarray(F.sum(axis=1)).ravel()) - F)
        matrices.append(F.tocsr())
    return matrices


def traces(sites: Sites, models: Sequence[Matern], matrices: Sequence[Any]) -> tuple[Array, Array]:
    """Return the means and covariances of the entries of the sources' scatter matrices.

    With F[0] the identity and `matrices` after it, `means[l, s]` is tr(K[s] F[l]) / n, and
    `covariances[s, t, l, m]` is n times the covariance of entry (s, t) in matrices l and m.
    """
    check_dimensions(models, sites.space.dimensions, sites.metric)
    n, p, k = len(sites.points), len(models), len(matrices) + 1
    tiles = [slice(begin, begin + TILE) for begin in range(0, n, TILE)]
    F = [[matrix[tile] for matrix in matrices] for tile in tiles]

    def columns(tile: slice) -> list[Array]:
        panels = []
        for model in map(unit_variance, models):
            points = stretched(model, sites.points)
            panel = core.covariance_matrix(points, points[tile], for_core(model), 1)
            panel[tile] += model.nugget * np.eye(panel.shape[1])
            if sites.groups is not None:
                panel *= sites.groups[:, None] == sites.groups[tile]
            panels.append(panel)
        return panels

    def products(i: int, j: int) -> Array:
        """Return tile (i, j) of F[l] K[s], by s and then l."""
        return np.array([a for c in K[j] for a in (c[tiles[i]], *(f @ c for f in F[i]))])

    def tile_sums(pair: tuple[int, int]) -> tuple[Array, Array]:
        i, j = pair
        forth = products(i, j)
        back = (forth if i == j else products(j, i)).swapaxes(1, 2)
        gram = back.reshape(p * k, -1) @ forth.reshape(p * k, -1).T
        return (np.einsum("aii->a", forth), gram) if i == j else (np.zeros(p * k), gram + gram.T)

    means, gram = np.zeros(p * k), np.zeros((p * k, p * k))
    with ThreadPoolExecutor(sites.runtime.threads) as pool:
        K = list(pool.map(columns, tiles))
        pairs = itertools.combinations_with_replacement(range(len(tiles)), 2)
        for diagonal, part in pool.map(tile_sums, pairs):
            means += diagonal
            gram += part
    covariances = gram.reshape(p, k, p, k).transpose(0, 2, 1, 3) * (1 + np.eye(p))[..., None, None]
    return means.reshape(p, k).T / n, covariances / n
