import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from spbss_ext._base.runtime import Runtime
from spbss_toolkit.prediction.plausibility import RangeCheck, _count_outstanding, _is_biased
from support import FAULTS, lattice, real_data, waves

COORDS = waves(200)[0]
FIELDS = sb.simulate(COORDS, [sb.Matern(1.5, 2, 0.9, 0.1), sb.Matern(0.5, 2)], random_state=0)
GRADES = pd.DataFrame(100 + 20 * FIELDS, columns=["Cu", "Zn"])


@pytest.mark.filterwarnings("ignore:column 'Cu' is around 0.01")
def test_logarithms_that_are_far_from_normal_bring_a_warning_with_a_remedy_that_works():
    values = GRADES.mask(GRADES < 80, 0.01)
    with pytest.warns(sb.DataWarning, match="far from their own for Cu .*'normal_scores'"):
        sb.fit_field(COORDS, values, transform="log")
    sb.fit_field(COORDS, values, transform="normal_scores")


def test_given_models_leave_ties_uncensored_and_the_warning_says_so():
    table, models = pd.read_csv(FAULTS / "mostly_zero.csv"), [sb.Matern(0.5, 9, 0.5, 0.5)]
    with pytest.warns(sb.DataWarning, match=r"Au \(0.\d+ for 0.287\).*leave out models"):
        sb.fit_field(table[["x", "y"]], table[["Au"]], transform="normal_scores", models=models)


def test_inverse_distance_weighting_of_logarithms_is_checked_too():
    field = sb.fit_field(
        COORDS, np.exp(np.random.default_rng(0).normal(0, 1.3, 200)), transform="log"
    )
    with pytest.warns(sb.DataWarning, match="about a median; use kriging"):
        field.predict(COORDS + 0.1, method="idw")


@pytest.mark.parametrize("seed", range(4))
def test_log_normal_data_bring_no_warning(seed):
    values = np.exp(1.2 * sb.simulate(COORDS, [sb.Matern(0.5, 1, 0.7, 0.3)] * 3, random_state=seed))
    field = sb.fit_field(COORDS, values, transform="log", anisotropy=None)
    assert np.isfinite(field.simulate(lattice(14, 14), 5, random_state=0)).all()


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"nan_policy": "partial"}], ids=str)
def test_a_value_typed_ten_times_too_large_is_named(options):
    values = GRADES.set_axis(pd.Index([f"S{i}" for i in range(200)], name="sample"))
    values.iloc[17, 1] *= 10
    if "nan_policy" in options:
        values.iloc[::7, 0] = np.nan
    with pytest.warns(sb.DataWarning, match="decide the models: Zn in sample S17. "):
        sb.fit_field(COORDS, values, anisotropy=None, **options)


def test_the_release_of_sic2004_is_named():
    table = pd.read_csv(real_data("sic2004.csv")).query("train == 1").set_index("record")
    with pytest.warns(sb.DataWarning, match=f"joker in record {table.joker.idxmax()}"):
        sb.fit_field(table[["x", "y"]], table[["dayx", "joker"]])


@pytest.mark.slow
def test_the_tom_zones_zinc_under_the_logarithm_brings_the_warning():
    table = pd.read_csv(real_data("tom_zone.csv.gz")).dropna()
    with pytest.warns(sb.DataWarning, match="far from their own for Zn .*'normal_scores'"):
        sb.fit_field(table[list("xyz")], table[["Zn"]], transform="log", anisotropy=None)


def test_cross_validation_prints_a_compositions_means_in_the_users_units():
    lines = repr(sb.fit_field(COORDS, GRADES, transform="ilr").cross_validate()).splitlines()
    measured, predicted = map(float, lines[1].split()[-2:])
    assert measured == pytest.approx(GRADES.Cu.mean(), rel=1e-3)
    assert predicted == pytest.approx(measured, rel=0.01)


@pytest.mark.parametrize(
    ("factor", "spread", "biased"), [(1.35, 0, False), (1.5, 0, True), (1.5, 1.5, False)]
)
def test_a_bias_must_be_both_large_and_certain(factor, spread, biased):
    observed = np.exp(spread * np.random.default_rng(0).normal(size=50))
    predicted = np.full(50, factor * observed.mean())
    assert _is_biased(predicted, observed, np.full(50, 1 / 50)) == biased


@pytest.mark.parametrize(
    ("largest", "n", "count"),
    [
        ([30], 1000, 1),
        ([20], 1000, 0),  # it does not outweigh the rest
        ([30, 15, 7, 3], 1000, 0),  # a long tail
        ([30] * 10, 1000, 10),
        ([30] * 11, 1000, 0),  # too many for errors
    ],
)
def test_gross_errors_are_few_and_stand_apart_and_outweigh_the_rest(largest, n, count):
    assert _count_outstanding(np.r_[largest, np.full(n - len(largest), 1.3)]) == count


@pytest.mark.parametrize(("factor", "warned"), [(1.05, False), (1.15, True)])
def test_values_just_above_the_highest_sample_pass(factor, warned, recwarn):
    field = sb.fit_field(COORDS, GRADES, transform="log", anisotropy=None)
    check = RangeCheck(field._latent_fields(Runtime(1)), None)
    check.add(np.tile(factor * GRADES.max(), (100, 1)))
    check.warn("predictions")
    assert any("far beyond" in str(each.message) for each in recwarn) == warned
