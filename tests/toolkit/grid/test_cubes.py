"""What a labelled cube says about its axes, its CRS and its cells."""

import dask.array as da
import numpy as np
import pytest
import rioxarray
import xarray as xr

import spbss_ext as sb
from support import assert_close, lattice, scene, write_tiff

CUBE = scene(30, 40)
NORTH_UP = lattice(30, 40)[:, ::-1] * [30, -20]
WEDGE = "ball:90:azimuth=40"
EXPECTED = sb.jd_sbss(NORTH_UP, CUBE.reshape(-1, 3), WEDGE)
AXES = {"y": 7e6 - 20.0 * np.arange(30), "x": 5e5 + 30.0 * np.arange(40)}
ARRAY = xr.DataArray(np.moveaxis(CUBE, -1, 0), {"band": [1, 2, 3], **AXES})
both = pytest.mark.parametrize("fit", [sb.jd_sbss_grid, sb.distributed.jd_sbss_grid])

FORMS = {
    "band first": (ARRAY, {}),
    "a variable for each band": (ARRAY.assign_coords(band=list("rgb")).to_dataset("band"), {}),
    "one variable": (
        ARRAY.rename(band="wavelength").transpose("y", "x", ...).to_dataset(name="v"),
        {},
    ),
    "one variable by year": (ARRAY.rename(band="year").to_dataset(name="v").assign(crs=0), {}),
    "years": (ARRAY.rename(band="year"), {}),
    "x before y": (ARRAY.transpose("x", "band", "y"), {}),
    "south up": (ARRAY[:, ::-1], {}),
    "capitals": (ARRAY.rename(x="X", y="Y"), {}),
    "words": (ARRAY.rename(x="Easting", y="Northing"), {}),
    "CF attributes": (
        ARRAY.rename(x="i", y="j").assign_coords(
            i=("i", AXES["x"], {"axis": "X"}), j=("j", AXES["y"], {"axis": "Y"})
        ),
        {},
    ),
    "spacing": (ARRAY.assign_coords(y=-np.arange(30), x=np.arange(40)), {"spacing": (20, 30)}),
    "depths as bands": (ARRAY.rename(band="depth"), {"band_axis": "depth"}),
    "band_axis by number": (ARRAY.rename(band="level"), {"band_axis": 0}),
    "float32 axes": (ARRAY.assign_coords({k: (v + 0.3).astype("f4") for k, v in AXES.items()}), {}),
    "chunked": (ARRAY.chunk(y=11), {}),
}


@both
@pytest.mark.parametrize("form", FORMS)
def test_every_layout_gives_the_fit_of_the_points(fit, form):
    cube, options = FORMS[form]
    found = fit(cube, WEDGE, **options)
    assert list(found.pair_counts) == list(EXPECTED.pair_counts)
    assert_close(found.unmixing, EXPECTED.unmixing, 1e-9)


@both
def test_band_axis_of_a_plain_array(fit):
    found = fit(np.moveaxis(CUBE, -1, 0), "ball:2", band_axis=0)
    assert_close(np.asarray(found.sources), sb.jd_sbss_grid(CUBE, "ball:2").sources, 1e-9)


def test_float32_axes_whose_steps_are_rounded():
    axes = {"y": (900 - 0.1 * np.arange(30)).astype("f4"), "x": (0.1 * np.arange(40)).astype("f4")}
    found = sb.jd_sbss_grid(ARRAY.assign_coords(axes), "rings:0,0.1,0.5")
    assert list(found.pair_counts) == list(sb.jd_sbss_grid(CUBE, "rings:0,1,5").pair_counts)


@both
@pytest.mark.parametrize(
    ("cube", "options", "message"),
    [
        (ARRAY.rename(band="z"), {}, "band_axis="),
        (ARRAY.rename(band="year").expand_dims(member=2), {}, "band_axis="),
        (ARRAY, {"band_axis": "x"}, "spatial dimension"),
        (ARRAY, {"band_axis": "time"}, "is not among"),
        (ARRAY.expand_dims(year=[2020, 2021]), {}, "'year'.*select one"),
        (xr.Dataset({"a": ARRAY, "b": ARRAY}), {}, "select one of a, b"),
        (xr.Dataset({"a": ARRAY, "b": ARRAY[0].drop_vars("band")}), {}, "same dimensions"),
        (ARRAY.rio.write_crs(4326), {}, "degrees"),
        (ARRAY.assign_attrs(crs="EPSG:4269"), {}, "degrees"),
        (ARRAY.rename(x="lon", y="lat"), {}, "degrees"),
        (ARRAY.assign_coords(x=AXES["x"] ** 3), {}, "uneven"),
        (ARRAY, {"mask": (ARRAY[0] > 0).assign_coords(x=AXES["x"] + 600)}, "cube's grid"),
    ],
)
def test_what_is_unclear_is_refused(fit, cube, options, message):
    with pytest.raises(ValueError, match=message):
        fit(cube, WEDGE, **options)


def test_degrees_are_taken_with_auto_kernels_or_a_spacing():
    cube = ARRAY.rio.write_crs(4326)
    assert_close(sb.jd_sbss_grid(cube).unmixing, sb.jd_sbss_grid(ARRAY).unmixing)
    assert_close(sb.jd_sbss_grid(cube, WEDGE, spacing=(20, 30)).unmixing, EXPECTED.unmixing)


def test_a_labelled_mask_is_put_on_the_grid_of_the_cube():
    wanted = ARRAY[0] > 100
    expected = sb.jd_sbss_grid(ARRAY, WEDGE, mask=wanted.values).sources.values
    for mask in (wanted[::-1].T, np.ma.array(np.ones((30, 40), bool), mask=~wanted.values)):
        assert_close(sb.jd_sbss_grid(ARRAY, WEDGE, mask=mask).sources.values, expected)


@both
@pytest.mark.parametrize(
    "read",
    [
        rioxarray.open_rasterio,
        lambda path: rioxarray.open_rasterio(path, masked=True),
        lambda path: rioxarray.open_rasterio(path, chunks={"y": 11}),
        lambda path: rioxarray.open_rasterio(path, band_as_variable=True),
        lambda path: xr.open_dataset(path, engine="rasterio"),
    ],
)
def test_a_geotiff_through_xarray(fit, read, tmp_path):
    stored = np.round(CUBE * 64).astype("i2")
    stored[:6, :, 1] = -1
    write_tiff(tmp_path / "in.tif", stored, nodata=-1, scales=[2**-6] * 3, offsets=[7] * 3)
    rows = np.where(stored == -1, np.nan, stored / 64 + 7).reshape(-1, 3)
    expected = sb.jd_sbss(NORTH_UP, rows, WEDGE, nan_policy="omit")
    cube = read(tmp_path / "in.tif")
    found = fit(cube, WEDGE)
    assert "32635" in found.crs
    assert_close(found.unmixing, expected.unmixing, 1e-8)
    assert_close(np.asarray(found.sources).reshape(-1, 3), expected.sources, 1e-8)
    assert_close(found.transform(cube).reshape(-1, 3), expected.sources, 1e-8)


def test_scales_by_band_and_a_float32_code(tmp_path):
    stored = CUBE.astype("f4")
    stored[:6] = -999.9
    write_tiff(tmp_path / "in.tif", stored, nodata=-999.9, scales=[1, 2, 4])
    fit = sb.jd_sbss_grid(rioxarray.open_rasterio(tmp_path / "in.tif").sel(band=[3, 1]), WEDGE)
    assert_close(fit.mean, stored[6:].mean(axis=(0, 1), dtype=float)[[2, 0]] * [4, 1])


@both
def test_masked_dask_arrays_and_an_undeclared_border(fit):
    coded = CUBE.copy()
    coded[:, 0] = -9999
    with pytest.warns(sb.DataWarning, match="cube has -9999 in band 0, 1, 2"):
        fit(coded, "ball:2")
    found = fit(da.ma.masked_equal(da.from_array(coded, 13), -9999), "ball:2")
    assert_close(found.unmixing, sb.jd_sbss_grid(CUBE[:, 1:], "ball:2").unmixing, 1e-9)


@both
@pytest.mark.parametrize("hide", [np.asarray, np.ma.masked_invalid])
def test_a_band_without_data(fit, hide, tmp_path):
    cube = hide(np.insert(CUBE, 1, np.nan, axis=2))
    with pytest.raises(ValueError, match="band 1 of cube holds no data.*nan_policy='omit'"):
        fit(cube, "ball:2")
    with pytest.warns(sb.DataWarning, match="band 1 of cube holds no data and is left out"):
        found = fit(cube, "ball:2", nan_policy="omit")
    expected = sb.jd_sbss_grid(CUBE, "ball:2").sources
    assert_close(np.asarray(found.sources), expected, 1e-9)
    found.save(tmp_path / "m.npz")
    assert_close(sb.load(tmp_path / "m.npz").transform(cube), expected, 1e-9)
    assert_close(found.inverse_transform(expected), np.asarray(cube), 1e-9)
