"""An output lies where its input does, whatever the format and the order of the axes."""

import itertools
import shutil

import geopandas
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from rasterio.control import GroundControlPoint

import spbss_ext as sb
from support import FAULTS, assert_close, write_tiff
from toolkit.cli.helpers import CUBE, PPM, model, read_bands, write_envi

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
SHIFTED = "+proj=utm +zone=19 +south +ellps=intl +towgs84=-270,183,-390"
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}
NORTH_UP = rasterio.Affine(30, 0, 5e5, 0, -20, 7e6)
PLACES = {
    "north up": NORTH_UP,
    "south up": rasterio.Affine(30, 0, 5e5, 0, 20, 7e6),
    "rotated": rasterio.Affine(30, 0, 5e5, 0, -30, 7e6) * rasterio.Affine.rotation(33),
}
ROWS, COLUMNS = np.array([[0, 0, 29, 7], [0, 39, 3, 21]])


def write(path, driver="GTiff", cube=CUBE, **where):
    with rasterio.open(path, "w", driver, 40, 30, 5, dtype="float32", **where) as file:
        file.write(np.moveaxis(cube, -1, 0))


def assert_found_at(run, name, x, y, crs):
    """Sample the outputs on the globe, where the input has the pixels at ROWS and COLUMNS."""
    run(f"fit {name} --no-stability")
    run(f"transform model.npz {name} --out again.tif")
    expected = model().transform(CUBE[ROWS, COLUMNS].astype("f4"))
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    for output in ("sources.tif", "again.tif"):
        with rasterio.open(output) as file:
            back = pyproj.Transformer.from_crs(4326, file.crs.to_wkt(), always_xy=True)
            found = list(file.sample(zip(*back.transform(lon, lat), strict=True)))
        assert_close(found, expected, 1e-4)


@pytest.mark.parametrize(
    ("name", "driver", "place", "crs"),
    [
        *(("a.tif", "GTiff", place, "EPSG:32635") for place in PLACES),
        ("a.tif", "GTiff", "north up", SHIFTED),
        ("a.img", "ENVI", "north up", "EPSG:32635"),
        ("a.img", "ENVI", "rotated", "EPSG:32635"),
        ("a.img", "HFA", "north up", "EPSG:32635"),
        ("a.bil", "EHdr", "north up", "EPSG:32635"),
        ("a.ers", "ERS", "north up", "EPSG:32635"),
    ],
)
def test_a_scene_that_gdal_reads(run, name, driver, place, crs):
    write(name, driver, crs=crs, transform=PLACES[place])
    assert_found_at(run, name, *(PLACES[place] * (COLUMNS + 0.5, ROWS + 0.5)), crs)
    assert model().crs == crs or model().crs.startswith("BOUNDCRS")


@pytest.mark.parametrize("order", list(map("".join, itertools.permutations("byx"))))
@pytest.mark.parametrize("flipped", ["", "y", "xy"])
def test_netcdf_in_any_order(run, order, flipped):
    x, y = 5e5 + 30 * np.arange(40), 7e6 - 20 * np.arange(30)
    array = xr.DataArray(CUBE.astype("f4"), {"x": x, "y": y}, ("y", "x", "b"), "v")
    array = array.rio.write_crs(SHIFTED).isel(dict.fromkeys(flipped, slice(None, None, -1)))
    array.transpose(*order).to_netcdf("a.nc")
    assert_found_at(run, "a.nc", x[COLUMNS], y[ROWS], SHIFTED)


@pytest.mark.parametrize("kind", ["pole", "km", "rotated"])
def test_netcdf_on_other_grids(run, kind):
    if kind == "rotated":
        write("a.tif", crs="EPSG:32635", transform=PLACES[kind])
        with rioxarray.open_rasterio("a.tif") as array:
            array.rename("v").to_netcdf("a.nc")
        assert_found_at(run, "a.nc", *(PLACES[kind] * (COLUMNS + 0.5, ROWS + 0.5)), 32635)
        return
    mapping = POLE if kind == "pole" else pyproj.CRS(32635).to_cf()
    x, y = (5 + 0.1 * np.arange(size) for size in (40, 30))
    names, scale = ("grid_latitude", "grid_longitude"), 1
    if kind == "km":
        x, y, scale = x + 500, y + 7000, 1000
        names = "projection_y_coordinate", "projection_x_coordinate"
    units = "degrees" if kind == "pole" else "km"
    axes = {
        dim: (dim, values, {"standard_name": name, "units": units})
        for dim, values, name in zip("ji", (y, x), names, strict=True)
    }
    data = {"v": (("j", "i", "b"), CUBE.astype("f4"), {"grid_mapping": "m"}), "m": ((), 0, mapping)}
    xr.Dataset(data, axes).to_netcdf("a.nc")
    assert_found_at(run, "a.nc", scale * x[COLUMNS], scale * y[ROWS], pyproj.CRS.from_cf(mapping))


def test_ground_control_points_are_kept(run):
    corners = itertools.product((0, 30), (0, 40))
    points = [GroundControlPoint(i, j, 20 + j / 99, 60 - i / 99) for i, j in corners]
    write("a.tif", gcps=points, crs="EPSG:4326")
    run("fit a.tif --no-stability")
    with rasterio.open("sources.tif") as file:
        found, crs = file.gcps
    assert crs.to_epsg() == 4326
    assert_close(*([(p.row, p.col, p.x, p.y) for p in each] for each in (found, points)))


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "tif"])
def test_maps_in_a_crs_without_an_exact_code_stay_in_place(run, suffix):
    PPM.assign(x=PPM.x + 5e5, y=PPM.y + 7e6).to_csv("a.csv", index=False)
    run(f"predict a.csv --coords x y --crs '{SHIFTED}' --grid 500 --no-report --out o.{suffix}")
    if suffix == "tif":
        with rasterio.open("o.tif") as file:
            assert pyproj.CRS(file.crs.to_wkt()).is_bound
        return
    points = geopandas.read_file(f"o.{suffix}")
    expected = pyproj.Transformer.from_crs(SHIFTED, 4326, always_xy=True).transform(
        points.x, points.y
    )
    assert_close(points.to_crs(4326).get_coordinates().to_numpy().T, expected, 1e-7)


@pytest.mark.parametrize("name", ["rotated.hdr", "odd_pixel.tif", "degrees.hdr"])
def test_adjacent_pixels_can_be_asked_for_on_any_scene(run, name):
    run(f"fit {name} --kernels adjacent --scatter difference --no-stability")
    assert model().pair_counts.tolist() == [59 * 70 + 60 * 69]


@pytest.mark.parametrize("name", ["rotated.hdr", "odd_pixel.tif"])
def test_a_ball_of_the_printed_pixel_size_holds_the_adjacent_pixels(run, name):
    size = run(f"fit {name} --no-stability").err.split("of size ")[1].split()[0]
    run(f"fit {name} --kernels ball:{size} --no-stability")
    assert model().pair_counts.tolist() == [59 * 70 + 60 * 69]


def test_a_slice_or_the_transpose_of_a_rotated_cube_has_its_true_lags(tmp_path):
    write(tmp_path / "a.tif", crs="EPSG:32635", transform=PLACES["rotated"])
    kernels = ["ball:61", "ball:61:azimuth=33:tolerance=9"]
    with rioxarray.open_rasterio(tmp_path / "a.tif") as whole:
        for cube in (whole[:, ::2, ::2], whole.transpose("band", "x", "y")):
            pixels = cube.transpose(..., "band")
            coords = np.c_[
                tuple(pixels[c].transpose(*pixels.dims[:2]).values.ravel() for c in ("xc", "yc"))
            ]
            expected = sb.jd_sbss(coords, pixels.values.reshape(-1, 5), kernels[:1])
            found = sb.jd_sbss_grid(cube, kernels[:1])
            assert found.pair_counts == expected.pair_counts
            assert_close(found.unmixing, expected.unmixing, 1e-7)


def test_a_code_and_a_mask_both_leave_pixels_out(run):
    cube, mask = CUBE.copy(), np.full((30, 40), 255, "u1")
    cube[1, 1], mask[2, 2:4] = -5, 0
    write("a.tif", cube=cube, nodata=-5, transform=NORTH_UP)
    with rasterio.open("a.tif", "r+") as file:
        file.write_mask(mask)
    assert "3 pixels hold no data" in run("fit a.tif --no-stability").err


def test_a_border_of_zeros_brings_a_warning_whose_remedy_works(run):
    assert "--na-values 0" in run("fit zero_border.tif --no-stability").err
    assert "warning" not in run("fit zero_border.tif --no-stability --na-values 0").err
    sb.jd_sbss_grid(
        np.random.default_rng(0).poisson(np.exp(CUBE[..., :3] - 102))
    )  # counts are no fill


def test_a_truncated_bil_and_hdf4_are_refused_by_name(run, tmp_path):
    write("a.bil", "EHdr", transform=NORTH_UP)
    (tmp_path / "a.bil").write_bytes((tmp_path / "a.bil").read_bytes()[:-4])
    assert "its header describes 24,000" in run("fit a.bil", status=1).err
    (tmp_path / "modis.hdf").write_bytes(b"\x0e\x03\x13\x01" + bytes(400))
    assert "is HDF4" in run("fit modis.hdf", status=1).err


def test_envi_keys_in_capitals_count_and_wavelengths_are_matched_and_kept(run):
    lengths = ", ".join(f"{400 + 50 * j}.0" for j in range(5))
    header = {"BBL": "{1, 1, 0, 1, 1}", "FWHM": "{9, 9, 9, 8, 8}", "Wavelength_Units": "Nanometers"}
    write_envi("a.img", CUBE, Wavelength=f"{{{lengths}}}", **header)
    assert "bad bands: 500.0 Nanometers" in run("fit a.hdr --no-stability").err
    write_envi(
        "b.img", CUBE, wavelength=f"{{{lengths.replace('.0', '.00')}}}", wavelength_units="nm"
    )
    run("transform model.npz b.hdr --out b.tif")
    assert_close(read_bands("b.tif"), read_bands("sources.tif"))
    run("transform model.npz a.hdr --denoise --keep 2 --out clean.tif")
    with rasterio.open("clean.tif") as file:
        assert file.tags(3) == {
            "wavelength": "550.0",
            "wavelength_units": "Nanometers",
            "fwhm": "8",
        }


def test_a_scene_of_many_bands_is_read_and_written_in_order(run):
    cube = np.random.default_rng(0).normal(size=(30, 40, 150))
    write_tiff("a.tif", cube)
    run("fit a.tif --no-stability --pca 3")
    run("transform model.npz a.tif --denoise --out b.tif")
    assert_close(read_bands("b.tif"), model().inverse_transform(model().transform(cube)), 1e-6)


TM = "+proj=tmerc +lon_0=27 +k=0.9996 +ellps=WGS84"
GOES = "+proj=geos +h=35786023 +lon_0=-75 +sweep=x +ellps=GRS80"


@pytest.mark.parametrize(
    ("name", "crs", "metres", "pixel", "centre"),
    [
        ("packed_axes", GOES, 35786023, 2004, (-95.775, 35.846)),
        ("km_false_easting", f"{TM} +x_0=500000", 1000, 1000, (26.99, 63.26)),
        ("feet", TM, 1200 / 3937, 1000, (26.99, 63.26)),
        ("two_mappings", f"{TM} +x_0=500000", 1, 1000, (26.99, 63.26)),
        ("mapping_in_parent", f"{TM} +x_0=500000", 1, 1000, (26.99, 63.26)),
    ],
)
def test_netcdf_by_the_cf_conventions(run, name, crs, metres, pixel, centre):
    assert "warning" not in run(f"fit {name}.nc --no-stability").err
    with netCDF4.Dataset(FAULTS / f"{name}.nc") as file:
        bands = np.dstack([file.groups.get("data", file)[band][:] for band in "abcd"])
        x, y = file["x"][:][COLUMNS] * metres, file["y"][:][ROWS] * metres
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    with rasterio.open("sources.tif") as file:
        there = pyproj.Transformer.from_crs(4326, file.crs.to_wkt(), always_xy=True)
        found = list(file.sample(zip(*there.transform(lon, lat), strict=True)))
        middle = there.transform(*file.xy(15, 20, offset="ul"), direction="INVERSE")
        assert file.res == pytest.approx((pixel, pixel), abs=0.1) and file.transform.e < 0
    assert_close(found, model().transform(bands[ROWS, COLUMNS]), 1e-4)
    assert middle == pytest.approx(centre, abs=0.005)


@pytest.mark.parametrize("name", ["attribute_mode", "square_variable", "ancillary"])
def test_what_else_a_netcdf_file_holds_is_no_band(run, name):
    assert "warning" not in run(f"fit {name}.nc --no-stability").err
    assert model().columns == tuple("abcd")
    with netCDF4.Dataset(FAULTS / f"{name}.nc") as file:
        bands = np.dstack([file[band][:] for band in "abcd"])
        places = zip(file["x"][:][COLUMNS], file["y"][:][ROWS], strict=True)
    with rasterio.open("sources.tif") as file:
        assert_close(list(file.sample(places)), model().transform(bands[ROWS, COLUMNS]), 1e-4)


@pytest.mark.parametrize(
    ("units", "message"),
    [
        (("furlong", "furlong"), "in 'furlong', which is not understood"),
        (("degrees_east", "degrees_north"), "give them in metres"),
        (("km", "m"), "in km and m; use one unit"),
    ],
)
def test_units_that_are_not_understood_are_refused(run, units, message):
    shutil.copyfile(FAULTS / "feet.nc", "a.nc")
    with netCDF4.Dataset("a.nc", "a") as file:
        file["x"].units, file["y"].units = units
    assert message in run("fit a.nc", status=1).err


def test_packed_axes_give_the_same_lags_however_xarray_opens_them():
    with xr.open_dataset(FAULTS / "packed_axes.nc", mask_and_scale=False) as packed:
        found = sb.jd_sbss_grid(packed, "ball:1e-4")
    with xr.open_dataset(FAULTS / "packed_axes.nc") as plain:
        assert_close(found.unmixing, sb.jd_sbss_grid(plain, "ball:1e-4").unmixing)


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("albers_one_parallel", (-85.310, 40.921)),
        ("lambert_one_parallel", (-92.404, 41.543)),
        ("sphere_by_axis", (8.898, 44.966)),
        ("polar", (-39.289, 71.599)),
    ],
)
def test_the_first_pixel_is_where_the_conventions_put_it(run, name, place):
    assert "not understood" not in run(f"fit {name}.nc --no-stability").err
    with rasterio.open("sources.tif") as file:
        crs, first = pyproj.CRS(file.crs.to_wkt()), file.xy(0, 0)
    found = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform(*first)
    assert found == pytest.approx(place, abs=1e-3)


def test_a_doubtful_mapping_gives_a_warning_and_no_crs(run):
    data = xr.load_dataset(FAULTS / "albers_one_parallel.nc")
    del data["crs"].attrs["latitude_of_projection_origin"]
    data.to_netcdf("a.nc")
    assert "so the output has no CRS" in run("fit a.nc --no-stability").err
    with rasterio.open("sources.tif") as file:
        assert not file.crs


@pytest.mark.parametrize("owner", ["file", "variable"])
@pytest.mark.parametrize("dims", [("y", "x"), ("j", "i")])
def test_a_crs_attribute_and_axes_that_are_not_named_as_their_dimensions(run, owner, dims):
    x, y = 5e5 + 30 * np.arange(40), 7e6 - 20 * np.arange(30)
    variables = {"v": ((*dims, "band"), CUBE.astype("f4"))}
    data = xr.Dataset(variables | {"northing": (dims[0], y), "easting": (dims[1], x)})
    (data if owner == "file" else data["v"]).attrs["crs"] = "EPSG:32635"
    data.to_netcdf("a.nc")
    assert_found_at(run, "a.nc", x[COLUMNS], y[ROWS], 32635)
