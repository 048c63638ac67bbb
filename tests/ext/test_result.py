import dataclasses
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from spbss_ext._input.tables import Table
from spbss_ext._result import transform_of
from support import assert_close, scene, waves

COORDS, X = waves(p=4)
FIT = sb.jd_sbss(COORDS, X, "rings:0,1,2")


def test_the_definitions_hold():
    assert_close(FIT.sources, (X - X.mean(axis=0)) @ FIT.unmixing.T)
    assert_close(FIT.sources.T @ FIT.sources / len(X), np.eye(4))
    assert_close(FIT.diagonalized, sb.local_covariances(COORDS, FIT.sources, FIT.kernels))
    assert_close(FIT.pseudo_eigenvalues, sum(np.diag(D) ** 2 for D in FIT.diagonalized))
    assert (np.diff(FIT.pseudo_eigenvalues) < 0).all()
    assert (FIT.mixing.max(axis=0) == np.abs(FIT.mixing).max(axis=0)).all()


def test_one_kernel_orders_by_signed_eigenvalue():
    (eigenvalues,) = sb.jd_sbss(COORDS, X, "ring:2:3").diagonals
    assert (np.diff(eigenvalues) < 0).all()
    assert eigenvalues[-1] < 0


def test_transform_and_its_inverse():
    assert_close(FIT.transform(X), FIT.sources)
    assert_close(FIT.transform(X[7]), FIT.sources[7])
    assert_close(FIT.inverse_transform(FIT.sources), X)
    assert np.isnan(FIT.transform([[1, np.nan, 0, 0], [np.inf, 0, 0, 0]])).all()
    with pytest.raises(ValueError, match=r"\(400, 3\).*4 columns"):
        FIT.transform(X[:, :3])


@pytest.mark.parametrize("keep", [2, [0, 1], [1, 0], slice(2), [True, True, False, False]])
def test_keeping_some_components(keep):
    expected = FIT.sources[:, :2] @ FIT.mixing[:, :2].T + FIT.mean
    assert_close(FIT.inverse_transform(FIT.sources, keep=keep), expected)


@pytest.mark.parametrize("keep", [5, -1, [4], [0, 0]])
def test_keeping_components_that_do_not_exist(keep):
    with pytest.raises(ValueError, match="keep"):
        FIT.inverse_transform(FIT.sources, keep=keep)


def test_it_is_frozen_and_prints_briefly():
    with pytest.raises(dataclasses.FrozenInstanceError):
        FIT.mean = 0
    assert "kernels=[Ring(0, 1), Ring(1, 2)]" in repr(FIT)


def test_progress_goes_to_standard_error(capsys):
    sb.jd_sbss(COORDS, X, progress=True)
    printed = capsys.readouterr()
    assert "100%" in printed.err
    assert not printed.out


def spoiled_parts():
    """Skewed fields with a trend and a few gross errors, so that sources are seldom white."""
    coords, values = waves(500, 4)
    values = np.exp(values / values.std(axis=0) / 2 + coords[:, :1] / 30)
    values[::100, 1] *= 30
    return coords, values


ESTIMATORS = {
    "default": sb.jd_sbss,
    "refined": partial(sb.jd_sbss, refine=True, transform="log"),
    "refined and reduced": partial(sb.jd_sbss, refine=True, transform="log", n_components=2),
    "gaussian": partial(sb.jd_sbss, refine="gaussian", transform="ilr"),
    "uncentred": partial(sb.jd_sbss, center=False),
    "whitened by a kernel": partial(sb.jd_sbss, scatter="difference", whitening="ball:1"),
    "scores": partial(sb.jd_sbss, transform="normal_scores", pca=3),
    "robust": partial(sb.robust_sbss, pca=3, n_components=2),
    "two blocks": partial(sb.nonstationary_sbss, blocks=(2, 1), variant="sd"),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_loadings_are_correlations(name, tmp_path):
    coords, values = spoiled_parts()
    fit = ESTIMATORS[name](coords, values)
    transformed = transform_of(fit).forward(Table("X", values))
    expected = np.corrcoef(transformed.T, fit.sources.T)[:4, 4:]
    fit.save(tmp_path / "fit.npz", sources=False)
    for each in (fit, sb.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert_close(each.loadings, expected, 1e-9)
    assert_close(fit.to_frame("loadings").to_numpy(), expected, 1e-9)
    j = np.abs(expected[:, 0]).argmax()
    assert f"x{j} {expected[j, 0]:+.2f}" in fit.summary()


def test_loadings_of_a_raster_with_a_trend_and_of_a_survey_with_gaps():
    cube = scene(20, 25) + np.arange(25)[:, None]
    fit = sb.jd_sbss_grid(cube, "ball:2", scatter="difference", whitening="ball:1")
    assert_close(fit.loadings, np.corrcoef(cube.reshape(-1, 3).T, fit.to_frame().T)[:3, 3:], 1e-9)
    coords, values = waves(150, 2)
    values[::3, 0] = np.nan
    fit = sb.fit_field(coords, values, nan_policy="partial", anisotropy=None).separation
    expected = pd.DataFrame(np.c_[values, fit.sources]).corr().to_numpy()[:2, 2:]
    assert_close(fit.loadings, expected, 1e-9)


def test_loadings_that_an_old_model_lacks_come_from_its_sources():
    coords, values = spoiled_parts()
    fit = sb.robust_sbss(coords, values)
    old = dataclasses.replace(fit, _loadings=None)
    assert_close(old.loadings, np.corrcoef(values.T, fit.sources.T)[:4, 4:], 1e-9)
    with pytest.warns(sb.SBSSWarning, match="only approximate"):
        assert dataclasses.replace(old, sources=None).loadings.shape == (4, 4)


def test_the_first_of_equal_entries_decides_a_sign():
    coords, values = waves()
    share = 1 / (1 + np.exp(values[:, 0]))
    parts = np.c_[share, 1 - share]
    for seed in range(12):
        rows = np.random.default_rng(seed).permutation(400)
        with pytest.warns(sb.RankWarning):
            assert sb.jd_sbss(coords[rows], parts[rows]).mixing[0, 0] > 0
        assert sb.jd_sbss(coords[rows], parts[rows], transform="ilr").mixing[0, 0] > 0


def test_sources_in_another_order_or_of_another_name_are_right_or_refused():
    coords, values = waves()
    fit, order = sb.jd_sbss(coords, values), [2, 0, 1]
    frame = fit.to_frame()
    with pytest.raises(ValueError, match="not clear"):
        fit.inverse_transform(fit.sources[:, order], keep=order)
    assert_close(fit.inverse_transform(frame.iloc[:, order], keep=order), values)
    with pytest.raises(ValueError, match="lacks the columns 'IC1'"):
        fit.inverse_transform(frame["IC2"], keep=1)
    expected = fit.mean + np.outer(frame["IC2"], fit.mixing[:, 1])
    assert_close(fit.inverse_transform(frame["IC2"], keep=[1]), expected)
