"""The levels of the pyramid: the rows themselves, means of four of them, of sixteen, and so on.

A mean is mixed as its rows are, so every level has the same unmixing. Each has a quarter of the
noise of the one below it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._input.coords import Space
from spbss_ext._points.segments import Segments
from spbss_ext._points.sites import Sites

from ..fields.neighbors import compact_parts
from ..fields.vecchia import Ordering
from .filters import ordering_of

BLOCK_ROWS = 4
NEARBY_BLOCKS = 16  # among which a block's width is judged, since the density of sites may vary
MAX_WIDTH = 3  # times the median of those; a wider block straddles a gap


@dataclass(frozen=True)
class Blocks:
    """Compact blocks of neighbouring rows. Consecutive blocks lie together."""

    labels: Integers  # by row
    counts: Integers  # by block
    whole: Mask  # the blocks that straddle neither a gap nor two groups or times

    @classmethod
    def of(cls, points: Array, threads: int, segments: Integers | None = None) -> "Blocks":
        labels = compact_parts(points, max(1, len(points) // BLOCK_ROWS), threads)
        counts = np.bincount(labels)

        def variances(columns: Array) -> Array:
            return sum(
                np.bincount(labels, (x - (np.bincount(labels, x) / counts)[labels]) ** 2) / counts
                for x in columns.T
            ) + np.zeros(len(counts))

        squares = variances(points)
        nearby = np.pad(squares, (0, -len(squares) % NEARBY_BLOCKS), "reflect")
        usual = np.median(nearby.reshape(-1, NEARBY_BLOCKS), axis=1).repeat(NEARBY_BLOCKS)
        whole = (squares <= MAX_WIDTH**2 * usual[: len(squares)]) & (counts >= BLOCK_ROWS)
        if segments is not None:
            whole &= variances(segments[:, None] * 1.0) == 0
        return cls(labels, counts, whole)

    def means(self, columns: Array | Integers) -> Array:
        """Average the columns over each block that is whole."""
        sums = np.column_stack([np.bincount(self.labels, x)[self.whole] for x in columns.T])
        return sums / self.counts[self.whole, None]


@dataclass(frozen=True)
class Level:
    """Values that follow an ordering. Each is a mean of about BLOCK_ROWS ** depth rows."""

    ordering: Ordering
    values: Array
    depth: int = 0

    @classmethod
    def at(
        cls, points: Array, values: Array, depth: int, threads: int, groups: Integers | None = None
    ) -> "Level":
        """Order values at embedded points."""
        space = Space("euclidean", points.shape[1])
        ordering = ordering_of(Sites(points, space, Runtime(threads), groups=groups))
        return cls(ordering, np.take(values, ordering.rows, axis=0), depth)

    @property
    def n(self) -> int:
        return len(self.values)

    def without(self, dropped: Mask) -> "Level":
        if not dropped.any():
            return self
        return Level(self.ordering.without(dropped), self.values[~dropped], self.depth)

    def coarser(self) -> "Level | None":
        """Return the next level, or None if no block is whole."""
        ordering, sites = self.ordering, self.ordering.sites
        rows, labels = (
            ordering.rows[ordering.spatial],
            Segments.of(sites.groups, sites.times).labels,
        )
        segments = None if labels is None else labels[rows]
        blocks = Blocks.of(ordering.points[ordering.spatial], ordering.threads, segments)
        if not blocks.whole.any():
            return None
        groups = (
            None if segments is None else blocks.means(segments[:, None])[:, 0].astype(np.int64)
        )
        points, values = (
            blocks.means(sites.points[rows]),
            blocks.means(self.values[ordering.spatial]),
        )
        return Level.at(points, values, self.depth + 1, ordering.threads, groups)


@dataclass(frozen=True)
class Pyramid:
    """The finest levels of a sample without its outliers. Keys name rows, as the sample does."""

    levels: list[Level]
    keys: Integers  # of the rows of the first level
    outliers: Integers

    def without(self, wrong: Mask) -> "Pyramid":
        """Set aside more rows of the first level. Means that exist already dilute them enough."""
        levels = [self.levels[0].without(wrong), *self.levels[1:]]
        return Pyramid(levels, self.keys[~wrong], np.r_[self.outliers, self.keys[wrong]])

    def upwards(self) -> Iterator[Level]:
        """Yield its levels, and then coarser ones, each when it is asked for."""
        yield from self.levels
        level = self.levels[-1].coarser()
        while level is not None:
            yield level
            level = level.coarser()
