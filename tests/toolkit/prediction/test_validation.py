import numpy as np
import pytest
from scipy.spatial import KDTree

import spbss_ext as sb
from support import assert_close, lattice, real_data, scene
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


@pytest.mark.parametrize("design", ["clusters", "tracks", "even"])
def test_folds_that_match_the_targets_foretell_the_error_of_the_map(design):
    real_data("walker_exhaustive.csv.gz")
    from foretelling import foretold_errors

    at_random, matched = np.mean([foretold_errors(design, seed) for seed in range(4)], axis=0)
    assert matched == pytest.approx(1, abs=0.15) and (design == "even" or at_random < 0.8)


def test_targets_set_the_distances_of_the_held_out_rows(field):
    def distance(scores):
        held = scores.folds == 0
        return KDTree(COORDS[~held]).query(COORDS[held])[0].mean()

    inside = np.random.default_rng(1).uniform(COORDS.min(), COORDS.max(), (500, 2))
    beyond = np.c_[inside[:, 0], np.full(500, COORDS.max() + 1.5)]
    for at in (inside, beyond):
        scores = field.cross_validate(targets=at)
        assert distance(scores) == pytest.approx(KDTree(COORDS).query(at)[0].mean(), rel=0.25)
        assert "match the map" in repr(scores) and "No folds reach" not in repr(scores)
    assert "No folds reach that far" in repr(field.cross_validate(targets=beyond * [1, 2]))


def test_targets_keep_groups_whole_and_refuse_another_method(field):
    groups = np.arange(len(COORDS)) // 8
    folds = field.cross_validate(targets=COORDS + 0.5, groups=groups).folds
    assert np.ptp(folds.reshape(-1, 8), axis=1).max() == 0 and len(set(folds)) == 10
    with pytest.raises(ValueError, match="cannot go with method='spatial'"):
        field.cross_validate(targets=COORDS, method="spatial")
    with pytest.raises(ValueError, match="targets"):
        field.cross_validate(targets=np.zeros((5, 3)))
