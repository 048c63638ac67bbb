"""Checks on what a field model gives back, which warn of wrong numbers that would look right."""

from collections.abc import Callable

import numpy as np

from spbss_ext._base.backend import core
from spbss_ext._base.checks import listing
from spbss_ext._base.types import Array, Integers
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._points.declustering import declustering_weights
from spbss_ext._points.survey import Survey
from spbss_ext._result import options_of, transform_of
from spbss_ext._transforms import Logarithm

from ..fields.kriging import TWIN_DISTANCE
from ..fields.lines import enough_lines, find_lines
from ..fields.neighbors import Neighborhood, spatial_order
from ..types import N_NEIGHBORS, Search
from .folds import assign_folds
from .known import Known
from .latent import LatentFields
from .targets import TargetData

ROUNDING = 1e-9  # of a variable's size
MIN_ROWS, MAX_ROWS = 20, 20_000

# A mean is off if it differs by this share of the greater one, and by so many standard errors.
MAX_BIAS, BIAS_ERRORS = 0.3, 3
FOLDS, FOLD_TARGETS, PATCHES = 5, 400, 40

# Values are gross errors if they are few, stand this far out from the next, and hold this share of
# the squared differences from the neighbours.
MAX_GROSS_SHARE, GROSS_RATIO, GROSS_VARIANCE = 0.01, 2.5, 1 / 3
NEIGHBORS_COMPARED = 5

FAR_ABOVE = 1.1  # times the highest sample

MEAN_REMEDIES = {
    "log": "the logarithms are far from normal; use transform='normal_scores'",
    "ilr": "the centre of a composition is no mean; average realisations, or use "
    "transform='normal_scores'",
    "normal_scores": "the scores are not one stationary Gaussian field; model each domain alone, "
    "or leave out the transform",
}
TIES_REMEDY = "with given models, tied values share one score; leave out models"
IDW_REMEDY = "inverse-distance weighting gives back about a median; use kriging"

Predictor = Callable[[LatentFields, TargetData], Array]  # the means at targets, from some samples


def _patches(survey: Survey) -> Integers:
    """Return all rows, or those of evenly spread compact patches of a large survey."""
    if survey.n <= MAX_ROWS:
        return np.arange(survey.n)
    order = spatial_order(survey.layout.points, survey.runtime.threads)
    starts = np.linspace(0, survey.n - MAX_ROWS // PATCHES, PATCHES).astype(int)
    return np.sort(order[starts[:, None] + np.arange(MAX_ROWS // PATCHES)].ravel()).astype(np.int64)


def check_kriged_means(latent: LatentFields, search: Search, *, models_given: bool) -> None:
    """Apply `warn_of_biased_means` to kriging, with the remedy that suits the transform."""
    name, neighborhood = (
        transform_of(latent.fit).name,
        Neighborhood(N_NEIGHBORS, search),
    )
    if name is not None:
        remedy = TIES_REMEDY if models_given and name == "normal_scores" else MEAN_REMEDIES[name]
        warn_of_biased_means(latent, lambda rows, at: rows.predict(at, neighborhood).mean, remedy)


def warn_of_biased_means(latent: LatentFields, predictor: Predictor, remedy: str) -> None:
    """Warn if the way back from a transform gives means that are far from those of the samples.

    The targets may lie in rich or in poor ground, so the test predicts held-out samples instead.
    Drillholes are held out whole. The means must differ both with declustering and without it,
    because rich clusters raise the predictions for the sparse ground around them in any case.
    """
    fit = latent.fit
    if transform_of(fit).name is None or latent.survey.n < MIN_ROWS:
        return
    rows = _patches(latent.survey)
    observed, latent = latent.observed("")[rows], latent.take(rows)
    predicted = _held_out_means(latent, predictor)
    scored, sites = np.isfinite(observed) & ~np.isnan(predicted), latent.survey.layout
    weights = declustering_weights(sites.coords, sites.metric, np.isfinite(observed))
    biased = []
    for j, column_weights in enumerate(weights):
        w = column_weights[scored[np.isfinite(observed[:, j]), j]]
        if len(w) < MIN_ROWS:
            continue
        w, ours, theirs = w / w.sum(), predicted[scored[:, j], j], observed[scored[:, j], j]
        ours = np.minimum(ours, 1e100)  # whose square is still finite
        if _is_biased(ours, theirs, w) and _is_biased(ours, theirs, np.full(len(w), 1 / len(w))):
            biased.append(f"{fit.variable_names[j]} ({w @ ours:.3g} for {w @ theirs:.3g})")
    if biased:
        warn(
            f"under transform={transform_of(fit).name!r}, the mean predicted for held-out samples "
            f"is far from their own for {listing(biased, 6)}: {remedy}",
            DataWarning,
        )


def _is_biased(predicted: Array, observed: Array, weights: Array) -> bool:
    """Compare two weighted means. The error is that of the samples about the scaled predictions."""
    ours, theirs = float(weights @ np.abs(predicted)), float(weights @ np.abs(observed))
    bias, errors = weights @ (predicted - observed), predicted * theirs / (ours or 1) - observed
    standard_error = float(np.linalg.norm(weights * (errors - weights @ errors)))
    return bool(abs(bias) > max(MAX_BIAS * max(ours, theirs), BIAS_ERRORS * standard_error))


def _held_out_means(latent: LatentFields, predictor: Predictor) -> Array:
    """Predict a sample of the rows from the other folds. The other rows are NaN."""
    points, close = latent.survey.layout.points, TWIN_DISTANCE * latent.sites.spacing
    means = np.full((len(points), len(latent.fit.mean)), np.nan)
    groups = enough_lines(find_lines(points, 1))
    try:
        folds = assign_folds(
            points, FOLDS, method="random", groups=groups, close=close, random_state=0
        )
    except ValueError:  # too few distinct sites
        return means
    for training, held, lost in latent.held_out(folds):
        if lost is None:
            rows = np.flatnonzero(held)[:: -(-held.sum() // FOLD_TARGETS)]
            means[rows] = predictor(training, latent.own_sites.take(rows))
    return means


def warn_of_gross_errors(latent: LatentFields) -> None:
    """Warn of a few scores so far from their neighbours' that they decide a variable's model."""
    survey, fit = latent.survey, latent.fit
    if survey.n < MIN_ROWS or options_of(fit).pca:  # among many variables, none decides a model
        return
    rows, names = _patches(survey), fit.variable_names
    points, scores = survey.layout.points[rows], latent.scores("")[rows]
    drift = latent.drift_at(latent.own_sites.take(rows))
    residuals = scores if drift is None else scores - drift
    nearest = core.NearestSites(points).nearest(points, NEIGHBORS_COMPARED + 1, 1)[0]
    findings = []
    for j, column in enumerate(residuals.T):
        around = np.sort(column[nearest[:, 1:]], axis=1)  # gaps come last
        counts = np.isfinite(around).sum(axis=1)
        medians = around[np.arange(len(rows)), counts // 2 % NEIGHBORS_COMPARED]
        distances = np.where(counts > 2, np.nan_to_num(np.abs(column - medians)), 0)
        order = np.argsort(-distances, kind="stable")
        if count := _count_outstanding(distances[order]):
            places = listing(map(survey.row_name, rows[order[:count]]), 4)
            findings.append(f"{names[j]} in {places}")
    if findings:
        warn(
            f"a few values lie so far from their neighbours that they decide the models: "
            f"{listing(findings, 4)}. Correct them or leave them out if they are errors, and else "
            "use transform='normal_scores'",
            DataWarning,
        )


def _count_outstanding(distances: Array) -> int:
    """Given distances in falling order, count the first few that outweigh all the rest."""
    most = max(2, int(MAX_GROSS_SHARE * len(distances)))
    apart = distances[:most] > GROSS_RATIO * distances[1 : most + 1]
    heavy = np.cumsum(distances[:most] ** 2) > GROSS_VARIANCE * np.sum(distances**2)
    counts = np.flatnonzero(apart & heavy & (distances[1 : most + 1] > 0))
    return int(counts[-1]) + 1 if len(counts) else 0


class RangeCheck:
    """Counts results, over one or more maps, that the samples make implausible.

    Without a transform it counts negative results. Under logarithms it counts very high ones.
    """

    def __init__(self, latent: LatentFields, known: Known | None) -> None:
        fit, left_out = latent.fit, latent.back_transform.left_out
        self.latent, self.names, p = latent, fit.variable_names, len(fit.mean)
        self.floor, self.ceiling = np.full(p, -np.inf), np.full(p, np.inf)
        if isinstance(transform_of(fit), Logarithm):
            self.ceiling = FAR_ABOVE * np.exp(np.nanmax(latent.scores(""), axis=0))
        elif not transform_of(fit).name and (
            not left_out or isinstance(left_out.values, np.ndarray)
        ):
            # A sparse X is left alone, since it can have no transform.
            self.floor = -ROUNDING * (np.abs(fit.mean) + np.linalg.norm(fit.mixing, axis=1))
        self.below, self.above = np.zeros((2, p), np.int64)
        self.total, self.known = 0, known

    def add(self, values: Array) -> None:
        if self.known:  # those are the user's own
            values = np.where(np.isnan(self.known.values), values, np.nan)
        for counts, beyond in (
            (self.below, values < self.floor),
            (self.above, values > self.ceiling),
        ):
            if beyond.any():
                counts += np.einsum("ij->j", beyond, dtype=np.int64)
        blank = np.isnan(values)
        self.total += len(values) - (int(blank.all(axis=1).sum()) if blank.any() else 0)

    def warn(self, what: str) -> None:
        if self.below.any():
            positive = ~(self.latent.scores("") < self.floor).any(axis=0)
            if len(columns := np.flatnonzero(positive & (self.below > 0))):
                shares = (f"{self.names[j]} ({self.below[j]:,})" for j in columns)
                warn(
                    f"some of the {self.total:,} {what} are negative for {listing(shares, 6)}, "
                    "though no sample is; use transform='log' or transform='normal_scores'",
                    DataWarning,
                )
        # One value in n + 1 is expected above the highest of n samples.
        expected = 5 + self.total * (0.01 + 5 / self.latent.survey.n)
        if len(columns := np.flatnonzero(self.above > expected)):
            shares = (
                f"{self.names[j]} ({self.above[j] / self.total:.0%} above {self.ceiling[j]:.3g})"
                for j in columns
            )
            warn(
                f"many of the {what} lie far beyond the highest sample for {listing(shares, 6)}; "
                "if a variable has an upper limit, use transform='normal_scores' or "
                "transform='ilr'",
                DataWarning,
            )
