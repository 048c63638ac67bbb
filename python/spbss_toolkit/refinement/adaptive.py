"""The likelihood equations with a filter and a distribution that the data choose for each source.

With e = L_s z_s and its scales c, the equations and their derivatives in E[s, t] are

    g[s, t] = sum over i of psi_s(e_i / c_i) / c_i * (L_s z_t)_i
    a[s, t] = sum over i of psi_s'(e_i / c_i) / c_i^2 * (L_s z_t)_i^2.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Integers, Mask
from spbss_ext._input.options import Options
from spbss_ext._points.sites import Sites
from spbss_ext._steps.diagonalize import diagonalize
from spbss_ext._steps.whitening import square_roots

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
MAX_STEPS, ROUGH_STEPS = 200, 40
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


def _costs(
    patch: Patch,
    filter_models: Sequence[FilterModel],
    sources: Array,
    distributions: Sequence[Distribution],
    wanted: Mask,
) -> Array:
    """Return the negative log-likelihood of each row of `sources`, under a filter for each.

    There is a column for each distribution, which is infinite where it is not `wanted`.
    """
    costs = core.distribution_costs(
        sources,
        **patch.for_core(filter_models),
        distributions=np.array([each.for_core for each in distributions]),
        wanted=wanted,
    )
    log_determinants = np.array([each.log_determinant for each in patch.filters(filter_models)])
    return (
        costs + [each.constant_cost(patch.n) for each in distributions] - log_determinants[:, None]
    )


def gaussian_cost(patch: Patch, sources: Array, models: Sequence[Matern]) -> float:
    """Return the negative log-likelihood of the rows of `sources` as Gaussian fields."""
    plain = [FilterModel(model, intrinsic=False) for model in models]
    return float(
        _costs(patch, plain, sources, [Distribution()], np.ones((len(plain), 1), bool)).sum()
    )


def choose_source_models(
    patch: Patch, sources: Array, models: Sequence[Matern], rough: Sequence[FilterModel]
) -> list[SourceModel]:
    """Return the likeliest filter and distribution for each row of `sources`.

    The distribution is chosen under one filter, then the filter, then the distribution again.
    """
    plain, intrinsic, gaussian = 0, 1, DISTRIBUTIONS.index(Distribution())
    options = [[FilterModel(m, False), FilterModel(m, True), *rough] for m in models]
    patch.filters([option for own in options for option in own])
    costs = np.full((len(models), len(options[0]), len(DISTRIBUTIONS)), np.inf)
    margins = np.zeros(costs.shape[1:])
    margins[plain] = INTRINSIC_MARGIN * patch.n * (np.arange(len(DISTRIBUTIONS)) != gaussian)

    def likeliest(wanted: Mask) -> tuple[Integers, ...]:
        """Return each source's best filter and distribution among those that are marked."""
        new = wanted & np.isinf(costs)
        if (pairs := np.nonzero(new.any(axis=2)))[0].size:
            filter_models = [options[s][f] for s, f in zip(*pairs, strict=True)]
            found = _costs(patch, filter_models, sources[pairs[0]], DISTRIBUTIONS, new[pairs])
            costs[pairs] = np.minimum(costs[pairs], found + margins[pairs[1]])
        best = np.where(wanted, costs, np.inf).reshape(len(models), -1).argmin(axis=1)
        return np.unravel_index(best, margins.shape)

    each, (first, second, third) = np.arange(len(models)), np.zeros((3, *costs.shape), bool)
    first[:, intrinsic] = True
    second[:, :, [gaussian, DISTRIBUTIONS.index(SPARSE)]] = True
    second[each, :, likeliest(first)[1]] = True
    filters, distributions = likeliest(second)
    third[each, filters] = (distributions != gaussian)[:, None]
    third[each, filters, distributions] = True
    return [
        SourceModel(options[s][f], DISTRIBUTIONS[d], float(costs[s, f, d]))
        for s, f, d in zip(each, *likeliest(third), strict=True)
    ]


def with_light_tails(patch: Patch, choice: SourceModel, source: Array) -> SourceModel:
    """Give light tails to a Gaussian choice whose kurtosis is clearly low.

    A mixture of light-tailed sources is too near the Gaussian for the likelihood to say so.
    """
    if not choice.distribution.is_gaussian:
        return choice
    squares = patch.innovations(choice.filter_model, source[:, None]) ** 2
    excess = np.mean(squares**2) / np.mean(squares) ** 2 - 3
    low = excess < 0 and patch.n * excess**2 / 24 > 2 * EVIDENCE
    return replace(choice, distribution=Distribution(LIGHT)) if low else choice


def for_core(patch: Patch, choices: Sequence[SourceModel]) -> dict[str, Any]:
    """Return the arguments by which the core knows the sources' models on a patch."""
    distributions = np.array([choice.distribution.for_core for choice in choices])
    return patch.for_core([choice.filter_model for choice in choices]) | {
        "distributions": distributions
    }


@dataclass(frozen=True)
class Equations:
    """The sums g and a over a patch, and the cost of the innovations."""

    starts: Integers  # of the blocks of targets
    block_sums: Array  # (blocks, r, r), of g
    curvature: Array  # a
    scales: Array  # (r, targets)
    cost: float  # the sum of rho(e / c)
    cost_at_given_scales: float

    @classmethod
    def at(
        cls,
        patch: Patch,
        choices: Sequence[SourceModel],
        sources: Array,
        *,
        n_blocks: int = 1,
        observed: bool = False,
        scales: Array | None = None,
    ) -> "Equations":
        """Evaluate them for values on the patch's rows.

        By default psi' is replaced by its expectation, which is safe far from the solution. Its
        `observed` values make Newton's method exact near the solution.
        """
        starts = np.arange(n_blocks + 1, dtype=np.int64) * patch.n // n_blocks
        block_sums, curvature, own_scales, costs = core.likelihood_equations(
            sources, **for_core(patch, choices), starts=starts, observed=observed, scales=scales
        )
        if not observed:
            curvature *= [[choice.distribution.density.information] for choice in choices]
        return cls(starts[:-1], block_sums, curvature, own_scales, *costs.sum(axis=0).tolist())

    @property
    def sums(self) -> Array:
        return np.asarray(self.block_sums.sum(axis=0))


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
    rough: bool = False,
) -> Solution:
    """Solve the equations for whitened rows from B on, under a prior about the `anchor` if any.

    Each step lowers the cost at the present local scales, which are then measured again. A `rough`
    solution is only a candidate. Those are compared with a margin of 1 for each entry of B, so it
    may stop that much sooner.
    """
    n, origin = patch.n, np.zeros(len(B))
    min_gain = MIN_GAIN * (len(B) * (len(B) - 1) if rough else 1)
    weight, centre = (0.0, B) if anchor is None else (prior_weight(len(B)), anchor)

    def equations(B: Array, scales: Array | None = None) -> Equations:
        return Equations.at(patch, choices, core.project(white, origin, B.T, 1), scales=scales)

    def other_costs(B: Array) -> float:
        return float(-n * np.linalg.slogdet(B)[1] - weight * np.sum(normalised(B) * centre))

    current, separated = equations(B), np.zeros(B.shape, bool)
    for count in range(ROUGH_STEPS if rough else MAX_STEPS):
        if count % 5 == 0:
            curvature = current.curvature / n
            separated |= separable(curvature, n)
        gradient = current.sums + weight * prior_gradient(B, centre)
        step = newton_step(gradient / n, curvature + weight / n, separated, n)
        before, gain = current.cost + other_costs(B), 0.0
        for halvings in range(6):
            trial = B + 0.5**halvings * step @ B
            lengths = np.linalg.norm(trial, axis=1, keepdims=True)
            after = equations(trial / lengths, current.scales / lengths)
            if (gain := before - after.cost_at_given_scales - other_costs(trial)) > 0:
                B, current = trial / lengths, after
                break
        if gain < min_gain:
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
        sources = core.project(np.take(white, patch.rows, axis=0), np.zeros(len(B)), B.T, 1)
        equations = Equations.at(patch, choices, sources, observed=True)
        return np.array([equations.sums, equations.curvature])

    n = len(white)
    gradient, curvature = sum_over_patches(ordering, PATCH_SITES // 2, term) / n
    curvature = np.maximum(curvature, 1e-3)
    separated = separable(curvature, n)
    step = newton_step(gradient - start.bias, curvature, separated, n)
    return replace(start, B=normalised(B + step @ B), separated=separated)


def sparse_start(patch: Patch, white: Array, filter_model: FilterModel) -> Array:
    """Separate by where each source is rough, which owes nothing to the kernels or the models."""
    innovations = patch.innovations(filter_model, white)
    forward = square_roots(innovations.T @ innovations / patch.n)[0]
    rows = innovations @ forward
    rows /= np.sqrt(1 + np.mean(rows**2, axis=1, keepdims=True))
    count = min(START_BLOCKS, patch.n // 4 + 1, 2**22 // len(forward) ** 2)
    local = np.array([block.T @ block for block in np.array_split(rows, count)])
    rotation = diagonalize(local, Options(tol=1e-3, max_sweeps=50), Runtime(1), quiet=True).rotation
    choices = [SourceModel(filter_model, SPARSE)] * len(forward)
    start = normalised(rotation @ forward)
    return descend(patch.prefiltered(filter_model), choices, innovations, start, rough=True).B
