"""Refinement goes from coarse to fine, down a pyramid of means, so that more rows do no harm.

Where sites lie close, the innovations of a smooth field are mostly noise. The likelihood then has a
false maximum at the axes of that noise, and the more rows there are, the more surely it is found.
Means have the same mixing and less noise. So a search starts on the coarsest level, and each finer
one goes on from the estimate so far, with equations that allow for noise. A level is kept only if
its estimate is the more precise.

Means lose what single rows tell through their tails. So the rows are also searched as they are.
That estimate stands if noise cannot have misled it, if no level shows noise, or if the pyramid's
estimate agrees with it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import cached_property
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._diagonalize import rotate
from spbss_ext._whitening import Whitening, square_roots

from .distributions import EVIDENCE
from .filters import nugget_shares
from .levels import BLOCK_ROWS, Level
from .newton import MIN_INFORMATION, Solution, normalised
from .noise import WIDEST, NoiseEquations
from .outliers import can_adapt
from .rows import CHOICE_SITES, Rows
from .search import (
    FULL,
    GAUSSIAN,
    NOISELESS,
    Estimate,
    Stage,
    assume_noise,
    choose_distributions,
    on_all_rows,
    run,
)

MIN_MEANS, MIN_MEANS_PER_SOURCE = 200, 50
MIN_SPATIAL = 0.2  # the correlation of neighbours, below which a source is left out of account
# Shares of a source's innovations that are noise. From the first on, noise may draw the search
# towards its axes. Where two sources are beyond the second, the equations for noise are unstable.
MARKED, SWAMPED = 0.4, 0.6
FLAT = 0.7  # the variogram at the spacing of the sites, relative to that at twice the spacing
SLIGHT_NUGGET = 0.2  # of a source's variance
MAX_DRIFT = 2  # the squared distance at which estimates still agree, relative to the variance
CLOSE = 0.15  # cross-talk, up to which two estimates are at the same maximum
UNDECIDED = 1 / MIN_INFORMATION  # the variance of the cross-talk in a pair that is hardly separable


@dataclass(frozen=True)
class Frame:
    """The whitened coordinates of a problem, with the `local` and `cells` of its `Rows`."""

    white: Whitening
    local: Array
    cells: Array


@dataclass(frozen=True)
class Outcome:
    """A solution in a frame's coordinates, with the depth and number of the rows that gave it."""

    solution: Solution
    depth: int
    n: int
    undecided: bool = False
    wrong: Mask | None = None  # rows of the first level to set aside, before a new search


@dataclass(frozen=True)
class _LevelFit:
    """An estimate for one level. Means are whitened anew, by `forward`."""

    depth: int
    whole: Rows
    rows: Rows  # its sample
    forward: Array
    estimate: Estimate

    @classmethod
    def at(cls, level: Level, frame: Frame, B: Array, adaptive: bool) -> "_LevelFit":
        """Start from an unmixing in the frame's coordinates."""
        mean, matrix = frame.white.mean, frame.white.forward.T
        white = core.project(level.values, mean, matrix, level.ordering.threads)
        forward: Array = np.eye(len(B))
        if level.depth:
            # The ridge serves a direction that the means have lost, such as a chequerboard's.
            forward, backward = square_roots(np.cov(white.T) + 1e-9 * np.eye(len(B)))
            white, B = (white - white.mean(axis=0)) @ forward, normalised(B @ backward)
        cells = None if level.depth else frame.cells
        whole = Rows(level.ordering, white, rotate(forward, frame.local), cells)
        rows = whole.sample()
        return cls(level.depth, whole, rows, forward, Estimate.at(rows, B, adaptive))

    def after(self, *stages: Stage) -> "_LevelFit":
        return replace(self, estimate=run(stages, self.rows, self.estimate))

    @property
    def B(self) -> Array:
        return normalised(self.estimate.B @ self.forward)

    @cached_property
    def spatial(self) -> Mask:
        spacing, models = self.rows.ordering.sites.spacing(), self.estimate.models.each
        return np.array([model(spacing) > MIN_SPATIAL * model.variance for model in models])

    @cached_property
    def _noise_shares(self) -> Array:
        return nugget_shares(self.rows.choice_patch, self.estimate.models.each)

    def noisy(self, share: float) -> Mask:
        """Mark the spatial sources whose innovations have more than this share of noise."""
        return self.spatial & (self._noise_shares > share)

    @property
    def gaussian(self) -> Mask:
        return np.array([model.distribution.is_gaussian for model in self.estimate.source_models])

    @property
    def exposed(self) -> bool:
        """Whether one source is so noisy that the fit may drift, and overstate its precision."""
        return bool((self.noisy(SWAMPED) & self.gaussian).any())

    @property
    def oversampled(self) -> Mask:
        """The sources that are so smooth between neighbours that slight noise swamps them."""
        models = self.estimate.models.each
        return self.noisy(SWAMPED) & [m.nugget < SLIGHT_NUGGET * m.variance for m in models]

    @property
    def jagged(self) -> Mask:
        """The sources that may be mostly noise between neighbours.

        A model can mimic a nugget by a shape near 0, so that its variogram is flat from the start.
        """
        lags = self.rows.ordering.sites.spacing() * np.array([1, 2])
        near, far = np.transpose([m.variance - m(lags) for m in self.estimate.models.each])
        return np.asarray((near > FLAT * far) | (self._noise_shares > MARKED))

    def leaves_undecided(self, sources: Mask) -> bool:
        return sources.sum() > 1 and self.variances[np.ix_(sources, sources)].max() > UNDECIDED

    @cached_property
    def equations(self) -> NoiseEquations:
        patch, choices = self.rows.patch, self.estimate.source_models
        sources = self.rows.white[patch.rows] @ self.estimate.B.T
        return NoiseEquations.at(patch, choices, sources, width=WIDEST)

    @cached_property
    def variances(self) -> Array:
        """The mean square of the cross-talk E[s, t] between sources, if noise is allowed for."""
        a = self.equations.curvature / self.rows.patch.n
        variances = a.T / np.maximum(self.whole.n * (a * a.T - 1), MIN_INFORMATION)
        variances += self.equations.added_variances(np.zeros(len(a)))
        return np.minimum(variances, 1 - np.eye(len(a)))

    def _pairs_with(self, other: "_LevelFit") -> Mask:
        spatial = self.spatial | other.spatial
        return spatial & spatial[:, None] & ~np.eye(len(spatial), dtype=bool)

    def agrees_with(self, other: "_LevelFit") -> bool:
        """Say whether the cross-talk with another estimate is within this one's errors."""
        variance = self.variances[self._pairs_with(self)].sum()
        return bool(np.sum(self.cross_talk(other) ** 2) <= MAX_DRIFT * variance)

    def partners_in(self, other: "_LevelFit") -> Integers:
        """Return for each source the one of another estimate that matches it."""
        from scipy.optimize import linear_sum_assignment

        gains = np.abs(normalised(other.B @ np.linalg.inv(self.B)))
        return np.asarray(linear_sum_assignment(gains.T, maximize=True)[1])

    def cross_talk(self, other: "_LevelFit") -> Array:
        """Return how much of each spatial source is in the others, in another estimate."""
        gains = normalised(other.B[self.partners_in(other)] @ np.linalg.inv(self.B))
        return np.abs(gains[self._pairs_with(self)])

    def confirms(self, other: "_LevelFit") -> bool:
        """Say whether this estimate is decided, and at the same maximum as another."""
        decided = self.spatial.sum() >= other.spatial.sum() and not self.leaves_undecided(
            self.spatial
        )
        return decided and self.cross_talk(other).max(initial=0) < CLOSE

    def improves_on(self, coarser: "_LevelFit") -> bool:
        """Say whether this estimate is the more precise, and has not been led astray by noise."""
        pairs = self._pairs_with(coarser)
        precise = self.variances[pairs].sum() <= coarser.variances[pairs].sum()
        astray = self.exposed and not coarser.agrees_with(self)
        return bool(self.estimate.solution.converged and precise and not astray)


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
    fit = _LevelFit.at(first, frame, start, adaptive).after(*(FULL if noise else GAUSSIAN))
    progress(0.4)
    if noise and _needs_means(fit):
        means = list(takewhile(lambda level: level.n >= _fewest_means(r), levels))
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


def _needs_means(fit: _LevelFit) -> bool:
    """Say whether a fit of the rows themselves may lie at the axes of noise, and means can tell.

    A source at such an axis looks jagged, and Gaussian unless the noise is uneven. So oversampled
    sources raise the doubt too. Heavy tails in a large nugget are rather the ground's own.
    """
    # A single level of a few means is a poor guide, so it is consulted only under marked noise.
    levels = 1 if fit.noisy(MARKED).sum() > 1 else 2
    enough = fit.whole.n >= BLOCK_ROWS**levels * _fewest_means(len(fit.forward))
    doubtful = (fit.gaussian & fit.jagged).any() or fit.oversampled.sum() > 1
    return bool(enough and doubtful and not fit.estimate.wrong_cells)


def _downwards(
    levels: list[Level], frame: Frame, start: Array, fine: _LevelFit
) -> tuple[_LevelFit, bool]:
    """Go down the levels, from the coarsest on, unless they confirm the `fine` fit of the rows.

    Return the fit that stands, and whether noise leaves it undecided.
    """
    adaptive = fine.estimate.adaptive
    best, noisy = _LevelFit.at(levels[0], frame, start, adaptive).after(*FULL), False
    judge = best  # the finest of them whose errors can be believed
    for level in levels[1:]:
        if best.confirms(fine):
            return fine, False
        fit = _LevelFit.at(level, frame, best.B, adaptive).after(choose_distributions)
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
            judge = judge if best.exposed else best
    if noisy and not best.agrees_with(fine):
        return best, judge.leaves_undecided(judge.spatial)
    return fine, judge.leaves_undecided(fine.oversampled[judge.partners_in(fine)])
