"""Robust separation, and the planted outliers that it is tried on."""

import numpy as np
import pytest

import spbss_ext as sb
from spbss_ext import outliers
from support import assert_close
from toolkit.estimators.mixture import COORDS, MIXING, RINGS, X, Z


@pytest.mark.parametrize("radial", ["sign", "winsor", "qwinsor"])
@pytest.mark.parametrize("copies", [1, 30])
def test_rows_exactly_at_the_robust_centre(radial, copies):
    data = np.vstack([X[:400], -X[:400], np.zeros((copies, 4))]) + 5
    fit = sb.robust_sbss(COORDS[: len(data)], data, RINGS, radial=radial)
    assert_close(fit.mean, np.full(4, 5.0))
    assert np.isfinite(fit.sources).all()


@pytest.mark.parametrize("distance", [30, 1e7])
def test_robust_ignores_global_outliers(distance):
    clean = Z[:, [0, 2]] @ MIXING[:2, :2].T
    dirty, planted = outliers.plant_global(clean, distance=distance, random_state=0)
    assert list((dirty != clean).any(axis=1)) == list(planted)
    assert planted.sum() == 45
    target = sb.robust_sbss(COORDS, clean, RINGS).mixing
    robust, plain = (f(COORDS, dirty, RINGS).unmixing for f in (sb.robust_sbss, sb.jd_sbss))
    assert sb.mdi(robust, target) < sb.mdi(plain, target) / 3


def test_no_robust_shape_exists_for_a_mostly_constant_column():
    with pytest.raises(ValueError, match="mostly hold one value"):
        sb.robust_sbss(COORDS, np.c_[X, np.maximum(Z[:, 2], 1.7)], RINGS)


def test_local_outliers_keep_the_values_and_break_the_neighbourhood():
    dirty, planted = outliers.plant_local(Z[:, :1], 0.1, random_state=0)
    assert (planted.sum(), sorted(dirty[:, 0])) == (90, sorted(Z[:, 0]))
    rough, smooth = (
        sb.local_covariances(COORDS, z, "ball:1", scatter="difference") for z in (dirty, Z[:, 0])
    )
    assert rough > 3 * smooth
