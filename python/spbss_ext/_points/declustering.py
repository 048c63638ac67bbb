"""Cell declustering gives weights that make a clustered sample stand for its area.

A grid is laid over the sites, and each occupied cell shares one weight equally among its sites. The
weights are averaged over several cell sizes.
"""

from collections.abc import Iterator

import numpy as np

from .._base.types import Array, Integers, Mask

SITES_PER_CELL = (2, 3, 4, 6, 8)  # each cell size would hold so many evenly spread sites
CLUSTERED = 2  # the variance of the cells' counts over their mean, which is 1 for random sites


def _cells(places: Array, count: float) -> Integers:
    """Number the cells of a grid that cuts the bounding box into about so many cubes."""
    spans = np.ptp(places, axis=0)
    longest = np.sort(spans[spans > 0])[::-1]
    # An axis that is shorter than a cell is not cut.
    sizes = np.exp((np.cumsum(np.log(longest)) - np.log(count)) / np.arange(1, len(longest) + 1))
    cuts = np.maximum(1, np.round(spans / sizes.max(initial=1e-300))).astype(np.int64)
    shares = (places - places.min(axis=0)) / np.where(spans > 0, spans, 1)
    cells = np.zeros(len(places), np.int64)
    for share, cut in zip(shares.T, cuts, strict=True):
        # A site on a border goes to the upper cell, whatever the rounding of its coordinates.
        cells = cells * cut + np.minimum(share * cut + 1e-9, cut - 1).astype(np.int64)
    return cells


def _weights(places: Array) -> Array:
    """Return weights on any scale, which are equal unless the sites are clearly clustered."""
    total, dispersions = np.zeros(len(places)), []
    for per_cell in SITES_PER_CELL:
        cells = _cells(places, max(1, len(places) / per_cell))
        counts = np.bincount(cells)
        occupied = counts[counts > 0]
        total += 1 / (counts[cells] * len(occupied))
        dispersions.append(occupied.var() / occupied.mean())
    return total if np.mean(dispersions) > CLUSTERED else np.ones(len(places))


def declustering_weights(places: Array, metric: str, measured: Mask) -> Iterator[Array]:
    """For each column of `measured`, weigh its sites by cells, unless they are not clustered."""
    if metric == "haversine":  # a map that keeps areas
        places = np.c_[np.radians(places[:, 0]), np.sin(np.radians(places[:, 1]))]
    whole = _weights(places)
    for rows in measured.T:
        yield whole if rows.all() else _weights(places[rows])
