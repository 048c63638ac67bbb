"""Cokriging from dense systems, as references for drifts, known variables and gaps."""

import numpy as np

from toolkit.fields.cases.gapped import dense_covariance


def universal_cokriging(coords, X, design, at, design_at, mixing, models):
    """Return (m, p) predictions, the (m, p, p) covariances of their errors, and the coefficients.

    Each variable has its own intercept, and its own slope on each column of the design.
    """
    p, measured = X.shape[1], np.isfinite(X).ravel()
    C = dense_covariance(mixing, models, coords, coords)[np.ix_(measured, measured)]
    c = dense_covariance(mixing, models, coords, at)[measured]
    D, d = (np.kron(np.c_[np.ones(len(rows)), rows], np.eye(p)) for rows in (design, design_at))
    D, x = D[measured], X.ravel()[measured]
    system = np.block([[C, D], [D.T, np.zeros((D.shape[1],) * 2)]])
    sides = np.vstack([c, d.T])
    weights = np.linalg.solve(system, sides)
    errors = dense_covariance(mixing, models, at, at) - weights.T @ sides
    blocks = np.einsum("ijik->ijk", errors.reshape(len(at), p, len(at), p))
    coefficients = np.linalg.solve(system, np.r_[x, np.zeros(D.shape[1])])[len(x) :]
    return (x @ weights[: len(x)]).reshape(-1, p), blocks, coefficients.reshape(-1, p)[1:]


def filled_kriging(coords, X, means, target, mixing, models):
    """Fill the gaps by simple cokriging about the means, and krige the result as complete data.

    Return the prediction at one target, and the covariance of its error.
    """
    p, measured = X.shape[1], np.isfinite(X).ravel()
    C, c = (dense_covariance(mixing, models, coords, each) for each in (coords, target))
    ones = np.tile(np.eye(p), (len(X), 1))
    system = np.block([[C, ones], [ones.T, np.zeros((p, p))]])
    ordinary = np.linalg.solve(system, np.vstack([c, np.eye(p)]))[:-p]
    own = C[np.ix_(measured, measured)]
    weights = np.linalg.solve(own, C[measured]) @ ordinary
    shared = weights.T @ c[measured]
    variance = dense_covariance(mixing, models, target, target)
    covariance = variance - shared - shared.T + weights.T @ own @ weights
    return means + (X - means).ravel()[measured] @ weights, covariance
