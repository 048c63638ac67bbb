"""Sites that lie along lines, such as drillholes and flight lines, found without labels."""

from dataclasses import dataclass

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array, Integers

IN_LINE = 0.95  # the share of a neighbourhood's variance along one axis
LEAST_SITES = 16


def lie_along_lines(points: Array, threads: int) -> bool:
    """Say whether the nearest sites of most sites are in line with them."""
    if points.shape[1] == 1 or len(points) < LEAST_SITES:
        return False
    search, few = core.NearestSites(points), points[:: len(points) // 500 + 1]
    near = points[search.nearest(few, 8, threads)[0]]
    squares = np.linalg.svd(near - near.mean(axis=1, keepdims=True), compute_uv=False) ** 2
    return bool(np.mean(squares[:, 0] > IN_LINE * squares.sum(axis=1)) > 0.5)


@dataclass(frozen=True)
class Lines:
    labels: Integers  # of each site's line
    directions: Array  # unit vectors along the lines, at some of the sites

    @classmethod
    def of(cls, points: Array, threads: int) -> "Lines":
        """Link each site to its nearest three. Lines that cross may count as one."""
        from scipy.sparse import coo_array, csgraph

        n, near = len(points), core.NearestSites(points).nearest(points, 4, threads)[0]
        ends = np.repeat(np.arange(n, dtype=np.int32), 4), near.ravel().astype(np.int32)
        links = coo_array((np.ones(4 * n), ends), shape=(n, n))
        steps = (points[near[:, -1]] - points)[:: n // 500 + 1]
        lengths = np.linalg.norm(steps, axis=1)
        directions = steps[lengths > 0] / lengths[lengths > 0, None]
        return cls(csgraph.connected_components(links, directed=False)[1], directions)
