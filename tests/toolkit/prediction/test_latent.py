import numpy as np
import pytest

import spbss_ext as sb
from support import assert_close, lattice, waves

MODELS = [
    sb.Matern(1.5, 2, 0.9, 0.1, ratios=0.4, angles=60),
    sb.Matern(0.5, 1),
    sb.Matern(1, 1, 0, 1),
]
COORDS = waves(120)[0]
X = sb.simulate(
    COORDS, MODELS, mixing=[[1, 0.5, -0.3], [0.9, -0.7, 0.2], [-0.6, 1, 0.5]], random_state=0
)
GAPPED = np.where(np.arange(120)[:, None] % 4 == np.arange(3), np.nan, X)
AT = np.vstack([COORDS[:4], COORDS[:6] + 0.2, [[5, 5], [5.3, 5], [14, 14]]])
FIT = sb.jd_sbss(COORDS, X)


def field_of(values=X, coords=COORDS):
    return sb.fit_field(coords, values, separation=FIT, models=MODELS, nan_policy="partial")


@pytest.mark.parametrize("values", [X, GAPPED], ids=["complete", "gaps"])
@pytest.mark.parametrize(
    "options", [{}, {"noise": False}, {"n_neighbors": 999}, {"n_neighbors": 8, "search": "spread"}]
)
def test_realisations_have_the_mean_and_covariance_of_kriging(values, options):
    field, count = field_of(values), 3000
    drawn, found = (
        field.simulate(AT, count, random_state=0, **options),
        field.predict(AT, covariance=True, **options),
    )
    errors = drawn - found.mean
    assert (np.abs(errors.mean(axis=0)) <= 4 * found.std / count**0.5 + 1e-9).all()
    standard_error = found.std[:, :, None] * found.std[:, None] * (2 / count) ** 0.5
    assert (
        np.abs(np.einsum("rij,rik->ijk", errors, errors) / count - found.covariance)
        <= 4 * standard_error + 1e-9
    ).all()
    if options.get("noise", True):
        assert np.nanmax(np.abs(drawn[:, :4] - values[:4])) < 1e-9


def test_differences_between_nodes_are_those_of_the_conditional_distribution():
    field, a, b = field_of(GAPPED), AT[[10]], AT[[11]]
    drawn = field.simulate(np.vstack([a, b]), 6000, random_state=0, n_neighbors=999)
    # Given the first node too, the second's error is what a regression on the first leaves.
    rest = (
        drawn[:, 1]
        - np.c_[drawn[:, 0], np.ones(6000)]
        @ np.linalg.lstsq(np.c_[drawn[:, 0], np.ones(6000)], drawn[:, 1], rcond=None)[0]
    )
    expected = sb.reference.cokriging(
        np.vstack([COORDS, a]), np.vstack([GAPPED, [0, 0, 0]]), b, FIT.mixing, MODELS
    )[1]
    assert_close(np.cov(rest.T), expected[0], 0.06)


def test_realisations_have_the_cross_variograms_of_the_model():
    coords = np.random.default_rng(0).uniform(0, 80, (120, 2))
    field = field_of(sb.simulate(coords, MODELS, mixing=FIT.mixing, random_state=0), coords)
    drawn = field.simulate(lattice(80, 80), 60, random_state=0).reshape(60, 80, 80, 3)
    for i, j in [(1, 0), (0, 1), (3, 2), (0, 6)]:
        steps = (drawn[:, i:, j:] - drawn[:, : 80 - i, : 80 - j]).reshape(-1, 3)
        expected = field.cross_covariance(0) - field.cross_covariance(np.hypot(i, j), [i, j])
        assert_close(steps.T @ steps / (2 * len(steps)), expected, 0.04)


@pytest.mark.parametrize("values", [X, GAPPED], ids=["complete", "gaps"])
def test_a_seed_repeats_whatever_the_threads_and_the_count(values, monkeypatch):
    field, at = field_of(values), np.vstack([lattice(50, 50) / 5, [[0.2, 0.2]]])
    drawn = field.simulate(at, 3, random_state=5, n_threads=1)
    assert (field.simulate(at, 3, random_state=5, n_threads=7) == drawn).all()
    assert not (field.simulate(at, random_state=6) == drawn[0]).any()
    assert_close(drawn[:, -1], drawn[:, 51])
    monkeypatch.setattr(
        "spbss_toolkit.fields.simulation.ConditionalSimulation.batch_size", lambda *_: 1
    )
    assert_close(field.simulate(at, 2, random_state=np.random.default_rng(5)), drawn[:2])


@pytest.mark.parametrize(
    "options",
    [{"transform": "log"}, {"transform": "normal_scores"}, {"transform": "log", "n_components": 2}],
)
def test_realisations_go_back_through_the_transform(options):
    field = sb.fit_field(COORDS, np.exp(X / 2), **options)
    drawn, found = field.simulate(AT, 4000, random_state=0), field.predict(AT)
    assert (np.abs(drawn.mean(axis=0) - found.mean) <= 4 * found.std / 4000**0.5 + 1e-9).all()
    np.testing.assert_allclose(np.mean(drawn > 1, axis=0), found.exceedance(1), atol=0.035)


def test_compositions_stay_closed_and_the_sphere_works():
    parts = sb.compositions.ilr_inverse(X / 3, total=100)
    field = sb.fit_field(COORDS, parts, transform="ilr", metric="haversine")
    drawn = field.simulate(AT, 3, random_state=0)
    assert_close(drawn.sum(axis=2), np.full((3, len(AT)), 100))
    assert_close(drawn[2, :4], parts[:4])


@pytest.mark.parametrize("metric", ["euclidean", "haversine"])
def test_maps_stop_at_max_distance(metric):
    field = sb.fit_field(COORDS, X, metric=metric)
    unit = 111.195 if metric == "haversine" else 1
    top = COORDS[COORDS[:, 1].argmax()]
    at, limit = top + np.array([[0, 2.01], [0, 1.99], [0, 0]]), 2 * unit
    found = field.predict(at, max_distance=limit, covariance=True)
    for each in (
        *(found.mean, found.std, found.covariance, found.quantile(0.2), found.exceedance(0)),
        field.predict(at, max_distance=limit, method="idw").mean,
        field.simulate(at, max_distance=limit)[0],
        *sb.ordinary_kriging(COORDS, X, at, MODELS[1], max_distance=limit, metric=metric),
    ):
        assert np.isnan(each[0]).all()
        assert np.isfinite(each[1:]).all()
    assert_close(found.mean[1:], field.predict(at[1:]).mean)
    for method in ("kriging", "idw"):
        assert np.isnan(field.predict(at[:1], max_distance=0, method=method).mean).all()
    assert np.isnan(field.simulate(at[:1], 2, max_distance=0)).all()
    with pytest.raises(ValueError, match="max_distance"):
        field.predict(at, max_distance=-1)


def test_without_noise_the_samples_are_denoised():
    coords = waves(1500)[0]
    signal = sb.simulate(
        coords, [sb.Matern(2, 2), sb.Matern(1.5, 1)], mixing=[[1, 1], [1, -1]], random_state=0
    )
    noisy = signal + np.random.default_rng(1).normal(0, 0.5, signal.shape)
    field = sb.fit_field(coords, noisy)
    found = field.predict(coords, noise=False)
    assert np.std(found.mean - signal) < 0.3
    assert np.std((found.mean - signal) / found.std) == pytest.approx(1, abs=0.12)
    with pytest.raises(ValueError, match="no error model"):
        field.predict(coords, noise=False, method="idw")
