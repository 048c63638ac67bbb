"""The matrices that `factor_sbss` diagonalises: how local contrasts covary, block by block.

A row is split into three bands. The fine one is its difference from the mean of its nearest sites,
the middle one that from a small mean to a wide one, and the coarse one the wide mean. Sources
differ in how their variance is shared among the bands, and in where it is large. So each band gives
a matrix of second moments for each of many compact blocks of sites.
"""

from dataclasses import dataclass

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array, Ids, Integers
from spbss_ext._points.sites import Sites

from ..fields.neighbors import compact_parts
from ..fields.repeats import originals, site_means
from ..fields.vecchia import Ordering

NEAR, WIDE = 5, 21  # the sites in the two means, with the row's own
BANDS = ((15, 0.5), (20, 1.0), (200, 0.1))  # fine, middle, coarse: sites in a block, and weight
CHUNK_SITES = 2**14


@dataclass(frozen=True)
class SiteMeans:
    """One row for each site of a group and time, in an order that the input's does not change."""

    ordering: Ordering
    values: Array
    sites: Integers  # the position of each input row's site

    @classmethod
    def of(cls, layout: Sites, values: Array) -> "SiteMeans":
        """Average the rows at each site. Contrasts between them would hold only the noise."""
        ordering = Ordering(layout.for_neighbors(WIDE - 1))
        first = originals(ordering.points)
        repeated = first != np.arange(len(first))
        sites, values = (np.cumsum(~repeated) - 1)[first], np.take(values, ordering.rows, axis=0)
        means = site_means(values, sites)[0] if repeated.any() else values
        return cls(ordering.without(repeated), means, sites[ordering.positions])


@dataclass(frozen=True)
class Contrasts:
    """The blocks' matrices, each as a row that holds its upper triangle, and their weights."""

    triangles: Array
    weights: Array  # which sum to 1
    coarse: Array  # the whole matrix of the coarse band, over all sites

    @classmethod
    def of(cls, ordering: Ordering, values: Array) -> "Contrasts":
        """Sum the matrices of rows that follow the ordering."""
        # In spatial order the neighbours of a row are near it in memory too.
        points, values = ordering.points[ordering.spatial], values[ordering.spatial]
        near, wide = _local_means(points, values, ordering)
        values -= near
        values *= NEAR / (NEAR - 1)  # which leaves the row itself out of that mean
        near -= wide
        triangles, weights = [], []
        for band, (size, weight) in zip((values, near, wide), BANDS, strict=True):
            blocks = compact_parts(points, max(1, len(points) // size), ordering.threads)
            triangles.append(_block_moments(band, blocks))
            weights.append(weight * np.bincount(blocks))
        coarse = core.moments(wide, np.zeros(wide.shape[1]), None, ordering.threads)[1] / len(wide)
        del values, near, wide, band
        shares = np.concatenate(weights)
        return cls(np.concatenate(triangles), shares / shares.sum(), coarse)


def _local_means(points: Array, values: Array, ordering: Ordering) -> tuple[Array, Array]:
    """Return the means of the `NEAR` and the `WIDE` nearest sites, or of all in a small group."""
    search, count = core.NearestSites(points), min(WIDE, len(points))
    near, wide = np.empty_like(values), np.empty_like(values)

    def mean(nearest: Ids, together: Array) -> Array:
        weights = together / np.einsum("ij->i", together)[:, None]
        return core.predict_from_neighbors(values, nearest, weights)

    for begin in range(0, len(points), CHUNK_SITES):
        rows = slice(begin, begin + CHUNK_SITES)
        nearest, distances = search.nearest(points[rows], count, ordering.threads)
        together = (distances <= ordering.limit).astype(float)  # else of another group or time
        near[rows] = mean(nearest[:, :NEAR], together[:, :NEAR])
        wide[rows] = mean(nearest, together)
    return near, wide


def _block_moments(rows: Array, blocks: Integers) -> Array:
    """Return the upper triangle of each block's mean of y y'. The blocks are nearly of one size."""
    sizes, by_block = np.bincount(blocks), np.argsort(blocks, kind="stable")
    starts, places = np.cumsum(sizes) - sizes, np.arange(sizes.max())
    upper = np.triu_indices(rows.shape[1])
    triangles = np.empty((len(sizes), len(upper[0])))
    for begin in range(0, len(sizes), step := CHUNK_SITES // len(places) + 1):
        some = slice(begin, begin + step)
        stack = rows[by_block.take(starts[some, None] + places, mode="clip")]
        stack[places >= sizes[some, None]] = 0
        triangles[some] = (stack.swapaxes(1, 2) @ stack)[:, upper[0], upper[1]] / sizes[some, None]
    return triangles
