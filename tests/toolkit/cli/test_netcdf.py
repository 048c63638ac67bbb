"""NetCDF files, as the command reads them."""

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
from scipy.io import netcdf_file

import spbss_ext as sb
from support import FAULTS, assert_close
from toolkit.cli.helpers import CUBE, model, read_bands

AXES = {"y": 7e6 - 30 * np.arange(30), "x": 5e5 + 30 * np.arange(40)}


def write_netcdf(path, variables, units=("m", "m")):
    """Write south up, as is usual there."""
    with netcdf_file(path, "w") as file:
        for name, size, unit in zip("yx", CUBE.shape, units, strict=False):
            file.createDimension(name, size)
            axis = file.createVariable(name, "d", name)
            axis[:], axis.units, axis.axis = 0.25 * np.arange(size), unit, name.upper()
            axis.standard_name = f"projection_{name}_coordinate" if unit == "m" else ""
        file.createDimension("band", 5)
        for name, values in variables.items():
            dimensions = ("band", "y", "x")[3 - values.ndim :]
            file.createVariable(name, "d", dimensions)[:] = (
                np.moveaxis(values[::-1], -1, 0) if values.ndim == 3 else values[::-1]
            )


@pytest.mark.usefixtures("small_windows")
@pytest.mark.parametrize("stacked", [True, False])
def test_netcdf(spbss, stacked):
    separate = {name: CUBE[..., j] for j, name in enumerate("abcde")}
    write_netcdf("a.nc", {"value": CUBE} if stacked else separate | {"lat": CUBE[..., 0] * 0})
    spbss("fit", "a.nc", "--n-components", 2, "--kernels", "rings:0,0.25,0.5", "--out", "out")
    expected = sb.jd_sbss_grid(CUBE, "rings:0,1,2", n_components=2)
    assert_close(read_bands("out/sources.tif"), expected.sources, 1e-6)


@pytest.mark.usefixtures("small_windows")
def test_netcdf_with_several_cubes_or_in_degrees(spbss):
    write_netcdf("a.nc", {"value": CUBE, "error": CUBE**2})
    assert "--sheet" in spbss("fit", "a.nc", "--out", "out", status=1).err
    spbss("fit", "a.nc", "--sheet", "value", "--out", "out")
    assert_close(sb.load("out/model.npz").mean, CUBE.mean(axis=(0, 1)))
    write_netcdf("b.nc", {"value": CUBE}, ("degrees_north", "degrees_east"))
    assert "degrees" in spbss("fit", "b.nc", "--kernels", "ball:1", "--out", "out", status=1).err


def dataset(cube=CUBE):
    return xr.Dataset({name: (("y", "x"), cube[..., j]) for j, name in enumerate("abcde")}, AXES)


def fit(run, *words, status=0):
    return run(" ".join(["fit", *words, "--no-stability"]), status=status).err


@pytest.mark.parametrize(
    ("name", "bounds"),
    [
        ("topdown_plain", (3.9875e6, 1.7e6, 5.7375e6, 3.2e6)),
        ("lon_lat_order", (20, 60, 27, 66)),
    ],
)
def test_a_scene_is_north_up_where_its_axes_say(run, name, bounds):
    fit(run, f"{name}.nc")
    with rasterio.open("sources.tif") as file:
        assert tuple(file.bounds) == pytest.approx(bounds)
        assert file.shape == (60, 70)


def test_bands_may_come_last(run):
    assert "60 x 70 pixels" in fit(run, "bands_last.nc")
    with xr.open_dataset(FAULTS / "bands_last.nc") as file:
        assert_close(
            read_bands("sources.tif"), sb.jd_sbss_grid(file.reflectance.values).sources, 1e-6
        )


def test_bands_are_named_by_their_coordinates_and_unnamed_axes_are_warned_of(run):
    xr.DataArray(
        CUBE, {"wavelength": np.float32(400.1) + np.arange(5, dtype="f4")}, ("y", "x", "wavelength")
    ).to_netcdf("a.nc")
    assert "warning" not in fit(run, "a.nc")
    assert model().columns[0] == "wavelength 400.10001"
    xr.DataArray(np.moveaxis(CUBE, -1, 0)).to_netcdf("b.nc")
    assert "dim_0 is taken for the bands" in fit(run, "b.nc")


def test_an_uneven_axis_is_refused(run):
    dataset().assign_coords(x=AXES["x"] ** 2 % 1e9).to_netcdf("a.nc")
    assert "'x' of cube is uneven" in fit(run, "a.nc", status=1)


@pytest.mark.parametrize(
    ("attributes", "bad"),
    [
        ({"valid_range": np.int16([0, 20000]), "scale_factor": 0.01}, 20001),
        ({"valid_range": np.int16([0, 20000]), "scale_factor": -0.01, "add_offset": 5.0}, -1),
        ({"valid_range": np.float32([0, 200]), "scale_factor": 0.01}, 20001),
        ({"valid_max": np.int16(20000)}, 20001),
        ({"missing_value": np.int16(7)}, 7),
        ({"_Unsigned": "true", "valid_range": np.int16([0, -3]), "scale_factor": 0.01}, -2),
    ],
)
@pytest.mark.filterwarnings("ignore:variable 'v' has multiple fill values")
@pytest.mark.filterwarnings("ignore:band 0 is around")
def test_declared_missing_cells_are_left_out_by_the_command_and_from_xarray(run, attributes, bad):
    unsigned = "_Unsigned" in attributes
    numbers = np.round(100 * CUBE) + (22_800 if unsigned else 0)
    numbers[0, 0, 0] = 65_533 if unsigned else 20_000  # the greatest that is valid
    stored, used = numbers.astype(np.uint16).view(np.int16), np.ones((30, 40), bool)
    stored[3, 4, 1], stored[5, 6, 2], used[[3, 5], [4, 6]] = bad, -1000, False
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, size in zip(("y", "x", "band"), CUBE.shape, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("v", "i2", ("y", "x", "band"), fill_value=-1000)
        variable[:] = stored
        variable.setncatts(attributes)
    values = numbers[used] * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    fit(run, "a.nc")
    fits = [model()]
    for decoded in (True, False):
        with xr.open_dataarray("a.nc", mask_and_scale=decoded) as array:
            fits.append(sb.jd_sbss_grid(array))
    for each in fits:
        assert each.n_samples == used.sum()
        assert_close(each.mean, values.mean(axis=0), 1e-6)


def test_cells_that_were_never_written_and_nan_are_left_out(run):
    cube = CUBE.copy()
    cube[0, :2, 0] = np.nan, netCDF4.default_fillvals["f8"]
    dataset(cube).to_netcdf("a.nc", encoding={"a": {"_FillValue": None}})
    assert "2 pixels hold no data" in fit(run, "a.nc")


def test_groups_are_chosen_and_what_describes_the_grid_is_no_band(run):
    xr.Dataset(coords=AXES).to_netcdf("a.nc")
    for group, cube in {"day": CUBE, "night": 2 * CUBE}.items():
        data = (
            dataset(cube)
            .drop_vars(["x", "y"])
            .assign_coords(height=(("y", "x"), CUBE[..., 0] ** 2))
        )
        data["quality"] = ("y", "x"), (CUBE[..., 1] > 100).astype("i1"), {"flag_values": [0, 1]}
        data.to_netcdf("a.nc", mode="a", group=group)
    assert "such as with --sheet day" in fit(run, "a.nc", status=1)
    assert "day/a, night/a" in fit(run, "a.nc --sheet a", status=1)
    assert "pixels of size 30" in fit(run, "a.nc --sheet night")
    assert model().columns == tuple("abcde")
    assert_close(model().mean, 2 * CUBE.mean(axis=(0, 1)))


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("lost", [8, 20_000])
def test_a_truncated_file_is_refused(run, tmp_path, kind, lost):
    dataset().to_netcdf("a.nc", format=kind)
    (tmp_path / "b.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:-lost])
    assert "b.nc is " in fit(run, "b.nc", status=1)


def test_stations_and_meshes_are_no_image(run):
    assert "to_dataframe()" in fit(run, "stations.nc", status=1)
    mesh = dataset().drop_vars(["x", "y"]).rename(y="time", x="node")
    mesh.assign_coords(lon=("node", AXES["x"] / 1e5), lat=("node", np.arange(40))).to_netcdf("a.nc")
    assert "a mesh, and not a grid" in fit(run, "a.nc", status=1)
    with xr.open_dataset("a.nc") as data, pytest.raises(ValueError, match="not a grid"):
        sb.jd_sbss_grid(data)


def test_longitudes_may_wrap_around(run):
    fit(run, "wrapped_longitude.nc")
    with rasterio.open("sources.tif") as file:
        assert file.xy(0, 0) == pytest.approx((-10, 60))
    data = xr.load_dataset(FAULTS / "wrapped_longitude.nc")
    expected = sb.jd_sbss_grid(data.assign_coords(lon=-10 + np.arange(36) / 2))
    assert_close(model().unmixing, expected.unmixing, 1e-6)
    assert_close(sb.jd_sbss_grid(data).unmixing, expected.unmixing)


def test_unsigned_bytes_and_a_code_among_them(run):
    numbers = np.round((CUBE - CUBE.min()) / np.ptp(CUBE) * 200 + 20).astype("u1")
    numbers[0, 0] = 254
    data = dataset(numbers.view("i1"))
    for band in data.values():
        band.attrs["_Unsigned"] = "true"
    data.to_netcdf("a.nc", format="NETCDF3_CLASSIC")
    fit(run, "a.nc --na-values 254")
    assert_close(model().mean, numbers.reshape(-1, 5)[1:].mean(axis=0))
    data = dataset(numbers)
    data["a"].attrs["_Unsigned"] = "false"
    data.to_netcdf("b.nc")
    assert "store them as signed" in fit(run, "b.nc", status=1)


@pytest.mark.parametrize(
    "bands", [None, [2, 3, 4, 5, 1], np.float32(400.1) + np.arange(5, dtype="f4"), list("vwxyz")]
)
def test_python_and_the_command_know_each_others_bands(run, bands):
    cube = xr.DataArray(CUBE, AXES | ({} if bands is None else {"band": bands}), ("y", "x", "band"))
    shuffled = cube if bands is None else cube.isel(band=[3, 0, 4, 1, 2])
    cube.to_netcdf("a.nc")
    shuffled.to_netcdf("b.nc")
    (result := sb.jd_sbss_grid(cube)).save("m.npz")
    assert "warning" not in run("transform m.npz b.nc --out o.tif").err
    assert_close(read_bands("o.tif"), result.sources, 1e-6)
    fit(run, "a.nc")
    assert_close(np.asarray(model().transform(shuffled)), read_bands("sources.tif"), 1e-6)
