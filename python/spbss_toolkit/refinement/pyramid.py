"""Refinement goes from coarse to fine, down a pyramid of means, so that more rows do no harm.

Where sites lie close, the innovations of a smooth field are mostly noise. The likelihood then has a
false maximum at the axes of that noise, and the more rows there are, the more surely it is found.
Means have the same mixing and less noise, but lose what single rows tell through their tails, and
the fields of short range. So the rows are searched as they are, and the pyramid from its top, and
one rule chooses between them:

Going down, each level takes the place of the one above if it is more precise, and noise has not
led it astray. The fit of the rows stands instead if no level shows noise, or if the pyramid's
estimate or the paper's bears it out, unless the pyramid's is more precise and tells all its fields
apart.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from spbss_ext._base.types import Array, Mask

from ..mdi import mdi
from .distributions import EVIDENCE
from .level_fit import MARKED, SWAMPED, Frame, LevelFit
from .levels import BLOCK_ROWS, Level
from .newton import Solution, normalised
from .outlier_search import can_adapt
from .search import FULL, GAUSSIAN, NOISELESS, assume_noise, choose_distributions, on_all_rows
from .whitened_rows import CHOICE_SITES

MIN_MEANS, MIN_MEANS_PER_SOURCE = 200, 50
NEAR_START = 0.3  # the minimum distance index up to which the paper's estimate bears out another


@dataclass(frozen=True)
class Outcome:
    """A solution in a frame's coordinates, with the depth and number of the rows that gave it."""

    solution: Solution
    depth: int
    n: int
    undecided: bool = False
    wrong: Mask | None = None  # rows of the first level to set aside, before a new search


@dataclass(frozen=True)
class Descent:
    """What was found on the way down the pyramid."""

    best: LevelFit
    judge: LevelFit  # the fit of the finest level whose noise is too weak to bias its errors
    noisy: bool  # whether any level showed noise


def refine_levels(
    levels: Iterator[Level],
    frame: Frame,
    start: Array,
    *,
    adaptive: bool,
    noise: bool,
    progress: Callable[[float], None],
) -> Outcome:
    """Refine the paper's estimate, given the levels from the finest on.

    Without `adaptive` the sources are Gaussian. Without `noise` only the finest level is used.
    """
    first, r = next(levels), len(start)
    if r == 1:
        return Outcome(Solution(start, np.ones((1, 1), bool)), 0, first.n)
    noise = noise and can_adapt(first.n, r)
    fit = LevelFit.at(first, frame, start, adaptive).after(*(FULL if noise else GAUSSIAN))
    progress(0.4)
    usable = takewhile(lambda level: level.n >= _fewest_means(r), levels)
    if noise and _needs_means(fit) and (means := list(usable)):
        descent = _downwards([*reversed(means), first], frame, start, adaptive)
        if _rows_stand(fit, descent, start):
            undecided = _rows_are_undecided(fit, descent.judge, [first, *means], frame)
        else:
            fit, undecided = descent.best, descent.judge.leaves_undecided(descent.judge.spatial)
        del descent
    else:
        undecided = noise and fit.leaves_undecided(fit.oversampled)
    progress(0.8)

    whole, estimate, solution = fit.whole, fit.estimate, fit.estimate.solution
    if estimate.wrong_cells:
        return Outcome(solution, 0, whole.n, wrong=estimate.wrong_cells.among(whole))
    depth, forward, sampled = fit.depth, fit.forward, fit.rows is not whole
    del fit  # its filters would add to the peak of memory
    solution = on_all_rows(whole, estimate) if sampled else solution
    return Outcome(replace(solution, B=normalised(solution.B @ forward)), depth, whole.n, undecided)


def _fewest_means(r: int) -> int:
    return max(MIN_MEANS, MIN_MEANS_PER_SOURCE * r)


def _needs_means(fit: LevelFit) -> bool:
    """Say whether a fit of the rows themselves may lie at the axes of noise, and means can tell.

    A source at such an axis looks jagged, and Gaussian unless the noise is uneven. So oversampled
    sources raise the doubt too, and so do noisy ones that did not converge. Heavy tails in a large
    nugget are rather the ground's own. At such axes the equations for noise say nothing either way,
    so a clear verdict against it is believed.
    """
    # A single level of a few means is a poor guide, so it is consulted only under marked noise.
    levels = 1 if fit.noisy(MARKED).sum() > 1 else 2
    enough = fit.whole.n >= BLOCK_ROWS**levels * _fewest_means(len(fit.forward))
    doubtful = (fit.gaussian & fit.jagged).any() or fit.oversampled.sum() > 1
    doubtful |= fit.noisy(MARKED).any() and not fit.estimate.solution.converged
    possible = enough and doubtful and not fit.estimate.wrong_cells
    return bool(possible and fit.equations.evidence > -EVIDENCE)


def _downwards(levels: list[Level], frame: Frame, start: Array, adaptive: bool) -> Descent:
    """Fit the levels from the coarsest on, each from the best estimate so far."""
    best = judge = LevelFit.at(levels[0], frame, start, adaptive).after(*FULL)
    noisy = False
    for level in levels[1:]:
        fit = LevelFit.at(level, frame, best.B, adaptive).after(choose_distributions)
        noisy |= fit.equations.evidence > EVIDENCE
        swamped = fit.noisy(SWAMPED).sum() > 1
        if swamped and noisy:  # and so are all the finer levels
            break
        if swamped or not (noisy or level.depth):  # rows without noise have a fit already
            continue
        # So few means as the coarser level has may have led to a poor maximum.
        if not noisy and level.n <= CHOICE_SITES and not fit.noisy(MARKED).any():
            fit = fit.after(*NOISELESS)
        fit = fit.after(assume_noise)
        best = fit if fit.improves_on(best) else best
        judge = judge if best.exposed.any() else best
    return Descent(best, judge, noisy)


def _rows_stand(rows: LevelFit, descent: Descent, start: Array) -> bool:
    """Say whether the fit of the rows themselves is to be kept."""
    best = descent.best
    borne_out = best.agrees_with(rows) or _upholds(start, rows, best)
    outdone = not (rows.is_as_precise_as(best) or best.leaves_undecided(best.spatial))
    return not descent.noisy or (borne_out and not outdone)


def _upholds(start: Array, fine: LevelFit, coarse: LevelFit) -> bool:
    """Say whether the paper's rotation is near the fit of the rows, and nearer than the other.

    Its kernels do not see the noise. Its whitening does, so it is no judge if noise swamps most of
    the fields.
    """
    near = mdi(fine.B, start.T) < min(NEAR_START, mdi(coarse.B, start.T))
    return bool(near and 2 * fine.noisy(SWAMPED).sum() <= fine.spatial.sum())


def _rows_are_undecided(rows: LevelFit, judge: LevelFit, levels: list[Level], frame: Frame) -> bool:
    """Say whether the means cannot tell apart two sources whose rows are swamped by noise."""
    if not judge.leaves_undecided(rows.exposed[judge.partners_in(rows)]):
        return False
    # The search of the means may itself have stuck at an even mixture, so it gets a second start.
    level = next(level for level in levels if level.depth == judge.depth)
    return not LevelFit.at(level, frame, rows.B, rows.estimate.adaptive).after(*FULL).confirms(rows)
