"""Rows that lie far from their neighbours are found here, before any source is estimated.

Heavy tails alone do not withstand wrong cells, which look like one more sparse source. A row is
judged by the robust Mahalanobis distance of its residual from a prediction by its neighbours.
"""

from dataclasses import dataclass

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import Runtime, quantile
from spbss_ext._base.types import Array, Ids, Integers, Mask
from spbss_ext._steps.whitening import MIN_ROWS_PER_VARIABLE

from ..fields.covariances import for_core
from ..fields.matern import Matern
from ..fields.neighbors import nearest_others
from ..fields.vecchia import Ordering
from ..threads import in_threads

OUTLIER_NEIGHBORS = 8
MIN_ROWS = 30
FALSE_ALARMS = 1e-4  # the share of Gaussian rows that may be taken for outliers
# The covariance of the residuals is measured from at most the greater of these many rows.
SAMPLE_ROWS, SAMPLE_ROWS_PER_VARIABLE = 8192, 200
ISOLATION = 2  # an outlier is so many times as far off as its neighbours, unlike a rough patch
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

        return np.concatenate(
            list(in_threads(of_chunk, range(0, len(self.values), step), runtime.threads))
        )


def can_adapt(n: int, p: int) -> bool:
    """Say whether there are enough rows to find outliers, and to estimate the tails."""
    return n >= max(MIN_ROWS, MIN_ROWS_PER_VARIABLE * p)


@dataclass(frozen=True)
class Neighbors:
    """The nearest other sites of some points, by which each is judged."""

    points: Array
    nearest: Ids
    reach: Array  # their mean distance; infinite if one of them is of another group or time
    regular: Mask  # the points that all have their neighbours at the same lags

    @classmethod
    def of_points(cls, points: Array, threads: int, limit: float = np.inf) -> "Neighbors":
        nearest, distances = nearest_others(points, OUTLIER_NEIGHBORS, threads)
        reach = np.einsum("ij->i", distances) / OUTLIER_NEIGHBORS
        reach[distances[:, -1] > limit] = np.inf
        return cls(points, nearest, reach, np.zeros(len(points), bool))

    @classmethod
    def of_pixels(cls, points: Array, used: Mask, steps: Array) -> "Neighbors":
        """Take the pixels in use, row by row. Only those near an edge or a gap need a search."""
        margins = np.minimum(OUTLIER_NEIGHBORS, np.array(used.shape) - 1)
        offsets = np.indices(2 * margins + 1).reshape(used.ndim, -1).T - margins
        lengths = np.linalg.norm(offsets @ steps, axis=1)
        shortest = np.argsort(lengths, kind="stable")[1 : OUTLIER_NEIGHBORS + 1]
        padded = np.pad(used, np.abs(offsets[shortest]).max(axis=0)[:, None])
        places, n = np.flatnonzero(padded), len(points)
        numbers = np.full(padded.size, n, np.uint32)
        numbers[places] = np.arange(n)
        shifts = offsets[shortest] @ (np.array(padded.strides) // padded.itemsize)
        nearest, regular = np.empty((n, OUTLIER_NEIGHBORS), np.uint32), np.ones(n, bool)
        for j, shift in enumerate(shifts):
            nearest[:, j] = column = np.take(numbers, places + shift)
            regular &= column < n
        # The nearest pixels of an irregular one lie within two steps of one such, or another.
        near = np.r_[~regular, False]
        for _ in range(2):
            near[nearest[near[:n]]] = True
        among, reach = np.flatnonzero(near[:n]), np.full(n, lengths[shortest].mean())
        found, distances = nearest_others(points[among], OUTLIER_NEIGHBORS, 1)
        irregular = ~regular[among]
        nearest[~regular] = among[found[irregular]]
        reach[~regular] = distances[irregular].mean(axis=1)
        return cls(points, nearest, reach, regular)

    def smooth_weights(self, reach: float, threads: int) -> Array:
        """Return the weights of ordinary kriging from these sites, under a very smooth model.

        A last column holds -1, for the site itself.
        """
        first = int(self.regular.argmax())
        solved = ~self.regular
        solved[first] = True
        weights = core.innovation_weights(
            self.points,
            targets=np.flatnonzero(solved).astype(np.uint32),
            neighbors=self.nearest if solved.all() else self.nearest[solved],
            models=[for_core(Matern(2.5, 4 * reach, 1, 1e-6))],
            sum_to_one=[True],
            threads=threads,
        )[0]
        weights *= -1 / weights[:, -1:]
        if solved.all():
            return np.asarray(weights)
        return np.take(weights, np.where(solved, np.cumsum(solved) - 1, solved[:first].sum()), 0)


def find_outliers(ordering: Ordering, values: Array) -> Mask:
    """Judge rows that follow the ordering."""
    if not can_adapt(*values.shape):
        return np.zeros(len(values), bool)
    neighbors = Neighbors.of_points(ordering.points, ordering.threads, ordering.limit)
    return far_from(neighbors, values, ordering.threads)


def far_from(neighbors: Neighbors, values: Array, threads: int) -> Mask:
    """Judge the rows, first against the median of their neighbours.

    A small error can hide from that in a smooth field, and still dwarf its innovations. So the
    rest are then judged against a smooth prediction.
    """
    nearest, outlying, runtime = neighbors.nearest, np.zeros(len(values), bool), Runtime(threads)
    sample = np.flatnonzero(np.isfinite(neighbors.reach))
    if not can_adapt(len(sample), values.shape[1]):
        return outlying
    typical = float(np.median(neighbors.reach[sample])) or 1.0
    # Remote sites differ more from their neighbours.
    allowance = np.maximum(1, neighbors.reach / typical)
    most = max(SAMPLE_ROWS, SAMPLE_ROWS_PER_VARIABLE * values.shape[1])
    sample = sample[:: len(sample) // most + 1]

    # A column that mostly holds one value, such as a detection limit, has no scale to go by.
    varied = np.mean(_Residuals(values, nearest, allowance).at(sample) == 0, axis=0) < 0.5
    if not varied.any():
        return outlying
    corrected = values.copy() if varied.all() else np.compress(varied, values, axis=1)
    rough = _Residuals(corrected, nearest, allowance)
    outlying = _far(rough, sample, runtime)[0]
    if len(rows := np.flatnonzero(outlying)):
        corrected[rows] = rough.predicted(rows)

    weights = neighbors.smooth_weights(typical, threads)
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


def _far(residuals: _Residuals, sampled: Integers, runtime: Runtime) -> tuple[Mask, Array]:
    """Return the rows whose robust Mahalanobis distance stands out, and all the distances."""
    from scipy.special import chdtri, fdtri

    sample, n = residuals.at(sampled), len(residuals.values)
    units = quantile(np.abs(sample), 0.75)
    forward = np.diag(1 / np.where(units > 0, units, np.inf))
    for _ in range(3):  # the covariance of the nearest nine tenths
        rows = sample @ forward
        sizes = np.linalg.norm(rows, axis=1)
        inner = rows[sizes <= quantile(sizes, 0.9)]
        variances, axes = np.linalg.eigh(inner.T @ inner / len(inner))
        real = variances > 1e-12 * variances[-1]
        if not real.any():
            return np.zeros(n, bool), np.zeros(n)
        forward = forward @ axes[:, real] / np.sqrt(variances[real])
    middle, high = quantile(np.linalg.norm(sample @ forward, axis=1), [0.5, 0.9])
    m, r = len(inner), forward.shape[1]
    gaussian = np.sqrt(r * fdtri(r, m - r, 1 - FALSE_ALARMS) * m / (m - r) / chdtri(r, 0.5))
    # The tail is continued at the rate that it has shown, so that heavy ones keep their rows.
    limit = max(middle * gaussian, high * (high / middle) ** 2) if middle > 0 else np.inf
    sizes = residuals.sizes(forward, runtime)
    far = sizes > limit
    far[far] = sizes[far] > ISOLATION * np.median(sizes[residuals.nearest[far]], axis=1)
    return far, sizes
