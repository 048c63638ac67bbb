"""Models for prediction, which in a small survey allow for the error in their own parameters.

A few dozen sites leave many models plausible. The likeliest is often extreme, and kriging with it
takes it for certain. So the covariance matrix K of the sites is averaged over the posterior:

    mean K = sum over m of weight_m * sill_m * K_m

The candidates K_m are a quasi-random sample of a broad prior. A weight is the restricted
likelihood, with the mean and the sill integrated out, and sill_m is the sill's posterior mean.
Kriging with mean K is the best linear prediction while the model is uncertain, and its variance is
the error to be expected. The candidate that is nearest to mean K, in Kullback-Leibler divergence,
stands for it. The result is thus one ordinary Matérn model, and costs nothing more to krige with.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from spbss_ext._base.runtime import sorted_unique
from spbss_ext._base.types import Array
from spbss_ext._points.sites import Sites

from .covariances import covariance_matrix
from .likelihood import N_ISOTROPIC, model_at, parameter_bounds
from .lines import enough_lines
from .matern import Matern
from .model_fitter import fit_models
from .repeats import originals
from .training import TrainingData

MAX_AVERAGED_SITES = 200  # beyond, it gains nothing on real surveys
N_CANDIDATES = 384
BATCH = 32  # matrices that are held at once
MIN_WEIGHT = 3e-3  # of a candidate that counts in the average, as a share of the greatest
VAGUE_VARIANCE = 1e6
MIN_EFFECTIVE = 3  # candidates; with fewer, the data are decisive and the likeliest model serves

# The prior. The range is log-uniform from half the spacing of the sites to their extent.
SHAPES = (0.5, 1.0, 1.5, 2.5)
LOG_NUGGET_MEAN, LOG_NUGGET_STD = -2.0, 2.0  # of its ratio to the partial sill
STRETCH_STD = 0.5  # of each parameter of anisotropy, in the half of the candidates that have it


def predictive_models(samples: TrainingData, anisotropy: bool = True) -> tuple[Matern, ...]:
    """Return a model to krige each column with."""
    q, models, points = samples.values.shape[1], {}, samples.survey.layout.points
    few = len(sorted_unique(originals(points, samples.columns))) <= MAX_AVERAGED_SITES
    # Many lines have a test of their own, since the likelihood misjudges their anisotropy.
    if few and enough_lines(samples.lines) is None:
        distinct = samples.in_order()
        models = _averaged(distinct.survey.layout, distinct.values, distinct.design, anisotropy)
    if others := [j for j in range(q) if j not in models]:
        rest = samples.with_values(np.take(samples.values, others, 1)) if models else samples
        models |= dict(zip(others, fit_models(rest, anisotropy), strict=True))
    return tuple(models[j] for j in range(q))


@lru_cache
def _unit_prior(count: int) -> tuple[list[Matern], Array]:
    """Return an even sample of the prior in so many parameters, at a scale of 1.

    With each model comes the place of its scale, from 0 to 1, between the least and the greatest.
    """
    from scipy.special import ndtri

    # The multiples of the square roots of primes fill the unit cube evenly.
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19][:count])
    shares = np.outer(np.arange(1, N_CANDIDATES + 1), steps) % 1
    thetas = STRETCH_STD * ndtri(shares)
    thetas[::2] = thetas[:, 1] = 0
    thetas[:, 0] = np.log(SHAPES)[(shares[:, 0] * len(SHAPES)).astype(int)]
    thetas[:, 2] = LOG_NUGGET_MEAN + LOG_NUGGET_STD * ndtri(shares[:, 2])
    return list(map(model_at, thetas)), shares[:, 1]


class Candidates:
    """The sample of the prior for some sites, with partial sills of 1."""

    def __init__(self, sites: Sites, anisotropy: bool) -> None:
        count = parameter_bounds(sites).shape[1] if anisotropy else N_ISOTROPIC
        self.units, places = _unit_prior(count)
        spacing = sites.spacing() or 1.0
        self.scales = spacing / 2 * (2 * max(sites.extent / spacing, 2)) ** places
        self.points = sites.points - sites.points[0]

    def matrix(self, m: int) -> Array:
        return covariance_matrix(self.units[m], self.points / self.scales[m], 1)

    def model(self, m: int, sill: float) -> Matern:
        unit = self.units[m]
        major = unit.range * self.scales[m]
        return replace(unit, range=major, partial_sill=sill, nugget=sill * unit.nugget)


def _averaged(sites: Sites, values: Array, design: Array, anisotropy: bool) -> dict[int, Matern]:
    """Return the models of the columns whose posterior the candidates resolve.

    LAPACK is called directly, since SciPy's checks would take longer than these small problems.
    """
    from scipy.linalg.lapack import dpotrf, dpotri, dtrtrs

    basis = np.linalg.qr(np.c_[np.ones(len(values)), design])[0]
    dof, columns = len(values) - basis.shape[1], np.flatnonzero(np.ptp(values, axis=0) > 0)
    if dof < 3 or len(columns) == 0:
        return {}
    prior, values = Candidates(sites, anisotropy), values[:, columns]
    # A vague prior on the mean, added to the covariance, gives the restricted likelihood.
    vague, values = VAGUE_VARIANCE * basis @ basis.T, values - basis @ (basis.T @ values)

    def factor(m: int) -> Array:
        return dpotrf((prior.matrix(m) + vague).T, lower=True, overwrite_a=True)[0]

    # With a prior of 1 / sill, the likelihood is det(K)^(-1/2) squares^(-dof/2).
    log_dets, squares = np.empty((N_CANDIDATES, 1)), np.empty((N_CANDIDATES, len(columns)))
    for m in range(N_CANDIDATES):
        L = factor(m)
        log_dets[m] = 2 * np.log(L.diagonal()).sum()
        squares[m] = (dtrtrs(L, values, lower=True)[0] ** 2).sum(axis=0)
    costs = log_dets + dof * np.log(squares)
    weights = np.exp((costs.min(axis=0) - costs) / 2)
    weights[weights < MIN_WEIGHT] = 0
    weights /= weights.sum(axis=0)

    # Matrices are made again rather than kept, but only those of the plausible candidates.
    plausible, shares = np.flatnonzero(weights.any(axis=1)), weights * squares / (dof - 2)
    mean_K = np.zeros((len(columns), vague.size))
    for batch in np.array_split(plausible, len(plausible) // BATCH + 1):
        mean_K += shares[batch].T @ np.array([prior.matrix(m).ravel() for m in batch])

    # The sill that brings a candidate nearest is tr(inv(K) mean K) / dof. One triangle gives that.
    mean_K *= (2 - np.eye(len(values))).ravel()
    sills = np.full(squares.shape, np.inf)
    for m in plausible.tolist():
        triangle = dpotri(factor(m), lower=True, overwrite_c=True)[0]
        sills[m] = np.where(weights[m] > 0, mean_K @ triangle.T.ravel() / dof, np.inf)
    nearest = np.argmin(log_dets + dof * np.log(sills), axis=0)
    return {
        int(j): prior.model(m, sills[m, i])
        for i, (j, m) in enumerate(zip(columns, nearest, strict=True))
        if 1 / np.sum(weights[:, i] ** 2) >= MIN_EFFECTIVE
    }
