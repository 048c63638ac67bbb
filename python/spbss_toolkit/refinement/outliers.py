"""Rows that lie far from their neighbours are found here, before any source is estimated.

Heavy tails alone do not withstand wrong cells, which look like one more sparse source. A row is
judged by the robust Mahalanobis distance of its residual from a prediction by its neighbours.
"""

from dataclasses import dataclass

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Ids, Integers, Mask
from spbss_ext._whitening import MIN_ROWS_PER_VARIABLE

from ..fields.covariances import for_core
from ..fields.matern import Matern
from ..fields.neighbors import nearest_others
from ..fields.vecchia import Ordering

OUTLIER_NEIGHBORS = 8
MIN_ROWS = 30
FALSE_ALARMS = 1e-4  # the share of Gaussian rows that may be taken for outliers
SAMPLE_ROWS = 20_000  # from which the covariance of the residuals is measured
ISOLATION = 2  # times as far off as its neighbours are, or it is part of a rough patch
CHUNK_ENTRIES = 2**16


@dataclass(frozen=True)
class _Residuals:
    """How rows differ from a prediction by their neighbours, computed a few rows at a time."""

    values: Array
    nearest: Ids
    allowance: Array  # by which each row's residuals are divided
    weights: Array | None = None  # of the neighbours; without them the prediction is the median

    def predicted(self, rows: Integers | slice) -> Array:
        weights = None if self.weights is None else self.weights[rows]
        return core.predict_from_neighbors(self.values, self.nearest[rows], weights)

    def at(self, rows: Integers | slice) -> Array:
        return (self.values[rows] - self.predicted(rows)) / self.allowance[rows, None]

    def sizes(self, forward: Array, runtime: Runtime) -> Array:
        """Return the length of each row of residuals, times a matrix."""
        step = CHUNK_ENTRIES // len(forward) + 1

        def of_chunk(begin: int) -> Array:
            rows = slice(begin, begin + step)
            errors = self.predicted(rows)
            errors -= self.values[rows]
            whitened = core.project(errors, np.zeros(len(forward)), forward, 1)
            return np.sqrt(np.einsum("ij,ij->i", whitened, whitened)) / self.allowance[rows]

        return np.concatenate(list(runtime.map(of_chunk, range(0, len(self.values), step))))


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
    reach = np.einsum("ij->i", distances) / OUTLIER_NEIGHBORS
    typical = float(np.median(reach[comparable])) or 1.0
    # Remote sites differ more from their neighbours.
    allowance = np.where(comparable, np.maximum(1, reach / typical), np.inf)

    del distances
    sample, runtime = np.flatnonzero(comparable), Runtime(ordering.threads)
    sample = sample[:: len(sample) // SAMPLE_ROWS + 1]

    # A column that mostly holds one value, such as a detection limit, has no scale to go by.
    varied = np.mean(_Residuals(values, nearest, allowance).at(sample) == 0, axis=0) < 0.5
    if not varied.any():
        return outlying
    corrected = values.copy() if varied.all() else np.compress(varied, values, axis=1)
    rough = _Residuals(corrected, nearest, allowance)
    outlying = _far(rough, sample, runtime)[0]
    if len(rows := np.flatnonzero(outlying)):
        corrected[rows] = rough.predicted(rows)

    weights = _smooth_weights(ordering, nearest, typical)
    allowance *= np.sqrt(np.einsum("ij,ij->i", weights, weights))
    smooth = _Residuals(corrected, nearest, allowance, weights)
    for _ in range(3):
        far, sizes = _far(smooth, sample, runtime)
        # An error shows in the neighbours' residuals too, but less.
        new = np.flatnonzero(far & ~outlying)
        peaks = new[sizes[new] >= sizes[nearest[new]].max(axis=1)]
        if len(peaks) == 0:
            break
        outlying[peaks], corrected[peaks] = True, smooth.predicted(peaks)
    return outlying


def _smooth_weights(ordering: Ordering, nearest: Ids, reach: float) -> Array:
    """Return the weights of ordinary kriging from the nearest sites, under a very smooth model.

    A last column holds -1, for the site itself.
    """
    weights = core.innovation_weights(
        ordering.points,
        targets=np.arange(len(nearest), dtype=np.uint32),
        neighbors=nearest,
        models=[for_core(Matern(2.5, 4 * reach, 1, 1e-6))],
        sum_to_one=[True],
        threads=ordering.threads,
    )[0]
    weights *= -1 / weights[:, -1:]
    return np.asarray(weights)


def _far(residuals: _Residuals, sampled: Integers, runtime: Runtime) -> tuple[Mask, Array]:
    """Return the rows whose robust Mahalanobis distance stands out, and all the distances."""
    from scipy.special import chdtri, fdtri

    sample, n = residuals.at(sampled), len(residuals.values)
    units = np.quantile(np.abs(sample), 0.75, axis=0)
    forward = np.diag(1 / np.where(units > 0, units, np.inf))
    for _ in range(3):  # the covariance of the nearest nine tenths
        rows = sample @ forward
        sizes = np.linalg.norm(rows, axis=1)
        inner = rows[sizes <= np.quantile(sizes, 0.9)]
        variances, axes = np.linalg.eigh(inner.T @ inner / len(inner))
        real = variances > 1e-12 * variances[-1]
        if not real.any():
            return np.zeros(n, bool), np.zeros(n)
        forward = forward @ axes[:, real] / np.sqrt(variances[real])
    middle, high = np.quantile(np.linalg.norm(sample @ forward, axis=1), [0.5, 0.9])
    m, r = len(inner), forward.shape[1]
    gaussian = np.sqrt(r * fdtri(r, m - r, 1 - FALSE_ALARMS) * m / (m - r) / chdtri(r, 0.5))
    # The tail is continued at the rate that it has shown, so that heavy ones keep their rows.
    limit = max(middle * gaussian, high * (high / middle) ** 2) if middle > 0 else np.inf
    sizes = residuals.sizes(forward, runtime)
    far = sizes > limit
    far[far] = sizes[far] > ISOLATION * np.median(sizes[residuals.nearest[far]], axis=1)
    return far, sizes
