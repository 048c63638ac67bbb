"""Means of a few neighbouring rows, for fields so smooth that noise swamps their innovations.

The likelihood then has a false maximum at the axes of the noise. Means of rows have the same
mixing, less noise, and larger innovations, so they do not lead there.
"""

from collections.abc import Sequence

import numpy as np

from spbss_ext._base.types import Array
from spbss_ext._input.coords import Space
from spbss_ext._segments import Segments
from spbss_ext._sites import Sites

from ..fields.matern import Matern
from ..fields.vecchia import Ordering
from .filters import Patch, nugget_shares, ordering_of

BLOCK_ROWS = 4
MIN_BLOCKS, MIN_BLOCKS_PER_SOURCE = 400, 50
SWAMPED = 0.5  # the nugget's share of a source's innovation variance


def is_swamped(patch: Patch, models: Sequence[Matern]) -> bool:
    """Say whether the innovations of two spatial sources are mostly noise, and blocks may help."""
    if patch.n < BLOCK_ROWS * max(MIN_BLOCKS, MIN_BLOCKS_PER_SOURCE * len(models)):
        return False
    smooth = [model for model in models if model.partial_sill > model.nugget > 0]
    return bool(np.count_nonzero(nugget_shares(patch, smooth) > SWAMPED) >= 2)


def block_means(ordering: Ordering, values: Array) -> tuple[Ordering, Array]:
    """Average runs of neighbouring rows within groups and times, and order the results."""
    count = len(ordering.rows) // BLOCK_ROWS
    blocks = ordering.spatial[: count * BLOCK_ROWS].reshape(count, BLOCK_ROWS)
    sites = ordering.sites
    segments = Segments.of(sites.groups, sites.times).labels
    groups = None
    if segments is not None:
        labels = segments[ordering.rows[blocks]]
        whole = (labels == labels[:, :1]).all(axis=1)
        blocks, groups = blocks[whole], labels[whole, 0]
    centres = sites.points[ordering.rows[blocks]].mean(axis=1)
    space = Space("euclidean", centres.shape[1])
    coarse = ordering_of(Sites(centres, space, sites.runtime, groups=groups))
    return coarse, values[blocks[coarse.rows]].mean(axis=1)
