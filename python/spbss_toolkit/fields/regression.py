"""Generalised least squares, for fields whose means are linear in the columns of a design.

With the design D, a column of ones included, and a field z of precision P, the coefficients are
inv(H) D'P z, where H = D'P D. Their errors have the covariance inv(H).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spbss_ext._base.types import Array

from .covariances import covariance_matrix
from .gapped import compact_blocks
from .matern import Matern
from .model_fitter import conditioning_for
from .training import TrainingData

BATCH_MODELS = 4


@dataclass(frozen=True)
class Regression:
    """The coefficients of k columns in the means of q sources, without the intercepts.

    The errors of the coefficients are ``errors @ u`` for standard normal numbers u. Without gaps
    each source has u of its own. With gaps the sources' errors are correlated, and they share u.
    """

    coefficients: Array  # (k, q)
    errors: Array  # (k, q, sets)


def regress(sources: TrainingData, models: Sequence[Matern]) -> Regression:
    """Regress each of some independent fields. Beyond a few hundred sites P is Vecchia's."""
    q, k, (ordering, order) = len(models), sources.design.shape[1], sources.ordered()
    sites, values = conditioning_for(ordering, n_targets=None), sources.columns[order]
    coefficients, errors = np.empty((k, q)), np.empty((k, q, k))
    for batch in np.array_split(np.arange(q), -(-q // BATCH_MODELS)):
        columns = np.c_[batch, np.tile(q + np.arange(k), (len(batch), 1))]
        innovations = sites.innovations([models[s] for s in batch], values, columns)[0]
        for s, rows in zip(batch, innovations, strict=True):
            field, regressors = rows[0], rows[1:]  # the ones come last
            covariance = np.linalg.inv(regressors @ regressors.T)
            coefficients[:, s] = covariance[:k] @ (regressors @ field)
            errors[:, s] = _root(covariance[:k, :k])
    return Regression(coefficients, errors)


def regress_with_gaps(
    samples: TrainingData, unmixing: Array, models: Sequence[Matern]
) -> Regression:
    """Regress all sources at once on the measured cells, in the compact blocks of `gapped`."""
    q, k, samples = len(models), samples.design.shape[1], samples.in_order()
    points = samples.survey.layout.points
    values = samples.values - np.nanmean(samples.values, axis=0)
    regressors = np.c_[samples.design, np.ones(len(points))]
    equations = sum(
        _normal_equations(points[rows], values[rows], regressors[rows], unmixing, models)
        for rows in compact_blocks(points, np.isfinite(values))
    )
    assert isinstance(equations, np.ndarray)
    slopes = np.arange(q * (k + 1)).reshape(q, k + 1)[:, :k].T.ravel()
    covariance = np.linalg.inv(equations[:, :-1])[slopes]
    coefficients = covariance @ equations[:, -1]
    return Regression(coefficients.reshape(k, q), _root(covariance[:, slopes]).reshape(k, q, -1))


def _normal_equations(
    points: Array, values: Array, regressors: Array, unmixing: Array, models: Sequence[Matern]
) -> Array:
    """Return H beside the right-hand side for one block, with a run of rows for each source.

    The gaps are further unknowns of the least-squares problem. Eliminating them subtracts
    C' inv(Q_gg) C from the equations of complete data, where C couples the gaps to the coefficients
    and to the data. Q_gg is the precision of the gaps, as in `gapped`.
    """
    sites, columns = np.nonzero(np.isnan(values))
    sources, width = np.nan_to_num(values) @ unmixing.T, regressors.shape[1]
    size = len(models) * width
    equations, coupling = np.zeros((size, size + 1)), np.zeros((len(sites), size + 1))
    gap_precision = np.zeros((len(sites), len(sites)))
    for s, model in enumerate(models):
        jitter = 1e-9 * model.variance * np.eye(len(points))
        P = np.linalg.inv(covariance_matrix(model, points, 1) + jitter)
        own = np.arange(s * width, (s + 1) * width)
        products, w = P @ np.c_[regressors, sources[:, s]], unmixing[s, columns]
        equations[np.ix_(own, np.r_[own, size])] = regressors.T @ products
        coupling[:, np.r_[own, size]] += w[:, None] * products[sites]
        gap_precision += np.outer(w, w) * P[np.ix_(sites, sites)]
    return equations - coupling[:, :-1].T @ np.linalg.solve(gap_precision, coupling)


def _root(covariance: Array) -> Array:
    """Return the symmetric square root, which a nearly singular matrix has too."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
