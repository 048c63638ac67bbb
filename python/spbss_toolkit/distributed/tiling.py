"""Sums over pairs need neighbours on one worker, so the points are shuffled into spatial tiles.

The tiles are the leaves of a k-d tree, and hold about equally many points. Each also gets a halo:
copies of other tiles' points that lie within the kernels' reach of it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from spbss_ext._base.checks import require
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._sample import PairSums
from spbss_ext._sites import embed

from ..grid.streaming import Piece
from .blocks import Block

T = TypeVar("T")


@dataclass(frozen=True)
class Split:
    """A split is a node of the k-d tree. Points below `position` on `axis` go to `low`.

    A leaf is the number of a tile, and the tiles are numbered from low to high.
    """

    axis: int
    position: float
    low: "Split | int"
    high: "Split | int"


def plan_tiles(sample: Array, count: int, first: int = 0) -> Split | int:
    """Return a tree of up to `count` tiles, numbered from `first`, for a sample of the points.

    Each split cuts the widest axis, at the quantile that gives the tiles equal shares of the
    sample.
    """
    if count == 1 or len(sample) < 2:
        return first
    axis, half = int(np.ptp(sample, axis=0).argmax()), count // 2
    position = float(np.quantile(sample[:, axis], half / count))
    below = sample[:, axis] < position
    low, high = (
        plan_tiles(sample[below], half, first),
        plan_tiles(sample[~below], count - half, first + half),
    )
    return Split(axis, position, low, high)


def assign_rows(
    node: Split | int, points: Array, rows: Integers, halo: Mask, reach: float
) -> Iterator[tuple[int, Integers, Mask]]:
    """Yield each tile's number, its rows of `points`, and which of those are its halo.

    A point joins the halos of earlier tiles only, so a pair is met in just one tile.
    """
    if not isinstance(node, Split):
        yield node, rows, halo
        return
    x = points[rows, node.axis]
    above = x >= node.position
    low, high = x <= node.position + reach, above | (halo & (x >= node.position - reach))
    yield from assign_rows(node.low, points, rows[low], (halo | above)[low], reach)
    yield from assign_rows(node.high, points, rows[high], halo[high], reach)


def empty_frame(n_columns: int) -> Any:
    """Return a data frame without rows, in the form in which points are shuffled.

    Its columns are the tile's number, a key to the input's order of rows, whether the point is in
    the tile's halo, and then v0, v1, ... for the embedded coordinates followed by the variables.
    """
    dtypes = {"tile": "i8", "row": "i8", "halo": "?"} | {f"v{j}": "f8" for j in range(n_columns)}
    return require("pandas", "dask").DataFrame(np.empty(0, list(dtypes.items())))


def rows_for_tiles(block: Block, tiling: Split | int, metric: str, reach: float, empty: Any) -> Any:
    """Return a frame like `empty`, with each of a block's points once for each tile it is in."""
    if block.table is None:
        return empty
    points, n = embed(block.coords, metric), len(block.coords)
    assigned = assign_rows(tiling, points, np.arange(n), np.zeros(n, bool), reach)
    tile_numbers, tile_rows, tile_halos = zip(*assigned, strict=True)
    rows = np.concatenate(tile_rows)
    columns = [
        np.repeat(tile_numbers, [len(part) for part in tile_rows]),
        block.keys[rows],
        np.concatenate(tile_halos),
        *points[rows].T,
        *block.table.values[rows].T,
    ]
    return require("pandas", "dask").DataFrame(dict(zip(empty.columns, columns, strict=True)))


def _in_order(d: int, frame: Any) -> tuple[Piece, Mask]:
    """Return the rows of a tile whose frame has d coordinates, and which of them are its halo.

    A shuffle delivers rows in any order. They are sorted, so that results repeat exactly.
    """
    keys = frame["row"].to_numpy()
    order = np.argsort(keys)
    columns = [frame[name].to_numpy() for name in frame.columns if name.startswith("v")]
    points, values = (
        np.column_stack([c[order] for c in part]) for part in (columns[:d], columns[d:])
    )
    return Piece(points, values, keys[order]), frame["halo"].to_numpy()[order]


def tile_sums(
    d: int, sum_pairs: Callable[[Array, Array, Mask], PairSums | None], frame: Any
) -> PairSums | None:
    """Sum over the pairs of one tile."""
    piece, halo = _in_order(d, frame)
    return sum_pairs(piece.points, piece.values, halo)


def on_own_rows(d: int, task: Callable[[Piece], T], frame: Any) -> T | None:
    """Run a task on a tile's rows without its halo, if it has any."""
    own = frame[~frame["halo"]]
    return task(_in_order(d, own)[0]) if len(own) else None
