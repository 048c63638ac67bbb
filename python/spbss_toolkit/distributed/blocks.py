"""A block is one partition of the user's Dask collections, and this is a worker's job on it.

A block's rows may lie anywhere in space. Everything but the sums over pairs (`rims`) can be
computed block by block, and then combined.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array, Data, Integers, Mask
from spbss_ext._base.warnings import SBSSWarning, recorded
from spbss_ext._input.checked import CheckedInput, GapPolicy
from spbss_ext._input.nodata import screening_rows
from spbss_ext._input.tables import Table
from spbss_ext._points.sites import embed

from ..grid.streaming import Piece
from ..pairing import ONE_FRAME, check_labels_prove, check_same_labels

KEY_BITS = 32  # of a key, which number a row within its block
PATCH_SIZE = 2000  # the points in a neighbourhood from which the spacing is measured


@dataclass(frozen=True)
class BlockOptions:
    """These options say how every block is to be converted and checked."""

    metric: str
    gaps: GapPolicy
    proven: bool  # whether the rows of coords and X are known to correspond; see `Partitions`


@dataclass(frozen=True)
class BlockPreview:
    """A preview holds a few of a block's complete rows, and the bounding box of them all."""

    box: Array
    places: Table
    at_places: Array  # the values there
    table: Table  # fewer rows, with any that hold a code for no data


@dataclass(frozen=True)
class Moments:
    """The sums of y and of y y' over n rows, for y = x - origin. They can be added."""

    n: int
    origin: Array
    total: Array
    products: Array

    def about(self, origin: Array) -> "Moments":
        """Move the origin. That loses no digits while both origins lie among the rows."""
        with np.errstate(all="ignore"):  # the whitening names a column that overflows
            shift = self.origin - origin
            cross = np.outer(self.total + self.n * shift / 2, shift)
            total, products = self.total + self.n * shift, self.products + cross + cross.T
        return Moments(self.n, origin, total, products)

    def __add__(self, other: "Moments") -> "Moments":
        n = self.n + other.n
        with np.errstate(all="ignore"):
            origin = self.origin + (other.origin - self.origin) * (other.n / n)
            a, b = self.about(origin), other.about(origin)
            return Moments(n, origin, a.total + b.total, a.products + b.products)


@dataclass(frozen=True)
class BlockSummary:
    """A summary tells the client a block's numbers of rows, and its missing cells by column."""

    n_given: int
    n_complete: int
    missing: dict[str, int]
    preview: BlockPreview | None
    warnings: tuple[SBSSWarning, ...] = ()  # for the client to give, where the user sees them


@dataclass(frozen=True)
class Block:
    """A block holds the complete rows of a partition. If there are none, it has no table."""

    number: int
    kept: Mask
    given: CheckedInput | None = None
    coords: Array = field(default_factory=lambda: np.empty(0))
    table: Table | None = None
    warnings: tuple[SBSSWarning, ...] = ()  # those of reading it

    @classmethod
    def read(cls, number: int, coords: Data, X: Data, options: BlockOptions) -> "Block":
        """Convert and check one partition. An error names the block by its number."""
        if len(coords) != len(X):
            raise ValueError(
                f"block {number} has {len(coords)} rows of coords and {len(X)} of X; {ONE_FRAME}"
            )
        if len(X) == 0:
            return cls(number, np.ones(0, bool))
        try:
            if not options.proven:
                check_labels_prove(coords, X)
            check_same_labels(coords, X)
            with recorded(quiet=True) as warnings:
                given = CheckedInput.of(coords, X, metric=options.metric, gaps=options.gaps)
        except ValueError as error:
            raise ValueError(f"in block {number}, {error}") from None
        rows = given.complete()
        kept = np.ones(len(X), bool) if given.kept is None else given.kept
        table = replace(rows.dense, index=None) if kept.any() else None
        return cls(number, kept, given, rows.places.values, table, tuple(warnings))

    @property
    def keys(self) -> Integers:
        """Numbers that name its complete rows among those of all blocks, and keep their order."""
        return (self.number << KEY_BITS) + np.flatnonzero(self.kept)

    def without(self, keys: Integers) -> "Block":
        """Leave out some of its complete rows."""
        if self.table is None or len(keys) == 0:
            return self
        rest, kept = ~np.isin(self.keys, keys), self.kept.copy()
        kept[self.kept] = rest
        table = self.table.take(rest) if rest.any() else None
        return replace(self, kept=kept, coords=self.coords[rest], table=table)

    def piece(self, metric: str) -> Piece | None:
        """Return its rows at their embedded points, or None if it is empty."""
        if self.table is None:
            return None
        return Piece(embed(self.coords, metric), self.table.values, self.keys)

    def summarize(
        self, metric: str, n_sampled: int, threads: int
    ) -> tuple[list[BlockSummary], Moments | None]:
        """Return the summary and the moments. Adding those of all blocks lists the summaries."""
        missing = self.given.missing() if self.given and not self.kept.all() else {}
        if self.table is None or self.given is None:
            return [BlockSummary(len(self.kept), 0, missing, None)], None
        n, points = len(self.coords), embed(self.coords, metric)
        picks = np.random.default_rng(self.number).choice(n, min(n, n_sampled), replace=False)
        preview = BlockPreview(
            at_places=self.table.values[picks],
            box=np.array([(x.min(), x.max()) for x in points.T]).T,
            places=replace(self.given.places, cells=self.coords[picks], index=None),
            table=replace(
                self.table, cells=screening_rows(self.table, max(1, n_sampled // 4)).copy()
            ),
        )
        origin = np.sort(preview.at_places, axis=0)[len(picks) // 2]
        moments = Moments(n, origin, *core.moments(self.table.values, origin, None, threads))
        return [BlockSummary(len(self.kept), n, missing, preview, self.warnings)], moments

    def moments(
        self, centre: Array, matrix: Array | None, threads: int
    ) -> tuple[Array, Array] | None:
        """Return the block's part of `Sample.moments`, or None if it is empty."""
        return (
            None if self.table is None else core.moments(self.table.values, centre, matrix, threads)
        )

    def patches(self, centres: Array, metric: str) -> list[Array] | None:
        """Return the block's nearest coordinates to each centre, or None if it is empty."""
        return (
            None
            if self.table is None
            else nearest_patches(centres, metric, [self.coords] * len(centres))
        )

    def sources(self, mean: Array, unmixing: Array, threads: int) -> Array:
        """Return the sources for all the block's rows, with NaN in those that were left out."""
        full = np.full((len(self.kept), len(unmixing)), np.nan)
        if self.table:
            full[self.kept] = core.project(self.table.values, mean, unmixing.T, threads)
        return full


def nearest_patches(
    centres: Array, metric: str, *candidates: list[Array] | None
) -> list[Array] | None:
    """Return for each centre its `PATCH_SIZE` nearest coordinates among the candidates.

    Each candidate, like the result, is a list with an array for each centre, or None. So the
    function also merges its own results.
    """
    if not (lists := [candidate for candidate in candidates if candidate is not None]):
        return None
    patches = []
    for centre, *parts in zip(embed(centres, metric), *lists, strict=True):
        coords = np.concatenate(parts)
        squared = np.sum((embed(coords, metric) - centre) ** 2, axis=1)
        patches.append(
            coords[np.argpartition(squared, min(PATCH_SIZE, len(coords) - 1))[:PATCH_SIZE]]
        )
    return patches
