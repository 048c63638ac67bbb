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
from dataclasses import dataclass, replace
from typing import NamedTuple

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
from spbss_ext._whitening import square_roots

from ..estimators.alike import fit_alike
from ..estimators.factor import FACTOR_METHOD
from ..fields.averaging import MAX_AVERAGED_SITES, predictive_models
from ..fields.cokriging import Gaps
from ..fields.regression import regress, regress_with_gaps
from ..fields.samples import Samples
from .back_transform import LeftOut
from .composition import Size, back_transform_for
from .covariates import Drift
from .gaps import (
    GAPPED_METHOD,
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


class _Estimate(NamedTuple):
    """A separation and its models."""

    fit: SBSSResult
    models: Models
    sources: Array | None  # of its samples, if they came out on the way
    means: Array | None = None  # of the variables, if the samples have gaps


def build(samples: Samples, recipe: Recipe) -> LatentFields:
    """Find the fields behind the samples, their models, and the way back to the variables."""
    survey, design, drift, gaps = samples.survey, samples.design, None, None
    if samples.gapped and not (recipe.separation and recipe.models):
        check_counts(survey.table)
    if samples.gapped and not recipe.separation:
        check_overlap(survey)
    completed, ties = impute(samples, anisotropy=recipe.anisotropy)
    if recipe.estimator and (ties or design.size):
        recipe = replace(recipe, separation=None)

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
        whole = samples.holding(values)
        if gaps:
            whole = samples.holding(cokriged(whole, fit.unmixing, fit.mean + gaps.levels, models))
        sources = _sources(fit, whole.survey)

    if recipe.separation is None and gaps:
        loadings = measured_correlations(values, sources)
        fit = replace(fit, method=GAPPED_METHOD, n_samples=survey.n, _loadings=loadings)
    if recipe.separation is None and (ties or gaps or drift):
        # The separation's own sources are those of the data as given, less the drift.
        undrawn = np.nan_to_num(samples.values - completed.values) @ fit.unmixing.T if ties else 0
        fit = replace(fit, sources=with_nan_rows(sources + undrawn, survey.kept))
    size = left_out = None
    if survey.totals is not None:
        fields = replace(samples.with_values(sources), design=design[:, :0])
        size = Size.of(fields, survey.totals, anisotropy=recipe.anisotropy)
    if fit._is_reduced and isinstance(survey.variables, SparseTable):
        left_out = LeftOut(fit, sources, survey.variables.matrix().copy())
    elif fit._is_reduced:
        left_out = LeftOut(fit, sources, survey.transform.from_basis(values).copy())
    back = back_transform_for(fit, size, left_out)
    return LatentFields(survey.with_values(sources), models, back, gaps, drift, ties).with_size(
        size
    )


def _separated(samples: Samples, recipe: Recipe) -> _Estimate:
    """Find the sources and their models."""
    fit, models, survey = recipe.separation, recipe.models, samples.survey
    if fit is None and not samples.gapped:
        assert recipe.estimator
        fit = recipe.estimator(survey)
    if fit and fit.method == FACTOR_METHOD:
        fit = _uncorrelated(fit)
    if models and len(models) != (r := len(fit.unmixing) if fit else survey.values.shape[1]):
        raise ValueError(f"models lists {len(models)}, but there are {r} sources")
    if fit and not samples.gapped:
        sources = _sources(fit, survey) if recipe.separation else survey.gather(fit.sources)
        models = models or predictive_models(samples.with_values(sources), recipe.anisotropy)
        return _Estimate(fit, models, sources)
    if not (fit and models):
        fit, likeliest, means = separate_with_gaps(
            samples, recipe.kernels, fit, anisotropy=recipe.anisotropy
        )
        if models is None and survey.n > MAX_AVERAGED_SITES:
            return _Estimate(
                fit, likeliest, None if recipe.separation else survey.gather(fit.sources), means
            )
        # The likeliest models only serve to complete a small survey, for those to be averaged.
        models = models or predictive_models(
            drawn_sources(samples, fit, means, likeliest), recipe.anisotropy
        )
    return _Estimate(fit, models, None, likeliest_means(samples, fit.unmixing, models))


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
    values, mean, matrix = survey.transform.from_basis(survey.values), fit.mean, fit.unmixing.T
    if not (used := np.isfinite(mean)).all():
        values, mean, matrix = values[:, used], mean[used], matrix[used]
    return core.project(values, mean, matrix, survey.runtime.threads)


def _least_squares(samples: Samples) -> Array:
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


def _with_drift(samples: Samples, recipe: Recipe) -> tuple[_Estimate, Drift]:
    """Fit the drift together with the separation and the models."""
    # Nearly collinear columns, such as powers of coordinates, are made orthonormal.
    given, transform = samples.design, samples.survey.transform
    basis = np.linalg.inv(np.linalg.qr((given - given.mean(axis=0)) / np.sqrt(len(given)), "r"))
    samples = replace(samples, design=given @ basis)
    slopes = _least_squares(samples)
    rounds = GAPPED_DRIFT_ROUNDS if samples.gapped else DRIFT_ROUNDS
    if not samples.gapped and (recipe.separation or samples.values.shape[1] == 1):
        rounds = 1  # the models allow for the drift, so only a separation needs a second
    for remaining in reversed(range(rounds)):
        residuals = samples.holding(samples.values - samples.design @ slopes)
        with silenced() if remaining else nullcontext():
            fit, models, sources, means = _separated(
                residuals, replace(recipe, anisotropy=False) if remaining else recipe
            )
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


def separate_again(fit: SBSSResult, survey: Survey, blocks: Data = None) -> SBSSResult:
    """Run the estimator of a fit, with its options, on other values that are on its scale."""
    used, transform = np.isfinite(fit.mean), fit._transform
    values = np.ascontiguousarray(transform.to_basis(survey.values[:, used]))
    table = Table(survey.table.name, values)
    columns = fit.columns if used.all() else None
    rows = replace(survey, table=table, columns=columns, transform=transform).reduced(fit._pca)
    count = min(len(fit.unmixing), rows.values.shape[1]) if fit._is_reduced else None
    with silenced():  # the fit has given them
        again = fit_alike(fit, rows, fit.kernels, blocks, count)
    if used.all():
        return again
    # Bands that the fit left out stay so.
    mean, (mixing, unmixing) = fit.mean.copy(), np.zeros((2, len(used), len(again.unmixing)))
    mean[used], mixing[used], unmixing[used] = again.mean, again.mixing, again.unmixing.T
    return replace(again, mean=mean, mixing=mixing, unmixing=unmixing.T, columns=fit.columns)
