import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spbss_ext as sb
from spbss_ext._result import transform_of
from spbss_toolkit.prediction.ties import truncated_moments
from support import FAULTS, assert_close, lattice, real_data
from toolkit.fields.cases.gapped import survey

ZEROS = pd.read_csv(FAULTS / "mostly_zero.csv")
COORDS, X, GRID = ZEROS[["x", "y"]].to_numpy(), ZEROS[["Au", "Cu"]], lattice(40, 40) * 2.5 + 1


def scored(coords, values, **options):
    return sb.fit_field(coords, values, transform="normal_scores", anisotropy=None, **options)


@pytest.fixture(scope="module")
def zeros():
    return scored(COORDS, X)


def test_truncated_moments_are_those_of_scipy():
    low, high = np.array([[-np.inf, 0.8], [2, np.inf], [-1, 0.5], [-np.inf, -12], [9, 9.5]]).T
    assert_close(truncated_moments(low, high), stats.truncnorm.stats(low, high), 1e-7)


def test_the_map_and_realisations_of_mostly_zeros_keep_the_mean(zeros):
    assert zeros.predict(GRID).mean[:, 0].mean() == pytest.approx(X.Au.mean(), rel=0.1)
    drawn = zeros.simulate(GRID, 20, random_state=0)[..., 0]
    assert drawn.mean() == pytest.approx(X.Au.mean(), rel=0.1)
    assert np.mean(drawn == 0) == pytest.approx(np.mean(X.Au == 0), abs=0.02)
    assert zeros.cross_validate(3).bias[0] == pytest.approx(0, abs=0.1 * X.Au.mean())


def test_a_censored_sample_is_still_its_limit(zeros):
    own = zeros.predict(COORDS)
    assert_close(own.mean, X)
    assert own.std.max() < 1e-9
    assert_close(zeros.simulate(COORDS, 2)[1], X, 1e-8)
    assert_close(zeros.separation.sources, zeros.separation.transform(X))


@pytest.mark.parametrize("share", [0.5, 0.9])
@pytest.mark.parametrize("top", [False, True])
def test_the_share_beyond_a_limit_at_either_end_is_kept(share, top):
    coords, _, values = survey(1200, seed=1)
    signed = -values[:, :2] if top else values[:, :2]
    limit = np.quantile(signed[:500, 0], share)
    signed[:, 0] = np.maximum(signed[:, 0], limit)
    field = scored(coords[:500], -signed[:500] if top else signed[:500])
    found = field.predict(coords[500:])
    chance = 1 - found.exceedance(-limit - 1e-6) if top else found.exceedance([limit, np.nan])
    assert chance[:, 0].mean() == pytest.approx(np.mean(signed[500:, 0] > limit), abs=0.025)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_prediction_pools_dense_cokriging_of_each_draw_by_rubins_rule(gaps):
    values = X[:80].to_numpy(copy=True)
    values[:: 4 if gaps else 1000, 1] = np.nan if gaps else 1
    field = scored(COORDS[:80], values, nan_policy="partial")
    fit, ties = field.separation, field._ties
    assert (ties.cells == (values == 0)).all()
    scores = np.where(np.isnan(values), np.nan, fit.mean + field.sources @ fit.mixing.T)
    means = []
    for shifts in ties.shifts.T:
        drawn = scores.copy()
        drawn[ties.cells] += shifts
        assert not transform_of(fit).inverse(drawn)[ties.cells].any()
        mean, within = sb.reference.cokriging(
            COORDS[:80], drawn, GRID[::400], fit.mixing, field.models
        )
        means.append(mean)
    variances = np.einsum("ijj->ij", within) + (1 + 1 / len(means)) * np.var(means, axis=0, ddof=1)
    found = field.predict(GRID[::400], n_neighbors=80)._scores
    assert_close(found, [np.mean(means, axis=0), np.sqrt(variances)], 1e-6)


@pytest.mark.parametrize(
    "options",
    [{"n_components": 1}, {"refine": "gaussian"}, {"covariates": X.Cu.to_numpy() ** 0.2}],
    ids=lambda options: next(iter(options)),
)
def test_ties_keep_the_mean_under_other_options(options):
    values = X[["Au"]] if "covariates" in options else X
    scores = scored(COORDS, values, **options).cross_validate(2, refit=True)
    assert scores.bias[0] == pytest.approx(0, abs=0.25 * X.Au.mean())


def test_a_given_separation_is_kept_and_its_ties_are_censored():
    fit = sb.jd_sbss(COORDS, X, transform="normal_scores")
    field = sb.fit_field(COORDS, X, separation=fit, anisotropy=None)
    assert field.separation is fit
    assert field.predict(GRID).mean[:, 0].mean() == pytest.approx(X.Au.mean(), rel=0.15)


def test_the_draws_are_stored_and_depend_neither_on_threads_nor_on_the_order(zeros, tmp_path):
    expected = zeros.predict(GRID[::50], n_threads=2)
    zeros.save(tmp_path / "field.npz")
    copies = sb.load(tmp_path / "field.npz"), pickle.loads(pickle.dumps(zeros)), replace(zeros)
    for copy in (*copies, scored(COORDS, X, n_threads=1)):
        assert (copy.predict(GRID[::50], n_threads=1).std == expected.std).all()
    assert_close(scored(COORDS[::-1], X[::-1]).predict(GRID[::50]).mean, expected.mean, 1e-3)


def test_copies_repeats_and_a_constant_column_can_go_with_ties():
    coords, values = np.vstack([COORDS[:150], COORDS[:20]]), X[:170].assign(one=1).to_numpy()
    values[150:160] = values[:10]
    with pytest.warns(sb.SBSSWarning) as caught:
        field = scored(coords, values)
    assert any("10 rows are exact copies" in str(each.message) for each in caught)
    assert_close(field.predict(coords[:10]).mean, values[:10])


def test_a_threshold_beyond_a_limit_brings_a_warning():
    found = scored(COORDS[:99], X[:99].clip(0.1, 3)).predict(GRID[:5])
    with pytest.warns(sb.DataWarning, match="Cu lies on or above the tie .* use 2.999997"):
        found.exceedance({"Cu": 3})
    with pytest.warns(sb.DataWarning, match="Au lies below the tie .* use 0.1"):
        found.exceedance({"Au": 0.05})
    assert (found.exceedance({"Cu": 2.999997})[:, 1] > 0).all()


@pytest.mark.slow
def test_arsenic_above_a_standard_is_not_understated():
    table = pd.read_csv(real_data("usgs_limits.csv")).dropna(subset="AS_ICP40")
    table = table.drop_duplicates(["x", "y"])
    arsenic = table.AS_ICP40.abs()
    training = np.arange(len(table)) % 2 == 0
    field = scored(table[training][["x", "y"]], arsenic[training])
    chance = field.predict(table[~training][["x", "y"]]).exceedance(30).mean()
    assert chance == pytest.approx(np.mean(arsenic > 30), abs=0.007)


@pytest.mark.parametrize(
    ("n", "tied", "censored"), [(20, 2, False), (20, 3, True), (300, 6, False), (300, 18, True)]
)
def test_only_a_tie_of_several_samples_and_some_variance_is_censored(n, tied, censored):
    values = np.maximum(np.random.default_rng(0).permutation(n), tied - 1)
    assert bool(scored(lattice(n // 10, 10), values)._ties) == censored
