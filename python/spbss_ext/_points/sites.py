"""Scattered locations: their distances, their neighbour search, and the automatic kernels.

The search knows only straight lines. Longitudes and latitudes are therefore embedded in three
dimensions, where the chord between two points rises with their arc. Distances carry a rounding
error, the slack, and a pair within it of a kernel's edge counts as lying on that edge.
"""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.backend import core
from .._base.checks import check_pairs, pair_limit
from .._base.runtime import Runtime, cached_property, sorted_unique
from .._base.types import EPS, Array, Data, Integers, Mask
from .._base.warnings import KernelWarning, is_silenced, warn
from .._input.coords import Space, as_coords
from .._input.labels import Times
from .._kernels import Kernel, Ring, rings
from .segments import Segments

EARTH_RADIUS = 6371.0088  # the mean radius, in km
LATTICE_SAMPLE = 4096

if TYPE_CHECKING:
    from .._core import SiteIndex

AUTO_NEIGHBORS = (4, 12, 24, 48)  # how many neighbours a typical site has within each edge
AUTO_BUDGET = 400  # the mean number of neighbours that the rings may hold
# Clusters are tight if hardly any pair has a distance between these multiples of the rings' reach.
CLUSTER_WIDTH, CLUSTER_GAP = 4, 16
RADIUS_STEP = 2**0.25


def embed(coords: Array, metric: str) -> Array:
    """Return points whose straight-line distances rise with those of the metric."""
    if metric != "haversine":
        if (largest := max(map(abs, core.extremes(coords)))) > 1e150:
            raise ValueError(
                f"a coordinate of size {largest:g} is too large to square; is it a no-data code?"
            )
        return coords
    lon, lat = np.radians(coords.T)
    cos_lat = np.cos(lat)
    return EARTH_RADIUS * np.column_stack(
        [cos_lat * np.cos(lon), cos_lat * np.sin(lon), np.sin(lat)]
    )


def to_chord(length: float, metric: str) -> float:
    """Convert a length of the metric to a straight-line distance between embedded points."""
    if metric != "haversine":
        return length
    return 2 * EARTH_RADIUS * float(np.sin(min(length / EARTH_RADIUS, np.pi) / 2))


def from_chord(chord: Any, metric: str) -> Any:
    if metric != "haversine":
        return chord
    arc = 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS), 1))
    return np.where(np.isfinite(chord), arc, np.inf)


def _length(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))


def rounding_slack(bounds: Array, metric: str, eps: float = EPS) -> float:
    """Return the rounding error of a distance between points within a (2, d) bounding box."""
    if metric == "haversine":
        return max(16 * EPS, 4 * eps) * EARTH_RADIUS
    return max(4 * EPS, 2 * eps) * _length(np.abs(bounds).max(axis=0))


def edge_precision(coords: Array, eps: float) -> float:
    """Return the precision by which a distance is judged to lie on the edge of a kernel.

    On a rounded lattice, such as float32 multiples of 0.1, equal distances would fall on both sides
    of an edge, so the stored precision is used. Other coordinates count as exact.
    """
    if eps <= EPS:
        return EPS
    rounded = False
    for axis in coords[:: len(coords) // LATTICE_SAMPLE + 1].T:
        error = 2 * eps * np.abs(axis).max()
        gaps = np.diff(sorted_unique(axis))
        if len(gaps := gaps[gaps > error]) == 0:
            continue
        multiples = gaps / gaps.min()
        misfit = np.abs(multiples - np.round(multiples)) * gaps.min()
        if gaps.min() < 50 * error or (misfit > error * (1 + multiples)).any():
            return EPS
        rounded |= bool(misfit.any() or gaps.min() * 2**10 % 1)
    return eps if rounded else EPS


class Sites:
    """The `Layout` of points: finite coordinates with their metric, groups and times."""

    def __init__(
        self,
        coords: Array,
        space: Space,
        runtime: Runtime,
        *,
        groups: Integers | None = None,
        times: Times | None = None,
        eps: float = EPS,
    ) -> None:
        self.coords = coords
        self.space = space
        self.runtime = runtime
        self.groups = groups
        self.times = times
        self.eps = eps
        self.metric = space.metric
        self.timed = times is not None
        self.points = embed(coords, space.metric)
        self._searches: dict[bool, tuple[SiteIndex, Segments]] = {}

    @classmethod
    def of(cls, coords: Data, metric: str, runtime: Runtime) -> "Sites":
        """Check and convert coordinates that come without data."""
        table = as_coords("coords", coords, metric)
        table.complete_rows("leave that row out")
        n, d = table.values.shape
        if n <= 3 and d > 3 * n:
            raise ValueError(
                f"coords has shape {(n, d)}, but needs one row for each location; pass coords.T"
            )
        return cls(table.values, Space.of(table, metric), runtime, eps=table.largest_eps)

    def take(self, rows: Integers | Mask) -> "Sites":
        return Sites(
            self.coords[rows],
            self.space,
            self.runtime,
            groups=None if self.groups is None else self.groups[rows],
            times=None if self.times is None else self.times[rows],
            eps=self.eps,
        )

    def parts(self) -> tuple[tuple[str, ...], int | None]:
        """Return which of "groups" and "time" divide the rows, and the most rows in one part."""
        given = {"groups": self.groups, "time": None if self.times is None else self.times.values}
        names = tuple(name for name, v in given.items() if v is not None and (v != v[0]).any())
        labels = Segments.of(self.groups, self.times).labels if names else None
        return names, None if labels is None else int(np.bincount(labels).max())

    def search(self, by_time: bool = False) -> "tuple[SiteIndex, Segments]":
        """Return the core's index of the sites and its segments, which are built on first use."""
        if by_time not in self._searches:
            segments = Segments.of(self.groups, self.times if by_time else None)
            search = core.SiteIndex(
                self.points,
                segment=segments.labels,
                n_segments=len(segments.keys),
                threads=self.runtime.threads,
            )
            self._searches[by_time] = search, segments
        return self._searches[by_time]

    @cached_property
    def bounds(self) -> Array:
        """The (2, d) box of the embedded points."""
        return self.search(self.timed)[0].bounds()

    @cached_property
    def slack(self) -> float:
        return rounding_slack(self.bounds, self.metric, edge_precision(self.coords, self.eps))

    @property
    def resolution(self) -> float:
        """How far apart the values lie that the input's number type can hold."""
        scale = 111.2 if self.metric == "haversine" else 1.0
        extremes = self.coords if self.metric == "haversine" else self.bounds
        return self.eps * scale * max(map(abs, core.extremes(extremes)))

    @cached_property
    def extent(self) -> float:
        """A length that no distance between two sites exceeds."""
        return float(from_chord(_length(self.bounds[1] - self.bounds[0]), self.metric))

    def _neighbor_distances(
        self, ranks: Sequence[int], by_time: bool, n_samples: int = 1024
    ) -> Array:
        """Return the median distance to the other location of each rank, as far as they exist.

        The ranks ascend, and the nearest location has the rank 0.
        """
        sample = self.search(by_time)[0].sample_distances(
            n_samples=n_samples, ranks=list(ranks), slack=self.slack, threads=self.runtime.threads
        )
        sample = sample.compress(np.isfinite(sample[0]), axis=1)
        if sample.size == 0:
            return np.empty(0)
        middle = (sample.shape[1] - 1) // 2
        medians = np.partition(sample, middle)[:, middle]
        return from_chord(medians[np.isfinite(medians)], self.metric)

    def spacing(self) -> float:
        """Return the typical distance to the nearest other location, or 0 if there is none."""
        return self._spacing

    @cached_property
    def _spacing(self) -> float:
        return float(self._neighbor_distances([0], False).max(initial=0))

    def _mean_neighbors(self, radius: float, by_time: bool) -> float:
        chord = to_chord(radius, self.metric) + self.slack
        return self.search(by_time)[0].mean_neighbors(chord, self.runtime.threads)

    def _auto_distances(self, by_time: bool) -> Array:
        """Return the typical distances to the neighbours of `auto_ranks`, if there are any."""
        every, single = range(2 * AUTO_NEIGHBORS[-1]), len(self.search(by_time)[1].keys) == 1
        # Without segments, one site shows whether all have so many neighbours.
        if single and len(self._neighbor_distances(every, by_time, n_samples=1)) == len(every):
            return self._neighbor_distances(auto_ranks(len(every)), by_time)
        distances = self._neighbor_distances(every, by_time)
        return distances[auto_ranks(len(distances))]

    def for_neighbors(self, count: int) -> "Sites":
        """Check that sites have neighbours. If no two rows share a time, ignore the times."""
        for by_time in dict.fromkeys((self.timed, False)):
            if len(distances := self._neighbor_distances(range(count), by_time, n_samples=64)):
                self._warn_of_clusters(distances[-1], by_time)
                if by_time == self.timed:
                    return self
                return Sites(
                    self.coords, self.space, self.runtime, groups=self.groups, eps=self.eps
                )
        raise ValueError("there are no two distinct locations to compare; check coords and groups")

    def auto_kernels(self) -> list[Ring]:
        """Choose rings that hold a bounded number of neighbours for each site.

        With times, the rings pair simultaneous rows where there are any.
        """
        by_time = self.timed
        distances = self._auto_distances(by_time)
        if by_time and len(distances) == 0:
            by_time, distances = False, self._auto_distances(False)
        edges = auto_edges(distances, self.slack)
        # Where a minority of the sites is packed tightly, the median says too little about cost.
        if len(self.points) > AUTO_BUDGET:
            copies, narrow = self._mean_neighbors(0, by_time), edges
            while (held := self._mean_neighbors(narrow[-1], by_time)) > AUTO_BUDGET + copies:
                if narrow[1] <= 1e3 * self.slack:
                    break
                narrow = narrow / 1.5
            # At a few crowded stations that would leave no pair. They cost little as they are.
            edges = narrow if held > copies else edges
        self._warn_of_clusters(edges[-1], by_time)
        return rings(edges, lag=0 if by_time else None)

    def _warn_of_clusters(self, reach: float, by_time: bool) -> None:
        """Warn if the sites lie in many tight clusters, and this reach stays inside them."""
        n, d = self.coords.shape
        inner, outer = CLUSTER_WIDTH * reach, CLUSTER_GAP * reach
        if outer > self.extent * (AUTO_NEIGHBORS[-1] / n) ** (1 / d) or is_silenced():
            return  # sites that fill their extent evenly would lie no farther apart
        own = 1 + self._mean_neighbors(inner, by_time)
        if 1 + self._mean_neighbors(outer, by_time) > 1.5 * own:
            return
        # Widen the radius until it holds as many clusters as the rings are meant to hold sites.
        edges, radius = [inner], outer
        for count in AUTO_NEIGHBORS:
            while radius < self.extent and self._mean_neighbors(radius, by_time) < count * own:
                radius *= RADIUS_STEP
            if edges[-1] < radius < self.extent:
                edges.append(radius)
        if len(edges) > 2:
            radii = "rings:" + ",".join(f"{float(f'{edge:.2g}'):.12g}" for edge in edges)
            warn(
                f"the locations lie in tight clusters of about {own:.0f} rows, and the nearest "
                f"neighbours, up to {reach:.2g} away, all lie within them. If each cluster is one "
                "site, give its rows the same coordinates; or, where the estimator takes kernels, "
                f"use kernels='{radii}{':lag=0' if by_time else ''}'",
                KernelWarning,
            )

    def check_work(self, kernels: Sequence[Kernel]) -> None:
        """Refuse kernels that hold more pairs than the limit, by an estimate from a sample."""
        n = len(self.coords)
        if n * n / 2 <= pair_limit():
            return
        for by_time in {kernel._time_lag is not None for kernel in kernels}:
            own = [kernel for kernel in kernels if (kernel._time_lag is not None) == by_time]
            check_search(
                self.search(by_time)[0], own, n, self.metric, self.slack, self.runtime.threads
            )


def check_search(
    search: "SiteIndex", kernels: Sequence[Kernel], n: int, metric: str, slack: float, threads: int
) -> None:
    """Refuse too many pairs.

    In up to three dimensions, rows at one site cost a ball or a ring as little as one row does.
    """
    for weighted in {kernel._is_weighted(metric) for kernel in kernels}:
        widest = max(
            (each for each in kernels if each._is_weighted(metric) == weighted),
            key=lambda kernel: kernel._reach,
        )
        chord = to_chord(widest._reach, metric) + slack
        each_copy = weighted or search.bounds().shape[1] > 3
        check_pairs(widest, n * search.mean_neighbors(chord, threads, each_copy=each_copy) / 2)


def auto_ranks(n_neighbors: int) -> list[int]:
    """Return the ranks of the neighbours on the rings' edges, for sites that have so many.

    Few sites get proportionally fewer neighbours, so that the rings stay local.
    """
    share = min(1, n_neighbors / (2 * AUTO_NEIGHBORS[-1]))
    return [max(round(share * k), 1) - 1 for k in AUTO_NEIGHBORS] if n_neighbors else []


def auto_edges(distances: Array, slack: float) -> Array:
    """Return ring edges, given the typical distances to the neighbours of `auto_ranks`."""
    if len(distances) == 0:
        raise ValueError(
            "kernels='auto' found no two distinct locations to pair; check coords and groups"
        )
    edges = [0.0, *distances.tolist()]
    return np.array([0.0, *(b for a, b in itertools.pairwise(edges) if b - a > 4 * slack)])
