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

import numpy as np

from spbss_ext._base.types import Array
from spbss_ext._sites import Sites
from spbss_ext._survey import Survey

from .covariances import covariance_matrix
from .fitting import fit_models
from .likelihood import N_ISOTROPIC, model_at, parameter_bounds
from .lines import lie_along_lines
from .matern import Matern
from .repeats import without_copies

MAX_AVERAGED_SITES = 100
N_CANDIDATES = 384
MIN_EFFECTIVE = 3  # candidates; with fewer, the data are decisive and the likeliest model serves
ANISOTROPY_PENALTY = 0.5  # in divergence, which keeps slight anisotropy out of the result

# The prior. The range is log-uniform from half the spacing of the sites to their extent.
SHAPES = (0.5, 1.0, 1.5, 2.5)
LOG_NUGGET_MEAN, LOG_NUGGET_STD = -2.0, 2.0  # of its ratio to the partial sill
STRETCH_STD = 0.5  # of each parameter of anisotropy, in the half of the candidates that have it


def predictive_models(
    survey: Survey, anisotropy: bool = True, design: Array | None = None
) -> tuple[Matern, ...]:
    """Return a model to krige each column with. Its mean is linear in any `design` columns."""
    q = survey.values.shape[1]
    distinct = without_copies(
        survey if design is None else survey.with_values(np.c_[survey.values, design])
    )
    sites, models = distinct.layout, {}
    if distinct.n <= MAX_AVERAGED_SITES and not lie_along_lines(sites.points, 1):
        values, regressors = distinct.values[:, :q], distinct.values[:, q:]
        models = _averaged(sites, values, regressors, anisotropy)
    if others := [j for j in range(q) if j not in models]:
        rest = survey.with_values(np.take(survey.values, others, 1)) if models else survey
        models |= dict(zip(others, fit_models(rest, anisotropy, design), strict=True))
    return tuple(models[j] for j in range(q))


def candidates(sites: Sites, anisotropy: bool) -> list[Matern]:
    """Return an even sample of the prior, with partial sills of 1."""
    from scipy.special import ndtri

    count = parameter_bounds(sites).shape[1] if anisotropy else N_ISOTROPIC
    # The multiples of the square roots of primes fill the unit cube evenly.
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19][:count])
    shares = np.outer(np.arange(1, N_CANDIDATES + 1), steps) % 1
    spacing = sites.spacing() or 1.0
    low, high = np.log([spacing / 2, max(sites.extent, 2 * spacing)])
    thetas = STRETCH_STD * ndtri(shares)
    thetas[::2] = 0
    thetas[:, 0] = np.log(SHAPES)[(shares[:, 0] * len(SHAPES)).astype(int)]
    thetas[:, 1] = low + (high - low) * shares[:, 1]
    thetas[:, 2] = LOG_NUGGET_MEAN + LOG_NUGGET_STD * ndtri(shares[:, 2])
    return list(map(model_at, thetas))


def _averaged(sites: Sites, values: Array, design: Array, anisotropy: bool) -> dict[int, Matern]:
    """Return the models of the columns whose posterior the candidates resolve."""
    from scipy.linalg import null_space

    # The restricted likelihood is that of the contrasts, which do not depend on the mean.
    basis = null_space(np.c_[np.ones(len(values)), design].T)
    contrasts, dof = basis.T @ values, basis.shape[1]
    columns = np.flatnonzero(np.ptp(values, axis=0) > 0)
    if dof < 3 or len(columns) == 0:
        return {}
    prior = candidates(sites, anisotropy)
    K = np.array([basis.T @ covariance_matrix(model, sites.points, 1) @ basis for model in prior])
    precisions, log_dets = np.linalg.inv(K), np.linalg.slogdet(K)[1][:, None]

    # With a prior of 1 / sill, the likelihood is det(K)^(-1/2) squares^(-dof/2).
    squares = np.einsum("mij,ij->mj", precisions @ contrasts[:, columns], contrasts[:, columns])
    costs = log_dets + dof * np.log(squares)
    weights = np.exp((costs.min(axis=0) - costs) / 2)
    weights /= weights.sum(axis=0)
    mean_K = (weights * squares / (dof - 2)).T @ K.reshape(len(K), -1)

    # The sill that brings a candidate nearest is tr(inv(K) mean K) / dof.
    sills = precisions.reshape(len(K), -1) @ mean_K.T / dof
    penalties = [[ANISOTROPY_PENALTY if model.ratios else 0] for model in prior]
    nearest = np.argmin((log_dets + dof * np.log(sills)) / 2 + penalties, axis=0)
    return {
        int(j): replace(prior[m], partial_sill=sills[m, i], nugget=sills[m, i] * prior[m].nugget)
        for i, (j, m) in enumerate(zip(columns, nearest, strict=True))
        if 1 / np.sum(weights[:, i] ** 2) >= MIN_EFFECTIVE
    }
