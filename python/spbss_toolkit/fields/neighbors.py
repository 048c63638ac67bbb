"""Spatial searches: which samples predict a location, and which sites lie together."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import one_of, whole_number
from spbss_ext._base.runtime import quantile
from spbss_ext._base.types import Array, Ids, Integers, Mask

from ..types import SEARCHES

MAX_LOCAL, MAX_GLOBAL = 1024, 20_000
SNAP_STEPS = 2**28  # across the survey
REMOTE = 1000  # times the size of the middle half of the sites
THINNINGS = (1, 3, 9, 27)  # a spread search takes an equal share from each


@dataclass(frozen=True)
class Neighborhood:
    """The options of a moving neighbourhood: how many sites it holds, and how they are chosen."""

    count: int
    search: str = "nearest"
    steady: bool = False  # whether a spread search thins the same sites under every model

    @classmethod
    def of(cls, n_neighbors: int, search: str, n: int) -> "Neighborhood":
        """Check the options, and that kriging from n sites can afford them."""
        one_of("search", search, SEARCHES)
        count = whole_number("n_neighbors", n_neighbors, 1)
        if (n > MAX_GLOBAL) if count >= n else (count > MAX_LOCAL):
            raise ValueError(
                f"n_neighbors={count} is too many for {n} sites; use at most {MAX_LOCAL}, or all "
                f"of at most {MAX_GLOBAL}"
            )
        return cls(count, search)


def snapping_grid(points: Array) -> tuple[Array, float]:
    """Return the corner and the size of the survey, without any sites that lie very far from it."""
    low, lower, upper, high = quantile(points, [0, 0.25, 0.75, 1])
    reach = REMOTE * (upper - lower).max() or np.inf
    low, high = np.maximum(low, lower - reach), np.minimum(high, upper + reach)
    return low, float((high - low).max() or 1)


def snapped(points: Array) -> Array:
    """Return the points as whole numbers, which are the same for any origin and unit of length.

    Sites on a grid or along a hole are equally far apart. Rounding error would else decide among
    them, and with that the models.
    """
    corner, size = snapping_grid(points)
    return np.round((points - corner) * (SNAP_STEPS / size))


def spatial_order(points: Array, threads: int) -> Ids:
    """Return an order of the rows in which consecutive points tend to be close."""
    return core.SiteIndex(points, segment=None, n_segments=1, threads=threads).order()


def nearest_others(points: Array, count: int, threads: int) -> tuple[Ids, Array]:
    """Return the nearest other points of each, and their distances."""
    rows, distances = core.NearestSites(points).nearest(points, count + 1, threads)
    # A row need not come first in its own list if it has twins.
    late = np.flatnonzero(rows[:, 0] != np.arange(len(rows)))
    rows[late] = np.where(rows[late] == late[:, None], rows[late, :1], rows[late])
    return np.ascontiguousarray(rows[:, 1:]), distances[:, 1:]


def renumbered(lists: Ids, n: int) -> tuple[Integers, Ids]:
    """Return which of n sites some lists name, and the lists with the places among those."""
    used = np.zeros(n, bool)
    used[lists] = True
    sites, places = np.flatnonzero(used), np.empty(n, np.uint32)
    places[sites] = np.arange(len(sites))
    return sites, np.take(places, lists)


def linked(n: int, first: Integers | Ids, second: Integers | Ids) -> Integers:
    """Number the sets of n items that these pairs connect."""
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(first)), np.array([first, second], np.int32)), shape=(n, n))
    return csgraph.connected_components(links, directed=False)[1]


def compact_parts(sites: Array, count: int, threads: int = 1) -> Integers:
    """Number `count` parts with equally many sites, by cutting across the longest side."""
    return core.compact_parts(sites, count, threads)


class _Subset:
    """A search tree over some of the points, which answers with their rows among all."""

    def __init__(self, points: Array, rows: Integers | Ids, threads: int) -> None:
        self.rows, self.threads = rows.astype(np.uint32), threads
        self.is_whole = np.array_equal(rows, np.arange(len(points)))
        self.tree = core.NearestSites(points if self.is_whole else points[rows])

    def nearest(self, at: Array, count: int, *, grouped: bool = True) -> Ids:
        found = self.tree.nearest(at, min(count, len(self.rows)), self.threads, grouped)[0]
        return found if self.is_whole else np.take(self.rows, found)


class NeighborSearch:
    """Lists the neighbours of locations among more sites than a neighbourhood holds.

    A spread search draws on ever thinner subsets of the sites, so it reaches past the nearest
    drillhole or cluster without being told of them. `sites` are the points before any stretch.
    """

    def __init__(
        self,
        points: Array,
        sites: Array,
        neighborhood: Neighborhood,
        threads: int,
        among: Mask | None = None,
    ) -> None:
        rows = np.arange(len(points)) if among is None else np.flatnonzero(among)
        self.count = min(neighborhood.count, len(rows))
        self.levels = [_Subset(points, rows, threads)]
        if neighborhood.search == "spread":
            keys = snapped(sites) if neighborhood.steady else points
            rows = rows[np.lexsort(keys[rows].T)]  # so that the order of the input has no say
            rows = rows[spatial_order(keys[rows], threads)]
            steps = [step for step in THINNINGS[1:] if len(rows) >= step * self.count]
            self.levels += [_Subset(points, rows[::step], threads) for step in steps]

    def __call__(self, at: Array) -> Ids:
        """Return a list for each location, which starts with the nearest site."""
        first, *thinner = self.levels
        share = self.count // len(self.levels)
        lists = first.nearest(at, self.count - share * len(thinner))
        for level in thinner if share else ():
            # The order of equally distant candidates decides which are taken.
            candidates = level.nearest(at, lists.shape[1] + share, grouped=False)
            taken = (candidates[:, :, None] == lists[:, None]).any(axis=2)
            fresh = np.argsort(taken, axis=1, kind="stable")[:, :share]
            lists = np.hstack([lists, np.take_along_axis(candidates, fresh, axis=1)])
        return lists


class GappedNeighborSearch:
    """Lists neighbours for cokriging, where the nearest sites may all lack some variable.

    A list is the usual neighbourhood, joined for each variable with gaps by half as many of the
    sites at which it was measured. The lists thus differ in length.
    """

    def __init__(
        self, points: Array, sites: Array, neighborhood: Neighborhood, threads: int, missing: Mask
    ) -> None:
        self.usual = NeighborSearch(points, sites, neighborhood, threads)
        self.half = half = replace(neighborhood, count=-(-neighborhood.count // 2))
        self.patterns = patterns = list({c.tobytes(): ~c for c in missing.T if c.any()}.values())
        self.incomplete: Mask = np.asarray(missing.any(axis=1))
        self._among = cache(lambda i: NeighborSearch(points, sites, half, threads, patterns[i]))

    def widened(self, at: Array, usual: Ids) -> tuple[Ids, Integers]:
        """Add to the `usual` lists. Return them end to end, and where each starts."""
        # The nearest sites hold a variable's own nearest ones, unless many of them lack it.
        tolerated = usual.shape[1] // 4 if self.half.search == "nearest" else -1
        doubtful = np.flatnonzero(np.count_nonzero(self.incomplete[usual], axis=1) > tolerated)
        parts = [usual]
        for i, measured in enumerate(self.patterns if len(doubtful) else ()):
            rows = doubtful[np.count_nonzero(~measured[usual[doubtful]], axis=1) > tolerated]
            if len(rows):
                more = self._among(i)(at[rows])
                parts.append(np.repeat(usual[:, :1], more.shape[1], axis=1))
                parts[-1][rows] = more
        lists = np.sort(np.hstack(parts), axis=1)
        fresh = np.c_[np.ones(len(at), bool), lists[:, 1:] != lists[:, :-1]]
        return lists[fresh], np.r_[0, np.cumsum(fresh.sum(axis=1))]
