"""The function `fit_field`, which checks its input and leads from there to a field model.

The separation is either given or estimated, and the data either complete or with gaps. Both end up
as `TrainingData` of scores, of which the `builder` makes the fields.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from spbss_ext._base.checks import one_of
from spbss_ext._base.pickling import public
from spbss_ext._base.runtime import Runtime
from spbss_ext._base.types import (
    NAN_POLICIES,
    Data,
    Metric,
    NanPolicy,
    Refine,
    TransformName,
)
from spbss_ext._base.warnings import DataWarning, keeps_warnings, warn
from spbss_ext._input.checked import OMIT, CheckedInput, GapPolicy
from spbss_ext._input.options import Options
from spbss_ext._input.sparse import SparseTable, is_sparse
from spbss_ext._input.tables import Table
from spbss_ext._kernels import Kernels, is_auto, parse_kernels
from spbss_ext._points.artefacts import screen
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult, options_of, parts_of, transform_of
from spbss_ext._sbss import separate

from ..fields.matern import Matern, as_models, by_headings, check_dimensions
from ..fields.repeats import point_out_copies
from ..fields.training import TrainingData
from ..refinement import refined_fit
from ..types import Search
from .builder import Recipe, build
from .composition import Size, row_totals
from .covariates import Covariates, CovariateTable
from .field import FieldModel
from .overlap import MAX_VARIABLES
from .plausibility import check_kriged_means, warn_of_gross_errors
from .ties import censoring_bounds


@public()
@keeps_warnings
def fit_field(
    coords: Data,
    X: Data,
    kernels: Kernels = "auto",
    *,
    covariates: Data = None,
    separation: SBSSResult | None = None,
    models: Iterable[Matern] | None = None,
    anisotropy: Literal["auto"] | None = "auto",
    refine: Refine = False,
    n_components: int | None = None,
    pca: int | None = None,
    metric: Metric | None = None,
    transform: TransformName = None,
    nan_policy: NanPolicy | Literal["partial"] = "raise",
    n_threads: int | None = None,
    progress: bool = False,
) -> FieldModel:
    """Separate X, and fit a Matérn model with a nugget to each source.

    Args:
        coords, X, kernels, refine: as for `jd_sbss`. By default the estimate from the kernels is
            taken on to that of the Gaussian likelihood, under which the predicted errors hold. That
            is not done with `models`, `n_components` or `pca`, or for more than 64 variables.
        covariates: what is known everywhere and shifts the mean of the transformed variables, such
            as elevation, with a row for each location. Text and categorical columns are factors.
            Their effect is the drift, and what it leaves is separated.
        separation: the result of any estimator for these variables, to use in place of `jd_sbss`.
            The fields of `factor_sbss` correlate, so the model takes what each adds to the earlier.
        models: one `Matern` for each source, in their order, to use in place of fitted ones.
            Tied values under normal scores then share one score, and are not taken as censored.
        anisotropy: ``"auto"`` gives it to the sources for which it earns its parameters, with two
            or three projected coordinates. None keeps all models isotropic.
        n_components, pca: what these leave out adds to the errors, as noise that is not predicted.
        metric: by default that of `separation`, or Euclidean.
        transform: ``"log"`` or ``"normal_scores"`` for skewed variables, or ``"ilr"`` for parts
            of a whole. Predictions come back in the units of X.
        nan_policy: ``"raise"``; ``"omit"``, which leaves incomplete rows out; or ``"partial"``,
            which uses every measured cell. If more than a few rows have gaps, the Gaussian
            likelihood separates the sources whatever `refine` is. A row that lacks a covariate is
            left out under both of the last two.
        n_threads, progress: as for `jd_sbss`.

    Returns:
        A `FieldModel`, which predicts, simulates and cross-validates.

    Example:
        >>> coords = np.random.default_rng(0).uniform(0, 20, (400, 2))
        >>> fields = [sb.Matern(1.5, 2), sb.Matern(0.5, 1)]
        >>> X = np.exp(sb.simulate(coords, fields, mixing=[[1, 0.5], [1, -0.5]], random_state=0))
        >>> X[::3, 1] = np.nan
        >>> field = sb.fit_field(coords, X, transform="log", nan_policy="partial")
        >>> field.predict([[5, 5], [12, 8], [19, 1]]).quantile(0.95).shape
        (3, 2)
    """
    given_models = None if models is None else as_models(models)
    if anisotropy is not None:
        one_of("anisotropy, if not None,", anisotropy, ("auto",))
    one_of("nan_policy", nan_policy, (*NAN_POLICIES, "partial"))
    if separation is not None:
        defaults = is_auto(kernels) and not refine and n_components is None and pca is None
        _check_given(separation, defaults, metric, transform)
    if not is_auto(kernels):
        parse_kernels(kernels)  # with gaps they are not needed until the search has ended
    options = Options.among(locals())
    as_given = given_models is not None or n_components is not None or pca is not None
    wide = (options_of(separation).pca if separation else pca) is not None
    policy = GapPolicy(nan_policy, suggests_partial=not wide and transform != "ilr")
    if policy.keeps_gaps:
        _check_partial(separation, transform, reduced=bool(n_components or pca or is_sparse(X)))
    recipe = Recipe(
        None if separation else partial(_separate, options, as_given),
        kernels,
        separation,
        given_models,
        anisotropy is not None,
    )
    given = CheckedInput.of(
        coords,
        X,
        metric=separation.metric if separation else metric or "euclidean",
        gaps=policy,
        columns=separation.columns if separation else None,
        wide=wide,
    )
    return build_field(given, covariates, recipe, options, gaps=policy)


def build_field(
    given: CheckedInput,
    covariates: Data,
    recipe: Recipe,
    options: Options,
    *,
    gaps: GapPolicy,
    kriged: bool = True,
) -> FieldModel:
    """Do the work of `fit_field`. Unless it will be `kriged`, the models are not checked."""
    # Find the usable rows, their scores and their design.
    table = coding = design = None
    if covariates is not None:
        given, table = _with_covariates(given, covariates, gaps)
    gapped = gaps.keeps_gaps and _has_gaps(given)
    survey = _scores(given, recipe.separation, options)
    sites, sparse = survey.layout, isinstance(survey.variables, SparseTable)
    check_dimensions(recipe.models or (), sites.space.dimensions, sites.metric)
    if recipe.separation:
        _check_one_part(recipe.separation, survey.n)
    else:  # scattered wrong cells have a warning of their own, below
        screen(survey, resistant=True)
    if table:
        coding = Covariates.of(table, survey.table if gapped else None)
        design = coding.design(table)

    # Fit the fields.
    if recipe.models:
        recipe = recipe._replace(models=by_headings(recipe.models, sites.space.names))
    scale = transform_of(recipe.separation) if recipe.separation else survey.transform
    bounds = None if recipe.models else censoring_bounds(scale, survey.values)
    samples = TrainingData.of(survey, design, bounds)
    search: Search = "nearest" if recipe.models or samples.lines is None else "spread"
    latent = build(samples, recipe)
    sources, left_out, size = latent.survey.values, latent.back_transform.left_out, None
    if survey.totals is not None:
        fields = replace(samples.with_values(sources), design=samples.design[:, :0])
        size = Size.of(fields, survey.totals, anisotropy=recipe.anisotropy)
    field = FieldModel(
        latent.fit,
        by_headings(latent.models, sites.space.names),
        sites.coords.copy(),
        sources,
        crs=sites.space.crs,
        _coord_names=sites.space.names,
        _values=left_out.values if left_out else None,
        _gaps=latent.gaps,
        _size=size,
        _search=search,
        _kept=survey.kept,
        _index=survey.index,
        _covariates=coding,
        _drift=latent.drift,
        _ties=latent.ties,
        _by_headings=True,
        _steady=True,
    )

    # Check the data and the result.
    rows = survey.with_values(samples.columns)
    point_out_copies(rows, "each counts once in the models and in prediction")
    latent = field._latent_fields(Runtime(survey.runtime.threads))
    if recipe.models is None and not sparse:
        warn_of_gross_errors(latent)
    if kriged:
        check_kriged_means(latent, search, models_given=recipe.models is not None)
    return field


def _with_covariates(
    given: CheckedInput, covariates: Data, gaps: GapPolicy
) -> tuple[CheckedInput, CovariateTable]:
    """Convert the covariates, and keep only the rows that have them all."""
    if isinstance(given.table, SparseTable):
        raise ValueError("what a drift leaves is dense, so covariates need a dense X")
    table = CovariateTable.of(covariates, given.table.shape[0], "X", given.index)
    if (complete := table.table.complete_rows(None if gaps.omits else OMIT)) is not None:
        kept = complete if given.kept is None else complete & given.kept
        if not kept.any():
            table.table.complete_rows("no usable row has all its covariates; leave some out")
        given = replace(given, kept=kept)
    return given, table.take(given.kept)


def _has_gaps(given: CheckedInput) -> bool:
    """Say whether any kept row lacks a value, and refuse a column that has none."""
    table = given.complete().dense
    gaps = np.isnan(table.values)
    if len(gaps) and (empty := gaps.all(axis=0)).any():
        raise ValueError(f"column {table.column(empty.argmax())} has no value; leave it out")
    return bool(gaps.any())


def _separate(options: Options, as_given: bool, survey: Survey) -> SBSSResult:
    """Separate complete rows, by default by the Gaussian likelihood, as rows with gaps are.

    Kriging takes the sources' errors as independent, and that estimate makes them so. Given models
    and reduced fits belong to the sources of `jd_sbss`, so those are used `as_given`.
    """
    if not survey.axes:  # a sparse X was reduced on the way in
        survey = survey.reduced(options.pca)
    if options.refine or as_given or survey.values.shape[1] > MAX_VARIABLES:
        return separate(survey, options)
    return refined_fit(survey, replace(options, refine="gaussian"), asked=False)


def _scores(given: CheckedInput, fit: SBSSResult | None, options: Options) -> Survey:
    """Return the usable rows after the transform, which is that of any given separation.

    A sparse X cannot be held so, and gives its principal components or that separation's sources.
    """
    sparse = isinstance(given.table, SparseTable)
    if fit is None:
        return Survey.from_input(given, options if sparse else replace(options, pca=None))
    rows, runtime = given.usable(), options.runtime
    if sparse:
        sources = Table(rows.table.name, fit.transform(rows.table, n_threads=runtime.threads))
        return replace(Survey.at(rows, sources, runtime), variables=rows.table)
    table = rows.dense
    if table.shape[1] != len(fit.mean):
        raise ValueError(f"X has shape {table.shape}, but the fit needs {len(fit.mean)} columns")
    survey = Survey.at(rows, replace(table, cells=transform_of(fit).forward(table)), runtime)
    return replace(survey, totals=row_totals(table, transform_of(fit)))


def _check_partial(fit: SBSSResult | None, transform: str | None, *, reduced: bool) -> None:
    """Refuse the options that cannot go with nan_policy='partial'."""
    if transform == "ilr" or (fit and transform_of(fit).name == "ilr"):
        raise ValueError(
            "a row with a gap has no log-ratios, so nan_policy='partial' cannot go with "
            "transform='ilr'; use transform='log', or nan_policy='omit'"
        )
    if reduced or (fit and len(fit.unmixing) < len(fit.mean)):
        raise ValueError(
            "nan_policy='partial' needs a dense X and a source for each variable; leave out "
            "n_components, pca and dependent columns, or use nan_policy='omit'"
        )


def _check_given(fit: object, defaults: bool, metric: str | None, transform: str | None) -> None:
    """Refuse a given separation that cannot be kriged, or options that contradict it."""
    if not isinstance(fit, SBSSResult):
        raise TypeError(f"separation must be the result of an estimator, not {type(fit).__name__}")
    if (
        not defaults
        or metric not in (None, fit.metric)
        or transform not in (None, transform_of(fit).name)
    ):
        raise ValueError(
            "separation already fixes kernels, refine, n_components, pca, metric and transform; "
            "leave those out"
        )
    if any(kernel._time_lag is not None for kernel in fit.kernels):
        raise ValueError(
            "the models have no time axis, so a space-time separation cannot be kriged; use "
            "ordinary_kriging on the sources of one time, and inverse_transform"
        )


def _check_one_part(fit: SBSSResult, n: int) -> None:
    """Refuse or point out rows of several groups or times, which the models would pool."""
    split_by, largest_part = parts_of(fit)
    if not split_by or n <= (largest_part or 0):
        return
    parts = " and ".join({"groups": "group", "time": "time"}[key] for key in split_by)
    message = (
        f"separation was fitted with {' and '.join(split_by)}, which the field model would "
        f"pool; pass the rows of one {parts}, and make a model for each"
    )
    if n == fit.n_samples:
        raise ValueError(message)
    warn(f"{message}, if these {n} rows are not so already", DataWarning)
