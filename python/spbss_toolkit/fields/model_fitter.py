"""Maximum-likelihood Matérn models, without starting values from the user.

Each column starts from the best model on a coarse grid, which Fisher scoring improves. A column
that is then no likelier than white noise gets a pure nugget. The others are tried for anisotropy.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spbss_ext._base.types import Array

from .anisotropy import parameter_count
from .likelihood import MAX_STRETCH, N_ISOTROPIC, Fits, Likelihood, Thetas, model_at
from .lines import BetweenLineLikelihood
from .matern import Matern
from .training import TrainingData
from .vecchia import ConditioningSets, Ordering

MAX_EXACT_SITES = 300  # sites up to which the likelihood is exact
LIKELIHOOD_TOL = 0.003  # in log-likelihood
VERTICAL_STEPS = 8


class AnisotropySelection:
    """Forward selection: one vertical ratio for all columns, then an ellipsoid for each.

    A step must gain log(n) / 2 in log-likelihood for each parameter, which is the Bayesian
    information criterion, and more under heavy tails. With `lines` it must also predict better
    between them, and one ellipsoid for all columns is tried too.
    """

    def __init__(self, likelihood: Likelihood, lines: BetweenLineLikelihood | None) -> None:
        self.likelihood, self.lines = likelihood, lines
        self.penalty = math.log(likelihood.n) / 2  # of one parameter
        self.starts: Thetas = {}  # the last ellipsoids that were fitted

    def improve(self, fits: Fits, values: Array) -> Fits:
        """Return the isotropic fits, with anisotropic ones in their place where they are better."""
        count = self.likelihood.bounds.shape[1]
        if count == N_ISOTROPIC + parameter_count(3):
            fits = fits | self._accepted(self._vertical(fits, values), fits, values, 1)
        if self.lines:
            shared = self.likelihood.maximised(self.lines.shared_ellipsoid(fits, values), values)
            fits = fits | self._accepted(shared, fits, values, count - N_ISOTROPIC)
        for j, fit in self._separate_ellipsoids(fits, values, count).items():
            fits = fits | self._accepted({j: fit}, fits, values, count - N_ISOTROPIC)
        return fits

    def _accepted(self, new: Fits, old: Fits, values: Array, parameters: int) -> Fits:
        """Return the new fits, or none if the test between lines rejects them."""
        if new and self.lines and not self.lines.prefers(new, old, values, parameters):
            return {}
        return new

    def _gain(self, new: Fits, old: Fits) -> float:
        """Return the gain in log-likelihood over the new fits' columns, discounted for tails."""
        logs = (math.log(old[j].cost / new[j].cost) / old[j].inflation for j in new)
        return self.likelihood.n / 2 * sum(logs)

    def _vertical(self, isotropic: Fits, values: Array) -> Fits:
        """Return fits that share one vertical ratio, or none if it does not earn its penalty.

        Scoring steps in that ratio alternate with fits of each column's isotropic parameters.
        """
        fits, best = isotropic, 0.0
        for _ in range(VERTICAL_STEPS):
            profiles = self.likelihood.anisotropy_derivatives(fits, values, N_ISOTROPIC + 1)
            gradient = sum(g[0] / isotropic[j].inflation for j, (g, _) in profiles.items())
            information = 1 + sum(
                own[0, 0] / isotropic[j].inflation for j, (_, own) in profiles.items()
            )
            if gradient**2 / (2 * information) < (0.2 if best else self.penalty / 3):
                break
            starts = {j: fit.theta.copy() for j, fit in fits.items()}
            for theta in starts.values():
                moved = theta[N_ISOTROPIC] - np.clip(gradient / information, -1, 1)
                theta[N_ISOTROPIC] = np.clip(moved, -MAX_STRETCH, MAX_STRETCH)
            refitted = self.likelihood.maximised(starts, values)
            if (gain := self._gain(refitted, isotropic)) <= best:
                break
            fits, best = refitted, gain
        return fits if best > self.penalty else {}

    def _separate_ellipsoids(self, fits: Fits, values: Array, count: int) -> Fits:
        """Return the fits of the columns for which an ellipsoid of their own earns its penalty.

        A score test saves time: only columns whose predicted gain, g' inv(I) g / 2, is a good part
        of the penalty are fitted. The longer the step inv(I) g, the less sure that prediction is.
        """
        penalty, starts = (count - N_ISOTROPIC) * self.penalty, {}
        profiles = self.likelihood.anisotropy_derivatives(fits, values, count)
        for j, (gradient, information) in profiles.items():
            step = np.linalg.solve(information + np.eye(len(gradient)), gradient)
            allowance = min(3.0, 1.25 + 2 * math.hypot(*step))
            if allowance * (gradient @ step) / 2 / fits[j].inflation > penalty:
                starts[j] = self.starts.get(j, fits[j].theta)
        free = self.likelihood.maximised(starts, values, count)
        self.starts = {j: fit.theta for j, fit in free.items()}
        return {j: fit for j, fit in free.items() if self._gain({j: fit}, fits) > penalty}


class ModelFitter:
    """Fits one model to each column, to within `tol` in log-likelihood.

    A call starts from the models of the one before.
    """

    def __init__(
        self,
        sites: ConditioningSets,
        tol: float,
        *,
        anisotropy: bool = True,
        lines: BetweenLineLikelihood | None = None,
        n_covariates: int = 0,
    ) -> None:
        self.likelihood = Likelihood(sites, tol, n_covariates)
        directional = anisotropy and self.likelihood.bounds.shape[1] > N_ISOTROPIC
        self.selection = AnisotropySelection(self.likelihood, lines) if directional else None
        self._last: Thetas = {}

    def fork(self) -> "ModelFitter":
        """Return a fitter that goes on from the same models, and leaves this one as it is."""
        other = copy.copy(self)
        other.selection, other._last = copy.copy(self.selection), dict(self._last)
        return other

    def fit(self, values: Array, progress: Callable[[float], None] | None = None) -> list[Matern]:
        """Fit columns of about unit variance, whose rows follow the ordering.

        Any covariates come after those columns.
        """
        values, likelihood = np.ascontiguousarray(values), self.likelihood
        p = values.shape[1] - likelihood.n_covariates
        fits: Fits = {}
        for part in likelihood.parts(list(range(p))):
            if part[0] not in self._last:
                self._last |= likelihood.starts(values, part)
            fits |= likelihood.maximised({j: self._last[j] for j in part}, values)
            if progress:
                progress(0.7 * len(fits) / p)
        self._last = {j: fit.theta for j, fit in fits.items()}
        white_costs, nuggets = likelihood.white_noise(values)
        # Three parameters more than white noise has must earn their place, by Akaike's criterion.
        ratio = math.exp(-6 / likelihood.n)
        fits = {j: fits[j] for j in range(p) if fits[j].cost < ratio * white_costs[j]}
        if self.selection and fits:
            fits = self.selection.improve(fits, values)
        models = [Matern(0.5, likelihood.spacing, 0.0, nugget or 1.0) for nugget in nuggets]
        for j, fit in fits.items():
            model, sill = model_at(fit.theta), fit.sill * (likelihood.n / likelihood.dof)
            models[j] = replace(model, partial_sill=sill, nugget=sill * model.nugget)
        return models


def conditioning_for(
    ordering: Ordering, n_targets: int | None = 10_000, *, rough: bool = False
) -> ConditioningSets:
    """Return the conditioning sets of a likelihood, exact for a small survey unless `rough`."""
    n = len(ordering.rows)
    if n <= MAX_EXACT_SITES and ordering.single and not rough:
        return ConditioningSets(ordering, np.arange(n, dtype=np.uint32))
    return ordering.conditioning(n_neighbors=20, n_targets=n_targets)


def fit_models(
    samples: TrainingData, anisotropy: bool = True, *, rough: bool = False
) -> tuple[Matern, ...]:
    """Return the maximum-likelihood model of each column, whose mean is unknown.

    Models that only start another search may be `rough`, and never get the exact likelihood.
    """
    (ordering, rows), k = samples.ordered(), samples.design.shape[1]
    lines = samples.lines[rows] if anisotropy and samples.lines is not None else None
    with samples.survey.runtime.stage("fitting models") as progress:
        fitter = ModelFitter(
            conditioning_for(ordering, rough=rough),
            LIKELIHOOD_TOL,
            anisotropy=anisotropy,
            lines=BetweenLineLikelihood.of(ordering, lines, LIKELIHOOD_TOL, k),
            n_covariates=k,
        )
        return tuple(fitter.fit(samples.columns[rows], progress))
