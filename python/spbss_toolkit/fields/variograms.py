"""Empirical variograms: half the mean squared difference of the pairs in each class of lags."""

from dataclasses import dataclass

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array, Data
from spbss_ext._input.arrays import as_matrix
from spbss_ext._kernels import rings
from spbss_ext._points.survey import Survey
from spbss_ext._sample import SumRequest

CONE = np.cos(np.radians(30))
CONE_SITES, CONE_PARTNERS, FEW_PAIRS = 2000, 500, 20


@dataclass(frozen=True)
class LagProfile:
    """The omnidirectional variogram of each column, with the edges and pair counts of its rings."""

    edges: Array
    counts: Array
    variograms: Array  # (rings, p); NaN for a ring without pairs

    @property
    def middles(self) -> Array:
        return (self.edges[:-1] + self.edges[1:]) / 2


def lag_profile(survey: Survey, edges: Data = None) -> LagProfile:
    """Return the variograms from all pairs, by default in 12 rings of equal width."""
    sites = survey.layout
    if edges is None:
        farthest = min(3 * sites.auto_kernels()[-1].outer, sites.extent / 2)
        edges = np.linspace(0, farthest, 13)
    edges = as_matrix("edges", edges, 1)
    kernels = rings(edges)
    sites.check_work(kernels)
    sums = survey.pair_sums(kernels, SumRequest(survey.values[0], differences=True))
    squares = np.einsum("lii->li", sums.matrices[:, 0])
    return LagProfile(
        edges, sums.counts, squares / np.where(sums.counts, 4 * sums.counts, np.nan)[:, None]
    )


def cone_variograms(points: Array, values: Array, edges: Array | None) -> tuple[Array, Array]:
    """Return mean lags and semivariances in a cone about each axis, from a sample of the pairs.

    `edges` has a row for each axis. A class with few pairs is NaN.
    """
    n, d = points.shape
    rng = np.random.default_rng(0)
    first = rng.permutation(n)[:CONE_SITES]
    near, distances = core.NearestSites(points).nearest(points[first], min(n, CONE_PARTNERS), 1)
    if edges is None:
        reach = min(np.median(distances[:, -1]), np.linalg.norm(np.ptp(points, axis=0)) / 3)
        edges = np.tile(np.linspace(0, reach, 13), (d, 1))
    elif n > CONE_PARTNERS:
        near = np.hstack([near, rng.integers(n, size=near.shape)])
    lags = (points[near] - points[first, None]).reshape(-1, d)
    semivariances = ((values[near] - values[first, None]) ** 2 / 2).ravel()
    h = np.linalg.norm(lags, axis=1)
    means = np.empty((2, d, edges.shape[1] - 1))
    for axis, bounds in enumerate(edges):
        inside = np.abs(lags[:, axis]) > CONE * h
        counts, *sums = (
            np.histogram(h[inside], bounds, weights=weights)[0]
            for weights in (None, h[inside], semivariances[inside])
        )
        means[:, axis] = sums / np.where(counts >= FEW_PAIRS, counts, np.nan)
    return means[0], means[1]
