import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spbss_ext as sb
from support import FAULTS, assert_close, real_data, waves

MODELS = [sb.Matern(1.5, 1.5, 0.9, 0.1), sb.Matern(0.5, 1.5, 0.8, 0.2)]
SITES = waves(900)[0]
LOGS = sb.simulate(SITES, MODELS, mixing=[[1, 0.5], [0.6, -0.4]], random_state=0)
COORDS, AT, X = SITES[:400], SITES[400:], np.exp(LOGS[:400])
NAMED = pd.DataFrame(X, columns=["Cu", "Ni"])
PPM = pd.read_csv(FAULTS / "ppm.csv")
skewed = pytest.mark.parametrize("transform", ["log", "normal_scores"])


def scores_of(fit, values):
    return fit.transform(values) @ fit.mixing.T + fit.mean


def test_log_predictions_are_those_of_the_log_normal_law():
    field = sb.fit_field(COORDS, X, transform="log")
    found, fit = field.predict(AT[:9], n_neighbors=400, covariance=True), field.separation
    centre, covariance = sb.reference.cokriging(COORDS, np.log(X), AT[:9], fit.mixing, field.models)
    law = stats.lognorm(np.sqrt(np.einsum("ijj->ij", covariance)), scale=np.exp(centre))
    assert_close([found.mean, found.std], [law.mean(), law.std()], 1e-7)
    assert_close(found.quantile([0.1, 0.95]), [law.ppf(0.1), law.ppf(0.95)], 1e-7)
    assert_close(found.exceedance([2, 0.5]), law.sf([2, 0.5]), 1e-7)
    assert (found.exceedance(-1) == 1).all()


@skewed
def test_moments_and_probabilities_are_those_of_draws_from_the_reference(transform):
    field = sb.fit_field(COORDS, X, transform=transform)
    found, fit = field.predict(AT[:3], n_neighbors=400, covariance=True), field.separation
    laws = sb.reference.cokriging(COORDS, scores_of(fit, X), AT[:3], fit.mixing, field.models)
    for i, (centre, covariance) in enumerate(zip(*laws, strict=True)):
        scores = stats.qmc.MultivariateNormalQMC(centre, covariance, seed=0).random(2**17)
        draws = fit.inverse_transform((scores - fit.mean) @ fit.unmixing.T)
        assert_close(found.mean[i], draws.mean(axis=0), 2e-3)
        assert_close(found.covariance[i], np.cov(draws.T), 0.01)
        assert_close(found.quantile(0.9)[i], np.quantile(draws, 0.9, axis=0), 2e-3)
        np.testing.assert_allclose(found.exceedance(1)[i], np.mean(draws > 1, axis=0), atol=2e-3)


@pytest.mark.parametrize("transform", [None, "log", "normal_scores", "ilr"])
def test_a_sample_comes_back_as_it_is(transform):
    values = PPM[["Cu", "Pb", "Zn"]]
    found = sb.fit_field(PPM[["x", "y"]], values, transform=transform).predict(PPM[["x", "y"]])
    for each in (found, pickle.loads(pickle.dumps(found))):
        assert_close([each.mean, each.quantile(0.05)], [values, values])
        assert not each.std.any()
        assert not each.exceedance(values[["Zn", "Cu", "Pb"]]).any()
        assert each.exceedance(values * 0.999).all()


def test_thresholds_are_matched_by_name():
    field = sb.fit_field(COORDS, NAMED, transform="log")
    found = field.predict(AT[:2])
    both = found.exceedance([1, 2])
    for named in ({"Ni": 2, "Cu": 1}, pd.Series({"Ni": 2, "Cu": 1}), [[1, 2]] * 2):
        assert_close(found.exceedance(named), both)
    for named in ({"Ni": 2}, pd.Series({"Ni": 2}), pd.DataFrame({"Ni": [2, 2]}), {"Ni": [2, 2]}):
        assert_close(found.exceedance(named), both * [np.nan, 1])
    for call, message in [
        (lambda: found.exceedance({"Zn": 1}), "'Zn', but the variables are Cu, Ni"),
        (lambda: found.exceedance([1, 2, 3]), r"shape \(3,\)"),
        (lambda: found.quantile(95), "between 0 and 1"),
        (lambda: field.predict(AT, method="idw").quantile(0.5), "no error model"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@skewed
@pytest.mark.parametrize("options", [{}, {"n_components": 1}, {"pca": 1}])
def test_cross_validation_is_in_the_users_units(transform, options):
    field = sb.fit_field(COORDS, X, transform=transform, **options)
    scores = field.cross_validate(4)
    held = scores.folds == 0
    rest = sb.fit_field(COORDS[~held], X[~held], separation=field.separation, models=field.models)
    assert_close(
        scores.errors[held], rest.predict(COORDS[held]).mean - X[held], 0.02 if options else 1e-8
    )
    for each in (scores, field.cross_validate(4, refit=True)):
        assert (np.abs(each.coverage - 0.9) < 0.05).all()


def test_negative_results_for_a_positive_variable_are_pointed_out():
    table = pd.read_csv(FAULTS / "skewed.csv")
    coords, at = table[["x", "y"]], np.random.default_rng(0).uniform(0, 1000, (500, 2))
    field = sb.fit_field(coords, table[["Cu", "Zn"]] - [0, 5])
    for call in (field.predict, field.simulate):
        with pytest.warns(sb.DataWarning, match=r"negative for Cu \(\d+\), though.*'log'"):
            call(at)


def test_parts_without_a_constant_sum_keep_their_units():
    logs = sb.simulate(SITES, [*MODELS, sb.Matern(1, 3, 0.9, 0.1)], random_state=1)
    parts = np.exp(0.3 * logs @ [[1, 0, 1], [0, 1, -1], [2, 2, 2]] + [3, 4, 6])
    field, truth = sb.fit_field(COORDS, parts[:400], transform="ilr"), parts[400:]
    found, plain = field.predict(AT), sb.fit_field(COORDS, parts[:400], transform="log").predict(AT)
    assert np.std(np.log(found.mean / truth)) < 1.05 * np.std(np.log(plain.mean / truth))
    assert 0.87 < np.mean((found.quantile(0.05) < truth) & (truth < found.quantile(0.95))) < 0.93
    drawn = field.simulate(AT[:5], 3000, random_state=0)
    assert_close(np.log(drawn).std(axis=0), (found.std / found.mean)[:5], 0.07)
    given = sb.fit_field(COORDS, parts[:400], separation=field.separation).predict(AT)
    assert_close(given.mean, found.mean, 1e-5)


@pytest.mark.parametrize("digits", [12, 1])
def test_no_quantile_of_a_part_exceeds_the_whole(digits):
    parts = np.round(100 * np.c_[20 * X[:, 0], np.full(400, 5)] / (20 * X[:, :1] + 5), digits) + 0.1
    parts[:, 1] += 0.1 * (digits == 1) * (np.arange(400) % 2)
    found = sb.fit_field(COORDS, parts, transform="ilr").predict(AT)
    assert found.quantile(0.999).max() <= parts.sum(axis=1).max()


@pytest.mark.slow
def test_normal_scores_mend_the_intervals_of_the_moss_survey():
    table = pd.read_csv(real_data("kola_moss.csv"))
    coords, values = (
        table[["XCOO", "YCOO"]].values,
        table[["Ni", "Cu", "Co", "As", "Pb", "Cd"]].values,
    )
    found = np.empty((3, *values.shape))
    for held in (np.arange(594) % 5 == fold for fold in range(5)):
        each = sb.fit_field(coords[~held], values[~held], transform="normal_scores").predict(
            coords[held]
        )
        found[:, held] = [each.mean, *each.quantile([0.05, 0.95])]
    mean, low, high = found
    assert low.min() > 0
    assert (
        np.mean(((low <= values) & (values <= high))[mean >= np.quantile(mean, 0.9, axis=0)]) > 0.85
    )
