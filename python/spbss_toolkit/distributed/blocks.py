"""What a worker does with one block of rows, or with one tile."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import require
from spbss_ext._base.types import Array, Data, Mask
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.lazy import ONE_FRAME, check_labels_prove, check_same_labels
from spbss_ext._input.nodata import screening_rows
from spbss_ext._input.observations import GapPolicy, Observations
from spbss_ext._input.tables import Table
from spbss_ext._sample import PairSums
from spbss_ext._sites import embed

from .tiling import Cut, deal

PATCH_SIZE = 2000


@dataclass(frozen=True)
class Reading:
    """The rule by which blocks are read."""

    metric: str
    gaps: GapPolicy
    proven: bool  # see `Partitions`


@dataclass(frozen=True)
class Glimpse:
    """A few of a block's complete rows, and the box around all of them."""

    box: Array
    places: Table
    table: Table


@dataclass(frozen=True)
class BlockCensus:
    n_given: int
    n_complete: int
    missing: dict[str, int]
    glimpse: Glimpse | None


@dataclass(frozen=True)
class Block:
    """The complete rows of a block. An empty block has no table."""

    number: int
    kept: Mask
    given: Observations | None = None
    coords: Array = field(default_factory=lambda: np.empty(0))
    table: Table | None = None

    @classmethod
    def read(cls, number: int, coords: Data, X: Data, reading: Reading) -> "Block":
        if len(coords) != len(X):
            raise ValueError(
                f"block {number} has {len(coords)} rows of coords and {len(X)} of X; {ONE_FRAME}"
            )
        if len(X) == 0:
            return cls(number, np.ones(0, bool))
        try:
            if not reading.proven:
                check_labels_prove(coords, X)
            check_same_labels(coords, X)
            given = Observations.of(coords, X, space=reading.metric, gaps=reading.gaps)
        except ValueError as error:
            raise ValueError(f"in block {number}, {error}") from None
        rows = given.complete()
        kept = np.ones(len(X), bool) if given.kept is None else given.kept
        table = replace(rows.dense, index=None) if kept.any() else None
        return cls(number, kept, given, rows.places.values, table)

    def census(self, metric: str, share: int) -> list[BlockCensus]:
        """Return a list, so that it can be added to those of other blocks."""
        missing = self.given.missing() if self.given and not self.kept.all() else {}
        if self.table is None or self.given is None:
            return [BlockCensus(len(self.kept), 0, missing, None)]
        n, points = len(self.coords), embed(self.coords, metric)
        picks = np.random.default_rng(self.number).choice(n, min(n, share), replace=False)
        glimpse = Glimpse(
            box=np.array([points.min(axis=0), points.max(axis=0)]),
            places=replace(self.given.places, values=self.coords[picks], index=None),
            table=replace(self.table, values=screening_rows(self.table, max(1, share // 4)).copy()),
        )
        return [BlockCensus(len(self.kept), n, missing, glimpse)]

    def moments(
        self, centre: Array, matrix: Array | None, threads: int
    ) -> tuple[Array, Array] | None:
        return (
            None if self.table is None else core.moments(self.table.values, centre, matrix, threads)
        )

    def patches(self, centres: Array, metric: str) -> list[Array] | None:
        return (
            None if self.table is None else nearest(centres, metric, [self.coords] * len(centres))
        )

    def dealt(self, tiling: Cut | int, metric: str, reach: float, empty: Any) -> Any:
        """Return a frame like `empty`, with a row for each point in each tile that needs it."""
        if self.table is None:
            return empty
        points, n = embed(self.coords, metric), len(self.coords)
        parts = list(deal(tiling, points, np.arange(n), np.zeros(n, bool), reach))
        tiles = np.repeat([part[0] for part in parts], [len(part[1]) for part in parts])
        rows, halo = (np.concatenate([part[i] for part in parts]) for i in (1, 2))
        columns = [
            tiles,
            (self.number << 32) + rows,
            halo,
            *points[rows].T,
            *self.table.values[rows].T,
        ]
        return require("pandas", "dask").DataFrame(dict(zip(empty.columns, columns, strict=True)))

    def sources(self, mean: Array, unmixing: Array, threads: int, shuffled: bool) -> Array:
        if shuffled and self.number == 0:
            warn(
                "X comes from a shuffle or merge, whose rows change order each time it is "
                "computed, so these sources cannot be joined to it by position; persist() the "
                "frame before the fit, or apply fit.transform with map_partitions",
                DataWarning,
            )
        full = np.full((len(self.kept), len(unmixing)), np.nan)
        if self.table:
            full[self.kept] = core.project(self.table.values, mean, unmixing.T, threads)
        return full


def nearest(centres: Array, metric: str, *candidates: list[Array] | None) -> list[Array] | None:
    """Keep for each centre the nearest coordinates in all the lists."""
    if not (lists := [each for each in candidates if each is not None]):
        return None
    patches = []
    for centre, *parts in zip(embed(centres, metric), *lists, strict=True):
        coords = np.concatenate(parts)
        squared = np.sum((embed(coords, metric) - centre) ** 2, axis=1)
        patches.append(
            coords[np.argpartition(squared, min(PATCH_SIZE, len(coords) - 1))[:PATCH_SIZE]]
        )
    return patches


def tile_sums(
    d: int, sum_pairs: Callable[[Array, Array, Mask], PairSums | None], frame: Any
) -> PairSums | None:
    """Sum a tile's pairs. Its rows arrive in any order, so they are first put in theirs."""
    order = np.argsort(frame["row"].to_numpy())
    columns = [frame[name].to_numpy() for name in frame.columns if name.startswith("v")]
    points, values = (
        np.column_stack([c[order] for c in part]) for part in (columns[:d], columns[d:])
    )
    return sum_pairs(points, values, frame["halo"].to_numpy()[order])
