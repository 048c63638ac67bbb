import numpy as np
import pytest
import rasterio
import xarray as xr

import spbss_ext as sb
from support import assert_close, lattice, peak_bytes, real_data, scene

KERNELS = {
    "rings": sb.rings([0, 1, 2.5, 5]),
    "mixed": [sb.Ball(3), sb.Gauss(1.5), sb.Custom(lambda h: np.exp(h[:, 0] - h[:, 1] ** 2), 2)],
}


def assert_equals_points(fit, cube, kernels, spacing=1, mask=None, **options):
    shape = cube.shape[:-1]
    mask = np.ones(shape, bool) if mask is None else mask
    expected = sb.jd_sbss(np.argwhere(mask) * spacing, cube[mask], kernels, **options)
    assert fit.sources.shape == cube.shape
    assert list(fit.pair_counts) == list(expected.pair_counts)
    assert_close(fit.diagonalized, expected.diagonalized, 1e-9)
    assert_close(np.asarray(fit.sources)[mask], expected.sources, 1e-9)
    assert np.isnan(np.asarray(fit.sources)[~mask]).all()


@pytest.mark.parametrize("engine", ["runs", "fft", "differences"])
@pytest.mark.parametrize("kernels", KERNELS)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    ("shape", "spacing", "p"),
    [((37, 230), 1, 5), ((140, 3), (0.1, 0.7), 1), ((1, 90), 1, 2), ((21, 9, 8), (1, 0.5, 2), 4)],
)
def test_grids_equal_points(engine, kernels, masked, shape, spacing, p, monkeypatch):
    cube, mask = scene(*shape, p=p), np.random.default_rng(1).random(shape) > 0.3
    monkeypatch.setattr("spbss_toolkit.grid.stencils.FFT_TERMS", 0 if engine == "fft" else 10**9)
    monkeypatch.setattr("spbss_toolkit.grid.raster.TILE_ENTRIES", cube.size // 9)
    if masked and len(mask) > 9:
        mask[:9] = False  # whole tiles without a pixel
        cube[0] = np.nan
    options = {"scatter": "difference" if engine == "differences" else "normalized"}
    options |= {"spacing": spacing, "mask": mask if masked else None}
    assert_equals_points(
        sb.jd_sbss_grid(cube, KERNELS[kernels], **options), cube, KERNELS[kernels], **options
    )


def test_many_bands_auto_kernels_and_thread_counts():
    cube = scene(150, 120, p=50)
    fits = [sb.jd_sbss_grid(cube, "ball:2:azimuth=40", n_threads=t) for t in (1, 7)]
    assert (fits[0].sources == fits[1].sources).all()
    assert_equals_points(fits[0], cube, "ball:2:azimuth=40")
    assert_equals_points(sb.jd_sbss_grid(cube[..., :2]), cube[..., :2], "auto")


@pytest.mark.parametrize("scatter", ["covariance", "difference"])
def test_many_bands_with_gaps_in_several_tiles(scatter, monkeypatch):
    monkeypatch.setattr("spbss_toolkit.grid.raster.TILE_ENTRIES", 50_000)
    cube, mask = scene(40, 130, p=52), np.random.default_rng(1).random((40, 130)) > 0.2
    options = {"scatter": scatter, "mask": mask}
    assert_equals_points(
        sb.jd_sbss_grid(cube, "gauss:0.7", **options), cube, "gauss:0.7", **options
    )


@pytest.mark.parametrize("step", [0, 10, 1e3, 1e7])
def test_differences_survive_levels_that_no_pair_spans(step):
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


NORTH_UP = lattice(30, 40)[:, ::-1] * [30, -20]
NORTH_EAST = "ball:90:azimuth=40"


def test_xarray_brings_its_spacing_directions_and_labels():
    cube = scene(30, 40)
    axes = {"band": list("rgb"), "y": 9e6 - 20 * np.arange(30), "x": 30 * np.arange(40)}
    array = xr.DataArray(np.moveaxis(cube, -1, 0), axes)
    expected = sb.jd_sbss(NORTH_UP, cube.reshape(-1, 3), NORTH_EAST)
    for data in (array, array.to_dataset("band")):
        fit = sb.jd_sbss_grid(data, NORTH_EAST)
        assert (fit.sources.dims, fit.columns) == (("y", "x", "component"), ("r", "g", "b"))
        assert_close(fit.unmixing, expected.unmixing)


def test_the_command_honours_no_data_and_georeferencing(spbss, tmp_path):
    cube, place = (scene(30, 40) * 50).astype("int16"), rasterio.Affine(30, 0, 5e5, 0, -20, 9e6)
    cube[3, 5:9, 1] = -1
    profile = {"count": 3, "dtype": "int16", "nodata": -1, "crs": "EPSG:32635", "transform": place}
    with rasterio.open(tmp_path / "in.tif", "w", "GTiff", 40, 30, **profile) as file:
        file.write(np.moveaxis(cube, -1, 0))
    spbss("fit", tmp_path / "in.tif", "--kernels", NORTH_EAST, "--out", tmp_path)
    rows = np.where(cube == -1, np.nan, cube).reshape(-1, 3)
    with rasterio.open(tmp_path / "sources.tif") as file:
        assert (file.transform, file.crs.to_epsg()) == (place, 32635)
        expected = sb.jd_sbss(NORTH_UP, rows, NORTH_EAST, nan_policy="omit").sources
        assert_close(file.read().reshape(3, -1).T, expected, 1e-6)
    assert (
        "for tables"
        in spbss("fit", tmp_path / "in.tif", "--transform", "ilr", "--out", tmp_path, status=1).err
    )


def test_a_landsat_scene(spbss, tmp_path):
    spbss("fit", real_data("landsat7_olinda.tif"), "--out", tmp_path)
    with rasterio.open(tmp_path / "sources.tif") as file:
        assert_close(np.cov(file.read().reshape(6, -1), bias=True), np.eye(6), 1e-5)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("edges", [np.arange(61) * 2, [0, 40, 80, 120, 160, 200]])
def test_the_memory_of_many_or_wide_rings_follows_the_cube(edges, masked):
    cube = scene(200, 200)
    mask = cube[..., 0] > 98 if masked else None
    sb.jd_sbss_grid(cube, "gauss:20")  # imports do not count
    peak = peak_bytes(lambda: sb.jd_sbss_grid(cube, sb.rings(edges), mask=mask))
    assert peak < 20 * cube.nbytes
