from dataclasses import astuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rasterio
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import spbss_ext as sb
from support import ROOT, assert_close, oracle_input, waves

SITES = waves(2600)[0]
MODELS = [sb.Matern(2, 1.5, 0.9, 0.1), sb.Matern(0.5, 1.5), sb.Matern(1, 1, 0, 1)]
MIXING = np.array([[1, 0.5, -1], [0.7, 1, 1], [-1, 1, 0.7]])
TRUTH = sb.simulate(SITES, MODELS, mixing=MIXING, random_state=0) + np.array([10, 20, 30])
COORDS, X, AT = SITES[:1600], TRUTH[:1600], SITES[1600:]
both_ways = pytest.mark.parametrize("n_neighbors", [16, 10**6], ids=["local", "global"])


@pytest.fixture(scope="module")
def field():
    return sb.fit_field(COORDS, X)


def textbook(coords, values, at, model):
    K = model(cdist(coords, coords) + 1e-300) + model.nugget * np.eye(len(coords))
    system = np.pad(K, (0, 1), constant_values=1)
    system[-1, -1] = 0
    sides = np.vstack([model(cdist(coords, at)), np.ones(len(at))])
    weights = np.linalg.solve(system, sides)
    return values @ weights[:-1], model.variance - np.sum(weights * sides, axis=0)


@pytest.mark.parametrize("d", [1, 2, 4])
@pytest.mark.parametrize("shape", [0.2, 1.3, 7])
@pytest.mark.parametrize("count", [1, 9, 40, 60])
def test_kriging_solves_the_textbook_system(d, shape, count):
    (coords, values), at = waves(60, 1, d), np.full((1, d), 1.2)
    model, near = sb.Matern(shape, 1, 2, 0.1), np.argsort(cdist(at, coords)[0])[:count]
    found = sb.ordinary_kriging(coords, values[:, 0], at, model, n_neighbors=count)
    assert_close(found, textbook(coords[near], values[near, 0], at, model), 1e-8)


def test_duplicate_sites_count_as_the_samples_they_are():
    coords, values = np.vstack([COORDS[:30], COORDS[:5]]) / 8, X[:35, 0]
    found = sb.ordinary_kriging(coords, values, AT[:9] / 8, MODELS[0], n_neighbors=99)
    assert_close(found, textbook(coords, values, AT[:9] / 8, MODELS[0]), 1e-8)


@both_ways
@pytest.mark.parametrize("gap", [0, 1e-12, 1e-6, 1e-4])
@pytest.mark.parametrize("shape", [0.5, 2.5, 6])
def test_conflicting_samples_at_or_near_one_site(n_neighbors, gap, shape):
    coords, model = waves(100)[0], sb.Matern(shape, 0.3)
    values = sb.simulate(coords, model, random_state=0)[:, 0]
    at = coords[0] + [[0.1, 0], [-0.3, 0.2], [1, 1]]
    twice = (
        np.vstack([coords, coords[0] + gap]),
        np.r_[values[0] - 0.5, values[1:], values[0] + 0.5],
    )
    found = sb.ordinary_kriging(*twice, at, model, n_neighbors=n_neighbors)
    np.testing.assert_allclose(found, sb.ordinary_kriging(coords, values, at, model), atol=0.2)


def test_two_samples_that_nearly_coincide_and_nothing_else():
    mean, _ = sb.ordinary_kriging([0, 1e-6], [1, 2], [0.1, 1], sb.Matern(2.5, 1))
    np.testing.assert_allclose(mean, 1.5, atol=0.01)


@both_ways
def test_sampled_sites_noise_and_far_extrapolation(n_neighbors):
    def krige(at, model):
        return sb.ordinary_kriging(COORDS[:99], X[:99, 0], at, model, n_neighbors=n_neighbors)

    np.testing.assert_array_equal(krige(COORDS[:5], MODELS[0]), [X[:5, 0], np.zeros(5)])
    near = np.argsort(cdist(AT[:1], COORDS[:99])[0])[:n_neighbors]
    assert_close(krige(AT[0], MODELS[2]), [[X[near, 0].mean()], [1 + 1 / len(near)]])
    with pytest.warns(sb.DataWarning, match="from the samples"):
        (mean,), (variance,) = krige([[1e9, 1e9]], MODELS[0])
    assert X[:99, 0].min() < mean < X[:99, 0].max()
    assert 1 < variance < 2


def test_kriging_across_the_date_line():
    coords, model = np.array([[179.9, 0], [-179.9, 0], [170, 5]]), sb.Matern(1, 50)
    mean, _ = sb.ordinary_kriging(coords, [1, 3, 2], [[180, 0]], model, metric="haversine")
    assert mean == pytest.approx(2)
    with pytest.raises(ValueError, match=r"at has shape \(2, 5\)"):
        sb.ordinary_kriging(COORDS, X[:, 0], AT[:5].T, model)


def test_small_fits_maximise_the_exact_likelihood():
    coords = waves(150)[0]
    found = sb.fit_field(coords, sb.simulate(coords, MODELS[0], random_state=0))
    h, z = cdist(coords, coords), found.sources[:, 0]

    def cost(theta):
        K = sb.Matern(*np.exp(theta))(h)
        ones = np.linalg.solve(K, np.ones(150))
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


def test_prediction_beats_kriging_each_variable_and_its_intervals_cover(field):
    found = field.predict(AT, covariance=True)
    alone = np.hstack([sb.fit_field(COORDS, column).predict(AT).mean for column in X.T])
    errors = found.mean - TRUTH[1600:]
    assert np.mean(errors**2) < np.mean((alone - TRUTH[1600:]) ** 2)
    assert 0.87 < np.mean(np.abs(errors) < 1.645 * found.std) < 0.93
    assert_close(np.einsum("ijj->ij", found.covariance), found.std**2)
    assert_close(found.covariance.mean(axis=0), np.cov(errors.T), 0.12)
    assert field.models[2].partial_sill == 0
    assert_close(
        field.cross_covariance([0, 2])[1], MIXING * [m(2) for m in MODELS] @ MIXING.T, 0.25
    )


def test_keeping_components_and_inverse_distance(field):
    kept = field.predict(COORDS[:5], keep=2)
    assert_close(kept.mean, field.separation.inverse_transform(field.sources[:5], keep=2))
    assert_close(kept.std[0], np.abs(field.separation.mixing[:, 2]))
    weights = cdist(AT[:3], COORDS) ** -3.0
    quick = field.predict(np.vstack([AT[:3], COORDS[0]]), method="idw", power=3, n_neighbors=1600)
    assert_close(quick.mean, np.vstack([weights @ X / weights.sum(axis=1, keepdims=True), X[0]]))
    with pytest.raises(ValueError, match="no covariance"):
        field.predict(AT, method="idw", covariance=True)


def test_compositions_come_back_closed():
    parts = np.exp(X[:300] / 10)
    parts *= 100 / parts.sum(axis=1, keepdims=True)
    found = sb.fit_field(COORDS[:300], parts, transform="ilr").predict(
        SITES[295:900], covariance=True
    )
    assert_close(found.mean[:5], parts[295:])
    assert_close(found.mean.sum(axis=1), np.full(605, 100))
    assert np.abs(found.covariance.sum(axis=2)).max() < 1e-9
    truth = np.exp(TRUTH[300:900] / 10)
    errors = found.mean[5:] - 100 * truth / truth.sum(axis=1, keepdims=True)
    assert np.std(errors / found.std[5:]) == pytest.approx(1, abs=0.15)


def test_other_estimators_and_given_models(tmp_path):
    gappy = X.copy()
    gappy[0] = np.nan
    given = {"separation": sb.robust_sbss(COORDS, X), "models": MODELS}
    found = sb.fit_field(COORDS, gappy, nan_policy="omit", **given)
    assert_close(found.predict(COORDS[1:4]).mean, X[1:4])
    found.save(tmp_path / "f.npz")
    assert (sb.load(tmp_path / "f.npz").predict(AT).std == found.predict(AT, n_threads=7).std).all()
    for data, options, message in [(gappy, {}, "row 0"), (X, {"refine": True}, "already fixes")]:
        with pytest.raises(ValueError, match=message):
            sb.fit_field(COORDS, data, **given, **options)
    with pytest.raises(ValueError, match="space-time"):
        sb.fit_field(COORDS, X, separation=sb.jd_sbss(COORDS, X, time=np.arange(1600) % 2))


def test_a_field_of_format_version_1_opens():
    stored, (coords, data, _) = (
        sb.load(ROOT / "tests/fixtures/field_v1.npz"),
        oracle_input("lattice"),
    )
    assert stored.models == tuple(MODELS)
    assert_close(stored.predict(coords).mean, data)


@pytest.mark.parametrize("refit", [False, True])
def test_cross_validation(field, refit):
    scores = field.cross_validate(4, refit=refit)
    held = scores.folds == 0
    options = {} if refit else {"separation": field.separation, "models": field.models}
    kernels = field.separation.kernels if refit else "auto"
    expected = sb.fit_field(COORDS[~held], X[~held], kernels, **options).predict(COORDS[held])
    assert_close(scores.errors[held], expected.mean - X[held], 1e-4)
    assert (np.abs(scores.coverage - 0.9) < 0.03).all()
    spatial = field.cross_validate(4, method="spatial")
    assert list(np.bincount(spatial.folds)) == [400] * 4
    assert (spatial.rmse > scores.rmse).all()


def test_plots(field):
    h, curve = sb.plot.variograms(field)[0].lines[1].get_data()
    assert_close(curve, field.models[0](0) - field.models[0](h))
    found = field.predict(AT)
    assert_close(
        sb.plot.prediction_maps(found, AT, "x1")[1].collections[0].get_array(), found.std[:, 1]
    )
    plt.close("all")


def test_the_command_writes_points_and_grids(spbss, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(np.c_[COORDS / [2, 3], X], columns=list("xyabc"))[:400]
    table.to_csv("in.csv", index=False)
    pd.DataFrame({"name": ["p", "q"], "Y": [1.5, 2], "x": [3, 4]}).to_csv("at.csv", index=False)
    field, common = (
        sb.fit_field(table[["x", "y"]], table[list("abc")]),
        "predict in.csv --coords x y ",
    )
    assert (
        "90% coverage" in spbss(*(common + "--at at.csv --out o.csv --cross-validate").split()).out
    )
    written, expected = pd.read_csv("o.csv"), field.predict([[3, 1.5], [4, 2]])
    assert list(written)[:4] == ["name", "x", "Y", "a"]
    assert_close(written.iloc[:, 3:].values, np.c_[expected.mean, expected.std], 1e-5)
    spbss(*(common + "--grid 2 --crs EPSG:3067 --out o.tif").split())
    with rasterio.open("o.tif") as file:
        assert (file.crs.to_epsg(), file.descriptions[3]) == (3067, "a_std")
        assert_close(file.read()[:3, 2, 5], field.predict(file.xy(2, 5)).mean[0], 1e-5)
    assert "nodes" in spbss(*(common + "--grid 1e-5 --out o.csv").split(), status=1).err
