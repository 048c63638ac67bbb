"""Refinement goes from coarse to fine, down a pyramid of means, so that more rows do no harm.

Where sites lie close, the innovations of a smooth field are mostly noise. The likelihood then has a
false maximum at the axes of that noise, and the more rows there are, the more surely it is found.
Means have the same mixing and less noise. So a search starts on the coarsest level, and each finer
one goes on from the estimate so far, with equations that allow for noise. A level is kept only if
its estimate is the more precise.

Means lose what single rows tell through their tails. So the rows are also searched as they are.
That estimate stands if noise cannot have misled it, if no level shows noise, or if the pyramid's
estimate agrees with it. Means also lose the fields of short range, and may then go astray
themselves. The paper's estimate, whose kernels do not see the noise, judges between the two.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from spbss_ext._base.types import Array, Mask
from spbss_ext._mdi import mdi

from .distributions import EVIDENCE
from .level_fit import MARKED, SWAMPED, Frame, LevelFit
from .levels import BLOCK_ROWS, Level
from .newton import Solution, normalised
from .outliers import can_adapt
from .rows import CHOICE_SITES
from .search import FULL, GAUSSIAN, NOISELESS, assume_noise, choose_distributions, on_all_rows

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
        fit, undecided = _downwards([*reversed(means), first], frame, start, fit)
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
    sources raise the doubt too. Heavy tails in a large nugget are rather the ground's own. At such
    axes the equations for noise say nothing either way, so a clear verdict against it is believed.
    """
    # A single level of a few means is a poor guide, so it is consulted only under marked noise.
    levels = 1 if fit.noisy(MARKED).sum() > 1 else 2
    enough = fit.whole.n >= BLOCK_ROWS**levels * _fewest_means(len(fit.forward))
    doubtful = (fit.gaussian & fit.jagged).any() or fit.oversampled.sum() > 1
    possible = enough and doubtful and not fit.estimate.wrong_cells
    return bool(possible and fit.equations.evidence > -EVIDENCE)


def _upholds(start: Array, fine: LevelFit, coarse: LevelFit) -> bool:
    """Say whether the paper's rotation is near the fit of the rows, and nearer than the other.

    Its whitening does see the noise, so it is no judge if that swamps most of the fields.
    """
    near = mdi(fine.B, start.T) < min(NEAR_START, mdi(coarse.B, start.T))
    return bool(near and 2 * fine.noisy(SWAMPED).sum() <= fine.spatial.sum())


def _downwards(
    levels: list[Level], frame: Frame, start: Array, fine: LevelFit
) -> tuple[LevelFit, bool]:
    """Go down the levels, from the coarsest on, unless they confirm the `fine` fit of the rows.

    Return the fit that stands, and whether noise leaves it undecided.
    """
    adaptive = fine.estimate.adaptive
    best, noisy = LevelFit.at(levels[0], frame, start, adaptive).after(*FULL), False
    judge = best  # the finest of them whose errors can be believed
    for level in levels[1:]:
        if best.confirms(fine):
            return fine, False
        fit = LevelFit.at(level, frame, best.B, adaptive).after(choose_distributions)
        noisy |= fit.equations.evidence > EVIDENCE
        if fit.noisy(SWAMPED).sum() > 1:
            if noisy:
                break
        elif noisy or level.depth:
            # So few means as the coarser level has may have led to a poor maximum.
            if not noisy and level.n <= CHOICE_SITES and not fit.noisy(MARKED).any():
                fit = fit.after(*NOISELESS)
            fit = fit.after(assume_noise)
            best = fit if fit.improves_on(best) else best
            judge = judge if best.exposed.any() else best
    if noisy and not best.agrees_with(fine) and not _upholds(start, fine, best):
        return best, judge.leaves_undecided(judge.spatial)
    if not judge.leaves_undecided(fine.exposed[judge.partners_in(fine)]):
        return fine, False
    # The search of the means may itself have stuck at an even mixture, so it gets a second start.
    level = next(level for level in levels if level.depth == judge.depth)
    return fine, not LevelFit.at(level, frame, fine.B, adaptive).after(*FULL).confirms(fine)
