"""nan_policy="partial": the separation and the models of a survey, from all its measured cells.

1. Start from a separation of the complete rows, or of roughly filled ones if those are few.
2. Maximise the likelihood of the measured cells (`fields.gapped`), and then try anisotropy.
3. Fill the gaps by cokriging, so that every row has sources.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import Array, Integers
from spbss_ext._base.warnings import ConvergenceWarning, silenced, warn
from spbss_ext._input.options import Options
from spbss_ext._input.tables import Table
from spbss_ext._kernels import Kernels
from spbss_ext._points.sites import Sites
from spbss_ext._points.survey import Survey
from spbss_ext._result import SBSSResult
from spbss_ext._result.shares import correlations
from spbss_ext._sbss import separate, stationary_problem
from spbss_ext._steps.diagonalize import diagonalize
from spbss_ext._steps.pipeline import Unmixing, build_result

from ..estimators import GAPPED
from ..fields.cokriging import CokrigingSites, Gaps
from ..fields.covariances import cholesky
from ..fields.gapped import GappedEstimate, GappedLikelihood
from ..fields.kriging import KrigingOptions
from ..fields.likelihood import N_ISOTROPIC
from ..fields.matern import Matern
from ..fields.model_fitter import fit_models
from ..fields.neighbors import SNAP_STEPS, Neighborhood, snapped, snapping_grid
from ..fields.training import TrainingData
from ..types import N_NEIGHBORS
from .overlap import check_source_count

VALUE_STEPS = 2**16  # to a standard deviation; their error is far below the least nugget

Models = tuple[Matern, ...]


def cokriged(
    samples: TrainingData, unmixing: Array, means: Array, models: Sequence[Matern]
) -> Array:
    """Return the values, with each gap at its cokriged value."""
    survey, values, origin = samples.survey, samples.values.copy(), np.zeros(len(means))
    sources = core.project(np.nan_to_num(values - means), origin, unmixing.T, 1)
    sites = CokrigingSites(survey.with_values(sources), unmixing, Gaps(np.isnan(values), origin))
    rows, points = np.flatnonzero(sites.gaps.cells.any(axis=1)), survey.layout.points
    sites.check_size(models, points[rows], neighborhood := Neighborhood(N_NEIGHBORS))
    with survey.runtime.stage("filling gaps") as show:
        for part, options in sites.parts(rows, KrigingOptions(neighborhood, progress=show)):
            kriged, _ = sites.krige(sites.values[..., None], models, points[part], options)
            filled = means + core.project(kriged[..., 0], origin, sites.mixing.T, 1)
            values[part] = np.where(sites.gaps.cells[part], filled, values[part])
    return values


def drawn_sources(
    samples: TrainingData, fit: SBSSResult, means: Array, models: Models
) -> TrainingData:
    """Return a small survey's sources with its gaps simulated, and so as rough as the fields are.

    The random numbers go by site and by source, with the sign of that source's skew. So neither
    the order of the rows and columns nor the units have a say.
    """
    samples = samples.in_order()
    skews = np.sum((np.nan_to_num(samples.values - means) @ fit.unmixing.T) ** 3, axis=0)
    rng, points = np.random.default_rng(0), samples.survey.layout.points
    fields = [cholesky(model, points, 1) @ rng.standard_normal(len(points)) for model in models]
    drawn = np.copysign(1, skews) * np.transpose(fields) @ fit.mixing.T
    values = drawn + cokriged(samples.holding(samples.values - drawn), fit.unmixing, means, models)
    return samples.with_values((values - fit.mean) @ fit.unmixing.T)


def roughly_filled(samples: TrainingData) -> TrainingData:
    """Give each gap the nearest value of its variable, which keeps the look of the fields."""
    values, points = samples.values.copy(), snapped(samples.survey.layout.points)
    threads = samples.survey.runtime.threads
    for column in values.T:
        if (gaps := np.isnan(column)).any():
            search = core.NearestSites(points[~gaps])
            column[gaps] = column[~gaps][search.nearest(points[gaps], 1, threads)[0][:, 0]]
    return samples.with_values(values)


def _start(samples: TrainingData, unmixing: Array | None) -> tuple[Array, Models]:
    """Return a rough unmixing, unless one is given, and isotropic models of its sources."""
    (n, p), complete = samples.values.shape, np.flatnonzero(np.isfinite(samples.values).all(axis=1))
    enough = len(complete) >= max(n / 4, 10 * p)
    rows = samples.take(complete) if enough else roughly_filled(samples)
    if unmixing is None:
        with silenced():  # they would be of the start alone
            unmixing = separate(rows.survey, Options()).unmixing
        if len(unmixing) < p:
            unmixing = np.eye(p)
    sources = rows.with_values(rows.values @ unmixing.T)
    return unmixing, fit_models(sources, anisotropy=False, rough=True)


def _with_anisotropy(
    samples: TrainingData, likelihood: GappedLikelihood, isotropic: GappedEstimate
) -> GappedEstimate:
    """Return an anisotropic estimate if it is the better one, and else the isotropic one.

    The filled sources suggest the anisotropy. The measured cells decide on it, by the Bayesian
    information criterion.
    """
    unmixing = isotropic.unmixing
    sources = cokriged(samples, unmixing, isotropic.means, isotropic.models) @ unmixing.T
    suggested = likelihood.start(unmixing, fit_models(samples.with_values(sources), rough=True))
    if not (count := suggested.free[:, N_ISOTROPIC:].sum()):
        return isotropic
    thetas = np.c_[isotropic.thetas[:, :N_ISOTROPIC], suggested.thetas[:, N_ISOTROPIC:]]
    # Along lines the suggestion has passed a better test than this likelihood is.
    tested = samples.lines is not None
    free = isotropic.free if tested else suggested.free
    with samples.survey.runtime.stage("fitting anisotropy") as show:
        estimate = likelihood.fit(replace(isotropic, thetas=thetas, free=free, cost=math.inf), show)
    earned = isotropic.cost - estimate.cost > count * math.log(likelihood.n) / 2
    return estimate if tested or earned else isotropic


class _Standardised:
    """The samples in a form that has the same bits for any order, units and origin.

    The search takes many steps on a flat surface, so rounding error alone could change its end.
    """

    def __init__(self, samples: TrainingData) -> None:
        self.mean, std = np.nanmean(samples.values, axis=0), np.nanstd(samples.values, axis=0)
        self.std, self.length = np.where(std > 0, std, 1), 1.0
        rows = samples.in_order()
        scaled = np.round((rows.values - self.mean) / self.std * VALUE_STEPS) / VALUE_STEPS
        self.columns, sites = column_order(scaled), rows.survey.layout
        if sites.metric == "euclidean":
            self.length = snapping_grid(sites.points)[1] / SNAP_STEPS
            sites = Sites(snapped(sites.points), sites.space, sites.runtime)
        survey = Survey(sites, Table("X", np.take(scaled, self.columns, 1)), samples.survey.runtime)
        self.samples = TrainingData(
            survey, rows.design[:, :0], rows.lines, None
        )  # a drift is given


def column_order(scores: Array) -> Integers:
    """Return an order of the variables that depends only on their scores in some ordered rows."""
    return np.lexsort(np.nan_to_num(scores[:1000]).round(6))


def likeliest_means(samples: TrainingData, unmixing: Array, models: Models) -> Array:
    """Return the variables' generalised least-squares means."""
    mean, scale = np.nanmean(samples.values, axis=0), 1 / np.linalg.norm(unmixing, axis=0)
    likelihood = GappedLikelihood(samples.with_values((samples.values - mean) / scale).survey)
    return np.asarray(mean + scale * likelihood.best_means(unmixing * scale, models))


def separate_with_gaps(
    samples: TrainingData,
    kernels: Kernels,
    given: SBSSResult | None = None,
    *,
    anisotropy: bool = False,
) -> tuple[SBSSResult, Models, Array]:
    """Return the likeliest separation, unless one is `given`, with its models and the means."""
    standard = _Standardised(samples)
    likelihood = GappedLikelihood(standard.samples.survey, rotate=given is None)
    unmixing = None if given is None else (given.unmixing * standard.std)[:, standard.columns]
    start = likelihood.start(*_start(standard.samples, unmixing))
    with samples.survey.runtime.stage("fitting with gaps") as show:
        estimate = likelihood.fit(start, show)
    if anisotropy and likelihood.bounds.shape[1] > N_ISOTROPIC:
        estimate = _with_anisotropy(standard.samples, likelihood, estimate)
    if not estimate.converged:
        warn(
            "the likelihood of the variables with gaps was still rising when its search ended; "
            "check the model by cross-validation, or leave out the sparsest columns",
            ConvergenceWarning,
        )
    back = np.argsort(standard.columns)
    W = estimate.unmixing[:, back] / standard.std
    means = standard.mean + standard.std * estimate.means[back]
    models = [replace(model, range=model.range * standard.length) for model in estimate.models]
    if (fit := given) is None:
        filled = samples.holding(cokriged(samples, W, means, models))
        fit = _result(filled.survey, W, kernels, estimate)
    return fit, _matched(models, W, fit), means


def _result(filled: Survey, W: Array, kernels: Kernels, estimate: GappedEstimate) -> SBSSResult:
    """Report an unmixing W of the filled values. The kernels only put its sources in order."""
    problem = stationary_problem(filled, Options(kernels))
    check_source_count(len(problem.white.forward), len(W))
    B = W @ problem.white.backward
    B /= np.linalg.norm(B, axis=1, keepdims=True)
    n_sweeps = diagonalize(problem.local.matrices, Options(), filled.runtime, quiet=True).n_sweeps
    unmixing = Unmixing(B, np.zeros(filled.n_given, bool), n_sweeps, estimate.converged, "gaussian")
    return replace(build_result(filled, problem, unmixing), method=GAPPED.name)


def _matched(models: Sequence[Matern], unmixing: Array, fit: SBSSResult) -> Models:
    """Return the models for the fit's sources, which are the unmixing's in any order and scale."""
    matched = []
    for row in (fit.unmixing @ np.linalg.inv(unmixing)) ** 2:
        model, scale = models[row.argmax()], row.max()
        sills = {"partial_sill": scale * model.partial_sill, "nugget": scale * model.nugget}
        matched.append(replace(model, **sills))
    return tuple(matched)


def measured_correlations(values: Array, sources: Array) -> Array:
    """Correlate each variable with the sources over its measured cells, and not the filled ones."""
    measured = ~np.isnan(values)
    shares, sources = (measured / measured.sum(axis=0)).T, sources - sources.mean(axis=0)
    centred = np.nan_to_num(values - np.nanmean(values, axis=0)).T
    variances = shares @ sources**2 - (shares @ sources) ** 2
    own_std = np.nanstd(values, axis=0)
    return correlations(shares * centred @ sources / np.sqrt(variances), own_std, np.ones(1))
