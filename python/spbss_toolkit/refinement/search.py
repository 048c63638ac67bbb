"""The search for the likeliest hypothesis: Gaussian fields, wrong cells, or heavy tails.

The winner's equations are then solved, with an allowance for noise if the data show any.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.runtime import Runtime, cached_property
from spbss_ext._base.types import Array, Mask
from spbss_ext._diagonalize import Stopping, diagonalize, rotate
from spbss_ext._whitening import square_roots

from ..fields.fitting import ModelFitter
from ..fields.matern import Matern
from ..fields.vecchia import Ordering
from .adaptive import (
    Equations,
    SourceModel,
    choose_source_models,
    descend,
    gaussian_cost,
    gaussian_source_models,
    rough_filter_models,
    sparse_start,
    step_on_all,
    with_light_tails,
)
from .block_means import block_means, is_swamped
from .distributions import EVIDENCE
from .filters import FILTER_NEIGHBORS, PATCH_SITES, FilterModel, Patch
from .gaussian import MODEL_TOL, GaussianRounds
from .newton import Solution, newton_step, normalised, separable
from .noise import solve_with_noise
from .outliers import can_adapt
from .wrong_cells import CellCorrector

CHOICE_SITES = 4096  # on which the starts, the filters and the distributions are chosen
QUICK_TARGETS = 1000  # for models that serve only a first test
SAMPLE_RUN = 1024
COARSE_SITES = 400  # which tell the models about long ranges
CORRECTION_ROUNDS = 4
MIN_FIRST_GAIN = 0.1  # of the rival's lead; correcting truly wrong cells gains half of it or more
MAX_CELLS = 512  # in a row; among more, a small error in one hardly moves a source
MAX_PASSES = 4
SMALL_STEP = 0.05  # after which another pass over all sites would change nothing that matters


@dataclass(frozen=True)
class _Candidate:
    """An unmixing with a model for each source, and the pairs that its equations separated."""

    B: Array
    choices: list[SourceModel]
    anchor: Array  # the start, about which the prior is centred
    separated: Mask | None = None

    @property
    def is_gaussian(self) -> bool:
        return all(choice.distribution.is_gaussian for choice in self.choices)

    def cost(self, n: int) -> float:
        return float(sum(choice.cost for choice in self.choices) - n * np.linalg.slogdet(self.B)[1])


class LikelihoodSearch:
    """The search on some rows of a survey, which follow an ordering.

    Of many rows, a sample decides on the hypothesis. Only its last equations then need them all.
    """

    def __init__(
        self, ordering: Ordering, white: Array, local: Array, cells: Array | None = None
    ) -> None:
        """Take the whitened rows, their kernels' matrices, and how each cell moves such a row."""
        self.whole, self.local, self.cells = (ordering, white), local, cells
        outside = ordering.outside_sample(PATCH_SITES, SAMPLE_RUN)
        outside[:COARSE_SITES] = False
        self.ordering, self.white = ordering.without(outside), white[~outside]
        self.gaussian = GaussianRounds(self.ordering, self.white)
        self.noiseless: Array | None = None  # the solution before noise was allowed for

    @cached_property
    def _choice_patch(self) -> Patch:
        return Patch.sample(self.ordering, CHOICE_SITES)

    @cached_property
    def _full_patch(self) -> Patch:
        whole = self._choice_patch.n == len(self.white)
        return self._choice_patch if whole else Patch.sample(self.ordering, len(self.white))

    @cached_property
    def _rough(self) -> list[FilterModel]:
        return rough_filter_models(self.ordering.sites)

    def run(
        self,
        start: Array,
        progress: Callable[[float], None] = lambda share: None,
        *,
        adapt: bool = True,
        noise: bool = True,
    ) -> Solution | Mask:
        """Return the unmixing of the whitened rows, or else more rows to set aside first.

        Without `adapt` the sources are Gaussian, and without `noise` none is allowed for.
        """
        if len(start) == 1:
            return Solution(start, np.ones((1, 1), bool))
        B = self.gaussian.separate_mixtures(self.gaussian.improve(start))
        B = self.gaussian.improve(B)
        progress(0.3)
        enough_rows, best = can_adapt(*self.white.shape), None
        if adapt and enough_rows:
            patch, rounds = self._choice_patch, self.gaussian.fork()
            best = self._best_candidate(B)
            progress(0.6)
            wrong = self._wrong_cells(B, rounds, best.cost(patch.n) if best else np.inf)
            if wrong is not None:
                return wrong

        if best is None:
            B = self.gaussian.improve(B, self.whole)
            solution = Solution(B, ~self.gaussian.inseparable, self.gaussian.converged)
            choices, anchor = gaussian_source_models(self.gaussian.models), B
        else:
            choices, anchor, white = best.choices, best.anchor, self.white[self._full_patch.rows]
            solution = descend(self._full_patch, choices, white, best.B, anchor=anchor)
        self.noiseless = solution.B
        if noise and enough_rows:
            swamped = is_swamped(self._full_patch, self.gaussian.models)
            solution, choices = self._with_noise(solution, choices, anchor, adapt)
            progress(0.8)
            if swamped and self.whole[0] is not self.ordering:  # where that would take long
                swamped = self._block_means_disagree(solution.B, adapt)
            if swamped and (coarse := self._from_block_means(start, solution, adapt)):
                return coarse
        if best is None and solution.B is self.noiseless:  # it has used all the rows already
            return solution
        return self._on_all_rows(solution, choices)

    def _candidate(self, B: Array, models: list[Matern], anchor: Array) -> _Candidate:
        """Choose a filter and a distribution for each source, given its covariance model."""
        patch = self._choice_patch
        choices = choose_source_models(patch, B @ self.white[patch.rows].T, models, self._rough)
        return _Candidate(B, choices, anchor)

    def _wrong_cells(self, B: Array, rounds: GaussianRounds, rival: float) -> Mask | None:
        """Return the rows with a wrong cell, if that hypothesis costs less than the rival.

        The `rounds` that led to B go on, with the cells corrected.
        """
        if self.cells is None or len(self.cells) > MAX_CELLS:
            return None
        patch, corrector = self._choice_patch, CellCorrector(self.ordering, self.cells, self.white)
        rounds.white, models = corrector.white, rounds.models

        def total_cost(B: Array, models: list[Matern]) -> float:
            fields = gaussian_cost(patch, B @ corrector.white[patch.rows].T, models)
            return fields + corrector.cost(patch.targets) - patch.n * np.linalg.slogdet(B)[1]

        cost = total_cost(B, models)
        rival = min(rival, cost - EVIDENCE)  # that of Gaussian fields with every cell right
        wrong = corrector.sizes > 0
        for remaining in range(CORRECTION_ROUNDS, 0, -1):
            corrector.correct(B, models)
            if not corrector.plausible or corrector.count == 0:
                return None
            first = remaining == CORRECTION_ROUNDS
            if first and cost - total_cost(B, models) < MIN_FIRST_GAIN * (cost - rival):
                return None
            improved = rounds.improve(B)
            if (gain := cost - total_cost(improved, rounds.models)) < 0:
                break  # sharper models can blame right cells, so the round before stands
            B, models, cost, wrong = improved, rounds.models, cost - gain, corrector.sizes > 0
            if gain < EVIDENCE or cost - gain * remaining > rival:
                break
        if cost >= rival:
            return None
        if self.whole[0] is self.ordering:
            return wrong
        corrector = CellCorrector(self.whole[0], self.cells, self.whole[1])
        corrector.correct(B, models)
        return corrector.sizes > 0

    def _best_candidate(self, gaussian: Array) -> _Candidate | None:
        """Go on from two starts, and return the likelier result; None if all is Gaussian."""
        patch = self._choice_patch
        white = self.white[patch.rows]

        def improved(B: Array, models: list[Matern]) -> _Candidate:
            start = self._candidate(B, models, B)
            pairs = zip(start.choices, B @ white.T, strict=True)
            choices = [with_light_tails(patch, choice, source) for choice, source in pairs]
            if all(choice.distribution.is_gaussian for choice in choices):
                return start
            solution = descend(patch, choices, white, B, anchor=B, rough=True)
            return replace(self._candidate(solution.B, models, B), separated=solution.separated)

        models = self.gaussian.models
        best = improved(gaussian, models)
        try:
            sparse = sparse_start(patch, white, self._rough[0])
        except np.linalg.LinAlgError:  # a source is flat all over the patch
            sparse = None
        if sparse is not None:
            # Each source borrows the model of the Gaussian source that it resembles most.
            other = improved(
                sparse, [models[s] for s in np.abs(sparse @ gaussian.T).argmax(axis=1)]
            )
            # No prior held that start, so it must pay for its parameters, by Akaike's criterion.
            margin = max(EVIDENCE, len(sparse) * (len(sparse) - 1))
            if other.separated is not None and other.cost(patch.n) < best.cost(patch.n) - margin:
                B = self._rotate_by_kernels(other.B, ~other.separated)
                best = replace(other, B=B, anchor=B)
                self.gaussian.forget_models()
        if best.is_gaussian:
            return None
        return self._candidate(best.B, self.gaussian.fit(best.B), best.anchor)

    def _rotate_by_kernels(self, B: Array, inseparable: Mask) -> Array:
        """Rotate the pairs that the likelihood cannot tell apart, but a kernel may."""
        B = B.copy()
        for pair in np.argwhere(np.triu(inseparable, 1)):
            matrices = rotate(B[pair], self.local)
            rotation = diagonalize(
                matrices, Stopping(), Runtime(1), equivariant=False, quiet=True
            ).rotation
            B[pair] = rotation @ B[pair]
        return normalised(B)

    def _with_noise(
        self, solution: Solution, choices: list[SourceModel], anchor: Array, adapt: bool
    ) -> tuple[Solution, list[SourceModel]]:
        """Allow for noise. If that moves the sources far, choose their models anew and repeat."""
        patch = self._full_patch
        white = self.white[patch.rows]
        noisy = solve_with_noise(patch, choices, white, solution, anchor)
        if noisy is None:
            return solution, choices
        if np.abs(noisy.B - solution.B).max() < SMALL_STEP:
            return noisy, choices
        models = self.gaussian.fit(noisy.B)
        again = gaussian_source_models(models)
        if adapt:
            again = self._candidate(noisy.B, models, anchor).choices
        second = solve_with_noise(patch, again, white, noisy, anchor)
        return (second, again) if second and second.converged else (noisy, choices)

    def _block_means_disagree(self, B: Array, adapt: bool) -> bool:
        """Say whether ever larger block means of the sample give a reason to refine them in full.

        They do if a Newton step from B would gain twice what chance gives, which is a score test.
        """
        ordering, means = self.ordering, self.white
        while True:
            ordering, means = block_means(ordering, means)
            patch, sources = Patch.sample(ordering, CHOICE_SITES), means @ B.T
            sources /= sources.std(axis=0)
            sites = ordering.conditioning(FILTER_NEIGHBORS, QUICK_TARGETS)
            models = ModelFitter(sites, MODEL_TOL, anisotropy=False).fit(sources)
            choices, sources = gaussian_source_models(models), sources[patch.rows]
            if adapt:
                choices = choose_source_models(patch, sources.T, models, self._rough)
            equations = Equations.at(patch, choices, sources)
            gradient, curvature = equations.sums / patch.n, equations.curvature / patch.n
            separated = separable(curvature, patch.n)
            step = newton_step(gradient, curvature, separated, patch.n)
            # Chance gives a gain of about 1/2 for each entry.
            gain, entries = -patch.n * np.sum(step * gradient) / 2, len(B) * (len(B) - 1)
            if not gain < max(EVIDENCE, entries):
                return True
            if not is_swamped(patch, models):
                return False

    def _from_block_means(self, start: Array, fine: Solution, adapt: bool) -> Solution | None:
        """Refine block means, and return their solution if they clearly reject the `fine` one.

        Otherwise that one stands, since it rests on more rows.
        """
        ordering, means = block_means(*self.whole)
        try:
            forward, backward = square_roots(np.cov(means.T))
        except np.linalg.LinAlgError:
            return None
        search = LikelihoodSearch(ordering, means @ forward, rotate(forward, self.local))
        coarse = search.run(normalised(start @ backward), adapt=adapt)
        assert isinstance(coarse, Solution) and search.noiseless is not None
        gain = search.cost(normalised(fine.B @ backward)) - search.cost(search.noiseless)
        # Chance alone gives about 1/2 for each entry that was free to move.
        if gain < max(EVIDENCE, 2.0 * int(coarse.separated.sum())):
            return None
        return Solution(normalised(coarse.B @ forward), coarse.separated, coarse.converged)

    def cost(self, B: Array) -> float:
        """Return the negative log-likelihood of any unmixing, with the models that suit it."""
        self.gaussian.forget_models()
        return self._candidate(B, self.gaussian.fit(B), B).cost(self._choice_patch.n)

    def _on_all_rows(self, solution: Solution, choices: list[SourceModel]) -> Solution:
        """Go on from the solution for the sample to that for all the rows."""
        if self.whole[0] is self.ordering:
            return solution
        vars(self).pop("_full_patch", None)  # its filters would add to the peak of memory
        for _ in range(MAX_PASSES):
            last, solution = solution, step_on_all(self.whole[0], choices, self.whole[1], solution)
            if np.abs(solution.B - last.B).max() < SMALL_STEP:
                return solution
        return replace(solution, converged=False)
