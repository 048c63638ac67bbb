import dataclasses

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import spbss_ext as sb
from spbss_ext._points.survey import Survey
from spbss_toolkit.fields.gapped import GappedLikelihood, choose_blocks
from support import waves
from toolkit.fields.cases.gapped import MODELS, STRETCHED, A, dense_covariance, survey


def test_the_likelihood_and_its_gradient_agree_with_the_dense_density():
    coords, X, _ = survey(40)
    sites = Survey.of(coords, np.zeros(len(coords)))
    likelihood, known = GappedLikelihood(sites.with_values(X)), np.isfinite(X).ravel()
    at = likelihood.start(np.linalg.inv(A), [STRETCHED[0], *MODELS[1:]])
    at = dataclasses.replace(at, means=np.array([9.0, -2, 1]))

    def cost(at):
        C = dense_covariance(np.linalg.inv(at.unmixing), at.models, coords, coords)
        normal = multivariate_normal(cov=C[known][:, known])
        ridge = 0.01 / 2 * np.sum(at.unmixing.T**2 / [model.variance for model in at.models])
        return (
            ridge
            - normal.logpdf((X - at.means).ravel()[known])
            - known.sum() * np.log(2 * np.pi) / 2
        )

    gradient = likelihood.gradient(at)
    assert gradient.cost == pytest.approx(cost(at), abs=1e-6)
    for name in ("unmixing", "thetas", "means"):
        derivative = getattr(gradient, name)
        step = 1e-5 * np.random.default_rng(0).normal(size=derivative.shape) * (derivative != 0)
        up, down = (dataclasses.replace(at, **{name: getattr(at, name) + s}) for s in (step, -step))
        assert np.sum(derivative * step) == pytest.approx((cost(up) - cost(down)) / 2, rel=2e-3)


def test_a_search_from_pure_nuggets_ends_as_well_as_one_from_the_true_models():
    coords, X, _ = survey(150, seed=1)
    likelihood = GappedLikelihood(Survey.of(coords, np.zeros(len(coords))).with_values(X))
    nuggets = [sb.Matern(model.shape, 0.01, 0, 1) for model in MODELS]
    found, true = (
        likelihood.fit(likelihood.start(np.linalg.inv(A), models), lambda _: None).cost
        for models in (nuggets, MODELS)
    )
    assert found < true + 15  # local maxima differ by up to 11, and the nuggets lose over 200


def test_a_sample_of_blocks_holds_a_rare_variable():
    coords, measured = waves(60_000)[0], np.ones((60_000, 10), bool)
    measured[:, 4] = np.linalg.norm(coords - 100, axis=1) < 6
    rows = np.concatenate(choose_blocks(coords, measured))
    assert len(rows) < 12_000
    assert measured[rows, 4].sum() == measured[:, 4].sum()
