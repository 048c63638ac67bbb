"""The screen for what a laboratory or an instrument put into the data, and the ground did not.

Such an artefact has a clear pattern in space and repeats in any half of the survey, so it comes out
as a stable component. The screen looks for what artefacts do to the numbers, whatever their cause:

- Some rows form a population of their own, in a variable or in the coordinates. A second unit, a
  faulty station, resampled no-data, a position of (0, 0) and a second UTM zone all come to that.
- A variable, or a component, mostly tells which detection limit a laboratory wrote.
- The groups have levels of their own.

Each may also describe real ground, so each only warns.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.backend import core
from .._base.checks import listing
from .._base.runtime import quantile, sorted_unique
from .._base.types import Array, Ids, Integers, Mask
from .._base.warnings import DataWarning, is_silenced, warn
from .._input.nodata import SAMPLE_ROWS, is_code
from .._input.tables import Table
from .._result import SBSSResult, transform_of
from .sites import rounding_slack
from .survey import Survey

NEIGHBORS, HISTOGRAM_ROWS = 8, 1024
# Rows form two populations if the split explains this share of the variance, and they lie so many
# widths of the larger one apart. The second, nearer rule also needs almost no rows between them.
FAR_SHARE, FAR_WIDTHS = 0.7, 10
NEAR_SHARE, NEAR_WIDTHS, BETWEEN = 0.9, 4, 0.005
MIN_VALUES = 10  # the larger population needs so many distinct values to have a width
MIN_RESOLVED = 1000  # the least size of a survey, in rounding errors of its distances
SCATTERED = 0.25  # odd rows lie alone if less than this share of their neighbours are odd too
# A detection limit fills this share of a column, and is so many times commoner than other values.
LIMIT_SHARE, LIMIT_CONTRAST = 0.05, 4
MIN_LIMIT_ROWS, MAX_LIMITS, MIN_ABOVE = 10, 4, 3
MIXED = 0.25  # two values are intermixed if neighbours differ this often, relative to chance
MOSTLY = 0.5  # of a variable's rows, or of a component's variance
LEVEL_SHARE = 0.4  # of the variance of some combination of the variables


class Artefact(NamedTuple):
    """Some of the user's rows, sorted into classes that a component should not merely map."""

    name: str
    rows: Table
    classes: Integers
    unsaid: str = ""  # a warning that is given only if a component does map the classes


def screen(
    survey: Survey, *, resistant: bool = False, removes_levels: bool = False
) -> list[Artefact]:
    """Warn of artefacts at points in memory, and return them for `with_artefacts`.

    An estimator says whether it is `resistant` to scattered wrong cells, and whether it
    `removes_levels` of the groups itself.
    """
    if is_silenced():
        return []
    sites, threads, found = survey.layout, survey.runtime.threads, []
    warn_of_remote_sites(sites.coords, sites.points, survey.row_name, sites.groups, threads)
    if isinstance(given := survey.untransformed or survey.variables or survey.table, Table):
        found = screen_values(given, sites.points, survey, resistant=resistant)
    if sites.groups is not None and not removes_levels:
        _warn_of_levels(survey, sites.groups)
    return found


def screen_values(
    given: Table, points: Array | None, survey: Survey | None = None, *, resistant: bool = False
) -> list[Artefact]:
    """Screen the values of a survey, or a sample of larger data. For pixels, `points` is None."""
    threads = survey.runtime.threads if survey else 1
    spike = max(LIMIT_SHARE, MIN_LIMIT_ROWS / given.shape[0])
    splits = core.split_columns(given.cells, HISTOGRAM_ROWS, True, spike, threads)
    by_ranks = survey is not None and survey.transform.name == "normal_scores"
    found, populations, limits = [], [], []
    for j, (cut, share, distance, width, between, spiked) in enumerate(splits):
        if _lie_apart(share, distance, width, between):
            column = given.values_at((slice(None), j))
            few = _smaller_population(column, cut)
            if few is None or (resistant and _are_scattered(points, few)):
                pass
            elif not (by_ranks and np.ptp(column[few]) == 0):  # ranks allow for one limit
                name = (
                    f"the two levels of {'band' if points is None else 'column'} {given.column(j)}"
                )
                found.append(Artefact(name, given, few.astype(np.int64)))
                if not _are_filled(given.values_at(few), j, pixels=points is None):
                    populations.append(_describe_population(given, j, few, survey, points is None))
        if spiked and points is not None and (own := _limits_of(given, j, points, spike)):
            found.append(own[0])
            limits += [] if own[0].unsaid else [own[1]]
    if populations:
        more = f"; and {len(populations) - 3} more are like that" * (len(populations) > 3)
        warn(
            f"{'; '.join(populations[:3])}{more}. A component may map those alone. If they are in "
            "another unit, a fault or what is left of a code for no data, correct it or leave it "
            "out",
            DataWarning,
        )
    if limits:
        noun, verb = ("columns", "hold") if len(limits) > 1 else ("column", "holds")
        finding = f"{noun} {listing(limits, 6)} mostly {verb} a few values"
        warn(_limits_warning(finding), DataWarning)
    return found


def with_artefacts(fit: SBSSResult, artefacts: Sequence[Artefact]) -> SBSSResult:
    """Record in a fit which artefact each component mostly follows, if any does."""
    if not artefacts:
        return fit
    followed, used = [""] * len(fit.unmixing), np.isfinite(fit.mean)
    for name, rows, classes, unsaid in artefacts:
        sources = (transform_of(fit).forward(rows) - fit.mean[used]) @ fit.unmixing[:, used].T
        sources -= sources.mean(axis=0)
        sums = np.array([np.bincount(classes, source) for source in sources.T])
        between = sums**2 @ (1 / np.maximum(np.bincount(classes), 1))
        following = np.flatnonzero(between > MOSTLY * np.sum(sources**2, axis=0))
        for j in following:
            followed[j] = name
        if unsaid and len(following):
            warn(unsaid, DataWarning)
    return replace(fit, _artefacts=tuple(followed)) if any(followed) else fit


def _spread_rows(n: int, count: int) -> Integers:
    """Return up to `count` rows, in steps that cannot fall in with a pattern in their order."""
    if n <= count:
        return np.arange(n)
    return sorted_unique((np.arange(count) * 0.6180339887498949 % 1 * n).astype(np.int64))


def _nearest_others(points: Array, rows: Integers | slice = slice(None)) -> Ids:
    count = min(NEIGHBORS + 1, len(points))
    return core.NearestSites(points).nearest(points[rows], count, 1)[0][:, 1:]


def _lie_apart(share: float, distance: float, width: float, between: float) -> bool:
    far = share > FAR_SHARE and distance > FAR_WIDTHS * width
    return far or (share > NEAR_SHARE and distance > NEAR_WIDTHS * width and between < BETWEEN)


def _smaller_population(column: Array, cut: float) -> Mask | None:
    """Mark the values on the side of a cut that has fewer of them.

    Return None if the other side holds a few classes, or mostly one value, like a detection limit.
    """
    few, most = sorted((column > cut, column <= cut), key=np.count_nonzero)
    others = column[most]
    counts = np.unique(others[_spread_rows(len(others), SAMPLE_ROWS)], return_counts=True)[1]
    varied = len(counts) >= MIN_VALUES and counts.max() < MOSTLY * counts.sum()
    return few if varied and few.any() else None


def _are_scattered(points: Array | None, rows: Mask) -> bool:
    """Say whether these rows lie alone among the others, as wrong cells do."""
    assert points is not None
    some = np.flatnonzero(rows)[_spread_rows(int(rows.sum()), SAMPLE_ROWS)]
    return bool(rows[_nearest_others(points, some)].mean() < SCATTERED)


def _are_filled(rows: Array, j: int, *, pixels: bool) -> bool:
    """Say whether rows hold a code for no data, or a scene's fill, which have their own warning."""
    filled = pixels and len(rows) > 2 and rows.shape[1] > 1 and np.ptp(rows) == 0
    return bool(filled or all(map(is_code, sorted_unique(rows[:, j]).tolist())))


def _describe_population(
    given: Table, j: int, few: Mask, survey: Survey | None, pixels: bool
) -> str:
    """Give the size and the level of a population, and that of the other rows."""
    column = given.values_at((slice(None), j))
    own, usual = (f"{float(f'{np.nanmedian(column[rows]):.3g}'):,.12g}" for rows in (few, ~few))
    if survey is None:
        where = f"about {100 * few.mean():.2g}% of the {'pixels' if pixels else 'rows'}"
    else:
        coords = survey.layout.coords[few]
        site = f"the site of {survey.row_name(int(few.argmax()))}"
        which = "the first" if np.ptp(coords, axis=0).any() else "all"
        where = (
            f"{len(coords):,} rows, {which} at {site}" if few.sum() > 1 else f"one row, at {site}"
        )
    noun = "band" if pixels else "column"
    return f"{noun} {given.column(j)} is around {own} in {where}, and around {usual} elsewhere"


def warn_of_remote_sites(
    coords: Array,
    points: Array,
    row_name: Callable[[int], str] | None = None,
    groups: Integers | None = None,
    threads: int = 1,
) -> None:
    """Warn if the locations form two groups that lie far apart, beside the size of the larger.

    A sample of the rows has no `row_name`. Sites that the user has put in `groups` may lie apart.
    """
    splits = core.split_columns(points, HISTOGRAM_ROWS, False, 1.0, threads)
    # The width is that of the longest side, since parallel lines lie apart on the other axis.
    width = max(split[3] for split in splits)
    for axis, (cut, share, distance, _, between, _) in enumerate(splits):
        if not _lie_apart(share, distance, width, between):
            continue
        if (few := _smaller_population(points[:, axis], cut)) is None:
            continue
        if groups is not None and not np.isin(groups[few], groups[~few]).any():
            return
        here, there = (
            ", ".join(f"{x:.7g}" for x in np.median(coords[rows], axis=0)) for rows in (few, ~few)
        )
        which = "some"
        if row_name:
            names = ", ".join(map(row_name, np.flatnonzero(few)[:4]))
            which = f"{few.sum():,} of the {len(few):,} ({names}{', ...' if few.sum() > 4 else ''})"
        finding = (
            f"the locations form two distant groups: {which} at about ({here}), and the others at "
            f"about ({there})"
        )
        lower, upper = quantile(points[~few], [0.25, 0.75])
        if 0 < (upper - lower).max() < MIN_RESOLVED * rounding_slack(points, "euclidean"):
            raise ValueError(
                f"{finding}. At that size the distances among the others are lost in rounding; "
                "correct those positions, or leave them out"
            )
        if _are_filled(points[few], axis, pixels=False):
            return
        warn(
            f"{finding}. If those positions are missing, mistyped or in another zone or unit, "
            "correct them or leave them out. Two real areas may lie so too",
            DataWarning,
        )
        return


def _limits_of(given: Table, j: int, points: Array, share: float) -> tuple[Artefact, str] | None:
    """Find two or more values of a column that stand for detection limits, and describe them.

    They are far commoner than any other value, and have measured values above them. Counts and
    coarse values do that too. But they start at 0 or rise in even steps, and are intermixed.
    """
    rows = _spread_rows(len(points), SAMPLE_ROWS)
    column = given.values_at((rows, j))
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    order = np.argsort(-counts, kind="stable")[: MAX_LIMITS + 1]
    common, rarer = counts[order[:-1]], counts[order[1:]]
    ends = np.flatnonzero((common >= share * counts.sum()) & (common > LIMIT_CONTRAST * rarer))
    places = np.sort(order[: ends.max(initial=0) + 1])
    places = places[places < len(values) - MIN_ABOVE]
    if len(places) < 2:
        return None
    limits = values[places]
    classes = (column[:, None] == limits) @ np.arange(1, len(limits) + 1)
    steps = np.diff(values[places[0] : places[-1] + 2])
    if limits[0] <= 0 or np.ptp(steps) < 1e-3 * steps.min():
        is_lowest = classes[classes > 0] == 1
        differ = is_lowest[_nearest_others(points[rows[classes > 0]])] != is_lowest[:, None]
        if differ.mean() > MIXED * 2 * is_lowest.var():
            return None
    held = counts[places].sum() / counts.sum()
    text = f"{given.column(j)} ({held:.0%} is {' or '.join(f'{value:g}' for value in limits)})"
    unsaid = _limits_warning(f"a component mostly follows a few values of column {text}")
    name = f"the detection limits of column {given.column(j)}"
    return Artefact(name, given.take(rows), classes, "" if held >= MOSTLY else unsaid), text


def _limits_warning(finding: str) -> str:
    return (
        f"{finding}. If those stand for the detection limits of two campaigns, a component will "
        "map the campaigns; leave such a column out, or raise all its low values to one limit"
    )


def _warn_of_levels(survey: Survey, groups: Integers) -> None:
    """Find out whether the groups have levels of their own, which every kernel takes for a field.

    Groups that tile one field differ in their means too, but not where they meet. So the share of
    the variance that lies between the groups counts only as far as it is seen at their borders.
    """
    rows = _spread_rows(survey.n, 2 * SAMPLE_ROWS)
    _, group, counts = np.unique(groups[rows], return_inverse=True, return_counts=True)
    sampled = survey.table.values_at(rows)
    centred = sampled - sampled.mean(axis=0)
    left, sizes, _ = np.linalg.svd(centred / np.maximum(centred.std(axis=0), 1e-300), False)
    white = left[:, sizes > 1e-6 * sizes[0]]
    (n, r), count = white.shape, len(counts)
    if count < 2 or r == 0:
        return
    sums = np.column_stack([np.bincount(group, column) for column in white.T])
    _, roots, axes = np.linalg.svd(sums / np.sqrt(counts)[:, None], False)
    # Among many groups and variables, chance alone puts about this much between the groups.
    chance = (math.sqrt(count) + math.sqrt(r) + 2) ** 2 / n
    if (share := (roots[0] ** 2 - chance) / max(1 - chance, 1e-9)) < LEVEL_SHARE:
        return
    values, levels = white @ axes[0], (sums @ axes[0] / counts)[group]
    nearest = _nearest_others(survey.layout.points[rows])
    steps, level_steps = values[nearest] - values[:, None], levels[nearest] - levels[:, None]
    if level_steps.any():
        share *= min(1, np.sum(steps * level_steps) / np.sum(level_steps**2))
    if share > LEVEL_SHARE and (spacing := survey.layout.spacing()):
        # On a lattice the spacing is a round number, and a ring that ends there holds enough.
        radius = spacing if float(f"{spacing:.3g}") == spacing else float(f"{2 * spacing:.2g}")
        warn(
            f"the groups have levels of their own, which hold {share:.0%} of the variance of one "
            "combination of the variables, and will pass for a stable field. Subtract each group's "
            f"mean, or use jd_sbss with scatter='difference' and whitening='ring:0:{radius:.12g}'",
            DataWarning,
        )
