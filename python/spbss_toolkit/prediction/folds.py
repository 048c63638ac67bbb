"""The folds of cross-validation, which say what rows are held out together."""

import numpy as np

from spbss_ext._base.checks import one_of, whole_number
from spbss_ext._base.types import Array, Integers

from ..fields.neighbors import compact_parts, linked
from ..fields.repeats import originals
from ..types import RandomState

FOLD_METHODS = ("random", "spatial")


def _units(points: Array, close: float, groups: Integers | None) -> Integers:
    """Number the sets of rows that share a group, or a site to within `close`."""
    from scipy.spatial import KDTree

    # One row stands for each tiny cell, so that the pairs of a tight cluster stay few.
    cells = np.floor((points - points[0]) / (close / 4)) if close else points
    first, site = np.unique(originals(cells), return_inverse=True)
    pairs = KDTree(points[first]).query_pairs(close, output_type="ndarray").T
    if groups is not None:
        _, leaders, group = np.unique(groups, return_index=True, return_inverse=True)
        pairs = np.hstack([pairs, [site, site[leaders[group]]]])
    return linked(len(first), *pairs)[site]


def assign_folds(
    points: Array,
    count: int,
    *,
    method: str,
    groups: Integers | None,
    close: float,
    random_state: RandomState,
) -> Integers:
    """Deal the sites or groups at random, or cut the domain into parts with equally many.

    The rows of one site share a fold, or each would be predicted from its twin.
    """
    one_of("method", method, FOLD_METHODS)
    unit = _units(points, close, groups)
    sizes = np.bincount(unit)
    if groups is not None:
        if len(sizes) < 2:
            raise ValueError(
                "groups leaves nothing to hold out, since groups that share a site stay together; "
                "give at least two that do not"
            )
        count = min(whole_number("folds", count, 2), len(sizes))
    count = whole_number("folds", count, 2, len(sizes))
    if method == "random":
        return np.random.default_rng(random_state).permutation(len(sizes))[unit] % count
    places = points[np.unique(unit, return_index=True)[1]]
    if groups is not None:
        places = np.column_stack([np.bincount(unit, axis) / sizes for axis in points.T])
    return compact_parts(places, count)[unit]
