"""The one route from scores to latent fields, for `fit_field` and for cross-validation.

1. Draw the scores of censored cells (`ties`).
2. Take the drift out, at first by least squares.
3. Separate what is left, and fit each source's model. With gaps, `partial` does both at once.
4. Correct the drift by generalised least squares under those models, and repeat from step 3.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array, Data
from spbss_ext._base.warnings import silenced
from spbss_ext._diagonalize import rotate
from spbss_ext._input.sparse import SparseTable
from spbss_ext._input.tables import Table, with_nan_rows
from spbss_ext._kernels import Kernels
from spbss_ext._result import SBSSResult
from spbss_ext._summary import loadings_under
from spbss_ext._survey import Survey
from spbss_ext._transforms import Transform
from spbss_ext._whitening import square_roots

from ..estimators.alike import fit_alike
from ..estimators.factor import FACTOR_METHOD
from ..fields.averaging import MAX_AVERAGED_SITES, predictive_models
from ..fields.regression import regress, regress_with_gaps
from .covariates import Drift
from .partial import (
    Gaps,
    Models,
    drawn_sources,
    measured_correlations,
    separate_with_gaps,
    unmix_with_gaps,
)
from .ties import Ties, impute

DRIFT_ROUNDS = 2
GAPPED_DRIFT_ROUNDS = 3  # their likelihood takes the drift as given, so it settles more slowly
EXPLAINED = 1e-10  # the share of a standard deviation that is rounding error


@dataclass(frozen=True)
class Recipe:
    """What is given, and how the rest is to be estimated.

    A `separation` is used as it is. If there is an `estimator` too, that takes its place where
    censored scores or a drift change what is to be separated.
    """

    estimator: Callable[[Survey], SBSSResult] | None
    kernels: Kernels = "auto"  # which order the sources of variables with gaps
    separation: SBSSResult | None = None
    models: Models | None = None
    anisotropy: bool = True


@dataclass(frozen=True)
class Estimate:
    """The parts of a field model. `values` are what was separated, on the scale of the fit."""

    fit: SBSSResult
    sources: Array
    models: Models
    values: Array
    gaps: Gaps | None = None
    drift: Drift | None = None
    ties: Ties | None = None


def estimate_fields(
    survey: Survey, recipe: Recipe, *, censoring: Transform, design: Array | None
) -> Estimate:
    """Fit a survey of scores. Its ties are censored if `censoring` is that of normal scores."""
    values, ties = impute(survey, censoring, design, anisotropy=recipe.anisotropy)
    if recipe.estimator and (ties or design is not None):
        recipe = replace(recipe, separation=None)
    completed = _holding(survey, values) if ties else survey
    if design is None:
        estimate = _separated(completed, recipe, None)
    else:
        estimate = _with_drift(completed, recipe, design)
    if recipe.separation is None and (ties or estimate.gaps or design is not None):
        # The separation's own sources are those of the data as given, less the drift.
        fit, sources = estimate.fit, estimate.sources
        if estimate.gaps:
            fit = replace(fit, _loadings=measured_correlations(estimate.values, sources))
        if ties:
            sources = sources + np.nan_to_num(survey.values - values) @ fit.unmixing.T
        estimate = replace(estimate, fit=replace(fit, sources=with_nan_rows(sources, survey.kept)))
    values = survey.transform.from_basis(estimate.values) if _is_reduced(estimate) else values
    return replace(estimate, values=values, ties=ties)


def _is_reduced(estimate: Estimate) -> bool:
    return estimate.fit._spread is not None


def _holding(survey: Survey, values: Array) -> Survey:
    """Return the survey with other values of the same variables."""
    return replace(survey, table=Table(survey.table.name, values, columns=survey.table.columns))


def _separated(survey: Survey, recipe: Recipe, design: Array | None) -> Estimate:
    """Find the sources and their models. Those of complete data allow for the `design`."""
    fit, models, gaps = recipe.separation, recipe.models, None
    gapped = survey.table.complete_rows(None) is not None
    if fit is None and gapped:
        fit, fitted, gaps = separate_with_gaps(survey, recipe.kernels, anisotropy=recipe.anisotropy)
        models = models or fitted
    elif fit is None:
        assert recipe.estimator
        fit = recipe.estimator(survey)
    if fit.method == FACTOR_METHOD:
        fit = _uncorrelated(fit)
    if models and len(models) != len(fit.unmixing):
        raise ValueError(f"models lists {len(models)}, but there are {len(fit.unmixing)} sources")
    if recipe.separation is None:
        sources = survey.gather(fit.sources)
    elif gapped:
        sources, models, gaps = unmix_with_gaps(
            survey, fit, models, anisotropy=recipe.anisotropy, models_given=True
        )
    else:
        sources = _sources(fit, survey)
    if gaps and models and recipe.models is None and survey.n <= MAX_AVERAGED_SITES:
        # The likeliest models only serve to complete a small survey, for those to be averaged.
        drawn = survey.with_values(drawn_sources(survey, fit, models, gaps))
        models = predictive_models(drawn, recipe.anisotropy, design)
        sources, _, gaps = unmix_with_gaps(
            survey, fit, models, anisotropy=False, models_given=False
        )
    models = models or predictive_models(survey.with_values(sources), recipe.anisotropy, design)
    return Estimate(fit, sources, models, survey.values, gaps)


def _uncorrelated(fit: SBSSResult) -> SBSSResult:
    """Return the uncorrelated fields that are nearest to a fit's, and mix to the same variables.

    Errors and realisations take the fields as independent. With factors that correlate strongly,
    they would be too large for some variables and too small for others.
    """
    assert fit._covariance is not None
    forward, backward = square_roots(fit._covariance)
    identity = np.eye(len(forward))
    fit = replace(
        fit,
        unmixing=forward @ fit.unmixing,
        mixing=fit.mixing @ backward,
        sources=None if fit.sources is None else fit.sources @ forward,
        diagonalized=rotate(forward, fit.diagonalized),
        _covariance=identity,
    )
    return replace(fit, _loadings=loadings_under(fit, identity))


def _sources(fit: SBSSResult, survey: Survey) -> Array:
    """Unmix complete rows. The survey of a sparse X holds a given separation's sources already."""
    if isinstance(survey.variables, SparseTable):
        return survey.values
    values, mean, matrix = survey.values, fit.mean, fit.unmixing.T
    if not (used := np.isfinite(mean)).all():
        values, mean, matrix = values[:, used], mean[used], matrix[used]
    return core.project(values, mean, matrix, survey.runtime.threads)


def _least_squares(survey: Survey, design: Array) -> Array:
    """Return each variable's slopes on the design, from its measured cells."""
    values, regressors = survey.values, np.c_[design, np.ones(len(design))]
    slopes, measured = np.empty((regressors.shape[1], values.shape[1])), np.isfinite(values)
    whole = measured.all(axis=0)
    slopes[:, whole] = np.linalg.lstsq(regressors, values[:, whole], rcond=None)[0]
    for j in np.flatnonzero(~whole):
        rows = measured[:, j]
        slopes[:, j] = np.linalg.lstsq(regressors[rows], values[rows, j], rcond=None)[0]
    exact = np.nanstd(values - regressors @ slopes, axis=0) < EXPLAINED * np.nanstd(values, axis=0)
    if (exact := exact & (np.nanmax(values, axis=0) > np.nanmin(values, axis=0))).any():
        raise ValueError(
            f"the covariates give column {survey.table.column(exact.argmax())} of X exactly; leave "
            "it out of one of the two"
        )
    return slopes[:-1] * (np.nanmax(values, axis=0) > np.nanmin(values, axis=0))


def _with_drift(survey: Survey, recipe: Recipe, design: Array) -> Estimate:
    """Fit the drift together with the separation and the models."""
    slopes, gapped = _least_squares(survey, design), survey.table.complete_rows(None) is not None
    rounds = GAPPED_DRIFT_ROUNDS if gapped else DRIFT_ROUNDS
    if not gapped and (recipe.separation or survey.values.shape[1] == 1):
        rounds = 1  # the models allow for the drift, so only a separation needs a second
    for remaining in reversed(range(rounds)):
        residuals = _holding(survey, survey.values - design @ slopes)
        with silenced() if remaining else nullcontext():
            rough = replace(recipe, anisotropy=False) if remaining else recipe
            estimate = _separated(residuals, rough, design)
        fit, models = estimate.fit, estimate.models
        if gapped:
            regression = regress_with_gaps(residuals, fit.unmixing, models, design)
        else:
            regression = regress(residuals.with_values(estimate.sources), models, design)
        slopes += regression.coefficients @ survey.transform.to_basis(fit.mixing.T)

    residuals, gaps = _holding(survey, survey.values - design @ slopes), None
    if gapped:
        sources, _, gaps = unmix_with_gaps(
            residuals, fit, models, anisotropy=False, models_given=False
        )
    else:
        sources = estimate.sources - design @ regression.coefficients
    drift = Drift(design, survey.transform.from_basis(slopes), regression.errors)
    return Estimate(fit, sources, models, residuals.values, gaps, drift)


def separate_again(fit: SBSSResult, survey: Survey, blocks: Data = None) -> SBSSResult:
    """Run the estimator of a fit, with its options, on other values that are on its scale."""
    used, transform = np.isfinite(fit.mean), fit._transform
    values = np.ascontiguousarray(transform.to_basis(survey.values[:, used]))
    table = Table(survey.table.name, values)
    columns = fit.columns if used.all() else None
    rows = replace(survey, table=table, columns=columns, transform=transform).reduced(fit._pca)
    count = None if fit._spread is None else min(len(fit.unmixing), rows.values.shape[1])
    with silenced():  # the fit has given them
        again = fit_alike(fit, rows, fit.kernels, blocks, count)
    if used.all():
        return again
    # Bands that the fit left out stay so.
    mean, (mixing, unmixing) = fit.mean.copy(), np.zeros((2, len(used), len(again.unmixing)))
    mean[used], mixing[used], unmixing[used] = again.mean, again.mixing, again.unmixing.T
    return replace(again, mean=mean, mixing=mixing, unmixing=unmixing.T, columns=fit.columns)
