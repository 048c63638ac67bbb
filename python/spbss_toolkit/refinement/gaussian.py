"""The Gaussian likelihood equations: z[s]' inv(K[s]) z[t] = 0 for all s != t.

With the right covariances K the estimate reaches the Cramér-Rao bound. Each round fits a Matérn
model to each source, and then solves the equations.
"""

import copy

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import cached_property
from spbss_ext._base.types import Array
from spbss_ext._whitening import square_roots

from ..fields.fitting import ModelFitter
from ..fields.matern import Matern
from ..fields.vecchia import ConditioningSets, Ordering
from .distributions import EVIDENCE
from .filters import FILTER_NEIGHBORS
from .newton import MIN_INFORMATION, newton_step, normalised, separable

MODEL_TARGETS = 3000
MODEL_TOL = 0.05  # in log-likelihood
MAX_STEPS = 300
MAX_MIXTURES = 6  # each costs four more models


class GaussianRounds:
    """Rounds of fitting models and solving the equations, on ordered whitened rows."""

    def __init__(self, ordering: Ordering, white: Array) -> None:
        self.ordering = ordering
        self.white = white
        self._model_sites = ordering.conditioning(FILTER_NEIGHBORS, MODEL_TARGETS)
        self._fitter = ModelFitter(self._model_sites, MODEL_TOL)
        self.models: list[Matern] = []
        self.inseparable = np.zeros((white.shape[1],) * 2, bool)
        self.converged = True  # whether the last round solved its equations

    def _sources(self, B: Array, white: Array | None = None) -> Array:
        rows = self.white if white is None else white
        return core.project(rows, np.zeros(len(B)), B.T, self.ordering.threads)

    @cached_property
    def _sites(self) -> ConditioningSets:
        return self.ordering.conditioning(FILTER_NEIGHBORS)

    def fork(self) -> "GaussianRounds":
        """Return rounds that go on from here, whatever these do next."""
        other = copy.copy(self)
        other._fitter = self._fitter.fork()
        return other

    def fit(self, B: Array) -> list[Matern]:
        self.models = self._fitter.fit(self._sources(B))
        return self.models

    def forget_models(self) -> None:
        """Start the next fit afresh, because it is of other sources."""
        self._fitter = ModelFitter(self._model_sites, MODEL_TOL)

    def improve(self, B: Array, whole: tuple[Ordering, Array] | None = None) -> Array:
        """Fit the models and solve the equations, on all of the `whole` if this is a sample."""
        self.fit(B)
        sites, white = self._sites, self.white
        if whole is not None and whole[0] is not self.ordering:
            sites, white = whole[0].conditioning(FILTER_NEIGHBORS), whole[1]
        forms = sites.quadratic_forms(self.models, self._sources(B, white))
        self.inseparable = ~separable(curvature(forms), len(sites.targets))
        step, self.converged = _maximise(forms, len(sites.targets))
        return normalised(step @ B)

    def separate_mixtures(self, B: Array) -> Array:
        """Try to rotate the pairs that the last round found inseparable.

        Two even mixtures of unlike sources have one model, so the equations leave them be. Their
        innovations give them away, by being correlated otherwise than the mixtures are.
        """
        spatial = np.array([model.partial_sill > 0 for model in self.models])
        pairs = np.argwhere(np.triu(self.inseparable, 1) & spatial & spatial[:, None])
        if len(pairs) == 0:
            return B
        sites, sources = self._model_sites, self._sources(B)
        forms = sites.quadratic_forms(self.models, sources)
        rotations, evidence = [], []
        for pair in pairs:
            forward = square_roots(B[pair] @ B[pair].T)[0]
            form = forms[np.ix_(pair, pair, pair)].sum(axis=0)
            values, axes = np.linalg.eigh(forward @ form @ forward)
            rotations.append(axes.T @ forward)
            evidence.append(len(sites.targets) * np.log(values[1] / values[0]) ** 2)
        tried = [
            i
            for i in np.argsort(evidence)[::-1][:MAX_MIXTURES]
            if evidence[i] >= MIN_INFORMATION / 2
        ]
        if not tried:
            return B
        turns = [turn for i in tried for turn in (rotations[i], np.eye(2))]
        twos = [sources[:, pairs[i]] for i in np.repeat(tried, 2)]
        costs = self._costs([two @ turn.T for two, turn in zip(twos, turns, strict=True)], turns)
        B, free = B.copy(), np.ones(len(B), bool)
        for i, rotated, kept in zip(tried, costs[::2], costs[1::2], strict=True):
            if rotated < kept - EVIDENCE / 2 and free[pairs[i]].all():
                B[pairs[i]] = rotations[i] @ B[pairs[i]]
                free[pairs[i]] = False
        return B

    def _costs(self, twos: list[Array], rotations: list[Array]) -> list[float]:
        """Return minus the log-likelihood of each two sources, after a round of their own."""
        sites, sources = self._model_sites, np.hstack(twos)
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
