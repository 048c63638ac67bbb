"""Points whose blocks overlap in space are shuffled into tiles, so that neighbours meet.

The tiles are the leaves of a k-d tree, and hold about equally many points. Dask's shuffle takes its
time by the row, so all that a block has for one tile travels as one row of binary cells.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from spbss_ext._base.checks import require
from spbss_ext._base.runtime import quantile
from spbss_ext._base.types import Array, Integers

from ..grid.streaming import Piece
from .blocks import Block

pa, pd = require("pyarrow", "dask"), require("pandas", "dask")

BINARY_COLUMNS = {"points": np.float64, "values": np.float64, "keys": np.int64}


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
    position = float(quantile(sample[:, axis], half / count))
    below = sample[:, axis] < position
    low, high = (
        plan_tiles(sample[below], half, first),
        plan_tiles(sample[~below], count - half, first + half),
    )
    return Split(axis, position, low, high)


def tile_boxes(node: Split | int, box: Array) -> Iterator[tuple[int, Array]]:
    """Yield each tile's number, and its part of a (2, d) box."""
    if not isinstance(node, Split):
        yield node, box
        return
    low, high = box.copy(), box.copy()
    low[1, node.axis] = high[0, node.axis] = node.position
    yield from tile_boxes(node.low, low)
    yield from tile_boxes(node.high, high)


def _assign_rows(node: Split | int, axes: Array, rows: Integers) -> Iterator[tuple[int, Integers]]:
    """Yield each tile's number, and those of the rows that lie in it."""
    if not isinstance(node, Split):
        yield node, rows
        return
    below = axes[node.axis].take(rows) < node.position
    yield from _assign_rows(node.low, axes, rows.compress(below))
    yield from _assign_rows(node.high, axes, rows.compress(~below))


def _frame(tiles: Integers, starts: Integers, piece: Piece) -> Any:
    """Return a frame with a row for each tile, which has the piece's rows from its start on."""
    columns = {"tile": tiles}
    for name in BINARY_COLUMNS:
        array = getattr(piece, name)
        offsets = starts * np.int64(array[:1].nbytes)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(array)]
        cells = pa.Array.from_buffers(pa.large_binary(), len(tiles), buffers)
        columns[name] = pd.arrays.ArrowExtensionArray(cells)
    return pd.DataFrame(columns, copy=False)


def empty_frame() -> Any:
    """Return a data frame without rows, in the form in which points are shuffled."""
    none = np.empty(0, np.int64)
    return _frame(none, np.zeros(1, np.int64), Piece(np.empty(0), np.empty(0), none))


def pack(block: Block, tiling: Split | int, metric: str) -> Any:
    """Return a block's rows as a frame that has one row for each tile that they reach."""
    if (piece := block.piece(metric)) is None:
        return empty_frame()
    axes, every = np.ascontiguousarray(piece.points.T), np.arange(len(piece.keys))
    tiles = {tile: rows for tile, rows in _assign_rows(tiling, axes, every) if len(rows)}
    order = np.concatenate(list(tiles.values()))
    arrays = (
        getattr(piece, name).take(order, axis=0).astype(dtype, copy=False)
        for name, dtype in BINARY_COLUMNS.items()
    )
    starts = np.cumsum([0, *map(len, tiles.values())], dtype=np.int64)
    return _frame(np.array(list(tiles), np.int64), starts, Piece(*arrays))


def unpack(frame: Any) -> Piece | None:
    """Return the rows of a tile, if it has any.

    A shuffle delivers the blocks in any order. They are sorted, so that results repeat exactly.
    """
    if len(frame) == 0:
        return None
    cells = {
        name: [np.frombuffer(cell.as_buffer(), dtype) for cell in pa.array(frame[name])]
        for name, dtype in BINARY_COLUMNS.items()
    }
    order = np.argsort([keys[0] for keys in cells["keys"]])
    points, values, keys = (np.concatenate([each[i] for i in order]) for each in cells.values())
    return Piece(points.reshape(len(keys), -1), values.reshape(len(keys), -1), keys)
