"""The moments of the sources' scatter matrices, from which every limiting covariance follows.

Each scatter matrix is a quadratic form Z' F Z / n in the (n, p) sources. If those are independent
Gaussian fields, with n x n covariance matrices K[s], then by Isserlis' theorem

    mean of entry (s, s)                 = tr(K[s] F) / n
    n cov(entry (s, t) for F, and for G) = tr(K[s] F K[t] G) / n, doubled if s = t

and entries with different pairs {s, t} are uncorrelated. These are the non-zero entries of the
matrix V in section A.2 of Bachoc and others (2020), without its np x np matrices.

Both are averages over the sites, so for large data a few spatial windows stand in for all.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array, Integers
from spbss_ext._base.warnings import warn
from spbss_ext._kernels import Kernel, Weights
from spbss_ext._points.sites import Sites, from_chord
from spbss_ext._points.survey import Survey
from spbss_ext._steps.scatter import check_applies

from ..fields.covariances import for_core
from ..fields.matern import Matern, check_dimensions, stretched, unit_variance
from ..threads import in_threads

MAX_ENTRIES = 2**30  # of the p covariance matrices together
TILE = 128  # the side of the blocks in which n x n matrices are formed and multiplied

MAX_WORK = 4e8  # bounds (sources x matrices x sites)^2 / 100, the cost of the traces
MAX_WHOLE_SITES = 4000  # more sites than this are always replaced by windows
MIN_WINDOW_SITES, MAX_WINDOW_SITES = 600, 2000
N_WINDOWS = 4


@dataclass(frozen=True)
class ScatterMoments:
    """The means and covariances of the entries of the sources' k + 1 scatter matrices.

    Matrix 0 is the ordinary covariance, and those of the k kernels follow it.
    """

    means: Array  # (k + 1, p): [l, s] is the expected entry (s, s) of matrix l
    covariances: Array  # (p, p, k + 1, k + 1): n cov(entry (s, t) of matrix l, that of matrix m)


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
    """Refuse p sources at n sites if their dense covariance matrices would be too large."""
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
                F = kernel._weights(lags, sites.slack)
            if sites.groups is not None:
                F = F * (sites.groups[rows, None] == sites.groups)
            panel.append(sparse.csr_matrix(F))
    matrices = []
    for panel in panels:
        F = sparse.vstack(panel)
        scale = np.sqrt(n / np.sum(F.data**2)) if scatter == "normalized" and F.nnz else 1
        F = (F + F.T) * (scale / 2)
        if scatter == "difference":  # twice the graph Laplacian of the weights
            F = 2 * (sparse.diags(np.asarray(F.sum(axis=1)).ravel()) - F)
        matrices.append(F.tocsr())
    return matrices


def scatter_moments(
    sites: Sites, models: Sequence[Matern], matrices: Sequence[Any]
) -> ScatterMoments:
    """Return the moments of the scatter matrices, for sources scaled to variance 1.

    `matrices` are the F of `kernel_matrices`. The identity, which gives the ordinary covariance, is
    put before them. Sites in different groups are taken to be independent.
    """
    check_dimensions(models, sites.space.dimensions, sites.metric)
    n, p, k = len(sites.points), len(models), len(matrices) + 1
    tiles = [slice(begin, begin + TILE) for begin in range(0, n, TILE)]
    F = [[matrix[tile] for matrix in matrices] for tile in tiles]

    def covariance_columns(tile: slice) -> list[Array]:
        """Return some columns of each source's covariance matrix K[s]."""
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
        """Return what the tiles (i, j) and (j, i) add to tr(F K), and to tr(F K G K)."""
        i, j = pair
        upper = products(i, j)
        lower = (upper if i == j else products(j, i)).swapaxes(1, 2)
        gram = lower.reshape(p * k, -1) @ upper.reshape(p * k, -1).T
        return (np.einsum("aii->a", upper), gram) if i == j else (np.zeros(p * k), gram + gram.T)

    # tr(A B) is the sum of A * B', so all the traces form one Gram matrix, summed tile by tile.
    means, gram = np.zeros(p * k), np.zeros((p * k, p * k))
    K = list(in_threads(covariance_columns, tiles, sites.runtime.threads))
    pairs = list(itertools.combinations_with_replacement(range(len(tiles)), 2))
    for diagonal, part in in_threads(tile_sums, pairs, sites.runtime.threads):
        means += diagonal
        gram += part
    covariances = gram.reshape(p, k, p, k).transpose(0, 2, 1, 3) * (1 + np.eye(p))[..., None, None]
    return ScatterMoments(means.reshape(p, k).T / n, covariances / n)


def check_window_size(p: int, n: int) -> None:
    """Refuse more sources than even the smallest window could hold."""
    if p * min(n, 2 * MIN_WINDOW_SITES) ** 2 > MAX_ENTRIES:
        max_sources = MAX_ENTRIES // min(n, 2 * MIN_WINDOW_SITES) ** 2
        raise ValueError(f"the theory takes at most {max_sources} sources at these sites, not {p}")


def _choose_windows(sites: Sites, n_products: int) -> list[Integers]:
    """Return the rows of each window, or all rows as one window if that is affordable.

    A window holds the sites nearest to its centre, and the centres are evenly spaced along the
    spatial order. `n_products` counts the products F K, whose number sets the cost.
    """
    n, affordable_sites = len(sites.points), 10 * MAX_WORK**0.5 / n_products
    if n <= min(MAX_WHOLE_SITES, max(affordable_sites, 2 * MIN_WINDOW_SITES)):
        return [np.arange(n)]
    size = int(np.clip(affordable_sites / N_WINDOWS**0.5, MIN_WINDOW_SITES, MAX_WINDOW_SITES))
    windows = []
    for centre in sites.search()[0].order()[n // (2 * N_WINDOWS) :: n // N_WINDOWS + 1]:
        squared = np.sum((sites.points - sites.points[centre]) ** 2, axis=1)
        if sites.groups is not None:
            squared[sites.groups != sites.groups[centre]] = np.inf
        windows.append(np.sort(np.argpartition(squared, size)[:size]))
    return windows


def windowed_scatter_moments(
    survey: Survey, models: Sequence[Matern], kernels: Sequence[Kernel], scatter: str = "covariance"
) -> ScatterMoments:
    """Return `scatter_moments` for a survey of any size, as the mean over some windows.

    A window cannot show dependence on a scale beyond its own, so a long-range source or a wide
    kernel brings a warning.
    """
    sites, parts, radii = survey.layout, [], []
    for rows in _choose_windows(sites, len(models) * (len(kernels) + 1)):
        window, window_kernels = sites.take(rows), survey.restrict(kernels, rows)
        parts.append(
            scatter_moments(window, models, kernel_matrices(window, window_kernels, scatter))
        )
        radii.append(window.extent / (2 * np.sqrt(sites.space.dimensions)))
    if len(parts) > 1:
        radius = float(np.median(radii))
        long_range = [s for s, model in enumerate(models) if unit_variance(model)(radius) > 0.25]
        if long_range or any(kernel._reach > 2 * radius for kernel in kernels):
            cause = f"source {long_range[0]} is correlated" if long_range else "a kernel reaches"
            warn(
                f"{cause} beyond the windows of radius {radius:.3g} that stand in for all "
                f"{len(sites.points)} locations, so the errors that involve it are rough and "
                "may be too small"
            )
    return ScatterMoments(
        means=np.mean([part.means for part in parts], 0),
        covariances=np.mean([part.covariances for part in parts], 0),
    )
