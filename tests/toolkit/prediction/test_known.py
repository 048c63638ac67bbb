import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spbss_ext as sb
from support import assert_close, real_data
from toolkit.fields.cases.gapped import MODELS, survey
from toolkit.prediction.dense import universal_cokriging

N = 70
SITES, GAPPED, WHOLE = survey(N + 4)
COORDS, AT, NAMES = SITES[:N], SITES[N:], ["Cu", "Ni", "Zn"]
COVARIATE = np.random.default_rng(0).normal(size=(N + 4, 1))
KNOWN = np.where([[1, 0, 0], [1, 0, 1], [0, 0, 0], [1, 1, 1]], WHOLE[N:], np.nan)
FIT = sb.jd_sbss(SITES, pd.DataFrame(WHOLE, columns=NAMES))
cases = pytest.mark.parametrize("values", [WHOLE[:N], GAPPED[:N]], ids=["complete", "gaps"])


def given(values=WHOLE[:N], **options):
    options = {"separation": FIT, "models": MODELS, "nan_policy": "partial"} | options
    return sb.fit_field(COORDS, values, **options)


def reference(values, i, k=0):
    """Cokrige target i with its known cells as one more sample, and k covariates."""
    rows, design = [*range(N), N + i], COVARIATE[:, :k]
    samples = SITES[rows], np.vstack([values, KNOWN[i]]), design[rows]
    mean, covariance, _ = universal_cokriging(
        *samples, AT[[i]], design[[N + i]], FIT.mixing, MODELS
    )
    return mean[0], covariance[0]


@cases
@pytest.mark.parametrize("k", [0, 1])
def test_known_variables_count_as_a_sample_at_the_target(values, k):
    own, there = (COVARIATE[:N], COVARIATE[N:]) if k else (None, None)
    found = given(values, covariates=own).predict(
        AT, covariates=there, known=KNOWN, n_neighbors=N, covariance=True
    )
    means, covariances = zip(*(reference(values, i, k) for i in range(4)), strict=True)
    assert_close(found.mean, means, 1e-6)
    assert_close(found.covariance, covariances, 1e-6)
    measured = np.isfinite(KNOWN)
    assert (found.mean[measured] == KNOWN[measured]).all()
    assert not found.std[measured].any()


@cases
def test_realisations_honour_known_variables(values):
    drawn = given(values).simulate(AT, 3000, known=KNOWN, n_neighbors=N, random_state=0)
    mean, covariance = reference(values, 0)
    assert (drawn[:, np.isfinite(KNOWN)] == KNOWN[np.isfinite(KNOWN)]).all()
    assert_close(drawn[:, 0].mean(axis=0), mean, 0.004)
    assert_close(np.cov(drawn[:, 0].T), covariance, 0.07)


def test_under_the_logarithm_the_scores_are_conditioned():
    values = np.exp(WHOLE[:N] / 4)
    logs = sb.fit_field(COORDS, np.log(values)).predict(AT, known=KNOWN / 4)
    known = np.exp(KNOWN / 4)
    found = sb.fit_field(COORDS, values, transform="log").predict(AT, known=known)
    assert_close(found.mean, np.exp(logs.mean + logs.std**2 / 2), 1e-7)
    assert_close(found.quantile(0.9), np.exp(logs.quantile(0.9)), 1e-7)
    assert (found.quantile(0.1)[3] == known[3]).all()
    assert found.exceedance(known[3] * [0.99, 1, 1.01])[3].tolist() == [1, 0, 0]


@pytest.mark.slow
def test_a_known_value_at_a_detection_limit_says_only_that_its_score_is_low():
    coords, _, values = survey(300)
    limit = np.median(values[:, 0])
    values = np.c_[np.maximum(values[:, 0], limit), values[:, 1]]
    field = sb.fit_field(coords, values, transform="normal_scores", anisotropy=None)
    chances = field.predict(coords + 0.3).exceedance([limit, np.nan])[:, 0]
    at, known = coords[[np.abs(chances - 0.5).argmin()]] + 0.3, [[limit - 1, np.nan]]
    free = field.simulate(at, 6000, random_state=0)[:, 0]
    expected = free[free[:, 0] == limit, 1]
    found = field.predict(at, known=known)
    assert found.mean[0, 0] == found.quantile(0.99)[0, 0] == limit - 1
    assert found.mean[0, 1] == pytest.approx(expected.mean(), abs=0.07 * expected.std())
    assert found.std[0, 1] == pytest.approx(expected.std(), rel=0.05)
    drawn = field.simulate(at, 2000, known=known, random_state=1)[:, 0, 1]
    assert stats.ks_2samp(drawn, expected).statistic < 0.05


def test_what_a_reduced_fit_leaves_out_is_conditioned_too():
    field = sb.fit_field(COORDS, WHOLE[:N], n_components=1)
    free = field.predict(AT[0], covariance=True)
    gain = free.covariance[0, 0] / free.covariance[0, 0, 0]
    expected = free.mean[0] + gain * (KNOWN[0, 0] - free.mean[0, 0])
    assert_close(field.predict(AT[0], known=KNOWN[:1]).mean[0], expected)
    assert_close(field.simulate(AT[0], 2000, known=KNOWN[:1]).mean(axis=0)[0], expected, 0.01)


def test_columns_are_matched_by_name_and_a_sampled_site_may_be_a_target():
    field, column = given(), WHOLE[N:, 2]
    expected = field.predict(AT, known=np.c_[np.full((4, 2), np.nan), column]).mean
    for known in ({"Zn": column}, pd.Series(column, name="Zn"), pd.DataFrame({"Zn": column})):
        assert_close(field.predict(AT, known=known).mean, expected)
    assert_close(field.predict(COORDS[0], known={"Zn": [5]}).mean[0], [*WHOLE[0, :2], 5])


def test_cross_validation_can_take_variables_as_known():
    scores = given().cross_validate(2, known="Ni")
    held = scores.folds == 0
    training = sb.fit_field(COORDS[~held], WHOLE[:N][~held], separation=FIT, models=MODELS)
    expected = training.predict(COORDS[held], known={"Ni": WHOLE[:N][held, 1]})
    assert_close(scores.errors[held], expected.mean - WHOLE[:N][held])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": {"Au": [1] * 4}}, "names 'Au', but the variables are Cu, Ni, Zn"),
        ({"known": KNOWN[:, :2]}, "2 columns without names"),
        ({"known": KNOWN[:3]}, "each of the 4 rows of at"),
        ({"known": {"Cu": [1, 2, np.inf, 4]}}, "infinity at row 2, column 'Cu'"),
        ({"known": KNOWN, "noise": False}, "noise=False"),
    ],
)
def test_bad_known_values_are_refused(options, message):
    for call in (given().predict, given().simulate):
        with pytest.raises(ValueError, match=message):
            call(AT, **options)


def test_known_is_refused_where_it_means_nothing():
    with pytest.raises(ValueError, match="no error model"):
        given().predict(AT, known=KNOWN, method="idw")
    parts = sb.fit_field(COORDS, np.exp(WHOLE[:N] / 9), transform="ilr")
    with pytest.raises(ValueError, match="use transform='log'"):
        parts.predict(AT, known=np.exp(KNOWN / 9))
    with pytest.raises(ValueError, match="use transform='log'"):
        parts.cross_validate(known="x0")


@pytest.mark.slow
def test_walker_lake_gains_from_knowing_v():
    samples = pd.read_csv(real_data("walker_sample.csv"))
    nodes = pd.read_csv(real_data("walker_exhaustive.csv.gz"))[::7]
    options = {"transform": "normal_scores", "nan_policy": "partial"}
    field = sb.fit_field(samples[["X", "Y"]], samples[["V", "U"]], **options)
    found = field.predict(nodes[["X", "Y"]], known=nodes[["V"]])
    assert np.sqrt(np.mean((found.mean[:, 1] - nodes.U) ** 2)) < 305
