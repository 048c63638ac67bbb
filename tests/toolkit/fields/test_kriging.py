import numpy as np
import pytest
from scipy.spatial.distance import cdist

import spbss_ext as sb
from spbss_toolkit.reference import distances
from support import assert_close, waves
from toolkit.fields.cases.anisotropic import PLANE, SPACE
from toolkit.fields.cases.plain import AT, COORDS, MODELS, X

both_ways = pytest.mark.parametrize("n_neighbors", [16, 10**6], ids=["local", "global"])


@pytest.mark.parametrize("model", [PLANE, SPACE])
@pytest.mark.parametrize("count", [12, 999])
@pytest.mark.parametrize("noise", [True, False])
def test_kriging_agrees_with_the_reference(model, count, noise):
    coords, X = waves(90, 1, len(model.ratios) + 1)
    at, offset = np.vstack([coords[3], coords[:4] + 0.3]), 7e6
    found = sb.ordinary_kriging(
        coords + offset, X, at + offset, model, n_neighbors=count, noise=noise
    )
    for i, near in enumerate(np.argsort(distances(model, at, coords))[:, :count]):
        mean, variance = sb.reference.cokriging(
            coords[near], X[near], at[[i]], [[1]], [model], noise=noise
        )
        np.testing.assert_allclose([found[0][i], found[1][i]], [mean[0], variance[0, 0]], atol=1e-7)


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


def test_a_factor_made_in_steps_gives_the_same_global_kriging(monkeypatch):
    coords, X = waves(300)
    arguments = coords, X, coords[:50] + 0.3, sb.Matern(1.5, 2, 1, 0.1)
    expected = sb.ordinary_kriging(*arguments, n_neighbors=300)
    monkeypatch.setattr("spbss_toolkit.fields.covariances.STEP_OPERATIONS", 1e5)
    assert_close(sb.ordinary_kriging(*arguments, n_neighbors=300), expected)
