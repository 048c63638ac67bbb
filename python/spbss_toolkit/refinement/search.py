"""The search for the likeliest hypothesis: Gaussian fields, wrong cells, or heavy tails."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._diagonalize import Stopping, diagonalize, rotate
from spbss_ext._pipeline import Problem
from spbss_ext._survey import Survey

from ..fields.matern import Matern
from ..fields.vecchia import Ordering
from .adaptive import (
    SourceModel,
    choose_source_model,
    descend,
    gaussian_cost,
    rough_filter_models,
    sparse_start,
    step_on_all,
    with_light_tails,
)
from .distributions import EVIDENCE
from .filters import PATCH_SITES, Patch
from .gaussian import GaussianRounds
from .newton import normalised
from .outliers import can_adapt
from .wrong_cells import CellCorrector

CHOICE_SITES = 4096  # on which the starts, the filters and the distributions are chosen
SAMPLE_RUN = 1024
COARSE_SITES = 400  # which tell the models about long ranges
CORRECTION_ROUNDS = 4
MAX_CELLS = 512  # in a row; among more, a small error in one hardly moves a source
MAX_PASSES = 4
SMALL_STEP = 0.05  # after which another pass over all sites would change nothing that matters


@dataclass(frozen=True)
class _Candidate:
    """An unmixing with a model for each source, and the pairs that its equations separated."""

    B: Array
    choices: list[SourceModel]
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
        self, ordering: Ordering, survey: Survey, rows: Integers, problem: Problem
    ) -> None:
        self.local = problem.local.matrices
        forward = problem.white.forward
        white = core.project(survey.values, problem.white.mean, forward.T, ordering.threads)
        self.whole = ordering, np.take(white, rows, axis=0)
        outside = ordering.outside_sample(PATCH_SITES, SAMPLE_RUN)
        outside[:COARSE_SITES] = False
        self.ordering = ordering.without(outside)
        self.white = self.whole[1][~outside]
        cells = forward @ survey.axes.vectors if survey.axes else forward
        self.cells = survey.transform.from_basis(cells).T
        self.gaussian = GaussianRounds(self.ordering, self.white)
        self._separated: Mask | None = None

    @property
    def inseparable(self) -> Mask:
        """Which pairs of sources the last equations could not separate."""
        return self.gaussian.inseparable if self._separated is None else ~self._separated

    def run(
        self, B: Array, adapt: bool, progress: Callable[[float], None]
    ) -> tuple[Array, Mask | None]:
        """Return the unmixing of the whitened rows, and any more rows to set aside first."""
        if len(B) == 1:
            return B, None
        B = self.gaussian.separate_mixtures(self.gaussian.improve(B))
        B = self.gaussian.improve(B)
        progress(0.3)
        if not adapt or not can_adapt(*self.white.shape):
            return self.gaussian.improve(B, self.whole), None
        patch, models = Patch.sample(self.ordering, CHOICE_SITES), self.gaussian.models
        best = self._best_candidate(patch, B)
        progress(0.6)
        wrong = self._wrong_cells(patch, B, models, best.cost(patch.n) if best else np.inf)
        if wrong is not None:
            return B, wrong
        return self._finish(best) if best else self.gaussian.improve(B, self.whole), None

    def _wrong_cells(
        self, patch: Patch, B: Array, models: list[Matern], rival: float
    ) -> Mask | None:
        """Return the rows with a wrong cell, if that hypothesis costs less than the rival."""
        if len(self.cells) > MAX_CELLS:
            return None
        corrector = CellCorrector(self.ordering, self.cells, self.white)
        rounds = GaussianRounds(self.ordering, corrector.white)

        def total_cost(B: Array, models: list[Matern]) -> float:
            sources = zip(B @ corrector.white[patch.rows].T, models, strict=True)
            fields = sum(gaussian_cost(patch, source, model) for source, model in sources)
            return fields + corrector.cost(patch.targets) - patch.n * np.linalg.slogdet(B)[1]

        cost = total_cost(B, models)
        rival = min(rival, cost - EVIDENCE)  # that of Gaussian fields with every cell right
        for remaining in range(CORRECTION_ROUNDS, 0, -1):
            corrector.correct(B, models)
            if not corrector.plausible or corrector.count == 0:
                return None
            B = rounds.improve(B)
            models = rounds.models
            last, cost = cost, total_cost(B, models)
            if last - cost < EVIDENCE or cost - (last - cost) * remaining > rival:
                break
        if cost >= rival:
            return None
        if self.whole[0] is not self.ordering:
            corrector = CellCorrector(self.whole[0], self.cells, self.whole[1])
            corrector.correct(B, models)
        return corrector.sizes > 0

    def _best_candidate(self, patch: Patch, gaussian: Array) -> _Candidate | None:
        """Go on from two starts, and return the likelier result; None if all is Gaussian."""
        white = self.white[patch.rows]
        rough = rough_filter_models(self.ordering.sites)

        def candidate(B: Array, models: list[Matern]) -> _Candidate:
            pairs = zip(B @ white.T, models, strict=True)
            return _Candidate(
                B, [choose_source_model(patch, source, model, rough) for source, model in pairs]
            )

        def improved(start: _Candidate, models: list[Matern]) -> _Candidate:
            pairs = zip(start.choices, start.B @ white.T, strict=True)
            choices = [with_light_tails(patch, choice, source) for choice, source in pairs]
            if all(choice.distribution.is_gaussian for choice in choices):
                return start
            B, separated = descend(patch, choices, white, start.B)
            return replace(candidate(B, models), separated=separated)

        models = self.gaussian.models
        best = improved(candidate(gaussian, models), models)
        try:
            sparse = sparse_start(patch, white, rough[0])
        except np.linalg.LinAlgError:  # a source is flat all over the patch
            sparse = None
        if sparse is not None:
            # Each source borrows the model of the Gaussian source that it resembles most.
            borrowed = [models[s] for s in np.abs(sparse @ gaussian.T).argmax(axis=1)]
            other = improved(candidate(sparse, borrowed), borrowed)
            if other.separated is not None and other.cost(patch.n) < best.cost(patch.n) - EVIDENCE:
                best = replace(other, B=self._rotate_by_kernels(other.B, ~other.separated))
                self.gaussian.forget_models()
        if best.is_gaussian:
            return None
        return candidate(best.B, self.gaussian.fit(best.B))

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

    def _finish(self, best: _Candidate) -> Array:
        """Solve the best candidate's equations on the sample, and then on all the rows."""
        patch = Patch.sample(self.ordering, len(self.white))
        B, self._separated = descend(patch, best.choices, self.white[patch.rows], best.B)
        for _ in range(0 if self.whole[0] is self.ordering else MAX_PASSES):
            last = B
            B, self._separated = step_on_all(self.whole[0], best.choices, self.whole[1], last)
            if np.abs(B - last).max() < SMALL_STEP:
                break
        return B
