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
from spbss_ext._base.types import Array
from spbss_ext._base.warnings import ConvergenceWarning, DataWarning, silenced, warn
from spbss_ext._diagonalize import Stopping, diagonalize
from spbss_ext._input.tables import Table
from spbss_ext._kernels import Kernels
from spbss_ext._pipeline import Unmixing, build_result
from spbss_ext._result import SBSSResult
from spbss_ext._sbss import Settings, separate, stationary_problem
from spbss_ext._whitening import MIN_ROWS_PER_VARIABLE

from ..fields.cokriging import GappedSamples, Gaps
from ..fields.gapped import GappedEstimate, GappedLikelihood, nearly_all_rows
from ..fields.kriging import Options
from ..fields.likelihood import N_ISOTROPIC
from ..fields.matern import Matern
from ..fields.model_fitter import fit_models
from ..fields.neighbors import Neighborhood
from ..fields.regression import likeliest_means
from ..fields.repeats import DistinctSites
from ..fields.samples import Samples
from ..fields.simulation import ConditionalSimulation
from ..types import N_NEIGHBORS

GAPPED_METHOD = (
    "fit_field"  # its sources are partly predicted, so the theory of jd_sbss is not for them
)
MAX_VARIABLES = 64
NEAR = 9  # a site and those nearest to it
MIN_NEAR, FEW_NEAR = 3, 10
MIN_SHARE = 0.2  # of a variable's sites; fewer are only the border between two areas

NEIGHBORHOOD = Neighborhood(N_NEIGHBORS)

Models = tuple[Matern, ...]


def _gapped(samples: Samples, unmixing: Array, mean: Array, levels: Array) -> GappedSamples:
    """Return the samples' sources as kriging takes them, before any gap has been filled."""
    sources = core.project(np.nan_to_num(samples.values - mean), 0 * mean, unmixing.T, 1)
    gaps = Gaps(np.isnan(samples.values), levels)
    return GappedSamples(samples.survey.with_values(sources), unmixing, gaps)


def _cokriged(samples: Samples, unmixing: Array, means: Array, models: Sequence[Matern]) -> Array:
    """Return the values, with each gap at its cokriged value."""
    sites, values = _gapped(samples, unmixing, means, 0 * means), samples.values.copy()
    rows, points = np.flatnonzero(sites.gaps.cells.any(axis=1)), samples.survey.layout.points
    sites.check_size(models, points[rows], NEIGHBORHOOD)
    with samples.survey.runtime.stage("filling gaps") as show:
        for part, progress in sites.parts(rows, show):
            options = Options(NEIGHBORHOOD, progress=progress)
            sources, _ = sites.krige(sites.values[..., None], models, points[part], options)
            filled = means + core.project(sources[..., 0], 0 * means, sites.mixing.T, 1)
            values[part] = np.where(sites.gaps.cells[part], filled, values[part])
    return values


def drawn_sources(samples: Samples, fit: SBSSResult, models: Sequence[Matern], gaps: Gaps) -> Array:
    """Return the sources with the gaps simulated, which leaves them as rough as the fields are."""
    sites, points = (
        _gapped(samples, fit.unmixing, fit.mean, gaps.levels),
        samples.survey.layout.points,
    )
    simulation = ConditionalSimulation(sites, models, points, Options(NEIGHBORHOOD))
    drawn = simulation.draw([np.random.default_rng(0)])[..., 0] @ fit.mixing.T
    return np.where(gaps.cells, drawn, samples.values - fit.mean) @ fit.unmixing.T


def roughly_filled(samples: Samples) -> Samples:
    """Give each gap the nearest value of its variable, which keeps the look of the fields."""
    values, points = samples.values.copy(), samples.survey.layout.points
    for column in values.T:
        if (gaps := np.isnan(column)).any():
            search = core.NearestSites(points[~gaps])
            nearest, _ = search.nearest(points[gaps], 1, samples.survey.runtime.threads)
            column[gaps] = column[~gaps][nearest[:, 0]]
    return samples.with_values(values)


def _start(samples: Samples, unmixing: Array | None) -> tuple[Array, Models]:
    """Return a rough unmixing, unless one is given, and isotropic models of its sources."""
    (n, p), complete = samples.values.shape, np.flatnonzero(np.isfinite(samples.values).all(axis=1))
    rows = (
        samples.take(complete) if len(complete) >= max(n / 4, 10 * p) else roughly_filled(samples)
    )
    if unmixing is None:
        with silenced():  # they would be of the start alone
            unmixing = separate(rows.survey, Settings()).unmixing
        if len(unmixing) < p:
            unmixing = np.eye(p)
    sources = rows.with_values(rows.values @ unmixing.T)
    return unmixing, fit_models(sources, anisotropy=False, rough=True)


def _with_anisotropy(
    samples: Samples, likelihood: GappedLikelihood, isotropic: GappedEstimate
) -> GappedEstimate:
    """Return an anisotropic estimate if it is the better one, and else the isotropic one.

    The filled sources suggest the anisotropy. The measured cells decide on it, by the Bayesian
    information criterion.
    """
    unmixing = isotropic.unmixing
    sources = _cokriged(samples, unmixing, isotropic.means, isotropic.models) @ unmixing.T
    suggested = likelihood.start(unmixing, fit_models(samples.with_values(sources), rough=True))
    if not (count := suggested.free[:, N_ISOTROPIC:].sum()):
        return isotropic
    thetas = np.c_[isotropic.thetas[:, :N_ISOTROPIC], suggested.thetas[:, N_ISOTROPIC:]]
    # Along lines the suggestion has passed a better test than this likelihood is.
    tested = samples.lines is not None
    start = replace(
        isotropic, thetas=thetas, free=isotropic.free if tested else suggested.free, cost=math.inf
    )
    with samples.survey.runtime.stage("fitting anisotropy") as show:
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

    def __init__(self, samples: Samples) -> None:
        self.mean = np.nanmean(samples.values, axis=0)
        std = np.nanstd(samples.values, axis=0)
        self.std = np.where(std > 0, std, 1)
        # The likelihood takes any drift as given.
        scaled = samples.with_values((samples.values - self.mean) / self.std)
        self.samples, self.layout = (
            replace(scaled, design=samples.design[:, :0]),
            samples.survey.layout,
        )
        self.sites = DistinctSites.of(self.layout.points, scaled.values)

    def means(
        self, unmixing: Array, models: Sequence[Matern], *, from_all_cells: bool = False
    ) -> Array:
        """Return the variables' likeliest means under these models."""
        if from_all_cells or (complete := nearly_all_rows(self.samples.values)) is None:
            return GappedLikelihood(self.layout, self.sites).best_means(unmixing, models)
        rows = self.samples.take(complete)
        return np.linalg.solve(
            unmixing, likeliest_means(rows.with_values(rows.values @ unmixing.T), models)
        )

    def from_complete_rows(self, unmixing: Array | None, anisotropy: bool) -> _Estimate | None:
        """Estimate from the complete rows alone, if they are nearly all and show every source."""
        if (complete := nearly_all_rows(self.samples.values)) is None:
            return None
        rows, converged = self.samples.take(complete), True
        if unmixing is None:
            with silenced():  # they would be of these rows alone
                fit = separate(rows.survey, Settings(refine="gaussian"))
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
        likelihood = GappedLikelihood(self.layout, self.sites, rotate=unmixing is None)
        start = likelihood.start(*_start(self.samples, unmixing))
        with self.samples.survey.runtime.stage("fitting with gaps") as show:
            estimate = likelihood.fit(start, show)
        if anisotropy and likelihood.bounds.shape[1] > N_ISOTROPIC:
            estimate = _with_anisotropy(self.samples, likelihood, estimate)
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
    samples: Samples, kernels: Kernels, *, anisotropy: bool
) -> tuple[SBSSResult, Models, Gaps]:
    """Return the separation, the sources' models and the gaps.

    The likelihood separates the sources, and the kernels only put them in order. The result is
    built as for a refinement of `jd_sbss` on the filled values.
    """
    survey, standard = samples.survey, _Standardised(samples)
    _check_counts(survey.table)
    _check_overlap(
        survey.table, standard.sites.points, standard.sites.values, survey.runtime.threads
    )
    estimate = standard.estimate(None, anisotropy)
    W, models = estimate.unmixing / standard.std, estimate.models
    means = standard.mean + standard.std * estimate.means
    whole = samples.holding(_cokriged(samples, W, means, models)).survey
    problem, p = stationary_problem(whole, Settings(kernels)), len(models)
    if len(problem.white.forward) < p:
        raise ValueError("nan_policy='partial' needs independent columns; leave out one of those")
    B = W @ problem.white.backward
    B /= np.linalg.norm(B, axis=1, keepdims=True)
    n_sweeps = diagonalize(problem.local.matrices, Stopping(), survey.runtime, quiet=True).n_sweeps
    unmixing = Unmixing(B, np.zeros(survey.n_given, bool), n_sweeps, estimate.converged, "gaussian")
    fit = build_result(whole, problem, unmixing, method=GAPPED_METHOD)
    fit = replace(fit, _loadings=measured_correlations(survey.values, survey.gather(fit.sources)))
    return fit, _matched(models, W, fit), Gaps(np.isnan(survey.values), means - fit.mean)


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
    samples: Samples,
    fit: SBSSResult,
    models: Models | None,
    *,
    anisotropy: bool,
    models_given: bool,
) -> tuple[Array, Models, Gaps]:
    """Return the sources of a separation that is given, for values on its scale.

    With the user's own models nothing is estimated but the means, so those use every cell.
    """
    standard = _Standardised(samples)
    unmixing = fit.unmixing * standard.std
    if models is None:
        _check_counts(samples.survey.table)
        estimate = standard.estimate(unmixing, anisotropy)
        models, means = (
            _matched(estimate.models, estimate.unmixing / standard.std, fit),
            estimate.means,
        )
    else:
        means = standard.means(unmixing, models, from_all_cells=models_given)
    means = standard.mean + standard.std * means
    values = _cokriged(samples, fit.unmixing, means, models)
    sources = core.project(values, fit.mean, fit.unmixing.T, 1)
    return sources, models, Gaps(np.isnan(samples.values), means - fit.mean)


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
