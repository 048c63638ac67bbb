"""Simulated fields that the tests of refinement share."""

import numpy as np

import spbss_ext as sb
from spbss_ext._points.survey import Survey
from spbss_toolkit.fields.vecchia import Ordering
from support import waves

MODELS = [sb.Matern(2, 1), sb.Matern(1, 1), sb.Matern(0.25, 1)]
MIXING = np.array([[1, 0.5, -2], [0.3, 2, 1], [-1, 1, 0.7]])


def gaussian(n=900, seed=1):
    coords = waves(n)[0]
    return coords, sb.simulate(coords, MODELS, random_state=seed)


def volatile(coords, seed=0):
    """Return three fields with one covariance, whose scales change from place to place."""
    Z, logs = np.hsplit(sb.simulate(coords, [MODELS[1]] * 6, random_state=seed), 2)
    Z = Z * np.exp(0.6 * logs)
    return Z / Z.std(axis=0)


def ordered(coords, Z):
    ordering = Ordering(Survey.of(coords, Z).layout)
    return ordering, (Z - Z.mean(axis=0))[ordering.rows]


def mixing_of(p, condition, rng):
    left, right = (np.linalg.qr(rng.normal(size=(p, p)))[0] for _ in range(2))
    return left * np.linspace(1, condition, p) @ right


def with_noise(X, rng):
    return X + 0.2 * X.std(axis=0) * rng.normal(size=X.shape)
