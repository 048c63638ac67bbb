import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import spbss_ext as sb
from support import assert_close, waves

MODELS = [sb.Matern(1.5, 1.5, 0.9, 0.1), sb.Matern(0.5, 1.5, 0.8, 0.2)]
SITES = waves(900)[0]
LOGS = sb.simulate(SITES, MODELS, mixing=[[1, 0.5], [0.6, -0.4]], random_state=0)
COORDS, AT, X = SITES[:400], SITES[400:], np.exp(LOGS[:400])
NAMED = pd.DataFrame(X, columns=["Cu", "Ni"])
skewed = pytest.mark.parametrize("transform", ["log", "normal_scores"])


def scores_of(fit, values):
    return fit.transform(values) @ fit.mixing.T + fit.mean


@skewed
@pytest.mark.parametrize(
    "estimator",
    [sb.jd_sbss, sb.robust_sbss, lambda *a, **o: sb.nonstationary_sbss(*a, [2, 2], **o)],
)
def test_estimators_fit_the_scores_and_return_the_values(estimator, transform, tmp_path):
    scores = (
        np.log(X) if transform == "log" else stats.norm.ppf((stats.rankdata(X, axis=0) - 0.5) / 400)
    )
    fit = estimator(COORDS, NAMED, transform=transform)
    assert_close(fit.sources, estimator(COORDS, scores).sources, 1e-7)
    fit.save(tmp_path / "m.npz", sources=False)
    for each in (fit, sb.load(tmp_path / "m.npz"), pickle.loads(pickle.dumps(fit))):
        assert_close(each.transform(NAMED[["Ni", "Cu"]]), fit.sources)
        assert_close(each.inverse_transform(fit.sources), X)


@pytest.mark.filterwarnings("ignore::spbss_ext.DataWarning")  # a tie at -1 looks like a code
@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([30, 5000]), st.integers(0, 4), st.booleans())
def test_normal_scores_keep_order_ties_and_values(seed, n, digits, signed):
    rng = np.random.default_rng(seed)
    values = np.round(np.exp(2 * rng.normal(size=n)) - signed, digits)
    fit = sb.jd_sbss(rng.random((n, 2)) ** rng.integers(1, 4), values, transform="normal_scores")
    steps = np.diff(scores_of(fit, np.sort(values))[:, 0])
    assert (np.sign(np.round(steps, 11)) == np.sign(np.diff(np.sort(values)))).all()
    np.testing.assert_allclose(
        fit.inverse_transform(fit.sources)[:, 0], values, rtol=1e-8, atol=1e-9
    )
    assert signed or fit.inverse_transform([-50.0]).min() >= 0


def test_a_detection_limit_is_one_score_and_a_floor():
    limit = np.quantile(X[:, 0], 0.4)
    censored = np.c_[np.maximum(X[:, 0], limit), X[:, 1]]
    field = sb.fit_field(COORDS, censored, transform="normal_scores")
    tied = scores_of(field.separation, censored)[censored[:, 0] == limit, 0]
    np.testing.assert_allclose(
        tied, stats.truncnorm(-np.inf, stats.norm.ppf(0.4)).mean(), atol=0.01
    )
    found = field.predict(AT)
    assert found.quantile(0.001)[:, 0].min() == limit
    above = np.exp(LOGS[400:, 0]) > limit
    assert found.exceedance(limit)[:, 0].mean() == pytest.approx(above.mean(), abs=0.04)
    assert field.cross_validate().coverage[0] > 0.85


def test_clustered_samples_stand_for_their_area():
    rng = np.random.default_rng(0)
    coords = np.vstack([rng.uniform(0, 1, (500, 2)), rng.uniform(0.85, 1, (700, 2))])
    fit = sb.jd_sbss(coords, coords.sum(axis=1), transform="normal_scores")
    assert np.median(coords.sum(axis=1)) > 1.7
    assert fit.inverse_transform(-fit.mean / fit.mixing[0]) == pytest.approx(1, abs=0.07)


def test_logarithms_need_positive_values():
    for bad, remedy in [(0, "replace_zeros"), (-3, "detection limit")]:
        values = NAMED.copy()
        values.iloc[0, 0], values.iloc[7, 1] = np.nan, bad
        with pytest.raises(ValueError, match=f"row 7, column 'Ni'.*{remedy}"):
            sb.jd_sbss(COORDS, values, transform="log", nan_policy="omit")
    with pytest.raises(ValueError, match="already fixes"):
        sb.fit_field(
            COORDS, X, separation=sb.jd_sbss(COORDS, X, transform="log"), transform="normal_scores"
        )
