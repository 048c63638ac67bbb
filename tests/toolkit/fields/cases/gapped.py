"""Surveys with gaps, and the dense covariance of their cells."""

import numpy as np

import spbss_ext as sb
from spbss_toolkit.reference import distances
from support import waves

A = np.array([[1, 0.5, -0.3], [0.9, 0.7, 0.2], [-0.6, 1, 0.5]])
MODELS = [sb.Matern(1.5, 2, 0.95, 0.05), sb.Matern(0.5, 2.5, 0.9, 0.1), sb.Matern(1, 0.6, 0.8, 0.2)]
STRETCHED = [
    sb.Matern(1.5, 3, 0.9, 0.1, ratios=0.3, angles=40),
    sb.Matern(0.5, 2),
    sb.Matern(1, 1, 0, 1),
]


def survey(n, models=MODELS, share=0.3, seed=0):
    coords = waves(n, seed=seed)[0]
    whole = sb.simulate(coords, models, mixing=A, random_state=seed) + np.array([10, -3, 0])
    gaps = np.random.default_rng(seed).random(whole.shape) < share
    gaps[gaps.all(axis=1), 0] = False
    return coords, np.where(gaps, np.nan, whole), whole


def dense_covariance(mixing, models, a, b):
    terms = zip(mixing.T, models, strict=True)
    return sum(np.kron(model(distances(model, a, b)), np.outer(v, v)) for v, model in terms)
