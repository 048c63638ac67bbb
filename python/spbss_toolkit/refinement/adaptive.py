"""The likelihood equations with a filter and a distribution that the data choose for each source.

With e = L_s z_s and its scales c, the equations and their derivatives in E[s, t] are

    g[s, t] = sum over i of psi_s(e_i / c_i) / c_i * (L_s z_t)_i
    a[s, t] = sum over i of psi_s'(e_i / c_i) / c_i^2 * (L_s z_t)_i^2.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array
from spbss_ext._diagonalize import Stopping, diagonalize
from spbss_ext._sites import Sites
from spbss_ext._whitening import square_roots

from ..fields.matern import Matern
from ..fields.vecchia import Ordering
from .distributions import DISTRIBUTIONS, EVIDENCE, LIGHT, Distribution, Student
from .filters import PATCH_SITES, FilterModel, Patch, sum_over_patches
from .newton import Solution, newton_step, normalised, separable

# Where a field has edges and calm patches, its local mean is not that of a stationary model, and a
# filter that lets that mean through correlates it with those of the other sources. So a source that
# is not Gaussian gets an intrinsic filter, unless the plain one is better by this much for a site.
INTRINSIC_MARGIN = 0.02
SPARSE = Distribution(Student(4), 0.85)
MAX_STEPS, START_STEPS = 200, 40
PRIOR_PER_SOURCE = 2.0
MIN_GAIN = 0.01  # a step's gain in log-likelihood
START_BLOCKS = 200


@dataclass(frozen=True)
class SourceModel:
    """What the likelihood assumes of one source, and its negative log-likelihood under that."""

    filter_model: FilterModel
    distribution: Distribution
    cost: float = 0.0


def rough_filter_models(sites: Sites) -> list[FilterModel]:
    """Return long-range exponential models, with almost no nugget and with a marked one.

    They follow an edge at once, where the model that a Gaussian likelihood picks smears it.
    """
    spacing = sites.spacing() or 1.0
    extent = max(sites.extent, 2 * spacing)
    models = (Matern(0.5, extent, 1, share * spacing / extent) for share in (1e-3, 0.5))
    return [FilterModel(model, intrinsic=False) for model in models]


def gaussian_source_models(models: Sequence[Matern]) -> list[SourceModel]:
    return [SourceModel(FilterModel(model, intrinsic=False), Distribution()) for model in models]


def gaussian_cost(patch: Patch, source: Array, model: Matern) -> float:
    """Return the negative log-likelihood of a source as a Gaussian field."""
    own = patch.filter(FilterModel(model, intrinsic=False))
    return Distribution().cost(own.matrix @ source, np.zeros(patch.n)) - own.log_determinant


def choose_source_model(
    patch: Patch, source: Array, own: Matern, rough: Sequence[FilterModel]
) -> SourceModel:
    """Return the likeliest filter and distribution for a source on the rows of a patch."""
    plain, intrinsic = FilterModel(own, intrinsic=False), FilterModel(own, intrinsic=True)

    def likeliest(
        filter_models: Sequence[FilterModel], distributions: Sequence[Distribution]
    ) -> SourceModel:
        candidates = []
        for filter_model, whitener in zip(filter_models, patch.filters(filter_models), strict=True):
            innovations = whitener.matrix @ source
            local_sizes = patch.local_sizes(innovations)
            for distribution in distributions:
                cost = distribution.cost(innovations, local_sizes)
                if filter_model == plain and not distribution.is_gaussian:
                    cost += INTRINSIC_MARGIN * patch.n
                cost -= whitener.log_determinant
                candidates.append(SourceModel(filter_model, distribution, cost))
        return min(candidates, key=lambda candidate: candidate.cost)

    # The distribution is chosen under one filter, then the filter, then the distribution again.
    filter_models = [plain, intrinsic, *rough]
    patch.filters(filter_models)
    shortlist = {Distribution(), SPARSE, likeliest([intrinsic], DISTRIBUTIONS).distribution}
    best = likeliest(filter_models, [each for each in DISTRIBUTIONS if each in shortlist])
    return best if best.distribution.is_gaussian else likeliest([best.filter_model], DISTRIBUTIONS)


def with_light_tails(patch: Patch, choice: SourceModel, source: Array) -> SourceModel:
    """Give light tails to a Gaussian choice whose kurtosis is clearly low.

    A mixture of light-tailed sources is too near the Gaussian for the likelihood to say so.
    """
    squares = (patch.filter(choice.filter_model).matrix @ source) ** 2
    excess = np.mean(squares**2) / np.mean(squares) ** 2 - 3
    low = excess < 0 and patch.n * excess**2 / 24 > 2 * EVIDENCE
    return (
        replace(choice, distribution=Distribution(LIGHT))
        if low and choice.distribution.is_gaussian
        else choice
    )


@dataclass(frozen=True)
class Scores:
    """One source's innovations on a patch, divided by their scales."""

    choice: SourceModel
    scales: Array
    standardised: Array

    @classmethod
    def of(cls, patch: Patch, choice: SourceModel, innovations: Array) -> "Scores":
        scales = choice.distribution.scales(innovations, patch.local_sizes(innovations))
        return cls(choice, scales, innovations / scales)

    @property
    def values(self) -> Array:
        """The derivative of the cost in each innovation, psi(e / c) / c."""
        return self.choice.distribution.density.score(self.standardised) / self.scales


def equations(
    patch: Patch, choices: Sequence[SourceModel], sources: Array, *, observed: bool = False
) -> Array:
    """Return the sums g and a, stacked.

    By default psi' is replaced by its expectation, which is safe far from the solution. Its
    `observed` values make Newton's method exact near the solution.
    """
    sums = np.empty((2, len(choices), len(choices)))
    filters = patch.filters([choice.filter_model for choice in choices])
    for s, (choice, own) in enumerate(zip(choices, filters, strict=True)):
        filtered, density = own.matrix @ sources, choice.distribution.density
        scores = Scores.of(patch, choice, filtered[:, s].copy())
        derivatives = (
            density.score_derivative(scores.standardised) if observed else density.information
        )
        sums[0, s] = np.einsum("i,it->t", scores.values, filtered)
        sums[1, s] = np.einsum("i,it->t", derivatives / scores.scales**2, filtered * filtered)
    return sums


def prior_weight(r: int) -> float:
    """Return the concentration k of the prior exp(k cos(angle)) that holds a source near its start.

    With many sources and few sites the likelihood has countless maxima that fit chance extremes,
    and which of them is reached depends on single rows. A direction drawn at random among r has
    coordinates of variance 1 / r, and this prior allows half that. It weighs as much as a few sites
    for each source, so it does not hold back a pair that the data really separate.
    """
    return PRIOR_PER_SOURCE * r


def descend(
    patch: Patch,
    choices: Sequence[SourceModel],
    white: Array,
    B: Array,
    *,
    anchor: Array | None = None,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """Solve the equations for whitened rows from B on, under a prior about the `anchor` if any.

    Each step lowers the cost at the present local scales, which are then measured again.
    """
    n, matrices = patch.n, [f.matrix for f in patch.filters([c.filter_model for c in choices])]
    weight, centre = (0.0, B) if anchor is None else (prior_weight(len(B)), anchor)

    def innovations(B: Array) -> list[Array]:
        return [matrix @ source for matrix, source in zip(matrices, B @ white.T, strict=True)]

    def cost(B: Array, errors: list[Array], scores: list[Scores]) -> float:
        parts = zip(scores, errors, strict=True)
        total = sum(s.choice.distribution.density.cost(e / s.scales).sum() for s, e in parts)
        return float(total - n * np.linalg.slogdet(B)[1] - weight * np.sum(normalised(B) * centre))

    errors, separated = innovations(B), np.zeros(B.shape, bool)
    for count in range(max_steps):
        sources = white @ B.T
        if count % 5 == 0:
            curvature = equations(patch, choices, sources)[1] / n
            separated |= separable(curvature, n)
        scores = [Scores.of(patch, c, e) for c, e in zip(choices, errors, strict=True)]
        gradient = (
            np.array([m.T @ s.values for m, s in zip(matrices, scores, strict=True)]) @ sources
        )
        gradient += weight * prior_gradient(B, centre)
        step = newton_step(gradient / n, curvature + weight / n, separated, n)
        before, gain = cost(B, errors, scores), 0.0
        for halvings in range(6):
            trial = B + 0.5**halvings * step @ B
            trial_errors = innovations(trial)
            if (gain := before - cost(trial, trial_errors, scores)) > 0:
                lengths = np.linalg.norm(trial, axis=1)
                B = trial / lengths[:, None]
                errors = [e / length for e, length in zip(trial_errors, lengths, strict=True)]
                break
        if gain < MIN_GAIN:
            return Solution(B, separated)
    return Solution(B, separated, converged=False)


def prior_gradient(B: Array, anchor: Array) -> Array:
    """Return the derivative in E[s, t] of minus the cosine between rows s of B and the anchor."""
    return (np.sum(anchor * B, axis=1, keepdims=True) * B - anchor) @ B.T


def step_on_all(
    ordering: Ordering, choices: Sequence[SourceModel], white: Array, start: Solution
) -> Solution:
    """Take one Newton step with sums over all sites, and say which pairs it could separate."""

    B = start.B

    def term(patch: Patch) -> Array:
        sources = core.project(white[patch.rows], np.zeros(len(B)), B.T, 1)
        return equations(patch, choices, sources, observed=True)

    n = len(white)
    gradient, curvature = sum_over_patches(ordering, PATCH_SITES, term) / n
    curvature = np.maximum(curvature, 1e-3)
    separated = separable(curvature, n)
    step = newton_step(gradient - start.bias, curvature, separated, n)
    return replace(start, B=normalised(B + step @ B), separated=separated)


def sparse_start(patch: Patch, white: Array, filter_model: FilterModel) -> Array:
    """Separate by where each source is rough, which owes nothing to the kernels or the models."""
    innovations = patch.filter(filter_model).matrix @ white
    forward = square_roots(innovations.T @ innovations / patch.n)[0]
    rows = innovations @ forward
    rows /= np.sqrt(1 + np.mean(rows**2, axis=1, keepdims=True))
    count = min(START_BLOCKS, patch.n // 4 + 1, 2**22 // len(forward) ** 2)
    local = np.array([block.T @ block for block in np.array_split(rows, count)])
    rotation = diagonalize(local, Stopping(1e-3, 50), Runtime(1), quiet=True).rotation
    choices = [SourceModel(filter_model, SPARSE)] * len(forward)
    return descend(patch, choices, white, normalised(rotation @ forward), max_steps=START_STEPS).B
