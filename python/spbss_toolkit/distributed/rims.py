"""Sums over the pairs of points that are divided into parts, each of which fills a box in space.

A part sums its own pairs, and keeps its rims: the rows within the kernels' reach of another part's
box. The pairs between two parts are then summed from their rims alone, so no other row moves.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.types import Array, Mask
from spbss_ext._sample import PairSums

from ..grid.streaming import Piece, add_all

Rim = tuple[Array, Array]  # its points and values
Found = tuple[PairSums | None, dict[int, Rim]]  # a part's own sums, and its rims
SumPairs = Callable[..., PairSums | None]  # `pairs_with_halo`, with the kernels and options given


@dataclass(frozen=True)
class Boxes:
    """The (2, d) boxes of the parts, by their numbers. NaN stands for an empty part."""

    corners: Array
    reach: float

    @classmethod
    def of(cls, boxes: dict[int, Array], count: int, reach: float) -> "Boxes":
        empty = np.full_like(next(iter(boxes.values())), np.nan)
        return cls(np.array([boxes.get(part, empty) for part in range(count)]), reach)

    def neighbors(self, part: int) -> dict[int, Array]:
        """Return the boxes of the other parts in reach of one, each widened by that reach."""
        low, high = self.corners[:, 0] - self.reach, self.corners[:, 1] + self.reach
        near = np.all((low <= self.corners[part, 1]) & (self.corners[part, 0] <= high), axis=1)
        others = np.flatnonzero(near).tolist()
        return {other: np.array([low[other], high[other]]) for other in others if other != part}

    def have_thin_rims(self, samples: dict[int, Array], sizes: list[int]) -> bool:
        """Judge from a sample of each part's points whether rims are lighter than a shuffle.

        They must hold fewer rows than the parts do, and must not crowd onto any one part.
        """
        received = np.zeros(len(sizes))
        for part, points in samples.items():
            for other, box in self.neighbors(part).items():
                received[other] += sizes[part] * _inside(points.T, box).mean()
            if received.sum() > sum(sizes) or received.max() > 2 * max(sizes):
                return False
        return True


def _inside(axes: Array, box: Array) -> Mask:
    inside = np.ones(axes.shape[1], bool)
    for x, low, high in zip(axes, *box, strict=True):
        inside &= (low <= x) & (x <= high)
    return inside


def sums_and_rims(sum_pairs: SumPairs, boxes: Boxes, part: int, piece: Piece) -> Found:
    """Return the sums over a part's own pairs, and its rims.

    There is one rim for each earlier neighbour. One more, under the part's own number, serves all
    the later ones.
    """
    axes = np.ascontiguousarray(piece.points.T)
    if not _inside(axes, boxes.corners[part]).all():
        raise ValueError(
            "the coordinates are not the same each time they are computed; persist() them first"
        )
    masks: dict[int, Mask] = {}
    for other, widened in boxes.neighbors(part).items():
        key = min(other, part)
        masks[key] = _inside(axes, widened) | masks.get(key, False)
    rows = {key: np.flatnonzero(mask) for key, mask in masks.items() if mask.any()}
    rims = {key: (piece.points[each], piece.values[each]) for key, each in rows.items()}
    return sum_pairs(piece.points, piece.values, np.zeros(len(piece.points), bool)), rims


def rim_for(part: int, found: Found | None) -> Rim | None:
    """Return the rim that is meant for a part, if there is one."""
    return found[1].get(part) if found else None


def add_pairs_across(
    sum_pairs: SumPairs, part: int, found: Found | None, *later: Rim | None
) -> PairSums | None:
    """Add to a part's own sums those over its pairs with the rims of later parts."""
    if found is None:
        return None
    own, others = rim_for(part, found), [rim for rim in later if rim is not None]
    if own is None or not others:
        return found[0]
    points, values = map(np.concatenate, zip(own, *others, strict=True))
    halo = np.arange(len(points)) >= len(own[0])
    total: PairSums | None = add_all(found[0], sum_pairs(points, values, halo, only_across=True))
    return total
