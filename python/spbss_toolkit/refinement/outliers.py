"""Rows that lie far from their neighbours are found here, before any source is estimated.

Heavy tails alone do not withstand wrong cells, which look like one more sparse source. A row is
judged by the robust Mahalanobis distance of its residual from a prediction by its neighbours.
"""

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Ids, Mask
from spbss_ext._whitening import MIN_ROWS_PER_VARIABLE

from ..fields.covariances import for_core
from ..fields.matern import Matern
from ..fields.neighbors import nearest_others
from ..fields.vecchia import Ordering
from .filters import rows_as_matrix

OUTLIER_NEIGHBORS = 8
MIN_ROWS = 30
FALSE_ALARMS = 1e-4  # the share of Gaussian rows that may be taken for outliers
SAMPLE_ROWS = 20_000  # from which the covariance of the residuals is measured
ISOLATION = 2  # times as far off as its neighbours are, or it is part of a rough patch
CHUNK_ENTRIES = 2**15
# These exchanges bring the two middle values of eight to the places 3 and 4.
MIDDLE_OF_EIGHT = (
    *((0, 2), (1, 3), (4, 6), (5, 7), (0, 4), (1, 5), (2, 6), (3, 7)),
    *((0, 1), (2, 3), (4, 5), (6, 7), (2, 4), (3, 5), (1, 4), (3, 6)),
)


def can_adapt(n: int, p: int) -> bool:
    """Say whether there are rows enough to judge any of them, or their tails."""
    return n >= max(MIN_ROWS, MIN_ROWS_PER_VARIABLE * p)


def find_outliers(ordering: Ordering, values: Array) -> Mask:
    """Judge rows that follow the ordering, first against the median of their neighbours.

    A small error can hide from that in a smooth field, and still dwarf its innovations. So the
    rest are then judged against a smooth prediction.
    """
    n, p = values.shape
    outlying = np.zeros(n, bool)
    if not can_adapt(n, p):
        return outlying
    nearest, distances = nearest_others(ordering.points, OUTLIER_NEIGHBORS, ordering.threads)
    comparable = distances[:, -1] <= ordering.limit  # else a neighbour is of another group or time
    if not can_adapt(int(comparable.sum()), p):
        return outlying
    reach = distances.mean(axis=1)
    typical = float(np.median(reach[comparable])) or 1.0
    # Remote sites differ more from their neighbours.
    allowance = np.where(comparable, np.maximum(1, reach / typical), np.inf)

    medians = _medians(values, nearest, Runtime(ordering.threads))
    residuals: Array = values - medians
    residuals /= allowance[:, None]
    # A column that mostly holds one value, such as a detection limit, has no scale to go by.
    varied = np.mean(_sample(residuals, comparable) == 0, axis=0) < 0.5
    if not varied.any():
        return outlying
    if not varied.all():
        values, medians, residuals = (
            np.compress(varied, a, 1) for a in (values, medians, residuals)
        )
    outlying = _far(residuals, nearest, comparable)[0]

    corrected = values.copy()
    corrected[outlying] = medians[outlying]
    weights = _smooth_weights(ordering, nearest, typical)
    allowance *= np.sqrt(1 + np.einsum("ij,ij->i", weights, weights))
    smoother = rows_as_matrix(weights, nearest, n)
    for _ in range(3):
        smooth = smoother @ corrected
        np.subtract(corrected, smooth, out=residuals)
        residuals /= allowance[:, None]
        far, sizes = _far(residuals, nearest, comparable)
        # An error shows in the neighbours' residuals too, but less.
        new = np.flatnonzero(far & ~outlying)
        peaks = new[sizes[new] >= sizes[nearest[new]].max(axis=1)]
        if len(peaks) == 0:
            break
        outlying[peaks], corrected[peaks] = True, smooth[peaks]
    return outlying


def _smooth_weights(ordering: Ordering, nearest: Ids, reach: float) -> Array:
    """Return the weights of ordinary kriging from the nearest sites, under a very smooth model."""
    weights = core.innovation_weights(
        ordering.points,
        targets=np.arange(len(nearest), dtype=np.uint32),
        neighbors=nearest,
        models=[for_core(Matern(2.5, 4 * reach, 1, 1e-6))],
        sum_to_one=[True],
        threads=ordering.threads,
    )[0]
    return weights[:, :-1] * (-1 / weights[:, -1:])


def _medians(values: Array, nearest: Ids, runtime: Runtime) -> Array:
    """Return the median of each row's eight neighbours."""
    result = np.empty_like(values)
    step = max(1, CHUNK_ENTRIES // values.shape[1])

    def fill(begin: int) -> None:
        near = list(np.take(values, nearest[begin : begin + step].T, axis=0))
        for i, j in MIDDLE_OF_EIGHT:
            near[i], near[j] = np.minimum(near[i], near[j]), np.maximum(near[i], near[j])
        result[begin : begin + step] = (near[3] + near[4]) / 2

    list(runtime.map(fill, range(0, len(values), step)))
    return result


def _sample(residuals: Array, comparable: Mask) -> Array:
    rows = np.flatnonzero(comparable)
    return residuals[rows[:: len(rows) // SAMPLE_ROWS + 1]]


def _far(residuals: Array, nearest: Ids, comparable: Mask) -> tuple[Mask, Array]:
    """Return the rows whose robust Mahalanobis distance stands out, and all the distances."""
    from scipy.special import chdtri, fdtri

    sample = _sample(residuals, comparable)
    units = np.quantile(np.abs(sample), 0.75, axis=0)
    forward = np.diag(1 / np.where(units > 0, units, np.inf))
    for _ in range(3):  # the covariance of the nearest nine tenths
        rows = sample @ forward
        sizes = np.linalg.norm(rows, axis=1)
        inner = rows[sizes <= np.quantile(sizes, 0.9)]
        variances, axes = np.linalg.eigh(inner.T @ inner / len(inner))
        real = variances > 1e-12 * variances[-1]
        if not real.any():
            return np.zeros(len(residuals), bool), np.zeros(len(residuals))
        forward = forward @ axes[:, real] / np.sqrt(variances[real])
    middle, high = np.quantile(np.linalg.norm(sample @ forward, axis=1), [0.5, 0.9])
    m, r = len(inner), forward.shape[1]
    gaussian = np.sqrt(r * fdtri(r, m - r, 1 - FALSE_ALARMS) * m / (m - r) / chdtri(r, 0.5))
    # The tail is continued at the rate that it has shown, so that heavy ones keep their rows.
    limit = max(middle * gaussian, high * (high / middle) ** 2) if middle > 0 else np.inf
    whitened = core.project(residuals, np.zeros(len(forward)), forward, 1)
    sizes = np.sqrt(np.einsum("ij,ij->i", whitened, whitened))
    far = sizes > limit
    far[far] = sizes[far] > ISOLATION * np.median(sizes[nearest[far]], axis=1)
    return far, sizes
