"""Which pixels and bands of a cube are used."""

import dask.array as da
import numpy as np
import pytest

import spbss_ext as sb
from support import assert_close, scene
from toolkit.grid.scenes import (
    CUBE,
    assert_equals_points,
    on_both_backends,
)


def test_missing_pixels():
    cube, mask = scene(20, 30), np.ones((20, 30), bool)
    cube[4, 7, 1], mask[4, 7] = np.nan, False
    with pytest.raises(ValueError, match="row 4, column 7, band 1"):
        sb.jd_sbss_grid(cube)
    for fit in (
        sb.jd_sbss_grid(cube, "ball:2", nan_policy="omit"),
        sb.jd_sbss_grid(np.ma.masked_invalid(cube), "ball:2"),
    ):
        assert_equals_points(fit, cube, "ball:2", mask=mask)


@on_both_backends
def test_masked_dask_arrays_and_an_undeclared_border(fit):
    coded = CUBE.copy()
    coded[:, 0] = -9999
    with pytest.warns(sb.DataWarning, match="cube has -9999 in band 0, 1, 2"):
        fit(coded, "ball:2")
    result = fit(da.ma.masked_equal(da.from_array(coded, 13), -9999), "ball:2")
    assert_close(result.unmixing, sb.jd_sbss_grid(CUBE[:, 1:], "ball:2").unmixing, 1e-9)


@on_both_backends
@pytest.mark.parametrize("hide", [np.asarray, np.ma.masked_invalid])
def test_a_band_without_data(fit, hide, tmp_path):
    cube = hide(np.insert(CUBE, 1, np.nan, axis=2))
    with pytest.raises(ValueError, match="band 1 of cube holds no data.*nan_policy='omit'"):
        fit(cube, "ball:2")
    with pytest.warns(sb.DataWarning, match="band 1 of cube holds no data and is left out"):
        result = fit(cube, "ball:2", nan_policy="omit")
    expected = sb.jd_sbss_grid(CUBE, "ball:2").sources
    assert_close(np.asarray(result.sources), expected, 1e-9)
    result.save(tmp_path / "m.npz")
    assert_close(sb.load(tmp_path / "m.npz").transform(cube), expected, 1e-9)
    assert_close(result.inverse_transform(expected), np.asarray(cube), 1e-9)
