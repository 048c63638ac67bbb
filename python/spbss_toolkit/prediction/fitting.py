"""The function `fit_field`, which leads from data to a field model.

The separation is either given or estimated, and the data either complete or with gaps. Complete
data are separated first, and each source then gets its model. With gaps, `partial` finds the
sources and the models together.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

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
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.observations import GapPolicy, Observations
from spbss_ext._input.sparse import SparseTable, is_sparse
from spbss_ext._input.tables import Table
from spbss_ext._kernels import Kernels, is_auto, parse_kernels, time_lag
from spbss_ext._result import SBSSResult
from spbss_ext._sbss import Settings, separate
from spbss_ext._survey import Survey

from ..fields.fitting import fit_models
from ..fields.lines import lie_along_lines
from ..fields.matern import Matern, as_models, check_dimensions
from ..fields.repeats import point_out_copies
from .composition import Size, row_totals
from .field import FieldModel
from .partial import separate_with_gaps, unmix_with_gaps


@public()
def fit_field(
    coords: Data,
    X: Data,
    kernels: Kernels = "auto",
    *,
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
    """Separate X, and fit a Matérn model with a nugget to each source by maximum likelihood.

    Args:
        coords, X, kernels, refine: as for `jd_sbss`.
        separation: the result of any estimator for these variables, to use in place of `jd_sbss`.
        models: one `Matern` for each source, in their order, to use in place of fitted ones.
        anisotropy: ``"auto"`` gives it to the sources for which it earns its parameters, with two
            or three projected coordinates. None keeps all models isotropic.
        n_components, pca: what these leave out adds to the errors, as noise that is not predicted.
        metric: by default that of `separation`, or Euclidean.
        transform: ``"log"`` or ``"normal_scores"`` for skewed variables, or ``"ilr"`` for parts
            of a whole. Predictions come back in the units of X.
        nan_policy: ``"raise"``; ``"omit"``, which leaves incomplete rows out; or ``"partial"``,
            which uses every measured cell. If there are gaps, the likelihood of those cells then
            separates the sources whatever `refine` is, and `kernels` only orders them.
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
    settings = Settings(kernels, n_components=n_components, refine=refine)
    wide = (separation._pca if separation else pca) is not None
    policy = GapPolicy(nan_policy, suggests_partial=not wide and transform != "ilr")
    if policy.keeps_gaps:
        _check_partial(separation, transform, reduced=bool(n_components or pca or is_sparse(X)))
    runtime = Runtime.of(n_threads, progress)
    given = Observations.of(
        coords,
        X,
        space=separation.metric if separation else metric or "euclidean",
        gaps=policy,
        columns=separation.columns if separation else None,
        wide=wide,
    )
    gapped = policy.keeps_gaps and _has_gaps(given)
    if separation is None:
        survey = Survey.from_observations(given, runtime, transform=transform, pca=pca)
    elif gapped:
        survey = Survey.from_observations(given, runtime)
    else:
        survey = _unmixed(given.usable(), separation, runtime)
    sites, directional = survey.layout, anisotropy is not None
    check_dimensions(given_models or (), sites.space.dimensions, sites.metric)
    fitted_models, gaps = given_models, None
    if separation is not None:
        _check_one_part(separation, survey.n)
    elif gapped:
        kernels = kernels if is_auto(kernels) else parse_kernels(kernels)
        estimated, fitted_models, gaps = separate_with_gaps(survey, kernels, anisotropy=directional)
    else:
        estimated = separate(survey, settings)
    fit = separation or estimated
    if given_models is not None and len(given_models) != len(fit.unmixing):
        raise ValueError(
            f"models lists {len(given_models)}, but there are {len(fit.unmixing)} sources"
        )
    if separation is None:
        sources = survey.gather(fit.sources)
    elif gapped:
        scores = _on_scale_of(fit, survey)
        sources, fitted_models, gaps = unmix_with_gaps(
            scores, fit, given_models, anisotropy=directional
        )
    else:
        sources = survey.values
    separated = survey.with_values(sources)
    point_out_copies(
        survey if gapped else separated, "each counts once in the models and in prediction"
    )
    totals = row_totals(survey, fit)
    lines = given_models is None and lie_along_lines(sites.points, survey.runtime.threads)
    return FieldModel(
        fit,
        given_models or fitted_models or fit_models(separated, directional),
        sites.coords.copy(),
        sources,
        crs=sites.space.crs,
        _coord_names=sites.space.names,
        _values=None if fit._spread is None else _kept_values(survey, fit),
        _gaps=gaps,
        _size=None if totals is None else Size.of(separated, totals, anisotropy=directional),
        _search="spread" if lines else "nearest",
        _kept=survey.kept,
        _index=survey.index,
    )


def _has_gaps(given: Observations) -> bool:
    """Say whether any kept row lacks a value, and refuse a column that has none."""
    table = given.complete().dense
    gaps = np.isnan(table.values)
    if len(gaps) and (empty := gaps.all(axis=0)).any():
        raise ValueError(f"column {table.column(empty.argmax())} has no value; leave it out")
    return bool(gaps.any())


def _unmixed(rows: Observations, fit: SBSSResult, runtime: Runtime) -> Survey:
    """Return the survey of a given separation's sources, which remembers the variables."""
    table = replace(rows.table, screened=True) if isinstance(rows.table, Table) else rows.table
    sources = Table(table.name, fit.transform(table, n_threads=runtime.threads))
    return replace(Survey.at(rows, sources, runtime), variables=table)


def _on_scale_of(fit: SBSSResult, survey: Survey) -> Survey:
    """Return the survey with its variables put through the transform of a given separation."""
    if survey.values.shape[1] != len(fit.mean):
        raise ValueError(
            f"X has shape {survey.values.shape}, but the fit needs {len(fit.mean)} columns"
        )
    return replace(survey, table=replace(survey.table, values=fit._transform.forward(survey.table)))


def _kept_values(survey: Survey, fit: SBSSResult) -> Any:
    """Copy the rows as `fit.mean` refers to them, for what its components leave out."""
    table = survey.variables or survey.table
    if isinstance(table, SparseTable):
        return table.matrix().copy()
    if survey.transform.name:
        return survey.transform.from_basis(table.values).copy()
    return fit._transform.forward(table).copy()


def _check_partial(fit: SBSSResult | None, transform: str | None, *, reduced: bool) -> None:
    """Refuse the options that cannot go with nan_policy='partial'."""
    if transform == "ilr" or (fit and fit._transform.name == "ilr"):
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
        or transform not in (None, fit._transform.name)
    ):
        raise ValueError(
            "separation already fixes kernels, refine, n_components, pca, metric and transform; "
            "leave those out"
        )
    if any(time_lag(kernel) is not None for kernel in fit.kernels):
        raise ValueError(
            "the models have no time axis, so a space-time separation cannot be kriged; use "
            "ordinary_kriging on the sources of one time, and inverse_transform"
        )


def _check_one_part(fit: SBSSResult, n: int) -> None:
    """Refuse or point out rows of several groups or times, which the models would pool."""
    if not fit._split_by or n <= (fit._largest_part or 0):
        return
    parts = " and ".join({"groups": "group", "time": "time"}[key] for key in fit._split_by)
    message = (
        f"separation was fitted with {' and '.join(fit._split_by)}, which the field model would "
        f"pool; pass the rows of one {parts}, and make a model for each"
    )
    if n == fit.n_samples:
        raise ValueError(message)
    warn(f"{message}, if these {n} rows are not so already", DataWarning)
