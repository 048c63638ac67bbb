"""nan_policy="partial": the separation and the models of a survey, from all its measured cells.

1. Check that the variables were measured often enough, and near enough to each other.
2. Start from a separation of the complete rows, or of roughly filled ones if those are few.
3. Maximise the likelihood of the measured cells (`fields.gapped`), and then try anisotropy.
4. Fill the gaps by cokriging, so that every row has sources.

If nearly all rows are complete, the others could add little to the estimate, and much to its cost.
Steps 2 and 3 then give way to the likelihood of the complete rows, as `refine="gaussian"` has it.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import listing
from spbss_ext._base.types import Array, Mask
from spbss_ext._base.warnings import ConvergenceWarning, DataWarning, silenced, warn
from spbss_ext._diagonalize import Stopping, diagonalize
from spbss_ext._input.tables import Table
from spbss_ext._kernels import Kernels
from spbss_ext._pipeline import Unmixing, build_result
from spbss_ext._result import SBSSResult
from spbss_ext._sbss import Settings, separate, stationary_problem
from spbss_ext._survey import Survey
from spbss_ext._whitening import MIN_ROWS_PER_VARIABLE

from ..fields.fitting import fit_models
from ..fields.gapped import GappedEstimate, GappedLikelihood, nearly_all_rows
from ..fields.kriging import Coregionalization, KrigingSamples
from ..fields.likelihood import N_ISOTROPIC
from ..fields.lines import lie_along_lines
from ..fields.matern import Matern
from ..fields.neighbors import Neighborhood
from ..fields.regression import likeliest_means
from ..fields.repeats import DistinctSites
from ..fields.simulation import ConditionalSimulation
from ..types import N_NEIGHBORS

GAPPED_METHOD = (
    "fit_field"  # its sources are partly predicted, so the theory of jd_sbss is not for them
)
MAX_VARIABLES = 64
NEAR = 9  # a site and those nearest to it
MIN_NEAR, FEW_NEAR = 3, 10
MIN_SHARE = 0.2  # of a variable's sites; fewer are only the border between two areas

Models = tuple[Matern, ...]


@dataclass(frozen=True)
class Gaps:
    """What a field model must remember of its gaps, to cokrige from the measured cells alone."""

    cells: Mask  # (n, p), those that were not measured
    levels: Array  # the variables' likeliest means, less the separation's `mean`


def _cokriged_values(
    survey: Survey, coregionalization: Coregionalization, models: Sequence[Matern]
) -> Array:
    """Return the survey's values, with each gap at its cokriged value."""
    values, samples = survey.values.copy(), KrigingSamples(survey, coregionalization)
    rows = np.flatnonzero(np.isnan(values).any(axis=1))
    mixing, neighborhood = np.linalg.inv(coregionalization.unmixing), Neighborhood(N_NEIGHBORS)
    samples.check_gaps(models, survey.layout.points[rows], neighborhood)
    with survey.runtime.stage("filling gaps") as show:
        for part, progress in samples.parts(rows, show):
            at = survey.layout.points[part]
            sources, _ = samples.krige(models, at, neighborhood, progress=progress)
            values[part] = np.where(np.isnan(values[part]), sources @ mixing.T, values[part])
    return values


def drawn_sources(survey: Survey, fit: SBSSResult, models: Sequence[Matern], gaps: Gaps) -> Array:
    """Return the sources with the gaps simulated, which leaves them as rough as the fields are."""
    centred = survey.with_values(survey.values - fit.mean)
    samples = KrigingSamples(centred, Coregionalization(fit.unmixing, gaps.levels))
    points, neighborhood = survey.layout.points, Neighborhood(N_NEIGHBORS)
    simulation = ConditionalSimulation(samples, models, points, neighborhood, noise=True)
    drawn = simulation.draw([np.random.default_rng(0)])[..., 0] @ fit.mixing.T
    return np.where(gaps.cells, drawn, centred.values) @ fit.unmixing.T


def roughly_filled(survey: Survey) -> Survey:
    """Give each gap the nearest value of its variable, which keeps the look of the fields."""
    values, points = survey.values.copy(), survey.layout.points
    for column in values.T:
        if (gaps := np.isnan(column)).any():
            search = core.NearestSites(points[~gaps])
            nearest, _ = search.nearest(points[gaps], 1, survey.runtime.threads)
            column[gaps] = column[~gaps][nearest[:, 0]]
    return survey.with_values(values)


def _start(survey: Survey, unmixing: Array | None) -> tuple[Array, Models]:
    """Return a rough unmixing, unless one is given, and isotropic models of its sources."""
    complete = np.flatnonzero(np.isfinite(survey.values).all(axis=1))
    enough = len(complete) >= max(survey.n / 4, 10 * survey.values.shape[1])
    rows = survey.take(complete) if enough else roughly_filled(survey)
    if unmixing is None:
        with silenced():  # they would be of the start alone
            unmixing = separate(rows, Settings()).unmixing
        if len(unmixing) < rows.values.shape[1]:
            unmixing = np.eye(rows.values.shape[1])
    return unmixing, fit_models(
        rows.with_values(rows.values @ unmixing.T), anisotropy=False, rough=True
    )


def _with_anisotropy(
    survey: Survey, likelihood: GappedLikelihood, isotropic: GappedEstimate
) -> GappedEstimate:
    """Return an anisotropic estimate if it is the better one, and else the isotropic one.

    The filled sources suggest the anisotropy. The measured cells decide on it, by the Bayesian
    information criterion.
    """
    sources = (
        _cokriged_values(
            survey, Coregionalization(isotropic.unmixing, isotropic.means), isotropic.models
        )
        @ isotropic.unmixing.T
    )
    suggested = likelihood.start(
        isotropic.unmixing, fit_models(survey.with_values(sources), rough=True)
    )
    if not (count := suggested.free[:, N_ISOTROPIC:].sum()):
        return isotropic
    thetas = np.c_[isotropic.thetas[:, :N_ISOTROPIC], suggested.thetas[:, N_ISOTROPIC:]]
    # Along lines the suggestion has passed a better test than this likelihood is.
    tested = lie_along_lines(survey.layout.points, survey.runtime.threads)
    start = replace(
        isotropic, thetas=thetas, free=isotropic.free if tested else suggested.free, cost=math.inf
    )
    with survey.runtime.stage("fitting anisotropy") as show:
        estimate = likelihood.fit(start, show)
    return (
        estimate
        if tested or isotropic.cost - estimate.cost > count * math.log(likelihood.n) / 2
        else isotropic
    )


@dataclass(frozen=True)
class _Estimate:
    """The unmixing and the means of standardised variables, and the models of their sources."""

    unmixing: Array
    models: Sequence[Matern]
    means: Array
    converged: bool


class _Standardised:
    """The variables with a mean of 0 and a variance of 1, as the likelihood takes them."""

    def __init__(self, survey: Survey) -> None:
        self.mean = np.nanmean(survey.values, axis=0)
        std = np.nanstd(survey.values, axis=0)
        self.std = np.where(std > 0, std, 1)
        self.survey = survey.with_values((survey.values - self.mean) / self.std)
        self.sites = DistinctSites.of(survey.layout.points, self.survey.values)

    def coregionalization(self, unmixing: Array, means: Array) -> Coregionalization:
        """Return an unmixing and means of the standardised variables in their original units."""
        return Coregionalization(unmixing / self.std, self.mean + self.std * means)

    def means(
        self, unmixing: Array, models: Sequence[Matern], *, from_all_cells: bool = False
    ) -> Array:
        """Return the variables' likeliest means under these models."""
        if from_all_cells or (complete := nearly_all_rows(self.survey.values)) is None:
            return GappedLikelihood(self.survey.layout, self.sites).best_means(unmixing, models)
        rows = self.survey.take(complete)
        return np.linalg.solve(
            unmixing, likeliest_means(rows.with_values(rows.values @ unmixing.T), models)
        )

    def from_complete_rows(self, unmixing: Array | None, anisotropy: bool) -> _Estimate | None:
        """Estimate from the complete rows alone, if they are nearly all and show every source."""
        if (complete := nearly_all_rows(self.survey.values)) is None:
            return None
        rows, converged = replace(self.survey.take(complete), runtime=self.survey.runtime), True
        if unmixing is None:
            with silenced():  # they would be of these rows alone
                fit = separate(rows, Settings(refine="gaussian"))
            unmixing, converged = fit.unmixing, fit.converged
        if len(unmixing) < len(self.mean):
            return None
        models = fit_models(rows.with_values(rows.values @ unmixing.T), anisotropy)
        return _Estimate(unmixing, models, self.means(unmixing, models), converged)

    def estimate(self, unmixing: Array | None, anisotropy: bool) -> _Estimate:
        """Maximise the likelihood. The rows of an `unmixing` that is given only change scale."""
        estimate = self.from_complete_rows(unmixing, anisotropy) or self.from_all_cells(
            unmixing, anisotropy
        )
        if not estimate.converged:
            warn(
                "the likelihood of the variables with gaps was still rising when its search "
                "ended; check the model by cross-validation, or leave out the sparsest columns",
                ConvergenceWarning,
            )
        return estimate

    def from_all_cells(self, unmixing: Array | None, anisotropy: bool) -> _Estimate:
        likelihood = GappedLikelihood(self.survey.layout, self.sites, rotate=unmixing is None)
        start = likelihood.start(*_start(self.survey, unmixing))
        with self.survey.runtime.stage("fitting with gaps") as show:
            estimate = likelihood.fit(start, show)
        if anisotropy and likelihood.bounds.shape[1] > N_ISOTROPIC:
            estimate = _with_anisotropy(self.survey, likelihood, estimate)
        return _Estimate(estimate.unmixing, estimate.models, estimate.means, estimate.converged)


def _matched(models: Sequence[Matern], unmixing: Array, fit: SBSSResult) -> Models:
    """Return the models for the fit's sources, which are the unmixing's in any order and scale."""
    matched = []
    for row in (fit.unmixing @ np.linalg.inv(unmixing)) ** 2:
        model, scale = models[row.argmax()], row.max()
        sills = {"partial_sill": scale * model.partial_sill, "nugget": scale * model.nugget}
        matched.append(replace(model, **sills))
    return tuple(matched)


def separate_with_gaps(
    survey: Survey, kernels: Kernels, *, anisotropy: bool
) -> tuple[SBSSResult, Models, Gaps]:
    """Return the separation, the sources' models and the gaps.

    The likelihood separates the sources, and the kernels only put them in order. The result is
    built as for a refinement of `jd_sbss` on the filled values.
    """
    _check_counts(survey.table)
    standard = _Standardised(survey)
    _check_overlap(
        survey.table, standard.sites.points, standard.sites.values, survey.runtime.threads
    )
    estimate = standard.estimate(None, anisotropy)
    coregionalization, models = (
        standard.coregionalization(estimate.unmixing, estimate.means),
        estimate.models,
    )
    whole = replace(
        survey,
        table=replace(survey.table, cells=_cokriged_values(survey, coregionalization, models)),
    )
    problem, p = stationary_problem(whole, Settings(kernels)), len(models)
    if len(problem.white.forward) < p:
        raise ValueError("nan_policy='partial' needs independent columns; leave out one of those")
    B = coregionalization.unmixing @ problem.white.backward
    B /= np.linalg.norm(B, axis=1, keepdims=True)
    n_sweeps = diagonalize(problem.local.matrices, Stopping(), survey.runtime, quiet=True).n_sweeps
    unmixing = Unmixing(B, np.zeros(survey.n_given, bool), n_sweeps, estimate.converged, "gaussian")
    fit = build_result(whole, problem, unmixing, method=GAPPED_METHOD)
    fit = replace(fit, _loadings=measured_correlations(survey.values, survey.gather(fit.sources)))
    gaps = Gaps(np.isnan(survey.values), coregionalization.means - fit.mean)
    return fit, _matched(models, coregionalization.unmixing, fit), gaps


def measured_correlations(values: Array, sources: Array) -> Array:
    """Correlate each variable with the sources over its measured cells, and not the filled ones."""
    measured = ~np.isnan(values)
    shares, sources = (measured / measured.sum(axis=0)).T, sources - sources.mean(axis=0)
    centred = np.nan_to_num(values - np.nanmean(values, axis=0)).T
    variances = shares @ sources**2 - (shares @ sources) ** 2
    own_variances = np.sum(shares * centred**2, axis=1, keepdims=True)
    return np.asarray(
        np.clip(shares * centred @ sources / np.sqrt(own_variances * variances), -1, 1)
    )


def unmix_with_gaps(
    survey: Survey, fit: SBSSResult, models: Models | None, *, anisotropy: bool, models_given: bool
) -> tuple[Array, Models, Gaps]:
    """Return the sources of a separation that is given, for values on its scale.

    With the user's own models nothing is estimated but the means, so those use every cell.
    """
    standard = _Standardised(survey)
    unmixing = fit.unmixing * standard.std
    if models is None:
        _check_counts(survey.table)
        estimate = standard.estimate(unmixing, anisotropy)
        models, means = (
            _matched(estimate.models, estimate.unmixing / standard.std, fit),
            estimate.means,
        )
    else:
        means = standard.means(unmixing, models, from_all_cells=models_given)
    coregionalization = standard.coregionalization(unmixing, means)
    sources = core.project(
        _cokriged_values(survey, coregionalization, models), fit.mean, fit.unmixing.T, 1
    )
    return sources, models, Gaps(np.isnan(survey.values), coregionalization.means - fit.mean)


def _check_counts(table: Table) -> None:
    """Refuse too many variables, and any that is constant, dependent or too rarely measured."""
    p, counts = table.values.shape[1], np.isfinite(table.values).sum(axis=0)
    if p > MAX_VARIABLES:
        raise ValueError(
            f"nan_policy='partial' takes at most {MAX_VARIABLES} variables, not {p}; leave some "
            "out, or use nan_policy='omit'"
        )
    j = counts.argmin()
    thin = f"column {table.column(j)} is measured in only {counts[j]} rows"
    if counts[j] < p + 3:
        raise ValueError(f"{thin}, too few to relate it to {p - 1} others; leave it out")
    if (flat := np.nanmax(table.values, axis=0) == np.nanmin(table.values, axis=0)).any():
        raise ValueError(f"column {table.column(flat.argmax())} is constant; leave it out")
    if counts[j] < MIN_ROWS_PER_VARIABLE * p:
        warn(f"{thin}, so its errors will be larger than predicted", DataWarning)
    _check_independent(table)


def _check_independent(table: Table) -> None:
    """Refuse columns that are linearly dependent in the complete rows, if those are enough."""
    rows = table.values[np.isfinite(table.values).all(axis=1)]
    if len(rows) <= 2 * rows.shape[1]:
        return
    rows = (rows - rows.mean(axis=0))[:, varying := np.ptp(rows, axis=0) > 0]
    if rows.shape[1] > 1:
        values, vectors = np.linalg.eigh(np.corrcoef(rows.T))
        if values[0] < 1e-10:
            names = listing(
                map(table.column, np.flatnonzero(varying)[np.abs(vectors[:, 0]) > 1e-3])
            )
            raise ValueError(
                f"columns {names} are linearly dependent, as parts with a constant sum are, which "
                "nan_policy='partial' cannot model; leave one out"
            )


def _check_overlap(table: Table, points: Array, values: Array, threads: int) -> None:
    """Refuse pairs of variables whose relation the distinct sites say nothing of."""
    measured = np.isfinite(values)
    rows = core.NearestSites(points).nearest(points, min(NEAR, len(points)), threads)[0]
    nearby = np.logical_or.reduce([measured[column] for column in rows.T])
    together, near = (measured.T @ other.astype(float) for other in (measured, nearby))
    share = near / measured.sum(axis=0)[:, None]
    apart, thin = [], []
    for j, k in itertools.combinations(range(len(near)), 2):
        pair, count = f"{table.column(j)} and {table.column(k)}", min(near[j, k], near[k, j])
        border = together[j, k] == 0 and max(share[j, k], share[k, j]) < MIN_SHARE
        if count < MIN_NEAR or border:
            apart.append(pair)
        elif count < FEW_NEAR:
            thin.append(pair)
    if apart:
        raise ValueError(
            f"columns {listing(apart, 4)} are never, or hardly ever, measured at or near the same "
            "sites, so nothing says how they are related; leave out one of each pair, and model "
            "it apart"
        )
    if thin:
        warn(
            f"columns {listing(thin, 4)} are measured near each other at fewer than {FEW_NEAR} "
            "sites, so what one says of the other is uncertain",
            DataWarning,
        )
