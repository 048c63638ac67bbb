"""Likelihood equations with a filter and a law that the data choose for each source."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import Array, Mask
from spbss_ext._diagonalize import Stopping, diagonalize
from spbss_ext._sites import Sites
from spbss_ext._whitening import square_roots

from ..fields.matern import Matern
from ..fields.vecchia import Ordering
from .newton import newton_step, normalised, separable
from .patches import PATCH_SITES, Patch, Predictor, sum_over_patches
from .tails import EVIDENCE, LAWS, LIGHT, Law, Student

# Where a field has edges and calm patches, its level is not that of a stationary model, and a
# filter that lets the level through correlates it with the other sources' levels. So a law that
# is not Gaussian gets an intrinsic filter, unless the plain one is better by this much a site.
LEVEL_MARGIN = 0.02
SPARSE = Law(Student(4), 0.85)
MAX_STEPS = 40
SETTLED = 0.01  # a step's gain in log-likelihood
START_BLOCKS = 200


@dataclass(frozen=True)
class Choice:
    predictor: Predictor
    law: Law
    cost: float = 0.0


def rough_predictors(sites: Sites) -> list[Predictor]:
    """Return long-range exponential models, with almost no nugget and with a marked one.

    They follow an edge at once, where the model that a Gaussian likelihood picks smears it.
    """
    spacing = sites.spacing() or 1.0
    extent = max(sites.extent, 2 * spacing)
    models = (Matern(0.5, extent, 1, share * spacing / extent) for share in (1e-3, 0.5))
    return [Predictor(model, intrinsic=False) for model in models]


def gaussian_cost(patch: Patch, source: Array, model: Matern) -> float:
    found = patch.filter(Predictor(model, intrinsic=False))
    return Law().cost(found.matrix @ source, np.zeros(patch.n)) - found.log_determinant


def choose(patch: Patch, source: Array, own: Matern, rough: Sequence[Predictor]) -> Choice:
    """Return the likeliest filter and law for a source on the rows of a patch."""
    plain = Predictor(own, intrinsic=False)

    def choices(predictor: Predictor, laws: Sequence[Law]) -> list[Choice]:
        found = patch.filter(predictor)
        innovations = found.matrix @ source
        nearby = patch.nearby(innovations)
        margin = LEVEL_MARGIN * patch.n * (predictor == plain)
        costs = (law.cost(innovations, nearby) + margin * (not law.is_gaussian) for law in laws)
        return [
            Choice(predictor, law, c - found.log_determinant)
            for law, c in zip(laws, costs, strict=True)
        ]

    def best(found: list[Choice]) -> Choice:
        return min(found, key=lambda choice: choice.cost)

    # The law is chosen under one filter, then the filter under that law, then the law again.
    intrinsic = Predictor(own, intrinsic=True)
    patch.filters([plain, intrinsic, *rough])
    laws = {Law(), SPARSE, best(choices(intrinsic, LAWS)).law}
    ordered = [law for law in LAWS if law in laws]
    found = best([c for each in (plain, intrinsic, *rough) for c in choices(each, ordered)])
    return found if found.law.is_gaussian else best(choices(found.predictor, LAWS))


def lightened(patch: Patch, choice: Choice, source: Array) -> Choice:
    """Give light tails to a Gaussian choice whose kurtosis is clearly low.

    A mixture of light-tailed sources is too near the Gaussian for the likelihood to say so.
    """
    squares = (patch.filter(choice.predictor).matrix @ source) ** 2
    excess = np.mean(squares**2) / np.mean(squares) ** 2 - 3
    low = excess < 0 and patch.n * excess**2 / 24 > 2 * EVIDENCE
    return replace(choice, law=Law(LIGHT)) if low and choice.law.is_gaussian else choice


@dataclass(frozen=True)
class Scores:
    """One source's innovations on a patch, in units of their scales."""

    choice: Choice
    scales: Array
    standardised: Array

    @classmethod
    def of(cls, patch: Patch, choice: Choice, innovations: Array) -> "Scores":
        scales = choice.law.scales(innovations, patch.nearby(innovations))
        return cls(choice, scales, innovations / scales)

    @property
    def values(self) -> Array:
        return self.choice.law.shape.score(self.standardised) / self.scales


def equations(
    patch: Patch, choices: Sequence[Choice], sources: Array, *, observed: bool = False
) -> Array:
    """Return the sums g[s, t] that are to vanish, and their slopes in the leak of t into s.

    The slopes are those that the laws expect, which are safe far from the solution, or else
    those `observed`, which make Newton's method exact near it.
    """
    sums = np.empty((2, len(choices), len(choices)))
    filters = patch.filters([choice.predictor for choice in choices])
    for s, (choice, found) in enumerate(zip(choices, filters, strict=True)):
        filtered, shape = found.matrix @ sources, choice.law.shape
        scores = Scores.of(patch, choice, filtered[:, s].copy())
        slopes = shape.slope(scores.standardised) if observed else shape.information
        sums[0, s] = np.einsum("i,it->t", scores.values, filtered)
        sums[1, s] = np.einsum("i,it->t", slopes / scores.scales**2, filtered * filtered)
    return sums


def descend(patch: Patch, choices: Sequence[Choice], white: Array, B: Array) -> tuple[Array, Mask]:
    """Solve the equations for whitened rows from B on, and say which pairs they could turn.

    Each step lowers the cost at the present local scales, which are then measured again.
    """
    n, matrices = patch.n, [f.matrix for f in patch.filters([c.predictor for c in choices])]

    def innovations(B: Array) -> list[Array]:
        return [matrix @ source for matrix, source in zip(matrices, B @ white.T, strict=True)]

    def cost(B: Array, errors: list[Array], scores: list[Scores]) -> float:
        parts = zip(scores, errors, strict=True)
        total = sum(s.choice.law.shape.cost(e / s.scales).sum() for s, e in parts)
        return float(total - n * np.linalg.slogdet(B)[1])

    errors, turned = innovations(B), np.zeros(B.shape, bool)
    for count in range(MAX_STEPS):
        sources = white @ B.T
        if count % 5 == 0:
            curvature = equations(patch, choices, sources)[1] / n
            turned |= separable(curvature, n)
        scores = [Scores.of(patch, c, e) for c, e in zip(choices, errors, strict=True)]
        pulls = np.array([m.T @ s.values for m, s in zip(matrices, scores, strict=True)])
        step = newton_step(pulls @ sources / n, curvature, turned, n)
        before, gain = cost(B, errors, scores), 0.0
        for halvings in range(6):
            trial = normalised(B + 0.5**halvings * step @ B)
            lengths = np.linalg.norm(B + 0.5**halvings * step @ B, axis=1)
            found = innovations(trial)
            stretched = [e * length for e, length in zip(found, lengths, strict=True)]
            if (gain := before - cost(trial * lengths[:, None], stretched, scores)) > 0:
                B, errors = trial, found
                break
        if gain < SETTLED:
            break
    return B, turned


def step_on_all(
    ordering: Ordering, choices: Sequence[Choice], white: Array, B: Array
) -> tuple[Array, Mask]:
    """Take one Newton step with sums over all sites, and say which pairs it could turn."""

    def term(patch: Patch) -> Array:
        sources = core.project(white[patch.rows], np.zeros(len(B)), B.T, 1)
        return equations(patch, choices, sources, observed=True)

    n = len(white)
    gradient, curvature = sum_over_patches(ordering, PATCH_SITES, term) / n
    curvature = np.maximum(curvature, 1e-3)
    turned = separable(curvature, n)
    return normalised(B + newton_step(gradient, curvature, turned, n) @ B), turned


def sparse_start(patch: Patch, white: Array, predictor: Predictor) -> Array:
    """Separate by where each source is rough, which owes nothing to the kernels or the models."""
    innovations = patch.filter(predictor).matrix @ white
    forward = square_roots(innovations.T @ innovations / patch.n)[0]
    rows = innovations @ forward
    rows /= np.sqrt(1 + np.mean(rows**2, axis=1, keepdims=True))
    count = min(START_BLOCKS, patch.n // 4 + 1, 2**22 // len(forward) ** 2)
    local = np.array([block.T @ block for block in np.array_split(rows, count)])
    rotation = diagonalize(local, Stopping(1e-3, 50), Runtime(1), quiet=True).rotation
    choices = [Choice(predictor, SPARSE)] * len(forward)
    return descend(patch, choices, white, normalised(rotation @ forward))[0]
