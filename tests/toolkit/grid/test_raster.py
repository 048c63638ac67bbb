"""Whole fits of rasters, from arrays, memory maps and files."""

import numpy as np
import pytest
import rasterio

import spbss_ext as sb
from support import assert_close, real_data, scene
from toolkit.grid.scenes import (
    NORTH_UP,
    WEDGE,
    assert_equals_points,
)


@pytest.mark.parametrize("step", [0, 10, 1e3, 1e7])
@pytest.mark.filterwarnings("ignore:band . is around")
def test_differences_survive_jumps_in_the_mean_that_no_pair_spans(step):
    cube, mask = scene(30, 60), np.ones((30, 60), bool)
    cube[:, 30:] += step * np.array([1, 2, -1])
    mask[:, 28:32] = False
    fit = sb.jd_sbss_grid(cube, "ball:1", scatter="difference", mask=mask)
    rows = np.where(mask[..., None], fit.sources, np.nan)
    steps = np.vstack([np.diff(rows, axis=axis).reshape(-1, 3) for axis in (0, 1)])
    expected = 2 * np.nansum(steps**2, axis=0) / mask.sum()
    np.testing.assert_allclose(fit.diagonals[0], expected, rtol=1e-2 if step > 1e6 else 1e-8)


def test_integer_memory_maps_in_and_out(tmp_path):
    cube = (scene(40, 50) * 50).astype(">u2")
    np.save(tmp_path / "in.npy", cube)
    out = np.lib.format.open_memmap(tmp_path / "out.npy", "w+", float, cube.shape)
    fit = sb.jd_sbss_grid(np.load(tmp_path / "in.npy", mmap_mode="r"), "ball:2", out=out)
    assert_equals_points(fit, cube, "ball:2")
    assert (out == fit.transform(cube)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cube": np.ones((5, 5))}, r"\(5, 5\)"),
        ({"mask": np.ones((3, 3), bool)}, "mask"),
        ({"mask": np.zeros((20, 30), bool)}, "no pixel"),
        ({"spacing": (1, 2, 3)}, "spacing"),
        ({"spacing": 30}, "no pair.*is 30"),
        ({"kernels": "ball:50"}, "every pair"),
        ({"kernels": "ball:1:lag=1"}, "time"),
        ({"kernels": sb.Weights(np.eye(600))}, "use jd_sbss"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        sb.jd_sbss_grid(**{"cube": scene(20, 30), "kernels": "ball:2", **options})


def test_the_command_honours_no_data_and_georeferencing(spbss, tmp_path):
    cube, place = (scene(30, 40) * 50).astype("int16"), rasterio.Affine(30, 0, 5e5, 0, -20, 9e6)
    cube[3, 5:9, 1] = -1
    profile = {"count": 3, "dtype": "int16", "nodata": -1, "crs": "EPSG:32635", "transform": place}
    with rasterio.open(tmp_path / "in.tif", "w", "GTiff", 40, 30, **profile) as file:
        file.write(np.moveaxis(cube, -1, 0))
    spbss("fit", tmp_path / "in.tif", "--kernels", WEDGE, "--out", tmp_path)
    rows = np.where(cube == -1, np.nan, cube).reshape(-1, 3)
    with rasterio.open(tmp_path / "sources.tif") as file:
        assert (file.transform, file.crs.to_epsg()) == (place, 32635)
        expected = sb.jd_sbss(NORTH_UP, rows, WEDGE, nan_policy="omit").sources
        assert_close(file.read().reshape(3, -1).T, expected, 1e-6)
    assert (
        "for tables"
        in spbss("fit", tmp_path / "in.tif", "--transform", "ilr", "--out", tmp_path, status=1).err
    )


def test_a_landsat_scene(spbss, tmp_path):
    spbss("fit", real_data("landsat7_olinda.tif"), "--out", tmp_path)
    with rasterio.open(tmp_path / "sources.tif") as file:
        assert_close(np.cov(file.read().reshape(6, -1), bias=True), np.eye(6), 1e-5)
