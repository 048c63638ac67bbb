import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import FAULTS, assert_close, real_data
from toolkit.fields.cases.skewed import COORDS, X, skewed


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


@pytest.mark.slow
def test_normal_scores_correct_the_intervals_of_the_moss_survey():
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
