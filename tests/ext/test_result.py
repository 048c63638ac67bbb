import dataclasses

import numpy as np
import pytest

import spbss_ext as sb
from support import assert_close, waves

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
