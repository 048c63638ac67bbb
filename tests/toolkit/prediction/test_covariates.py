import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

import spbss_ext as sb
from support import assert_close, polars, real_data
from toolkit.fields.cases.gapped import MODELS, A, survey
from toolkit.prediction.dense import universal_cokriging

N = 90
SITES, GAPPED, WHOLE = survey(N + 12)
RNG = np.random.default_rng(1)
TABLE = pd.DataFrame(
    {"height": 300 + 40 * np.sin(SITES[:, 0]) + RNG.normal(0, 20, N + 12)}
    | {"rock": RNG.choice(["basalt", "granite", "shale"], N + 12)}
)
DESIGN = pd.get_dummies(TABLE, drop_first=True).to_numpy(float)
SHIFT = DESIGN @ np.array([[0.02, -0.01, 0], [1, 0.5, -1], [0, 2, 1]])
COORDS, AT, OWN, THERE = SITES[:N], SITES[N:], TABLE[:N], TABLE[N:].reset_index(drop=True)
X = (WHOLE + SHIFT)[:N]
FIT = sb.jd_sbss(SITES, WHOLE)
cases = pytest.mark.parametrize("values", [X, (GAPPED + SHIFT)[:N]], ids=["complete", "gaps"])


def given(values=X, covariates=OWN, **options):
    options = {"separation": FIT, "models": MODELS, "nan_policy": "partial"} | options
    return sb.fit_field(COORDS, values, covariates=covariates, **options)


def reference(values, at=AT, design=DESIGN[N:]):
    return universal_cokriging(COORDS, values, DESIGN[:N], at, design, FIT.mixing, MODELS)


@cases
def test_global_kriging_with_a_drift_is_universal_cokriging(values):
    field, (mean, covariance, slopes) = given(values), reference(values)
    found = field.predict(AT, covariates=THERE, n_neighbors=N, covariance=True)
    assert_close(found.mean, mean, 1e-6)
    assert_close(found.covariance, covariance, 1e-6)
    assert_close(np.array(repr(field).split()[-3:], float), slopes[-1], 1e-3)
    local = field.predict(AT, covariates=THERE)
    assert np.abs((local.mean - mean) / found.std).max() < 0.25
    assert_close(local.std, found.std, 0.03)
    own = field.predict(COORDS, covariates=OWN)
    assert_close(np.where(np.isnan(values), np.nan, own.mean), values, 1e-9)
    assert own.std[np.isfinite(values)].max() < 1e-6


@cases
def test_realisations_vary_with_the_error_of_the_drift(values):
    far = THERE[:2].assign(height=[450, 150])
    design = np.c_[far.height, DESIGN[N : N + 2, 1:]]
    mean, covariance, _ = reference(values, AT[:2], design)
    drawn = given(values).simulate(AT[:2], 3000, covariates=far, n_neighbors=N, random_state=0)
    assert_close(drawn.mean(axis=0), mean, 0.005)
    assert_close(np.cov(drawn[:, 0].T), covariance[0], 0.07)
    own = given(values).simulate(COORDS[:9], 2, covariates=OWN[:9])
    assert_close(np.where(np.isnan(values[:9]), np.nan, own[1]), values[:9], 1e-7)


def test_the_drift_of_a_large_survey_is_found_and_what_it_leaves_is_separated():
    coords, _, whole = survey(1500)
    covariate = np.sin(coords[:, 0] / 2) + np.random.default_rng(0).normal(0, 0.5, 1500)
    values = whole + np.outer(covariate, [4, -2, 1])
    field = sb.fit_field(coords[:1000], values[:1000], covariates=covariate[:1000], anisotropy=None)
    samples, nowhere = (coords[:1000], values[:1000], covariate[:1000]), (coords[:1], covariate[:1])
    slopes = universal_cokriging(*samples, *nowhere, field.separation.mixing, field.models)[2]
    assert_close(np.array(repr(field).split()[-3:], float), slopes[0], 0.003)
    assert sb.mdi(field.separation.unmixing, A) < 0.3
    found = field.predict(coords[1000:], covariates=covariate[1000:])
    assert np.std((found.mean - values[1000:]) / found.std) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "log"},
        {"transform": "ilr"},
        {"transform": "normal_scores"},
        {"transform": "log", "n_components": 2},
        {"transform": "log", "pca": 2},
        {"transform": "log", "refine": "gaussian"},
        {"transform": "log", "nan_policy": "partial"},
    ],
    ids=str,
)
def test_covariates_help_under_every_option_and_are_stored(options, tmp_path):
    values = np.exp((X + 2 * SHIFT[:N]) / 10)
    if "nan_policy" in options:
        values[::5, 1] = np.nan
    options = options | {"anisotropy": None}
    field = sb.fit_field(COORDS, values, covariates=OWN, **options)
    plain = sb.fit_field(COORDS, values, **options).cross_validate(3)
    scores = field.cross_validate(3, refit="nan_policy" not in options)
    assert np.mean(scores.rmse / plain.rmse) < 0.8
    assert scores.coverage.mean() == pytest.approx(0.9, abs=0.08)
    field.save(tmp_path / "field.npz")
    found = field.predict(AT, covariates=THERE)
    for copy in (sb.load(tmp_path / "field.npz"), pickle.loads(pickle.dumps(field))):
        assert_close(copy.predict(AT, covariates=THERE).std, found.std, 1e-14)
    drawn = field.simulate(AT, 200, covariates=THERE, random_state=0)
    assert np.abs((drawn.mean(axis=0) - found.mean) / found.std).max() < 0.4
    assert b"spbss_toolkit" not in pickle.dumps(field)


def test_any_table_serves_and_is_matched_by_name():
    expected = given().predict(AT, covariates=THERE).mean
    codes = {"basalt": 1, "granite": 2, "shale": 10}
    columns = {name: list(column) for name, column in THERE.items()}
    for there in (THERE[["rock", "height"]].assign(other=0), columns):
        assert_close(given().predict(AT, covariates=there).mean, expected)
    for own, there in [
        (OWN.astype({"rock": "category"}), pa.table(columns)),
        (OWN.to_numpy().tolist(), THERE.to_numpy()),
        (DESIGN[:N] * 1e6 + 1e9, DESIGN[N:] * 1e6 + 1e9),
        (
            OWN.assign(rock=OWN.rock.map(codes).astype("category")),
            THERE.assign(rock=THERE.rock.map(codes).astype(float)),
        ),
    ]:
        assert_close(given(covariates=own).predict(AT, covariates=there).mean, expected, 1e-8)
    assert_close(given().predict(AT, covariates=polars().DataFrame(columns)).mean, expected)


def test_dropped_components_and_inverse_distance_keep_the_drift():
    field = given()
    higher = THERE.assign(height=THERE.height + 10)
    for options in ({"keep": 1}, {"method": "idw"}):
        low, high = (field.predict(AT, covariates=c, **options).mean for c in (THERE, higher))
        assert_close(high - low, np.tile(10 * reference(X)[2][0], (len(AT), 1)), 1e-6)


def test_a_missing_covariate_leaves_a_sample_out_and_a_target_blank():
    own = OWN.assign(rock=OWN.rock.mask(OWN.index == 3))
    with pytest.raises(ValueError, match="missing value.*row 3, column 'rock'.*omit"):
        given(covariates=own, nan_policy="raise")
    field = given(covariates=own, nan_policy="omit")
    assert len(field.coords) == N - 1
    there = THERE.copy()
    there.loc[1, "height"], there.loc[2, "rock"] = np.nan, None
    for found in (field.predict(AT, covariates=there).std, field.simulate(AT, covariates=there)[0]):
        assert np.flatnonzero(np.isnan(found).any(axis=1)).tolist() == [1, 2]


def test_a_level_that_no_other_fold_has_gets_no_score():
    own = OWN.assign(rock=OWN.rock.mask(OWN.index == 7, "chalk"))
    scores = sb.fit_field(COORDS, X[:, 0], covariates=own).cross_validate(3, refit=True)
    assert np.flatnonzero(np.isnan(scores.errors)).tolist() == [7]
    assert np.isfinite(scores.rmse).all()


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (OWN.assign(feet=OWN.height * 3.28), "'height', 'feet' are collinear"),
        (OWN.assign(soft=OWN.rock == "shale"), "'rock=shale', 'soft' are collinear"),
        (OWN.assign(one=1), "'one' of covariates is constant"),
        (OWN.assign(name=[f"s{i}" for i in range(N)]), "'name' is a factor with 90 levels"),
        (OWN[:9], "each of the 90 rows of X"),
        (OWN.assign(copy=X[:, 1]), "give column 1 of X exactly"),
        (OWN[[]], "at least one"),
    ],
)
def test_bad_covariates_are_refused(covariates, message):
    with pytest.raises(ValueError, match=message):
        given(covariates=covariates)


def test_covariates_that_do_not_suit_the_variables_are_refused():
    with pytest.raises(ValueError, match="constant where 2 is measured"):
        given(np.where((OWN.rock == "shale").to_numpy()[:, None] & [0, 0, 1], np.nan, X))
    with pytest.raises(ValueError, match="need a dense X"):
        sb.fit_field(COORDS, sparse.csr_array(X), covariates=OWN, pca=2)
    with pytest.raises(ValueError, match="different orders"):
        given(pd.DataFrame(X), OWN[::-1])
    with pytest.raises(ValueError, match="has no covariates"):
        given(covariates=None).predict(AT, covariates=THERE)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (None, "needs covariates at each location: height, rock"),
        (THERE[["rock"]], "lacks the columns 'height'"),
        (THERE.assign(rock="chalk"), "level 'chalk' at row 0, column 'rock'.*'basalt'"),
        (THERE.assign(height=np.nan), "every location lacks"),
        (DESIGN[N:], "3 columns, but the fit has 2"),
    ],
)
def test_bad_covariates_at_the_targets_are_refused(covariates, message):
    for call in (given().predict, given().simulate):
        with pytest.raises(ValueError, match=message):
            call(AT, covariates=covariates)


def test_a_covariate_in_other_units_brings_a_warning():
    with pytest.warns(sb.DataWarning, match="'height' has values such as .* extrapolated"):
        given(X + 99).predict(AT, covariates=THERE.assign(height=THERE.height * 10))


@pytest.mark.slow
def test_scotland_and_meuse_gain_from_their_covariates():
    scotland = pd.read_csv(real_data("scotland.csv")).dropna()
    meuse = pd.read_csv(real_data("meuse_covariates.csv"))
    river = {"root": np.sqrt(meuse.dist), "ffreq": meuse.ffreq.astype("category")}
    for table, values, covariates, limit in [
        (scotland, scotland.temp, scotland.elev, 0.4),
        (meuse, np.log(meuse.zinc), river, 0.32),
    ]:
        field = sb.fit_field(table[["x", "y"]], values, covariates=covariates)
        scores = field.cross_validate(refit=True)
        assert scores.rmse[0] <= limit
        assert 0.86 <= scores.coverage[0] <= 0.94


def test_powers_of_raw_coordinates_give_what_centred_ones_do():
    rng = np.random.default_rng(0)
    coords, at = rng.uniform(-50, 50, (150, 2)), rng.uniform(-50, 50, (50, 2))
    X = sb.simulate(coords, [sb.Matern(1, 9, 0.9, 0.1), sb.Matern(0.5, 20)], random_state=0)

    def predicted(origin):
        sites, targets = (
            np.c_[points, points**2, points.prod(axis=1)]
            for points in (coords + origin, at + origin)
        )
        return sb.fit_field(coords, X, covariates=sites).predict(at, covariates=targets)

    raw, centred = predicted(np.array([5e5, 6.5e6])), predicted(0)
    assert_close(raw.std, centred.std, 1e-3)
    assert_close(raw.mean, centred.mean, 1e-3)


@pytest.mark.parametrize(("seed", "most"), [(0, 0.008), (1, 0.002)])
def test_the_errors_of_least_squares_are_not_left_in_the_nugget_of_gapped_fields(seed, most):
    rng = np.random.default_rng(seed)
    coords, covariates = rng.uniform(0, 12, (220, 2)), rng.normal(size=(220, 8))
    models = [sb.Matern(2, 2, 1, 1e-3), sb.Matern(1.5, 1, 1, 1e-3)]
    X = sb.simulate(coords, models, random_state=seed)
    X[rng.random(X.shape) < 0.2] = np.nan
    field = sb.fit_field(coords, X, covariates=covariates, nan_policy="partial", anisotropy=None)
    assert max(model.nugget for model in field.models) < most


def test_rows_are_left_for_the_models():
    covariates = np.random.default_rng(0).normal(size=(12, 8))
    assert len(sb.fit_field(COORDS[:12], X[:12, 0], covariates=covariates[:, :7]).models) == 1
    with pytest.raises(ValueError, match="8 coefficients, too many for 12 rows"):
        sb.fit_field(COORDS[:12], X[:12, 0], covariates=covariates)
