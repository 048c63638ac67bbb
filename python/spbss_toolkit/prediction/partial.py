"""The separation and the models of a survey with gaps, from all its measured cells."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.types import N_NEIGHBORS, Array
from spbss_ext._base.warnings import ConvergenceWarning, SBSSWarning, warn
from spbss_ext._diagonalize import Stopping, diagonalize
from spbss_ext._kernels import Kernels
from spbss_ext._pipeline import Refinement, build_result
from spbss_ext._result import SBSSResult
from spbss_ext._sbss import Settings, separate, stationary_problem
from spbss_ext._survey import Survey

from ..fields.fitting import fit_models
from ..fields.gapped import Estimate, GappedFitter
from ..fields.kriging import Interpolator, Mixture
from ..fields.likelihood import ISOTROPIC
from ..fields.lines import lie_along_lines
from ..fields.matern import Matern
from ..fields.neighbors import Neighborhood
from ..fields.repeats import Merged
from .kriger import Gaps
from .overlap import check_counts, check_overlap

METHOD = "fit_field"  # its sources are partly predicted, so the theory of jd_sbss is not for them


Models = tuple[Matern, ...]


def filled(survey: Survey, mixture: Mixture, models: Sequence[Matern]) -> Array:
    """Return the survey's values, with each gap at its cokriged value."""
    values, samples = survey.values.copy(), Interpolator(survey, mixture)
    rows = np.flatnonzero(np.isnan(values).any(axis=1))
    mixing, wanted = np.linalg.inv(mixture.unmixing), Neighborhood(N_NEIGHBORS)
    with survey.runtime.stage("filling gaps") as show:
        for part, progress in samples.parts(rows, show):
            at = survey.layout.points[part]
            sources, _ = samples.krige(models, at, wanted, progress=progress)
            values[part] = np.where(np.isnan(values[part]), sources @ mixing.T, values[part])
    return values


def _roughly_filled(survey: Survey) -> Survey:
    """Give each gap the nearest value of its variable, which keeps the look of the fields."""
    values, points = survey.values.copy(), survey.layout.points
    for column in values.T:
        if (gaps := np.isnan(column)).any():
            search = core.NearestSites(points[~gaps])
            nearest, _ = search.nearest(points[gaps], 1, survey.runtime.threads)
            column[gaps] = column[~gaps][nearest[:, 0]]
    return survey.with_values(values)


def _start(survey: Survey, unmixing: Array | None) -> tuple[Array, Models]:
    complete = np.flatnonzero(np.isfinite(survey.values).all(axis=1))
    enough = len(complete) >= max(survey.n / 4, 10 * survey.values.shape[1])
    rows = survey.take(complete) if enough else _roughly_filled(survey)
    if unmixing is None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SBSSWarning)  # they would be of the start alone
            unmixing = separate(rows, Settings()).unmixing
        if len(unmixing) < rows.values.shape[1]:
            unmixing = np.eye(rows.values.shape[1])
    return unmixing, fit_models(rows.with_values(rows.values @ unmixing.T), anisotropy=False)


def _with_anisotropy(survey: Survey, fitter: GappedFitter, plain: Estimate) -> Estimate:
    """The filled sources suggest anisotropy, and the measured cells decide on it."""
    sources = filled(survey, Mixture(plain.unmixing, plain.levels), plain.models) @ plain.unmixing.T
    suggested = fitter.start(plain.unmixing, fit_models(survey.with_values(sources)))
    if not (count := suggested.free[:, ISOTROPIC:].sum()):
        return plain
    thetas = np.c_[plain.thetas[:, :ISOTROPIC], suggested.thetas[:, ISOTROPIC:]]
    # Along lines the suggestion has passed a better test than this likelihood is.
    tested = lie_along_lines(survey.layout.points, survey.runtime.threads)
    start = replace(
        plain, thetas=thetas, free=plain.free if tested else suggested.free, cost=math.inf
    )
    with survey.runtime.stage("fitting anisotropy") as show:
        found = fitter.fit(start, show)
    return found if tested or plain.cost - found.cost > count * math.log(fitter.n) / 2 else plain


class _Standardised:
    """The variables about their means and over their spreads, as the likelihood takes them."""

    def __init__(self, survey: Survey) -> None:
        self.centre = np.nanmean(survey.values, axis=0)
        spread = np.nanstd(survey.values, axis=0)
        self.spread = np.where(spread > 0, spread, 1)
        self.survey = survey.with_values((survey.values - self.centre) / self.spread)
        self.sites = Merged.of(survey.layout.points, self.survey.values)

    def mixture(self, unmixing: Array, levels: Array) -> Mixture:
        return Mixture(unmixing / self.spread, self.centre + self.spread * levels)

    def estimate(self, unmixing: Array | None, anisotropy: bool) -> Estimate:
        """The rows of an `unmixing` that is given only change their scale."""
        fitter = GappedFitter(self.survey.layout, self.sites, turning=unmixing is None)
        start = fitter.start(*_start(self.survey, unmixing))
        with self.survey.runtime.stage("fitting with gaps") as show:
            found = fitter.fit(start, show)
        if anisotropy and fitter.bounds.shape[1] > ISOTROPIC:
            found = _with_anisotropy(self.survey, fitter, found)
        if not found.converged:
            warn(
                "the likelihood of the variables with gaps was still rising when its search "
                "ended; check the model by cross-validation, or leave out the sparsest columns",
                ConvergenceWarning,
            )
        return found


def _matched(models: Sequence[Matern], unmixing: Array, fit: SBSSResult) -> Models:
    """Return the models for the fit's sources, which are the unmixing's in any order and scale."""
    found = []
    for row in (fit.unmixing @ np.linalg.inv(unmixing)) ** 2:
        model, scale = models[row.argmax()], row.max()
        sills = {"partial_sill": scale * model.partial_sill, "nugget": scale * model.nugget}
        found.append(replace(model, **sills))
    return tuple(found)


def separate_with_gaps(
    survey: Survey, kernels: Kernels, *, anisotropy: bool
) -> tuple[SBSSResult, Models, Gaps]:
    """The likelihood separates the sources, and the kernels only put them in order."""
    check_counts(survey.table)
    standard = _Standardised(survey)
    check_overlap(
        survey.table, standard.sites.points, standard.sites.values, survey.runtime.threads
    )
    found = standard.estimate(None, anisotropy)
    mixture, models = standard.mixture(found.unmixing, found.levels), found.models
    whole = replace(survey, table=replace(survey.table, values=filled(survey, mixture, models)))
    problem, p = stationary_problem(whole, Settings(kernels)), len(models)
    if len(problem.white.forward) < p:
        raise ValueError("nan_policy='partial' needs independent columns; leave out one of those")
    B = mixture.unmixing @ problem.white.backward
    B /= np.linalg.norm(B, axis=1, keepdims=True)
    refined = Refinement(B, "gaussian", np.zeros(survey.n_given, bool), np.zeros((p, p), bool))
    sweeps = diagonalize(problem.local.matrices, Stopping(), survey.runtime, quiet=True)
    sweeps = replace(sweeps, converged=found.converged)
    fit = build_result(whole, problem, sweeps, refinement=refined, method=METHOD)
    gaps = Gaps(np.isnan(survey.values), mixture.levels - fit.mean)
    return fit, _matched(models, mixture.unmixing, fit), gaps


def unmix_with_gaps(
    survey: Survey, fit: SBSSResult, models: Models | None, *, anisotropy: bool
) -> tuple[Array, Models, Gaps]:
    """Return the sources of a separation that is given, for values on its scale."""
    standard = _Standardised(survey)
    unmixing = fit.unmixing * standard.spread
    if models is None:
        check_counts(survey.table)
        found = standard.estimate(unmixing, anisotropy)
        models, levels = _matched(found.models, found.unmixing / standard.spread, fit), found.levels
    else:
        levels = GappedFitter(survey.layout, standard.sites).best_levels(unmixing, models)
    mixture = standard.mixture(unmixing, levels)
    sources = core.project(filled(survey, mixture, models), fit.mean, fit.unmixing.T, 1)
    return sources, models, Gaps(np.isnan(survey.values), mixture.levels - fit.mean)
