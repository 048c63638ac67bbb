"""The one route from samples to latent fields, for `fit_field`, the command and refitted folds.

1. Draw the scores of censored cells (`ties`).
2. If only a few rows have gaps, set them aside.
3. Take the drift out, at first by least squares.
4. Separate what is left, and fit each source's model. With gaps, `gaps` does both at once.
5. Correct the drift by generalised least squares under those models, and repeat from step 4.
6. Fill any gaps, so that every row has sources.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array
from spbss_ext._base.warnings import silenced
from spbss_ext._input.sparse import SparseTable
from spbss_ext._input.tables import with_nan_rows
from spbss_ext._kernels import Kernels
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult, has_factors, is_reduced, transform_of, with_loadings

from ..estimators import GAPPED
from ..estimators.factor import uncorrelated
from ..fields.averaging import MAX_AVERAGED_SITES, predictive_models
from ..fields.cokriging import Gaps
from ..fields.regression import regress, regress_with_gaps
from ..fields.training import TrainingData
from .back_transform import BackTransform, LeftOut
from .covariates import Drift
from .gaps import (
    Models,
    cokriged,
    drawn_sources,
    likeliest_means,
    measured_correlations,
    separate_with_gaps,
)
from .latent import LatentFields
from .overlap import check_counts, check_overlap, check_source_count
from .ties import impute

DRIFT_ROUNDS = 2
GAPPED_DRIFT_ROUNDS = 3  # their likelihood takes the drift as given, so it settles more slowly
EXPLAINED = 1e-10  # the share of a standard deviation that is rounding error


class Recipe(NamedTuple):
    """What is given, and how the rest is to be estimated.

    A `separation` is used as it is. If there is an `estimator` too, that takes its place where
    censored scores or a drift change what is to be separated.
    """

    estimator: Callable[[Survey], SBSSResult] | None
    kernels: Kernels = "auto"  # which order the sources of variables with gaps
    separation: SBSSResult | None = None
    models: Models | None = None
    anisotropy: bool = True


class _Estimate(NamedTuple):
    """A separation and its models."""

    fit: SBSSResult
    models: Models
    sources: Array | None  # of its samples, if they came out on the way
    means: Array | None = None  # of the variables, if the samples have gaps


def build(samples: TrainingData, recipe: Recipe) -> LatentFields:
    """Find the fields behind the samples, their models, and the way back to the variables."""
    survey, design, drift, gaps = samples.survey, samples.design, None, None
    if samples.gapped and not (recipe.separation and recipe.models):
        check_counts(survey.table)
    if samples.gapped and not recipe.separation:
        check_overlap(survey)
    completed, ties = impute(samples, anisotropy=recipe.anisotropy)
    if recipe.estimator and (ties or design.size):
        recipe = recipe._replace(separation=None)

    rows, values = completed.rows_to_fit(), completed.values
    if design.size:
        (fit, models, sources, means), drift = _with_drift(rows, recipe)
        drift = replace(drift, design=design)
        values = values - design @ survey.transform.to_basis(drift.coefficients)
    else:
        fit, models, sources, means = _separated(rows, recipe)

    if samples.gapped:
        check_source_count(len(fit.unmixing), values.shape[1])
        means = np.nanmean(values, axis=0) if means is None else means
        gaps = Gaps(np.isnan(values), means - fit.mean, local=True)
    if sources is None or rows is not completed:
        filled = samples.holding(values)
        if means is not None:
            filled = samples.holding(cokriged(filled, fit.unmixing, means, models))
        sources = _sources(fit, filled.survey)

    if recipe.separation is None and gaps:
        loadings = measured_correlations(values, sources)
        fit = with_loadings(replace(fit, method=GAPPED.name, n_samples=survey.n), loadings)
    if recipe.separation is None and (ties or gaps or drift):
        # The separation's own sources are those of the data as given, less the drift.
        undrawn = np.nan_to_num(samples.values - completed.values) @ fit.unmixing.T if ties else 0
        fit = replace(fit, sources=with_nan_rows(sources + undrawn, survey.kept))
    back = BackTransform(fit, transform_of(fit))
    if is_reduced(fit):
        sparse = survey.variables if isinstance(survey.variables, SparseTable) else None
        whole = sparse.matrix() if sparse else survey.transform.from_basis(values)
        back = replace(back, left_out=LeftOut(fit, sources, whole.copy()))
    return LatentFields(survey.with_values(sources), models, back, gaps, drift, ties)


def _separated(samples: TrainingData, recipe: Recipe) -> _Estimate:
    """Find the sources and their models."""
    _, kernels, fit, models, anisotropy = recipe
    survey = samples.survey
    if fit is None and not samples.gapped:
        assert recipe.estimator
        fit = recipe.estimator(survey)
    if fit and has_factors(fit):
        fit = uncorrelated(fit)
    if models and len(models) != (r := len(fit.unmixing) if fit else survey.values.shape[1]):
        raise ValueError(f"models lists {len(models)}, but there are {r} sources")
    if fit and not samples.gapped:
        sources = _sources(fit, survey) if recipe.separation else survey.gather(fit.sources)
        models = models or predictive_models(samples.with_values(sources), anisotropy)
        return _Estimate(fit, models, sources)
    if not (fit and models):
        fit, likeliest, means = separate_with_gaps(samples, kernels, fit, anisotropy=anisotropy)
        if models is None and survey.n > MAX_AVERAGED_SITES:
            filled = None if recipe.separation else survey.gather(fit.sources)
            return _Estimate(fit, likeliest, filled, means)
        if models is None:  # the likeliest only complete a small survey, for models to be averaged
            models = predictive_models(drawn_sources(samples, fit, means, likeliest), anisotropy)
    return _Estimate(fit, models, None, likeliest_means(samples, fit.unmixing, models))


def _sources(fit: SBSSResult, survey: Survey) -> Array:
    """Unmix complete rows. The survey of a sparse X holds a given separation's sources already."""
    if isinstance(survey.variables, SparseTable):
        return survey.values
    values, mean, matrix = survey.transform.from_basis(survey.values), fit.mean, fit.unmixing.T
    if not (used := np.isfinite(mean)).all():
        values, mean, matrix = values[:, used], mean[used], matrix[used]
    return core.project(values, mean, matrix, survey.runtime.threads)


def _least_squares(samples: TrainingData) -> Array:
    """Return each variable's slopes on the design, from its measured cells."""
    survey, values = samples.survey, samples.values
    regressors = np.c_[samples.design, np.ones(survey.n)]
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


def _with_drift(samples: TrainingData, recipe: Recipe) -> tuple[_Estimate, Drift]:
    """Fit the drift together with the separation and the models."""
    # Nearly collinear columns, such as powers of coordinates, are made orthonormal.
    given, transform = samples.design, samples.survey.transform
    basis = np.linalg.inv(np.linalg.qr((given - given.mean(axis=0)) / np.sqrt(len(given)), "r"))
    samples = replace(samples, design=given @ basis)
    slopes, rounds = (
        _least_squares(samples),
        GAPPED_DRIFT_ROUNDS if samples.gapped else DRIFT_ROUNDS,
    )
    if not samples.gapped and (recipe.separation or samples.values.shape[1] == 1):
        rounds = 1  # such models allow for the drift, so only a separation needs a second
    for remaining in reversed(range(rounds)):
        residuals = samples.holding(samples.values - samples.design @ slopes)
        rough = recipe._replace(anisotropy=recipe.anisotropy and not remaining)
        with silenced() if remaining else nullcontext():
            fit, models, sources, means = _separated(residuals, rough)
        if samples.gapped:
            regression = regress_with_gaps(residuals, fit.unmixing, models)
        else:
            assert sources is not None
            regression = regress(residuals.with_values(sources), models)
        slopes += regression.coefficients @ transform.to_basis(fit.mixing.T)
    if samples.gapped:
        residuals = samples.holding(samples.values - samples.design @ slopes)
        means = likeliest_means(residuals, fit.unmixing, models)
    errors = np.tensordot(basis, regression.errors, 1)
    drift = Drift(given, transform.from_basis(basis @ slopes), errors)
    return _Estimate(fit, models, None, means), drift
