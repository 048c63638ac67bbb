"""The screen for what a laboratory or an instrument put into the data, and the ground did not.

Such an artefact has a clear pattern in space and repeats in any half of the survey, so it comes out
as a stable component. Each check here may also describe real ground, so each only warns.
"""

import math

import numpy as np

from ._base.backend import core
from ._base.checks import listing
from ._base.runtime import sorted_unique
from ._base.types import Array, Ids, Integers
from ._base.warnings import DataWarning, is_silenced, warn
from ._input.tables import Table
from ._survey import Survey

FEW_ROWS, SAMPLE_ROWS, NEIGHBORS = 64, 4096, 8

# Two limits hold this share of the rows, each at least this share, and neighbours differ between
# them at most this share of the times that they would by chance.
BOTH_LIMITS, EACH_LIMIT, MIXED = 0.5, 0.1, 0.25
# A faulty station is one of a few among many, and this many times as far off as any other.
MIN_STATIONS, FAULTY_SHARE, FAR_OFF = 10, 0.05, 10
LEVEL_SHARE = 0.4  # of the variance of some combination of the variables


def screen(survey: Survey, *, removes_levels: bool = False) -> None:
    """Warn of artefacts. An estimator says whether it `removes_levels` of the groups itself."""
    if is_silenced():
        return
    given = survey.untransformed or survey.variables or survey.table
    if isinstance(given, Table):
        warn_of_two_limits(survey.layout.points, given)
        _warn_of_faulty_stations(survey, given)
    if survey.layout.groups is not None and not removes_levels:
        _warn_of_levels(survey, survey.layout.groups)


def _spread_rows(n: int, count: int) -> Integers:
    """Return up to `count` rows, in steps that cannot fall in with a pattern in their order."""
    if n <= count:
        return np.arange(n)
    return sorted_unique((np.arange(count) * 0.6180339887498949 % 1 * n).astype(np.int64))


def _nearest_others(points: Array) -> Ids:
    count = min(NEIGHBORS + 1, len(points))
    return core.NearestSites(points).nearest(points, count, 1)[0][:, 1:]


def warn_of_two_limits(points: Array, given: Table) -> None:
    """Find the variables that mostly hold one value in some areas, and another in the rest.

    Those are what two campaigns put in place of their detection limits. Values that are merely
    coarse are mixed among each other, and a variable with two classes has no values above them.
    """
    few = np.sort(given.cells[:: given.shape[0] // FEW_ROWS + 1], axis=0)
    run = len(few) // 8 + 1
    if len(tied := (few[run:] == few[:-run]).any(axis=0).nonzero()[0]) == 0:
        return
    rows, findings = _spread_rows(len(points), SAMPLE_ROWS), []
    for j in tied:
        column = given.values_at((rows, j))
        values, counts = np.unique(column, return_counts=True)
        two = np.sort(np.argsort(-counts, kind="stable")[:2])
        shares = counts[two] / len(column)
        if len(values) - two[-1] <= 3 or shares.sum() < BOTH_LIMITS or shares.min() < EACH_LIMIT:
            continue
        low, high = values[two]
        at_limit = (column == low) | (column == high)
        is_low = column[at_limit] == low
        mixed = np.mean(is_low[_nearest_others(points[rows[at_limit]])] != is_low[:, None])
        if mixed < MIXED * 2 * is_low.var():
            share = np.isin(given.cells[:, j], (low, high)).mean()
            findings.append((-share, f"{given.column(j)} ({share:.0%} is {low:g} or {high:g})"))
    if findings:
        columns = listing((text for _, text in sorted(findings)), 6)
        warn(
            f"column {columns} mostly holds one of two values, each in areas of its "
            "own. If those stand for the detection limits of two campaigns, a component will map "
            "the campaigns; leave such a column out, or raise all its low values to one limit",
            DataWarning,
        )


def _warn_of_faulty_stations(survey: Survey, given: Table) -> None:
    """Find the few sites, among many with repeated rows, whose mean dwarfs a variable's spread."""
    points = survey.layout.points
    axes = np.sqrt(np.arange(2, points.shape[1] + 2))  # so that each site has a number of its own
    few = np.sort(points[: SAMPLE_ROWS // 8] @ axes)
    if not survey.layout.timed and 2 * np.count_nonzero(few[1:] == few[:-1]) < len(few):
        return
    keys = sum(column * factor for column, factor in zip(points.T, axes, strict=True))
    _, first, site, counts = np.unique(keys, True, True, True)
    if not MIN_STATIONS <= len(first) <= survey.n / 2:
        return
    most, findings = max(1, int(FAULTY_SHARE * len(first))), []
    for j, column in enumerate(survey.transform.forward(given).T):
        means = np.bincount(site, column) / counts
        offsets = np.abs(means - np.median(means))
        order = np.argsort(-offsets, kind="stable")
        apart = offsets[order[:most]] > FAR_OFF * offsets[order[1 : most + 1]]
        faulty = order[: len(apart) - apart[::-1].argmax()] if apart.any() else order[:0]
        if counts[faulty] @ offsets[faulty] ** 2 > survey.n * column.var() / 2 > 0:
            averages = np.bincount(site, given.values[:, j]) / counts
            others = np.delete(averages, faulty)
            sites = (
                f"{averages[k]:.4g} at the site of {survey.row_name(first[k])}, at "
                + ", ".join(f"{x:.10g}" for x in survey.layout.coords[first[k]]).join("()")
                for k in faulty
            )
            findings.append(
                f"column {given.column(j)} averages {listing(sites, 4)}, and from "
                f"{others.min():.4g} to {others.max():.4g} at the other {len(others):,}"
            )
    if findings:
        warn(
            f"{'; '.join(findings[:4])}. That will decide the components; if it is a fault or "
            "another unit, correct it or leave the site out",
            DataWarning,
        )


def _warn_of_levels(survey: Survey, groups: Integers) -> None:
    """Find out whether the groups have levels of their own, which every kernel takes for a field.

    Groups that tile one field differ in their means too, but not where they meet. So the share of
    the variance that lies between the groups counts only as far as it is seen at their borders.
    """
    rows = _spread_rows(survey.n, SAMPLE_ROWS)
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
