"""Maximum-likelihood Matérn models, without starting values from the user."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spbss_ext._base.types import Array
from spbss_ext._survey import Survey

from .directions import BetweenLines, DirectionFinder
from .likelihood import ISOTROPIC, Fits, Likelihood, Thetas, model_at
from .matern import Matern
from .repeats import without_copies
from .vecchia import Conditioning, Ordering

EXACT_LIMIT = 300  # sites up to which the likelihood is exact
TOL = 0.003


class ModelFitter:
    """Fits one model to each column. A later call starts from the models of the one before."""

    def __init__(
        self,
        sites: Conditioning,
        tol: float,
        *,
        anisotropy: bool = True,
        lines: BetweenLines | None = None,
    ) -> None:
        self.sites, self.tol = sites, tol
        self.likelihood = Likelihood(sites, tol)
        directional = anisotropy and self.likelihood.bounds.shape[1] > ISOTROPIC
        self.directions = DirectionFinder(self.likelihood, lines) if directional else None
        self._last: Thetas = {}

    def fit(self, values: Array, progress: Callable[[float], None] | None = None) -> list[Matern]:
        """Fit columns of about unit variance, whose rows follow the ordering."""
        values, p, likelihood = np.ascontiguousarray(values), values.shape[1], self.likelihood
        fits: Fits = {}
        for part in likelihood.parts(list(range(p))):
            if part[0] not in self._last:
                self._last |= likelihood.starts(values, part)
            fits |= likelihood.maximised({j: self._last[j] for j in part}, values)
            if progress:
                progress(0.7 * len(fits) / p)
        self._last = {j: fit.theta for j, fit in fits.items()}
        white = [float(np.var(column[self.sites.targets])) for column in values.T]
        # Three parameters more than white noise has must earn their place, by Akaike's criterion.
        bar = math.exp(-6 / likelihood.n)
        fits = {j: fits[j] for j in range(p) if fits[j].cost < bar * white[j]}
        if self.directions and fits:
            fits = self.directions.improve(fits, values)
        models = [Matern(0.5, likelihood.spacing, 0.0, variance or 1.0) for variance in white]
        for j, fit in fits.items():
            model = model_at(fit.theta)
            models[j] = replace(model, partial_sill=fit.sill, nugget=fit.sill * model.nugget)
        return models


def fit_models(survey: Survey, anisotropy: bool = True) -> tuple[Matern, ...]:
    """Return the maximum-likelihood model of each column, with an unknown constant mean."""
    distinct = without_copies(survey)
    sites, values = distinct.layout, distinct.values
    ordering = Ordering(sites)
    if len(values) <= EXACT_LIMIT and ordering.single:
        conditioning = Conditioning(ordering, np.arange(len(values), dtype=np.uint32))
    else:
        conditioning = ordering.conditioning(n_neighbors=20, n_targets=10_000)
    with survey.runtime.stage("fitting models") as progress:
        lines = BetweenLines.of(ordering, TOL) if anisotropy else None
        fitter = ModelFitter(conditioning, TOL, anisotropy=anisotropy, lines=lines)
        return tuple(fitter.fit(values[ordering.rows], progress))
