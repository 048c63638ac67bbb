"""What a labelled cube says about its axes, its CRS and its cells."""

import numpy as np
import pytest
import rioxarray
import xarray as xr

import spbss_ext as sb
from support import assert_close, write_tiff
from toolkit.grid.scenes import ARRAY, AXES, CUBE, EXPECTED, NORTH_UP, WEDGE, on_both_backends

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


@on_both_backends
@pytest.mark.parametrize("form", FORMS)
def test_every_layout_gives_the_fit_of_the_points(fit, form):
    cube, options = FORMS[form]
    result = fit(cube, WEDGE, **options)
    assert list(result.pair_counts) == list(EXPECTED.pair_counts)
    assert_close(result.unmixing, EXPECTED.unmixing, 1e-9)


@on_both_backends
def test_band_axis_of_a_plain_array(fit):
    result = fit(np.moveaxis(CUBE, -1, 0), "ball:2", band_axis=0)
    assert_close(np.asarray(result.sources), sb.jd_sbss_grid(CUBE, "ball:2").sources, 1e-9)


@on_both_backends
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


def test_a_labelled_mask_is_put_on_the_grid_of_the_cube():
    in_mask = ARRAY[0] > 100
    expected = sb.jd_sbss_grid(ARRAY, WEDGE, mask=in_mask.values).sources.values
    for mask in (in_mask[::-1].T, np.ma.array(np.ones((30, 40), bool), mask=~in_mask.values)):
        assert_close(sb.jd_sbss_grid(ARRAY, WEDGE, mask=mask).sources.values, expected)


@on_both_backends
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
    result = fit(cube, WEDGE)
    assert "32635" in result.crs
    assert_close(result.unmixing, expected.unmixing, 1e-8)
    assert_close(np.asarray(result.sources).reshape(-1, 3), expected.sources, 1e-8)
    assert_close(result.transform(cube).reshape(-1, 3), expected.sources, 1e-8)


def test_scales_by_band_and_a_float32_code(tmp_path):
    stored = CUBE.astype("f4")
    stored[:6] = -999.9
    write_tiff(tmp_path / "in.tif", stored, nodata=-999.9, scales=[1, 2, 4])
    fit = sb.jd_sbss_grid(rioxarray.open_rasterio(tmp_path / "in.tif").sel(band=[3, 1]), WEDGE)
    assert_close(fit.mean, stored[6:].mean(axis=(0, 1), dtype=float)[[2, 0]] * [4, 1])
