from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import spbss_ext as sb
from support import drillholes, real_data, waves
from toolkit.fields.cases.plain import MODELS


def rmse(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2))


@pytest.mark.parametrize("layout", ["plane", "holes"])
def test_fitted_anisotropy_predicts_almost_as_the_true_model_does(layout):
    rng = np.random.default_rng(0)
    if layout == "plane":
        coords, at = waves(1000)[0], rng.uniform(0, 31, (2000, 2))
        shape = {"ratios": 0.2, "angles": 30}
    else:
        coords, at = drillholes(30, 30, 50), rng.uniform(0, [50, 50, 7.5], (2000, 3))
        shape = {"ratios": [1, 0.1]}
    models = [sb.Matern(1.5, 5, 0.98, 0.02, **shape), sb.Matern(0.7, 6, 0.97, 0.03, **shape)]
    A, n = np.array([[1, 0.6], [-0.5, 1]]), len(coords)
    Z = sb.simulate(np.vstack([coords, at]), models, random_state=0)
    X, truth = np.split(Z @ A.T, [n])
    best = rmse(sb.ordinary_kriging(coords, Z[:n], at, models, n_neighbors=n)[0] @ A.T, truth)
    field = sb.fit_field(coords, X)
    found = field.predict(at)
    assert rmse(found.mean, truth) < 1.05 * best
    assert rmse(sb.fit_field(coords, X, anisotropy=None).predict(at).mean, truth) > 1.1 * best
    assert 0.87 < np.mean(np.abs(found.mean - truth) < 1.645 * found.std) < 0.93
    for model in field.models:
        assert model.ratios == pytest.approx(models[0].ratios, rel=0.3)
        assert model.angles == pytest.approx(models[0].angles, abs=6)
    assert "ratios; angles" in repr(field)


@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_isotropic_fields_stay_so(d):
    coords = waves(500, d=d)[0]
    X = sb.simulate(coords, [sb.Matern(1.5, 2, 0.9, 0.1), sb.Matern(0.5, 1)], random_state=0)
    assert sb.fit_field(coords, X).models == sb.fit_field(coords, X, anisotropy=None).models
    with pytest.raises(ValueError, match="anisotropy"):
        sb.fit_field(coords, X, anisotropy=True)


@pytest.mark.slow
def test_real_drillholes_gain_from_a_shared_ellipsoid_and_a_spread_search():
    table = pd.read_csv(real_data("tom_zone.csv.gz")).dropna()
    coords, X = table[list("xyz")].values, np.log(table[["Ag", "Pb", "Zn"]].values)
    held = pd.factorize(table.hole)[0] % 5 == 0
    field, plain = (sb.fit_field(coords[~held], X[~held], anisotropy=a) for a in ("auto", None))
    before = rmse(plain.predict(coords[held], search="nearest").mean, X[held])
    assert rmse(field.predict(coords[held]).mean, X[held]) < 0.98 * before


def test_fits_of_a_few_hundred_sites_maximise_the_exact_likelihood():
    coords = waves(210)[0]
    found = sb.fit_field(coords, sb.simulate(coords, MODELS[0], random_state=0))
    h, z = cdist(coords, coords), found.sources[:, 0]

    def cost(theta):
        K = sb.Matern(*np.exp(theta))(h)
        ones = np.linalg.solve(K, np.ones(210))
        return -multivariate_normal.logpdf(z - ones @ z / ones.sum(), cov=K)

    start = np.log(astuple(found.models[0]))
    assert cost(start) < minimize(cost, start, bounds=[(-9, np.log(12))] * 4).fun + 0.05


def test_parameters_are_recovered():
    coords, model = waves(12_000)[0], sb.Matern(1.2, 1.5, 3, 0.3)
    found = sb.fit_field(coords, sb.simulate(coords, model, random_state=0))
    scale = found.separation.mixing[0, 0] ** 2
    np.testing.assert_allclose(
        astuple(found.models[0]) * np.array([1, 1, scale, scale]), astuple(model), rtol=0.2
    )


def test_a_field_in_layers_gets_a_bounded_ratio():
    coords = np.random.default_rng(0).uniform(0, 20, (400, 2))
    layers = sb.simulate(coords[:, :1], sb.Matern(1.5, 1, 1, 1e-4), random_state=0)
    assert 0.002 < sb.fit_field(coords, layers).models[0].ratios[0] < 0.02


def test_a_small_nugget_is_not_lost_in_one_step():
    coords = np.random.default_rng(7).uniform(0, 20, (400, 2))
    X = sb.simulate(coords, sb.Matern(2, 2, 1, 1e-5), random_state=7)
    (model,) = sb.fit_field(coords, X, anisotropy=None).models
    assert 3e-6 < model.nugget / model.partial_sill < 3e-5
