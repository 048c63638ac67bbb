"""Sites that lie along lines, such as drillholes and flight lines.

The lines are found without labels. They matter because anisotropy must then be judged by how well
one line is predicted from the others.
"""

import math
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.runtime import sorted_unique
from spbss_ext._base.types import Array, Integers

from .likelihood import MAX_STRETCH, N_ISOTROPIC, Fits, Likelihood, Thetas, model_at
from .matern import stretch_of
from .neighbors import Neighborhood, NeighborSearch, linked, snapped
from .repeats import originals
from .vecchia import ConditioningSets, Ordering

IN_LINE = 0.95  # the share of a neighbourhood's variance along one axis
MIN_SITES = 16

MIN_LINES, LINE_FOLDS, LINE_TARGETS, LINE_NEIGHBORS = 6, 10, 2000, 32
CONFIDENCE = 0.975


def find_lines(points: Array, threads: int) -> Integers | None:
    """Number the line of each site, or return None unless most have their nearest sites in line.

    The lines are the connected components of a graph that links each site to its nearest three.
    Lines that cross may count as one.
    """
    every = snapped(points)
    points = every[originals(every) == np.arange(len(every))]
    if points.shape[1] == 1 or len(points) < MIN_SITES:  # repeats are no line
        return None
    few = points[:: len(points) // 500 + 1]
    near = points[core.NearestSites(points).nearest(few, 8, threads)[0]]
    squares = np.linalg.svd(near - near.mean(axis=1, keepdims=True), compute_uv=False) ** 2
    if np.mean(squares[:, 0] > IN_LINE * squares.sum(axis=1)) <= 0.5:
        return None
    points, site = np.unique(every, axis=0, return_inverse=True)
    ends = core.NearestSites(points).nearest(points, 4, threads)[0].ravel()
    return linked(len(points), np.arange(len(ends)) // 4, ends)[site.ravel()]


def enough_lines(lines: Integers | None) -> Integers | None:
    """Return the lines if they are enough to be held out in turn, and else None."""
    return lines if lines is not None and len(sorted_unique(lines)) >= MIN_LINES else None


def _directions(points: Array, threads: int) -> Array:
    """Return unit vectors along the lines, at some of the sites."""
    points = points[sorted_unique(originals(points))]
    few = points[:: len(points) // 500 + 1]
    steps = points[core.NearestSites(points).nearest(few, 4, threads)[0][:, -1]] - few
    return np.asarray(steps / np.linalg.norm(steps, axis=1, keepdims=True))


@dataclass(frozen=True)
class BetweenLineLikelihood:
    """The likelihood of sites given those of other lines.

    The ordinary likelihood is ruled by the short steps along each line, and mistakes differences
    between lines that run in different directions for anisotropy. Predictions are made between the
    lines, so this one is the better judge of them.
    """

    likelihood: Likelihood
    labels: Integers  # of each target's line
    directions: Array

    @classmethod
    def of(
        cls, ordering: Ordering, lines: Integers | None, tol: float, n_covariates: int = 0
    ) -> "BetweenLineLikelihood | None":
        """Deal the lines into folds, and condition each site on sites of the other folds.

        Return None if the sites do not lie along lines, or the lines are too few for a test.
        """
        points, threads = ordering.snapped, ordering.threads
        if lines is None or points is None:
            return None
        # Number the lines as the ordering meets them, which spreads each fold evenly.
        _, first, labels = np.unique(lines, return_index=True, return_inverse=True)
        labels = np.argsort(np.argsort(first))[labels]
        folds, targets = labels % LINE_FOLDS, np.arange(min(len(points), LINE_TARGETS))
        count = min(LINE_NEIGHBORS, len(points) - np.bincount(folds).max())
        if enough_lines(labels[targets]) is None or count == 0:
            return None
        lists = np.empty((len(targets), count), np.uint32)
        for fold in sorted_unique(folds[targets]):
            own = targets[folds[targets] == fold]
            search = NeighborSearch(
                points, points, Neighborhood(count, "spread"), threads, folds != fold
            )
            lists[own] = search(points[own])
        sites = ConditioningSets(ordering, targets.astype(np.uint32), lists)
        return cls(
            Likelihood(sites, tol, n_covariates), labels[targets], _directions(points, threads)
        )

    def _costs(self, thetas: Thetas, values: Array) -> Array:
        """Return minus the log-likelihood of each line, over all these columns."""
        total = np.zeros(len(self.labels))
        for part in self.likelihood.parts(list(thetas)):
            trials = self.likelihood.trials(part, np.array([[thetas[j]] for j in part]), values)
            costs = trials.costs[..., None]
            terms = (trials.residuals**2 / costs + np.log(costs)) / 2 + trials.log_deviations
            total += terms.sum(axis=(0, 1))
        return np.asarray(np.bincount(self.labels, total), np.float64)

    def prefers(self, new: Fits, old: Fits, values: Array, parameters: int) -> bool:
        """Say whether the new fits are better, by a paired t-test in which each line counts once.

        The added `parameters` were fitted to the same lines, so what they gain by chance is first
        taken off, as Akaike's criterion has it. Neighbours in a line share one error, so each
        parameter gains that many times over.
        """
        from scipy.special import stdtrit

        before, after = (
            self._costs({j: fits[j].theta for j in new}, values) for fits in (old, new)
        )
        gains = before - after
        margin = stdtrit(len(gains) - 1, CONFIDENCE) * gains.std(ddof=1) / math.sqrt(len(gains))
        by_chance = parameters * min(len(self.labels) / len(gains), LINE_NEIGHBORS)
        return bool(gains.mean() - by_chance / len(gains) > margin)

    def shared_ellipsoid(self, fits: Fits, values: Array) -> Thetas:
        """Find one anisotropy for all columns, which leaves their ranges along the lines alone."""
        from scipy.optimize import minimize

        start = next(iter(fits.values())).theta[N_ISOTROPIC:]

        def along(stretch: Array) -> float:
            model = model_at(np.r_[np.zeros(N_ISOTROPIC), stretch])
            lags = self.directions @ stretch_of(model, self.directions.shape[1]).T
            return float(np.log(np.linalg.norm(lags, axis=1) / model.range).mean())

        def thetas(stretch: Array) -> Thetas:
            shift = np.array([0, along(stretch) - along(start), 0])
            return {j: np.r_[fit.theta[:N_ISOTROPIC] + shift, stretch] for j, fit in fits.items()}

        optimum = minimize(
            lambda stretch: self._costs(thetas(stretch), values).sum() / len(self.labels),
            start,
            method="L-BFGS-B",
            bounds=[(-MAX_STRETCH, MAX_STRETCH)] * len(start),
            options={"eps": 1e-4, "ftol": 1e-4, "maxiter": 30},
        )
        return {j: np.clip(t, *self.likelihood.bounds) for j, t in thetas(optimum.x).items()}
