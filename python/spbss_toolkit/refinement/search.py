"""The search for the likeliest hypothesis: Gaussian fields, wrong cells, or heavy tails.

It is a list of stages, each of which takes an `Estimate` for some rows to a better one. The lists
are at the end. Of many rows they see only a sample, and `on_all_rows` follows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Mask
from spbss_ext._input.options import Options
from spbss_ext._steps.diagonalize import diagonalize, rotate

from ..fields.matern import Matern
from .adaptive import (
    Equations,
    SourceModel,
    choose_source_models,
    descend,
    gaussian_source_models,
    rough_filter_models,
    sparse_start,
    step_on_all,
    with_light_tails,
)
from .distributions import EVIDENCE
from .gaussian import Models, separate_mixtures, solve_gaussian
from .measurement_noise import WIDEST, solve_with_noise
from .newton import Solution, normalised, separable
from .whitened_rows import WhitenedRows
from .wrong_cells import WrongCells

MAX_PASSES = 4
SMALL_STEP = 0.07  # after which another pass over all sites would change nothing that matters


@dataclass(frozen=True)
class Estimate:
    """An unmixing of whitened rows, with what is so far assumed of its sources."""

    solution: Solution
    models: Models
    anchor: Array  # about which the prior is centred
    adaptive: bool = True  # whether the sources may be other than Gaussian
    choices: list[SourceModel] | None = None  # None while they are plain Gaussian fields
    wrong_cells: WrongCells | None = None  # which end the search, since their rows must go first

    @classmethod
    def at(cls, rows: WhitenedRows, B: Array, adaptive: bool = True) -> "Estimate":
        """Fit models to the sources of a start."""
        return cls(Solution(B, np.ones(B.shape, bool)), Models.of(rows, B), B, adaptive)

    @property
    def B(self) -> Array:
        return self.solution.B

    @property
    def source_models(self) -> list[SourceModel]:
        return self.choices or gaussian_source_models(self.models.each)

    @property
    def noisy(self) -> bool:
        """Whether the equations have allowed for noise."""
        return bool(np.any(self.solution.bias))


Stage = Callable[[WhitenedRows, Estimate], Estimate]


def run(stages: Sequence[Stage], rows: WhitenedRows, estimate: Estimate) -> Estimate:
    for stage in stages:
        if estimate.wrong_cells is None:
            estimate = stage(rows, estimate)
    return estimate


@dataclass(frozen=True)
class _Candidate:
    """An unmixing with a model for each source, and the pairs that its equations separated."""

    B: Array
    choices: list[SourceModel]
    cost: float
    separated: Mask | None = None  # None if all its sources are Gaussian, so that it was not moved

    @classmethod
    def at(cls, rows: WhitenedRows, B: Array, models: list[Matern]) -> "_Candidate":
        """Choose a filter and a distribution for each source, given its covariance model."""
        patch, rough = rows.choice_patch, rough_filter_models(rows.ordering.sites)
        choices = choose_source_models(patch, B @ rows.white[patch.rows].T, models, rough)
        cost = sum(choice.cost for choice in choices) - patch.n * np.linalg.slogdet(B)[1]
        return cls(B, choices, float(cost))

    @classmethod
    def reached_from(cls, rows: WhitenedRows, B: Array, models: list[Matern]) -> "_Candidate":
        """Descend from a start, roughly, under the distributions that its sources show."""
        patch, start = rows.choice_patch, cls.at(rows, B, models)
        white = rows.white[patch.rows]
        pairs = zip(start.choices, B @ white.T, strict=True)
        choices = [with_light_tails(patch, choice, source) for choice, source in pairs]
        if _all_gaussian(choices):
            return start
        solution = descend(patch, choices, white, B, anchor=B, rough=True)
        return replace(cls.at(rows, solution.B, models), separated=solution.separated)


def _all_gaussian(choices: list[SourceModel]) -> bool:
    return all(choice.distribution.is_gaussian for choice in choices)


def cost_of(rows: WhitenedRows, B: Array) -> float:
    """Return the negative log-likelihood of any unmixing, with the models that suit it."""
    return _Candidate.at(rows, B, Models.of(rows, B).each).cost


def gaussian_rounds(rows: WhitenedRows, estimate: Estimate) -> Estimate:
    """Solve the Gaussian equations twice, with new models in between."""
    first = solve_gaussian(rows, estimate.B, estimate.models.each)
    B = separate_mixtures(rows, first, estimate.models.each)
    models = estimate.models.refitted(rows, B)
    return Estimate(solve_gaussian(rows, B, models.each), models, B, estimate.adaptive)


def likeliest_hypothesis(rows: WhitenedRows, estimate: Estimate) -> Estimate:
    """Let other distributions and wrong cells compete with a Gaussian solution."""
    if not estimate.adaptive:
        return estimate
    B, models = estimate.B, estimate.models
    usual = _Candidate.reached_from(rows, B, models.each)
    sparse = _sparse_rival(rows, estimate, usual)
    best, cost = sparse or usual, np.inf
    if not _all_gaussian(best.choices):
        own = Models.of(rows, best.B) if sparse else models.refitted(rows, best.B)
        best = _Candidate.at(rows, best.B, own.each)
        solution, cost = replace(estimate.solution, B=best.B), best.cost
        estimate = Estimate(solution, own, best.B if sparse else B, choices=best.choices)
    return replace(estimate, wrong_cells=WrongCells.likelier_than(cost, rows, B, models))


def _sparse_rival(rows: WhitenedRows, estimate: Estimate, best: _Candidate) -> _Candidate | None:
    """Go on from a second start, and return the result if it is clearly likelier than the best."""
    patch, rough = rows.choice_patch, rough_filter_models(rows.ordering.sites)
    try:
        start = sparse_start(patch, rows.white[patch.rows], rough[0])
    except np.linalg.LinAlgError:  # a source is flat all over the patch
        return None
    # Each source borrows the model of the Gaussian source that it resembles most.
    models = [estimate.models.each[s] for s in np.abs(start @ estimate.B.T).argmax(axis=1)]
    rival = _Candidate.reached_from(rows, start, models)
    # No prior held that start, so it must pay for its parameters, by Akaike's criterion.
    margin = max(EVIDENCE, len(start) * (len(start) - 1))
    if rival.separated is None or rival.cost >= best.cost - margin:
        return None
    return replace(rival, B=_rotate_by_kernels(rows, rival.B, ~rival.separated))


def _rotate_by_kernels(rows: WhitenedRows, B: Array, inseparable: Mask) -> Array:
    """Rotate the pairs that the likelihood cannot tell apart, but a kernel may."""
    assert rows.local is not None
    B = B.copy()
    for pair in np.argwhere(np.triu(inseparable, 1)):
        matrices = rotate(B[pair], rows.local)
        turn = diagonalize(matrices, Options(), Runtime(1), equivariant=False, quiet=True)
        B[pair] = turn.rotation @ B[pair]
    return normalised(B)


def choose_distributions(rows: WhitenedRows, estimate: Estimate) -> Estimate:
    """Choose filters and distributions for the sources as they are."""
    if not estimate.adaptive:
        return replace(estimate, choices=None)
    return replace(estimate, choices=_Candidate.at(rows, estimate.B, estimate.models.each).choices)


def solve(rows: WhitenedRows, estimate: Estimate) -> Estimate:
    """Solve the equations of the hypothesis."""
    B, choices = estimate.B, estimate.choices
    if choices is None:
        models = estimate.models.refitted(rows, B)
        solution = solve_gaussian(rows, B, models.each)
        return replace(estimate, solution=solution, models=models, anchor=solution.B)
    solution = descend(rows.patch, choices, rows.white[rows.patch.rows], B, anchor=estimate.anchor)
    return replace(estimate, solution=solution)


def _is_small_step(before: Solution, after: Solution) -> bool:
    """Go by how far each source moves, which does not depend on the axes of the whitening."""
    return bool(np.linalg.norm(after.B - before.B, axis=1).max() < SMALL_STEP)


def allow_for_noise(rows: WhitenedRows, estimate: Estimate, width: float | None = None) -> Estimate:
    """Allow for noise. If that moves the sources far, choose their models anew and repeat."""
    white, start = rows.white[rows.patch.rows], estimate
    for count in range(MAX_PASSES):
        choices = start.source_models
        solution = solve_with_noise(rows.patch, choices, white, start.solution, start.anchor, width)
        if solution is None or (count and not solution.converged):
            break
        estimate = replace(start, solution=solution)
        if _is_small_step(start.solution, solution):
            break
        start = replace(estimate, models=estimate.models.refitted(rows, solution.B))
        start = choose_distributions(rows, start)
    return estimate


def assume_noise(rows: WhitenedRows, estimate: Estimate) -> Estimate:
    """Allow for noise even where it is not evident, from a start that need not be a solution."""
    patch, B = rows.patch, estimate.B
    curvature = Equations.at(patch, estimate.source_models, rows.white[patch.rows] @ B.T).curvature
    start = Solution(B, separable(curvature / patch.n, patch.n))
    return allow_for_noise(rows, replace(estimate, solution=start), WIDEST)


def on_all_rows(rows: WhitenedRows, estimate: Estimate) -> Solution:
    """Go on from the estimate for a sample of the rows to the solution for them all."""
    if estimate.choices is None and not estimate.noisy:
        return solve_gaussian(rows, estimate.B, estimate.models.each)
    solution = estimate.solution
    for _ in range(MAX_PASSES):
        last = solution
        solution = step_on_all(rows.ordering, estimate.source_models, rows.white, solution)
        if _is_small_step(last, solution):
            return solution
        if estimate.noisy:  # the sample's estimate of the bias holds only near its solution
            return last
    return replace(solution, converged=False)


GAUSSIAN = (gaussian_rounds, solve)
NOISELESS = (gaussian_rounds, likeliest_hypothesis, solve)
FULL = (*NOISELESS, allow_for_noise)
