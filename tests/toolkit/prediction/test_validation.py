import numpy as np
import pytest

import spbss_ext as sb
from support import assert_close, lattice, scene
from toolkit.fields.cases.gapped import survey
from toolkit.fields.cases.plain import COORDS, X


@pytest.mark.parametrize("refit", [False, True])
def test_cross_validation(field, refit):
    scores = field.cross_validate(4, refit=refit)
    held = scores.folds == 0
    options = {} if refit else {"separation": field.separation, "models": field.models}
    kernels = field.separation.kernels if refit else "auto"
    expected = sb.fit_field(COORDS[~held], X[~held], kernels, **options).predict(COORDS[held])
    assert_close(scores.errors[held], expected.mean - X[held], 1e-4)
    assert (np.abs(scores.coverage - 0.9) < 0.03).all()
    spatial = field.cross_validate(4, method="spatial")
    assert list(np.bincount(spatial.folds)) == [400] * 4
    assert (spatial.rmse > scores.rmse).all()


@pytest.mark.parametrize("refit", [False, True])
def test_cross_validation_scores_the_measured_cells(refit):
    coords, X, _ = survey(130)
    field = sb.fit_field(coords, X, nan_policy="partial", anisotropy=None)
    scores = field.cross_validate(2, refit=refit, n_neighbors=130)
    held = scores.folds == 0
    if refit:
        field = sb.fit_field(coords[~held], X[~held], nan_policy="partial", anisotropy=None)
    mean, _ = sb.reference.cokriging(
        coords[~held], X[~held], coords[held], field.separation.mixing, field.models
    )
    assert_close(scores.errors[held], mean - X[held], 0.02 if refit else 1e-7)
    assert_close(scores.rmse, np.sqrt(np.nanmean(scores.errors**2, axis=0)))
    assert (scores.coverage > 0.75).all()


def test_a_band_that_the_separation_left_out_is_no_gap_in_a_refit():
    cube = scene(12, 12)
    dead = np.dstack([cube, np.full((12, 12), np.nan)])
    with pytest.warns(sb.SBSSWarning):
        fits = sb.jd_sbss_grid(dead, nan_policy="omit"), sb.jd_sbss_grid(cube)
    errors = [
        sb.fit_field(lattice(12, 12), np.nan_to_num(values).reshape(144, -1), separation=fit)
        .cross_validate(2, refit=True)
        .errors[:, :3]
        for values, fit in zip((dead, cube), fits, strict=True)
    ]
    assert_close(*errors, 1e-6)
