"""The one route from samples to latent fields, for `fit_field`, the command and refitted folds.

1. Draw the scores of censored cells (`ties`).
2. Take the drift out, at first by least squares.
3. Separate what is left, and fit each source's model. With gaps, `gaps` does both at once.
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
from spbss_ext._whitening import square_roots

from ..estimators.alike import fit_alike
from ..estimators.factor import FACTOR_METHOD
from ..fields.averaging import MAX_AVERAGED_SITES, predictive_models
from ..fields.regression import regress, regress_alone
from ..fields.samples import Samples
from .back_transform import BackTransform, LeftOut
from .composition import Size, back_transform_for
from .covariates import Drift
from .gaps import (
    Models,
    drawn_sources,
    measured_correlations,
    separate_with_gaps,
    unmix_with_gaps,
)
from .latent import LatentFields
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


def build(samples: Samples, recipe: Recipe) -> LatentFields:
    """Find the fields behind the samples, their models, and the way back to the variables."""
    completed, ties = impute(samples, anisotropy=recipe.anisotropy)
    if recipe.estimator and (ties or samples.design.size):
        recipe = replace(recipe, separation=None)
    if samples.design.size:
        latent, residuals = _with_drift(completed, recipe)
    else:
        latent, residuals = _separated(completed, recipe), completed
    fit, sources, survey = latent.fit, latent.survey.values, samples.survey

    if recipe.separation is None and (ties or latent.gaps or latent.drift):
        # The separation's own sources are those of the data as given, less the drift.
        own = sources
        if latent.gaps:
            fit = replace(fit, _loadings=measured_correlations(residuals.values, sources))
        if ties:
            own = sources + np.nan_to_num(samples.values - completed.values) @ fit.unmixing.T
        fit = replace(fit, sources=with_nan_rows(own, survey.kept))
    size = left_out = None
    if survey.totals is not None:
        fields = replace(samples.with_values(sources), design=samples.design[:, :0])
        size = Size.of(fields, survey.totals, anisotropy=recipe.anisotropy)
    if fit._is_reduced and isinstance(survey.variables, SparseTable):
        left_out = LeftOut(fit, sources, survey.variables.matrix().copy())
    elif fit._is_reduced:
        left_out = LeftOut(fit, sources, survey.transform.from_basis(residuals.values).copy())
    back_transform = back_transform_for(fit, size, left_out)
    return replace(latent, back_transform=back_transform, ties=ties).with_size(size)


def _separated(samples: Samples, recipe: Recipe) -> LatentFields:
    """Find the sources and their models. Those of complete data allow for the design."""
    fit, models, gaps, survey = recipe.separation, recipe.models, None, samples.survey
    if fit is None and samples.gapped:
        fit, fitted, gaps = separate_with_gaps(
            samples, recipe.kernels, anisotropy=recipe.anisotropy
        )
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
    elif samples.gapped:
        sources, models, gaps = unmix_with_gaps(
            samples, fit, models, anisotropy=recipe.anisotropy, models_given=True
        )
    else:
        sources = _sources(fit, survey)
    if gaps and models and recipe.models is None and survey.n <= MAX_AVERAGED_SITES:
        # The likeliest models only serve to complete a small survey, for those to be averaged.
        drawn = samples.with_values(drawn_sources(samples, fit, models, gaps))
        models = predictive_models(drawn, recipe.anisotropy)
        sources, _, gaps = unmix_with_gaps(
            samples, fit, models, anisotropy=False, models_given=False
        )
    models = models or predictive_models(samples.with_values(sources), recipe.anisotropy)
    return LatentFields(
        survey.with_values(sources), models, BackTransform(fit, fit._transform), gaps
    )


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


def _with_drift(samples: Samples, recipe: Recipe) -> tuple[LatentFields, Samples]:
    """Fit the drift together with the separation and the models, and return what it leaves too."""
    slopes, design, transform = _least_squares(samples), samples.design, samples.survey.transform
    rounds = GAPPED_DRIFT_ROUNDS if samples.gapped else DRIFT_ROUNDS
    if not samples.gapped and (recipe.separation or samples.values.shape[1] == 1):
        rounds = 1  # the models allow for the drift, so only a separation needs a second
    for remaining in reversed(range(rounds)):
        residuals = samples.holding(samples.values - design @ slopes)
        with silenced() if remaining else nullcontext():
            latent = _separated(
                residuals, replace(recipe, anisotropy=False) if remaining else recipe
            )
        fit, models, sources = latent.fit, tuple(latent.models), latent.survey.values
        if samples.gapped:
            regression = regress(residuals, fit.unmixing, models)
        else:
            regression = regress_alone(residuals.with_values(sources), models)
        slopes += regression.coefficients @ transform.to_basis(fit.mixing.T)

    residuals, gaps = samples.holding(samples.values - design @ slopes), None
    if samples.gapped:
        sources, _, gaps = unmix_with_gaps(
            residuals, fit, models, anisotropy=False, models_given=False
        )
    else:
        sources = sources - design @ regression.coefficients
    drift = Drift(design, transform.from_basis(slopes), regression.errors)
    return replace(
        latent, survey=latent.survey.with_values(sources), gaps=gaps, drift=drift
    ), residuals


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
