"""The folds of cross-validation, which say what rows are held out together."""

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import one_of, whole_number
from spbss_ext._base.runtime import sorted_unique
from spbss_ext._base.types import Array, Integers
from spbss_ext._points.sites import from_chord

from ..fields.neighbors import compact_parts, linked
from ..fields.repeats import originals
from ..types import RandomState

FOLD_METHODS = ("random", "spatial")
N_SIZES = 16  # of the compact parts that are tried for a match with the targets
N_DISTANCES = 4000  # from which a distribution of distances is judged
FARTHER = 1.5  # times the distance of held-out rows, from which the targets are beyond their reach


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
    targets: Array | None = None,
) -> Integers:
    """Deal the sites or groups at random, cut the domain into parts, or match the `targets`.

    The rows of one site share a fold, or each would be predicted from its twin.
    """
    one_of("method", method, FOLD_METHODS)
    if targets is not None and method != "random":
        raise ValueError(f"targets choose the folds, so they cannot go with method={method!r}")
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
    rng = np.random.default_rng(random_state)
    if method == "random" and targets is None:
        return rng.permutation(len(sizes))[unit] % count
    places = points[np.unique(unit, return_index=True)[1]]
    if groups is not None:
        places = np.column_stack([np.bincount(unit, axis) / sizes for axis in points.T])
    if targets is None:
        return compact_parts(places, count)[unit]

    # Compact parts are dealt at random. The larger they are, the farther a held-out row lies from
    # the others, and the size that best matches the targets' distances is kept (kNNDM: Linnenbrink,
    # Milà, Ludwig and Meyer, 2024, doi:10.5194/gmd-17-5897-2024).
    from scipy.stats import wasserstein_distance

    wanted = distances_to(points, targets)
    n_parts = sorted_unique(np.geomspace(count, len(places), N_SIZES).round().astype(int)).tolist()
    trials = (rng.permutation(k)[compact_parts(places, k)][unit] % count for k in n_parts[::-1])
    return min(trials, key=lambda f: wasserstein_distance(held_out_distances(points, f), wanted))


def distances_to(points: Array, targets: Array) -> Array:
    """Return the distances from a sample of the targets to the nearest of the points."""
    if len(targets) > N_DISTANCES:
        targets = np.random.default_rng(0).choice(targets, N_DISTANCES, replace=False)
    return core.NearestSites(points).nearest(targets, 1, 1)[1][:, 0]


def held_out_distances(points: Array, folds: Integers) -> Array:
    """Return the distances from some of the held-out rows to the nearest row of another fold."""
    count = int(folds.max()) + 1
    judged = min(count, -(-count * 4 * N_DISTANCES // len(points)))  # a large survey needs only few
    return np.concatenate(
        [distances_to(points[folds != k], points[folds == k]) for k in range(judged)]
    )


def describe_matching(points: Array, folds: Integers, targets: Array, metric: str) -> str:
    """Say how far held-out rows and targets lie from the samples that predict them."""
    held, wanted = (
        float(f"{float(from_chord(each.mean(), metric)):.2g}")
        for each in (held_out_distances(points, folds), distances_to(points, targets))
    )
    text = (
        f"The folds were chosen to match the map: a held-out sample lies on average {held:,.12g} "
        f"from the nearest other, and a location of the map {wanted:,.12g}."
    )
    if wanted > FARTHER * held:
        text += " No folds reach that far, so the map's errors will be larger than these."
    return text
