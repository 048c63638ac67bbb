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


@pytest.mark.parametrize("step", [2, 6])
@pytest.mark.parametrize("lazy", [False, True])
def test_pixels_that_lie_apart_get_the_automatic_rings_of_points(step, lazy, monkeypatch):
    monkeypatch.setattr("spbss_toolkit.grid.raster.TILE_ENTRIES", 2000)
    full, cube = scene(90, 96), np.full((90, 96, 3), np.nan)
    cube[::step, ::step] = full[::step, ::step]
    used, estimate = ~np.isnan(cube[..., 0]), (sb.distributed if lazy else sb).jd_sbss_grid
    expected = sb.jd_sbss(np.argwhere(used) * 30, cube[used])
    for fit in (
        estimate(cube, spacing=30, nan_policy="omit"),
        estimate(full, spacing=30, mask=used),
    ):
        assert_close(fit.unmixing, expected.unmixing, 1e-8)
    with pytest.raises(ValueError, match=f"nearest neighbour is {30 * step} "):
        estimate(cube, "adjacent", spacing=30, nan_policy="omit")
