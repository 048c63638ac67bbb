import pickle
import tracemalloc
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import spbss_ext as sb
from spbss_ext._points.survey import Survey
from spbss_toolkit.prediction.overlap import check_overlap
from support import FAULTS, assert_close, lattice, real_data, waves
from toolkit.fields.cases.gapped import MODELS, STRETCHED, A, dense_covariance, survey
from toolkit.prediction.dense import filled_kriging


def with_models(coords, X, whole, models):
    fit = sb.jd_sbss(coords, whole)
    return sb.fit_field(coords, X, separation=fit, models=models, nan_policy="partial")


@pytest.mark.parametrize("models", [MODELS, STRETCHED])
@pytest.mark.parametrize("noise", [True, False])
def test_global_cokriging_agrees_with_the_reference(models, noise):
    coords, X, whole = survey(70, models)
    field, at = with_models(coords, X, whole, models), np.vstack([coords[:9], coords[:9] + 0.4])
    found = field.predict(at, n_neighbors=70, covariance=True, noise=noise)
    mean, covariance = sb.reference.cokriging(
        coords, X, at, field.separation.mixing, models, noise=noise
    )
    assert_close(found.mean, mean, 1e-8)
    assert_close(found.covariance, covariance, 1e-8)
    assert_close(found.std**2, np.einsum("ijj->ij", covariance), 1e-8)


def test_local_cokriging_fills_its_gaps_about_the_best_means():
    coords, X, whole = survey(90, share=0.5)
    field, at = with_models(coords, X, whole, MODELS), coords[:6] + 0.3
    found, mixing = field.predict(at, n_neighbors=8, covariance=True), field.separation.mixing
    known, C = np.isfinite(X), dense_covariance(mixing, MODELS, coords, coords)
    ones = np.tile(np.eye(3), (90, 1))[known.ravel()]
    weighted = np.linalg.solve(C[known.ravel()][:, known.ravel()], ones).T
    means = np.linalg.solve(weighted @ ones, weighted @ X[known])
    for i, order in enumerate(np.argsort(cdist(at, coords))):
        near = np.concatenate([order[:8], *(order[column[order]][:4] for column in known.T)])
        near = np.unique(near)
        mean, covariance = filled_kriging(coords[near], X[near], means, at[[i]], mixing, MODELS)
        assert_close(found.mean[i], mean, 1e-7)
        assert_close(found.covariance[i], covariance, 1e-7)


PATTERNS = {
    "biased": lambda X, i: np.outer(X[:, 0] < np.quantile(X[:, 0], 0.7), [0, 1, 0]),
    "few complete": lambda X, i: np.outer(i >= 60, [0, 1, 0]),
    "none complete": lambda X, i: i[:, None] % 3 == np.arange(3),
    "one cell a row": lambda X, i: i[:, None] % 3 != np.arange(3),
}


@pytest.mark.parametrize("pattern", PATTERNS)
def test_fits_predict_almost_as_the_true_model_does(pattern):
    sites, _, whole = survey(1200)
    (coords, at), (X, truth) = np.split(sites, [700]), np.split(whole, [700])
    X = np.where(PATTERNS[pattern](X, np.arange(700)), np.nan, X)
    found = sb.fit_field(coords, X, nan_policy="partial").predict(at)
    best = sb.reference.cokriging(coords, X, at, A, MODELS)[0]
    assert (np.mean((found.mean - truth) ** 2, 0) < 1.15 * np.mean((best - truth) ** 2, 0)).all()
    assert 0.86 < np.mean(np.abs(found.mean - truth) < 1.645 * found.std) < 0.94


@pytest.fixture(scope="module")
def stretched():
    coords, X, whole = survey(700, STRETCHED)
    return coords, X, whole, sb.fit_field(coords, X, nan_policy="partial")


def test_anisotropy_is_found_through_gaps(stretched):
    (model,) = (model for model in stretched[3].models if model.ratios)
    assert (model.ratios[0], model.angles[0]) == pytest.approx((0.3, 40), rel=0.25)
    assert sb.mdi(stretched[3].separation.unmixing, A) < 0.15


def test_a_rows_gaps_are_predicted_from_its_other_cells(stretched):
    coords, X, whole, field = stretched
    found, beside, gaps = field.predict(coords), field.predict(coords + 1e-6), np.isnan(X)
    assert_close(found.mean[~gaps], X[~gaps], 1e-9)
    assert not found.std[~gaps].any()
    assert np.std((found.mean - whole)[gaps] / found.std[gaps]) == pytest.approx(1, abs=0.1)
    assert np.mean(found.std[gaps] ** 2) < 0.8 * np.mean(beside.std[gaps] ** 2)
    assert_close(field.separation.inverse_transform(field.sources), found.mean, 1e-8)
    assert (field.predict(coords, n_threads=7).mean == found.mean).all()
    with pytest.raises(ValueError, match="covers jd_sbss"):
        sb.standard_errors(field.separation, coords)


def test_keeping_components_with_gaps(stretched):
    coords, _, _, field = stretched
    fit, at = field.separation, coords[:5] + 0.2
    kept = field.predict(at, keep=1)
    assert_close(kept.mean, fit.inverse_transform(fit.transform(field.predict(at).mean), keep=1))
    rest = [model.variance for model in field.models[1:]] @ fit.mixing.T[1:] ** 2
    assert_close(
        (kept.std**2 - rest)[:, 0] / (kept.std**2 - rest)[:, 1],
        np.full(5, (fit.mixing[0, 0] / fit.mixing[1, 0]) ** 2),
        1e-6,
    )


def test_rows_at_one_site_pool_their_cells_and_empty_rows_are_left_out():
    coords, X, whole = survey(80)
    long = np.vstack([np.where(np.arange(3) == j, X, np.nan) for j in range(3)])
    fit, at = sb.jd_sbss(coords, whole), coords[:9] + 0.2
    field = sb.fit_field(
        np.tile(coords, (3, 1)), long, separation=fit, models=MODELS, nan_policy="partial"
    )
    assert len(field.coords) == np.isfinite(X).sum()
    assert_close(
        field.predict(at).mean, with_models(coords, X, whole, MODELS).predict(at).mean, 1e-8
    )


def test_a_given_separation_is_kept_and_complete_data_are_as_without_the_option():
    coords, X, whole = survey(600)
    fit = sb.jd_sbss(coords, whole, refine="gaussian")
    found, expected = (
        sb.fit_field(coords, v, separation=fit, nan_policy="partial") for v in (X, whole)
    )
    assert found.separation is fit
    for a, b in zip(found.models, expected.models, strict=True):
        assert a.variance - a(0.7) == pytest.approx(b.variance - b(0.7), rel=0.2)
    assert sb.fit_field(coords, whole, separation=fit).models == expected.models


def test_what_cannot_be_modelled_is_refused():
    coords, _, whole = survey(400)

    def refused(message, X, **options):
        with pytest.raises(ValueError, match=message):
            sb.fit_field(
                coords, pd.DataFrame(X, columns=["Cu", "Ni", "Zn"]), nan_policy="partial", **options
            )

    for east, west in [(14, 6), (10, 10)]:
        apart = np.c_[coords[:, 0] < east, coords[:, 0] > west, np.zeros(400)]
        refused("'Cu' and 'Ni' are never, or hardly ever, measured", np.where(apart, np.nan, whole))
    X = np.where(np.arange(400)[:, None] == [0, 1, 2], np.nan, whole)
    refused(
        "'Ni' is measured in only 4 rows",
        np.where(np.outer(np.arange(400) > 4, [0, 1, 0]), np.nan, X),
    )
    refused("'Ni' has no value", X * [1, np.nan, 1], transform="normal_scores")
    refused("'Zn' is constant", X * [1, 1, 0])
    refused("linearly dependent", np.c_[X[:, :2], 100 - whole[:, :2].sum(axis=1)])
    refused("use transform='log'", np.exp(X), transform="ilr")
    refused("a source for each variable", X, n_components=2)
    with pytest.raises(ValueError, match="only fit_field and spbss predict"):
        sb.jd_sbss(coords, X, nan_policy="partial")
    with pytest.raises(ValueError, match="With nan_policy='partial'"):
        sb.fit_field(coords, X)


def test_codes_for_no_data_are_still_pointed_out():
    X = pd.read_csv(FAULTS / "partly_assayed.csv")
    X.loc[:6, "Pb"] = -9999
    with pytest.warns(sb.DataWarning, match="-9999 in column 'Pb'"):
        sb.fit_field(X[["x", "y"]], X[["Cu", "Pb"]], nan_policy="partial")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:some of the")
def test_walker_lake_gains_from_the_rows_that_lack_u():
    samples = pd.read_csv(real_data("walker_sample.csv"))
    truth = pd.read_csv(real_data("walker_exhaustive.csv.gz"))[::7]
    errors = {}
    for policy in ("omit", "partial"):
        field = sb.fit_field(samples[["X", "Y"]], samples[["V", "U"]], nan_policy=policy)
        errors[policy] = (field.predict(truth[["X", "Y"]]).mean - truth[["V", "U"]]).pow(2).mean()
    assert (errors["partial"] < 0.6 * errors["omit"]).all()


@pytest.mark.parametrize("drift", [False, True])
def test_a_few_gaps_are_filled_under_the_fit_of_the_complete_rows(drift, monkeypatch):
    coords, mixing = waves(600)[0], [[1, 0.5, 0.2], [0.8, -0.6, 0.3], [0.5, 0.4, -0.4]]
    fields = [sb.Matern(1.5, 2, 1, 0.01), sb.Matern(0.5, 2), sb.Matern(0.5, 0.4)]
    covariates = np.random.default_rng(0).normal(size=600) if drift else None
    truth = 5 + sb.simulate(coords, fields, mixing=mixing, random_state=0)
    truth += np.outer(covariates, [1, 2, -1]) if drift else 0
    X, rows = truth.copy(), np.arange(10) * 53
    X[rows, rows % 3] = np.nan

    def predicted():
        field = sb.fit_field(
            coords, X, covariates=covariates, nan_policy="partial", refine="gaussian"
        )
        given = {"covariates": covariates[rows]} if drift else {}
        return field.predict(coords[rows], **given), field.predict(coords[rows] + 0.4, **given)

    with monkeypatch.context() as patch:
        patch.setattr("spbss_toolkit.fields.gapped.GappedLikelihood.fit", None)
        quick = predicted()
    monkeypatch.setattr("spbss_toolkit.fields.training.FEW_INCOMPLETE", 0)
    for found, expected in zip(quick, predicted(), strict=True):
        assert (np.abs(found.mean - expected.mean) <= 0.25 * expected.std + 1e-9).all()
        np.testing.assert_allclose(found.std, expected.std, rtol=0.1, atol=1e-6)
    assert_close(quick[0].mean[~np.isnan(X[rows])], truth[rows][~np.isnan(X[rows])], 1e-9)


def test_neighbourhoods_with_and_without_gaps_are_cokriged_alike():
    coords, X = waves(300, 2)
    fit, models = sb.jd_sbss(coords, X), [sb.Matern(1.5, 2, 1, 0.1), sb.Matern(0.5, 1, 1, 0.2)]
    X[[7, 90, 200], [0, 1, 1]] = np.nan
    field = sb.fit_field(coords, X, separation=fit, models=models, nan_policy="partial")
    at, means = lattice(12, 12) * 1.4 + 0.3, fit.mean + field._gaps.levels
    found, n_gapped = field.predict(at), 0

    for i, target in enumerate(at[:, None]):
        near = np.argsort(np.linalg.norm(coords - target, axis=1))[:32]
        mean, covariance = filled_kriging(coords[near], X[near], means, target, fit.mixing, models)
        assert_close(found.mean[i], mean, 1e-8)
        assert_close(found.std[i] ** 2, np.diag(covariance), 1e-8)
        n_gapped += np.isnan(X[near]).any()
    assert 10 < n_gapped < 100


def test_variables_on_separate_rows_are_modelled_as_with_a_row_for_each_site():
    coords, models = waves(100)[0], [sb.Matern(1.5, 2, 0.7, 0.3), sb.Matern(0.5, 3, 0.7, 0.3)]
    X = sb.simulate(coords, models, mixing=[[1, 0.5], [0.6, -1]], random_state=0)
    long, at = np.vstack([X * [1, np.nan], X * [np.nan, 1]]), coords + 0.3
    found = sb.fit_field(np.tile(coords, (2, 1)), long, nan_policy="partial", anisotropy=None)
    expected = sb.fit_field(coords, X, anisotropy=None)
    assert_close(found.predict(at).std, expected.predict(at).std, 1e-7)
    assert_close(found.predict(at).mean, expected.predict(at).mean, 1e-7)
    assert sb.stability(found.separation, np.tile(coords, (2, 1)), long).scores.shape == (2,)
    # With more gaps the likelihood takes over, and the rows of a site still show no false nugget.
    long[100:120] = np.nan
    fewer = sb.fit_field(np.tile(coords, (2, 1)), long, nan_policy="partial")
    assert min(model.nugget / model.variance for model in fewer.models) > 0.05


def test_a_search_that_once_stepped_onto_a_singular_unmixing():
    table = pd.read_csv(FAULTS / "singular_gaps.csv")
    field = sb.fit_field(table[["x", "y"]], table[["A", "B"]], nan_policy="partial")
    assert (field.cross_validate(5).rmse < 1.2 * table[["A", "B"]].std()).all()


@pytest.mark.parametrize("limit", [-np.inf, -0.5])
def test_a_known_value_at_a_sample_leaves_its_measured_cells(limit):
    table = pd.read_csv(FAULTS / "half_assayed.csv")
    coords, X = table[["x", "y"]], table[["A", "B", "C"]].clip(lower=[limit, -np.inf, -np.inf])
    transform = "normal_scores" if limit > -np.inf else None
    field = sb.fit_field(coords, X, nan_policy="partial", transform=transform, anisotropy=None)
    known, measured = X[["A"]].round(1), X.C.notna()
    assert_close(field.predict(coords, known=known).mean[measured, 2], X.C[measured], 1e-7)
    assert_close(field.simulate(coords, known=known)[0, measured, 2], X.C[measured], 1e-7)


def test_one_gap_adds_little_to_the_memory_of_a_drift_with_many_terms():
    coords, X = waves(1500, 12)
    levels, peaks = np.array([f"unit {i % 21}" for i in range(1500)]), []
    fit = sb.jd_sbss(coords, X)
    for first in (X[0, 0], np.nan):
        X[0, 0] = first
        options = {"separation": fit, "models": [sb.Matern(1, 2, 1, 0.1)] * 12}
        field = sb.fit_field(coords, X, covariates=levels, nan_policy="partial", **options)
        tracemalloc.start()
        field.predict(coords[:10] + 0.1, covariates=levels[:10])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


def test_the_local_means_and_the_steady_search_are_stored(tmp_path):
    coords, X, _ = survey(200)
    field, at = sb.fit_field(coords, X, nan_policy="partial"), coords[:20] + 0.3
    field.save(tmp_path / "field.npz")
    for copy in (sb.load(tmp_path / "field.npz"), pickle.loads(pickle.dumps(field))):
        found, expected = (f.predict(at, n_neighbors=8, search="spread") for f in (copy, field))
        assert (found.mean == expected.mean).all()


@pytest.mark.parametrize("shared", [2, 3, 9, 10])
def test_variables_in_two_areas_need_some_sites_in_common(shared, recwarn):
    coords = waves(60)[0]
    coords = np.vstack([coords, coords + 100, coords[:shared] / 10 + 50])
    X = np.random.default_rng(0).normal(size=(len(coords), 2))
    X[:60, 0] = X[60:120, 1] = np.nan
    survey = Survey.of(coords, np.zeros(len(X))).with_values(X)
    with pytest.raises(ValueError, match="hardly ever") if shared < 3 else nullcontext():
        check_overlap(survey)
    assert any("fewer than 10" in str(each.message) for each in recwarn) == (3 <= shared < 10)


@pytest.mark.filterwarnings("ignore::spbss_ext.SBSSWarning")
def test_a_few_cells_that_match_another_variable_do_not_make_it_exact():
    coords, _, X = survey(230)
    X[:, 2] = np.where(np.arange(230) < 6, 2 * X[:, 0], np.nan)
    field = sb.fit_field(coords, X, nan_policy="partial", anisotropy=None)
    assert np.median(field.predict(coords).std[:, 2]) > 0.01 * np.nanstd(X[:, 2])
