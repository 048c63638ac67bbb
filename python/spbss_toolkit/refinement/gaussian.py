"""The Gaussian likelihood equations: z[s]' inv(K[s]) z[t] = 0 for all s != t.

With the right covariances K the estimate reaches the Cramér-Rao bound. Each round fits a Matérn
model to each source, and then solves the equations.
"""

from dataclasses import dataclass

import numpy as np

from spbss_ext._base.types import Array
from spbss_ext._steps.whitening import square_roots

from ..fields.matern import Matern
from ..fields.model_fitter import ModelFitter
from ..fields.vecchia import ConditioningSets
from .distributions import EVIDENCE
from .newton import MIN_INFORMATION, Solution, newton_step, normalised, separable
from .whitened_rows import WhitenedRows

MODEL_TOL = 0.05  # in log-likelihood
MAX_STEPS = 300
MAX_MIXTURES = 6  # each costs four more models


@dataclass(frozen=True)
class Models:
    """A covariance model for each source, and the fitter that can go on from them."""

    each: list[Matern]
    fitter: ModelFitter

    @classmethod
    def of(cls, rows: WhitenedRows, B: Array) -> "Models":
        return cls([], ModelFitter(rows.model_sites, MODEL_TOL)).refitted(rows, B)

    def refitted(self, rows: WhitenedRows, B: Array) -> "Models":
        """Start from these models, which is quicker for sources that have moved only a little."""
        fitter = self.fitter.fork()
        return Models(fitter.fit(rows.sources(B)), fitter)


def solve_gaussian(rows: WhitenedRows, B: Array, models: list[Matern]) -> Solution:
    """Solve the equations from B on."""
    forms = rows.sites.quadratic_forms(models, rows.sources(B))
    step, converged = _maximise(forms, rows.n)
    return Solution(normalised(step @ B), separable(curvature(forms), rows.n), converged)


def separate_mixtures(rows: WhitenedRows, solution: Solution, models: list[Matern]) -> Array:
    """Try to rotate the pairs that a solution left inseparable, and return the unmixing.

    Two even mixtures of unlike sources have one model, so the equations leave them be. Their
    innovations give them away, by being correlated otherwise than the mixtures are.
    """
    B, spatial = solution.B, np.array([model.partial_sill > 0 for model in models])
    pairs = np.argwhere(np.triu(~solution.separated, 1) & spatial & spatial[:, None])
    if len(pairs) == 0:
        return B
    sites, sources = rows.model_sites, rows.sources(B)
    forms = sites.quadratic_forms(models, sources)
    rotations, evidence = [], []
    for pair in pairs:
        forward = square_roots(B[pair] @ B[pair].T)[0]
        form = forms[np.ix_(pair, pair, pair)].sum(axis=0)
        values, axes = np.linalg.eigh(forward @ form @ forward)
        rotations.append(axes.T @ forward)
        evidence.append(len(sites.targets) * np.log(values[1] / values[0]) ** 2)
    tried = [
        i for i in np.argsort(evidence)[::-1][:MAX_MIXTURES] if evidence[i] >= MIN_INFORMATION / 2
    ]
    if not tried:
        return B
    turns = [turn for i in tried for turn in (rotations[i], np.eye(2))]
    twos = [sources[:, pairs[i]] for i in np.repeat(tried, 2)]
    costs = _costs(sites, [two @ turn.T for two, turn in zip(twos, turns, strict=True)], turns)
    B, free = B.copy(), np.ones(len(B), bool)
    for i, rotated, kept in zip(tried, costs[::2], costs[1::2], strict=True):
        if rotated < kept - EVIDENCE / 2 and free[pairs[i]].all():
            B[pairs[i]] = rotations[i] @ B[pairs[i]]
            free[pairs[i]] = False
    return B


def _costs(sites: ConditioningSets, twos: list[Array], rotations: list[Array]) -> list[float]:
    """Return minus the log-likelihood of each two sources, after a round of their own."""
    sources = np.hstack(twos)
    n, models = len(sites.targets), ModelFitter(sites, MODEL_TOL).fit(sources)
    deviations = sites.innovations(models, sources, np.zeros((len(models), 1), np.int64))[1]
    costs = np.log(deviations).reshape(len(twos), -1).sum(axis=1).tolist()
    for i, (two, rotation) in enumerate(zip(twos, rotations, strict=True)):
        forms = sites.quadratic_forms(models[2 * i : 2 * i + 2], two)
        B, _ = _maximise(forms, n)
        own = np.einsum("st,stu,su->s", B, forms, B)
        costs[i] += n * (np.log(own).sum() / 2 - np.linalg.slogdet(B @ rotation)[1])
    return list(costs)


def curvature(forms: Array) -> Array:
    """Return a[s, t] = Q[s, t, t] / Q[s, s, s], for the forms Q[s] = Z' inv(K[s]) Z."""
    diagonals = np.einsum("stt->st", forms)
    return diagonals / diagonals.diagonal()[:, None]


def _maximise(forms: Array, n: int) -> tuple[Array, bool]:
    """Return the B that minimises sum(log(b[s] Q[s] b[s])) / 2 - log |det B|, and if it was found.

    The search starts from the identity, and a ridge holds each pair there the more firmly the less
    information it has. A sharp limit would let one row decide whether a pair is rotated far.
    """
    a = curvature(forms)
    information = np.maximum(n * (a * a.T - 1), 1e-3)
    ridge = MIN_INFORMATION * (MIN_INFORMATION / information) ** 2 / n
    separated = ridge < 1  # the other pairs are only decorrelated
    ridge = np.where(separated, ridge, 0)

    def cost(B: Array) -> tuple[float, Array]:
        """Return the cost, and each b[s] Q[s]."""
        products = (B[:, None] @ forms)[:, 0]
        if (own := np.einsum("st,st->s", products, B)).min() <= 0:
            return np.inf, products
        return np.log(own).sum() / 2 - np.linalg.slogdet(B)[1] + np.sum(ridge * B * B) / 2, products

    # A symmetric Q gives b Q b from its upper triangle, and one product gives that for all s and t.
    first, second = np.triu_indices(len(forms))
    triangles = forms[:, first, second] * np.where(first == second, 1, 2)
    B = np.eye(len(forms))
    value, products = cost(B)
    for _ in range(MAX_STEPS):
        diagonals = triangles @ (B.T[first] * B.T[second])
        own = diagonals.diagonal()[:, None]
        gradient = (products / own + ridge * B) @ B.T
        step = newton_step(gradient, diagonals / own + ridge, separated, n) @ B
        for halvings in range(12):
            trial = B + 0.5**halvings * step
            lower, products = cost(trial)
            if lower < value:
                break
        else:
            return B, True
        B, value, gain = trial, lower, value - lower
        if n * gain < 1e-6:
            return B, True
    return B, False
