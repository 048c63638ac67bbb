"""The pyramid of data that are read piece by piece, as rasters and Dask collections are.

One pass screens each piece for outliers, and averages the rest. A level with more rows than can be
held is represented by evenly spread windows, so the memory does not grow with the data.
"""

import math
from functools import partial

import numpy as np

from spbss_ext._base.types import Array, Integers

from ..fields.repeats import originals
from ..fields.vecchia import GOLDEN_RATIO
from ..grid.streaming import Piece, Piecewise
from .filters import PATCH_SITES
from .levels import BLOCK_ROWS, Blocks, Level, Pyramid
from .outlier_search import Neighbors, can_adapt, far_from

PIECE_ENTRIES = 2**19
LEVEL_SHARE = 1 / 16  # of the rows, which a level may hold
MAX_LEVEL_PIECES = 4  # but no more than so many pieces do
WINDOW_BLOCKS = 256


def piece_rows(p: int) -> int:
    """Return about how many rows of p variables a piece holds. A level may hold as many or more."""
    return max(PATCH_SITES, PIECE_ENTRIES // p)


def pyramid_of_pieces(sample: Piecewise, adaptive: bool) -> Pyramid:
    """Read the sample once. Unless `adaptive`, every row is taken as it is."""
    size, threads = piece_rows(sample.preview.shape[1]), sample.runtime.threads
    limit = min(max(size, LEVEL_SHARE * sample.n), MAX_LEVEL_PIECES * size)
    share = min(1.0, limit / sample.n) if adaptive else 1.0
    count = 1 + math.ceil(math.log(1 / share, BLOCK_ROWS))
    shares = [share * BLOCK_ROWS**depth for depth in range(count - 1)]
    outliers, keys, *parts = sample.over_pieces(partial(_condense, shares, adaptive), size)
    levels = [
        Level.at(np.concatenate(points), np.concatenate(values), depth, threads)
        for depth, (points, values) in enumerate(parts)
        if sum(map(len, points))
    ]
    return Pyramid(levels, np.concatenate(keys)[levels[0].ordering.rows], np.concatenate(outliers))


def _condense(
    shares: list[float], adaptive: bool, piece: Piece
) -> tuple[list[Integers] | tuple[list[Array], list[Array]], ...]:
    """Return a piece's outliers, the keys of its first level, and each level's points and values.

    Of each level but the last, only a share is returned. Every array is in a list, so that the
    results of all the pieces add up.
    """
    points, values, keys = piece.points, piece.values, piece.keys
    phase = int(keys[0]) * math.sqrt(2) % 1
    first = np.arange(len(keys)) if piece.grid else originals(points, values)
    kept, outlying = first == np.arange(len(keys)), np.zeros(len(keys), bool)
    if not kept.all():  # a model would conclude from exact copies that there is no nugget
        points, values = points[kept], values[kept]
    if adaptive and can_adapt(*values.shape):
        grid = piece.grid
        neighbors = Neighbors.of_pixels(points, *grid) if grid else Neighbors.of_points(points, 1)
        outlying[kept] = far = far_from(neighbors, values, 1)
        points, values = (np.compress(~far, each, axis=0) for each in (points, values))
    outliers, keys = keys[outlying[first]], keys[kept & ~outlying]

    levels = []
    for depth, share in enumerate(shares):
        if len(points) == 0:
            levels.append(([points], [values]))
            continue
        blocks = Blocks.of(points, 1)
        windows = np.arange(len(blocks.counts)) // WINDOW_BLOCKS
        chosen = ((windows * GOLDEN_RATIO + phase) % 1 < share)[blocks.labels]
        levels.append(([np.compress(chosen, points, 0)], [np.compress(chosen, values, 0)]))
        keys = keys if depth else keys[chosen]
        points, values = blocks.means(points), blocks.means(values)
    return ([outliers], [keys], *levels, ([points], [values]))
