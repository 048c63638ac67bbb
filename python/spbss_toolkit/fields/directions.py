"""Which columns get anisotropy, and of what kind."""

import math
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.types import Array, Integers

from .anisotropy import parameter_count
from .likelihood import ISOTROPIC, MOST_STRETCH, Fits, Likelihood, Thetas, model_at
from .lines import Lines, lie_along_lines
from .matern import stretch_of
from .neighbors import Finder, Neighborhood
from .vecchia import Conditioning, Ordering

VERTICAL_STEPS = 8
LEAST_LINES, LINE_FOLDS, LINE_TARGETS, LINE_NEIGHBORS = 6, 10, 2000, 32
CONFIDENCE = 0.975


@dataclass(frozen=True)
class BetweenLines:
    """The likelihood of sites given those of other lines.

    The ordinary one hangs on the steps along each line, and takes the differences between lines
    that run in different directions for anisotropy. Predictions hang on this one.
    """

    likelihood: Likelihood
    labels: Integers  # of each target's line
    directions: Array

    @classmethod
    def of(cls, ordering: Ordering, tol: float) -> "BetweenLines | None":
        points, threads = ordering.points, ordering.threads
        if not ordering.single or not lie_along_lines(points, threads):
            return None
        lines = Lines.of(points, threads)
        folds, targets = lines.labels % LINE_FOLDS, np.arange(min(len(points), LINE_TARGETS))
        count = min(LINE_NEIGHBORS, len(points) - np.bincount(folds).max())
        if len(np.unique(lines.labels[targets])) < LEAST_LINES or count == 0:
            return None
        lists = np.empty((len(targets), count), np.uint32)
        for fold in np.unique(folds[targets]):
            own = targets[folds[targets] == fold]
            search = Finder(points, Neighborhood(count, "spread"), threads, folds != fold)
            lists[own] = search(points[own])
        sites = Conditioning(ordering, targets.astype(np.uint32), lists)
        labels = np.unique(lines.labels[targets], return_inverse=True)[1]
        return cls(Likelihood(sites, tol), labels, lines.directions)

    def _costs(self, thetas: Thetas, values: Array) -> Array:
        """Return minus the log-likelihood of each line, over all these columns."""
        total = np.zeros(len(self.labels))
        for part in self.likelihood.parts(list(thetas)):
            asked = {j: thetas[j][None] for j in part}
            for (trial,) in self.likelihood.trials(asked, values).values():
                total += (trial.residuals**2 / trial.cost + math.log(trial.cost)) / 2
                total += trial.log_deviations
        return np.asarray(np.bincount(self.labels, total), np.float64)

    def prefers(self, new: Fits, old: Fits, values: Array, parameters: int) -> bool:
        """Make a paired test, in which each line counts once.

        A gain can be sure and yet tiny, so it must also pass Akaike's criterion.
        """
        from scipy.special import stdtrit

        before, after = (
            self._costs({j: each[j].theta for j in new}, values) for each in (old, new)
        )
        gains = before - after
        bar = stdtrit(len(gains) - 1, CONFIDENCE) * gains.std(ddof=1) / math.sqrt(len(gains))
        return bool(gains.mean() > bar and gains.sum() > parameters)

    def shared_ellipsoid(self, fits: Fits, values: Array) -> Thetas:
        """Find one anisotropy for all columns, which leaves their ranges along the lines alone."""
        from scipy.optimize import minimize

        start = next(iter(fits.values())).theta[ISOTROPIC:]

        def along(stretch: Array) -> float:
            model = model_at(np.r_[np.zeros(ISOTROPIC), stretch])
            lags = self.directions @ stretch_of(model, self.directions.shape[1]).T
            return float(np.log(np.linalg.norm(lags, axis=1) / model.range).mean())

        def thetas(stretch: Array) -> Thetas:
            shift = np.array([0, along(stretch) - along(start), 0])
            return {j: np.r_[fit.theta[:ISOTROPIC] + shift, stretch] for j, fit in fits.items()}

        found = minimize(
            lambda stretch: self._costs(thetas(stretch), values).sum() / len(self.labels),
            start,
            method="L-BFGS-B",
            bounds=[(-MOST_STRETCH, MOST_STRETCH)] * len(start),
            options={"eps": 1e-4, "ftol": 1e-4, "maxiter": 30},
        )
        return {j: np.clip(t, *self.likelihood.bounds) for j, t in thetas(found.x).items()}


class DirectionFinder:
    """Tries ever freer anisotropy: one vertical ratio for all columns, then an ellipsoid for each.

    A step must earn its parameters by the Bayesian criterion, scaled up under heavy tails. With
    `lines` it must also predict better between them, and one ellipsoid for all is tried too.
    """

    def __init__(self, likelihood: Likelihood, lines: BetweenLines | None) -> None:
        self.likelihood, self.lines = likelihood, lines
        self.price = math.log(likelihood.n) / 2  # of one parameter
        self._last: Thetas = {}

    def improve(self, fits: Fits, values: Array) -> Fits:
        count = self.likelihood.bounds.shape[1]
        if count == ISOTROPIC + parameter_count(3):
            fits = fits | self._accepted(self._vertical(fits, values), fits, values, 1)
        if self.lines:
            shared = self.likelihood.maximised(self.lines.shared_ellipsoid(fits, values), values)
            fits = fits | self._accepted(shared, fits, values, count - ISOTROPIC)
        for j, fit in self._each(fits, values, count).items():
            fits = fits | self._accepted({j: fit}, fits, values, count - ISOTROPIC)
        return fits

    def _accepted(self, new: Fits, old: Fits, values: Array, parameters: int) -> Fits:
        if new and self.lines and not self.lines.prefers(new, old, values, parameters):
            return {}
        return new

    def _gain(self, new: Fits, old: Fits) -> float:
        logs = (math.log(old[j].cost / new[j].cost) / old[j].tails for j in new)
        return self.likelihood.n / 2 * sum(logs)

    def _vertical(self, isotropic: Fits, values: Array) -> Fits:
        fits, best = isotropic, 0.0
        for _ in range(VERTICAL_STEPS):
            profiles = self.likelihood.profiles(fits, values, ISOTROPIC + 1)
            gradient = sum(g[0] / isotropic[j].tails for j, (g, _) in profiles.items())
            information = sum(i[0, 0] / isotropic[j].tails for j, (_, i) in profiles.items()) + 1
            if gradient**2 / (2 * information) < (0.2 if best else self.price / 3):
                break
            starts = {j: fit.theta.copy() for j, fit in fits.items()}
            for theta in starts.values():
                moved = theta[ISOTROPIC] - np.clip(gradient / information, -1, 1)
                theta[ISOTROPIC] = np.clip(moved, -MOST_STRETCH, MOST_STRETCH)
            found = self.likelihood.maximised(starts, values)
            if (gain := self._gain(found, isotropic)) <= best:
                break
            fits, best = found, gain
        return fits if best > self.price else {}

    def _each(self, fits: Fits, values: Array, count: int) -> Fits:
        """Only the columns whose slopes promise a good part of the price are fitted."""
        price, starts = (count - ISOTROPIC) * self.price, {}
        for j, (gradient, information) in self.likelihood.profiles(fits, values, count).items():
            promise = gradient @ np.linalg.solve(information + np.eye(len(gradient)), gradient) / 2
            if promise / fits[j].tails > price / 3:
                starts[j] = self._last.get(j, fits[j].theta)
        free = self.likelihood.maximised(starts, values, count)
        self._last = {j: fit.theta for j, fit in free.items()}
        return {j: fit for j, fit in free.items() if self._gain({j: fit}, fits) > price}
