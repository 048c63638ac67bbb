"""Cutting space into tiles of about equally many points, with halos."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.types import Array, Integers, Mask


@dataclass(frozen=True)
class Cut:
    """Points below `position` on `axis` go to `low`. Tiles are numbered from low to high."""

    axis: int
    position: float
    low: "Cut | int"
    high: "Cut | int"


def plan(sample: Array, count: int, first: int = 0) -> Cut | int:
    """Make the tiles first .. first + count from a sample of the points."""
    if count == 1 or len(sample) < 2:
        return first
    axis, half = int(np.ptp(sample, axis=0).argmax()), count // 2
    position = float(np.quantile(sample[:, axis], half / count))
    below = sample[:, axis] < position
    low, high = plan(sample[below], half, first), plan(sample[~below], count - half, first + half)
    return Cut(axis, position, low, high)


def deal(
    node: Cut | int, points: Array, rows: Integers, halo: Mask, reach: float
) -> Iterator[tuple[int, Integers, Mask]]:
    """Yield each tile's rows, and which of them are its halo.

    A point joins the halos of earlier tiles only, so a pair is met in just one tile.
    """
    if not isinstance(node, Cut):
        yield node, rows, halo
        return
    x = points[rows, node.axis]
    above = x >= node.position
    low, high = x <= node.position + reach, above | (halo & (x >= node.position - reach))
    yield from deal(node.low, points, rows[low], (halo | above)[low], reach)
    yield from deal(node.high, points, rows[high], halo[high], reach)
