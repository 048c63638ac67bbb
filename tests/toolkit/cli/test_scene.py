"""The command on rasters of several formats, and with reduced fits."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
from scipy.io import netcdf_file

import spbss_ext as sb
from support import assert_close, scene, waves, write_tiff

CUBE = scene(30, 40, p=5)
AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}


@pytest.fixture(autouse=True)
def small_windows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("spbss_toolkit.grid.raster.TILE_ENTRIES", 1400)
    monkeypatch.setattr("spbss_toolkit.io.geotiff.WINDOW_ENTRIES", 900)


def write_envi(path, cube, interleave="bil", order=0, **fields):
    cube.transpose(AXES[interleave]).astype("<>"[order] + "f8").tofile(path)
    fields = {
        "samples": cube.shape[1],
        "lines": cube.shape[0],
        "bands": cube.shape[2],
        "data type": 5,
        "interleave": interleave,
        "byte order": order,
        "map info": "{UTM, 1, 1, 500000, 7000000, 30, 30, 35, North, WGS-84}",
    } | {key.replace("_", " "): value for key, value in fields.items()}
    with open(str(path).split(".")[0] + ".hdr", "w") as file:
        file.write("ENVI\n" + "".join(f"{key} = {value}\n" for key, value in fields.items()))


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


def read(path):
    with rasterio.open(path) as file:
        return np.moveaxis(file.read(), 0, -1)


@pytest.mark.parametrize(
    ("name", "given", "interleave", "order"),
    [
        ("a.img", "a.img", "bil", 0),
        ("a.dat", "a.dat", "bsq", 1),
        ("a", "a", "bip", 0),
        ("a.raw", "a.hdr", "bil", 0),
    ],
)
def test_envi_with_bad_bands_and_a_code(spbss, name, given, interleave, order):
    cube = CUBE.copy()
    cube[..., 1], cube[3, 4] = 0, -50
    write_envi(name, cube, interleave, order, bbl="{1, 0, 1,\n 1.0, 1}", data_ignore_value=-50)
    assert "bad bands: band2" in spbss("fit", given, "--out", "out").err
    expected = sb.jd_sbss_grid(CUBE[..., [0, 2, 3, 4]], mask=cube[..., 0] != -50)
    assert_close(read("out/sources.tif"), expected.sources, 1e-6)
    assert sb.load("out/model.npz").crs == "EPSG:32635"


def test_a_table_beside_a_header_is_still_a_table(spbss):
    write_envi("a.img", CUBE)
    coords, X = waves()
    pd.DataFrame(np.c_[1000 * coords, X], columns=list("xyabc")).to_csv("a.csv", index=False)
    assert "sources.csv" in spbss("fit", "a.csv", "--coords", "x", "y", "--out", "out").err


def test_a_truncated_envi_file(spbss):
    write_envi("a.img", CUBE)
    CUBE[:-2].tofile("a.img")
    assert "header describes 48,000" in spbss("fit", "a.img", "--out", "out", status=1).err


def test_a_bad_band_list_of_the_wrong_length(spbss):
    write_envi("a.img", CUBE, bbl="{1, 0}")
    assert "2 entries for 5 bands" in spbss("fit", "a.img", "--out", "out", status=1).err


@pytest.mark.parametrize("stacked", [True, False])
def test_netcdf(spbss, stacked):
    separate = {name: CUBE[..., j] for j, name in enumerate("abcde")}
    write_netcdf("a.nc", {"value": CUBE} if stacked else separate | {"lat": CUBE[..., 0] * 0})
    spbss("fit", "a.nc", "--n-components", 2, "--kernels", "rings:0,0.25,0.5", "--out", "out")
    expected = sb.jd_sbss_grid(CUBE, "rings:0,1,2", n_components=2)
    assert_close(read("out/sources.tif"), expected.sources, 1e-6)


def test_netcdf_with_several_cubes_or_in_degrees(spbss):
    write_netcdf("a.nc", {"value": CUBE, "error": CUBE**2})
    assert "--sheet" in spbss("fit", "a.nc", "--out", "out", status=1).err
    spbss("fit", "a.nc", "--sheet", "value", "--out", "out")
    assert_close(sb.load("out/model.npz").mean, CUBE.mean(axis=(0, 1)))
    write_netcdf("b.nc", {"value": CUBE}, ("degrees_north", "degrees_east"))
    assert "degrees" in spbss("fit", "b.nc", "--kernels", "ball:1", "--out", "out", status=1).err


def test_netcdf_with_its_bands_last_is_refused(spbss):
    with netcdf_file("a.nc", "w") as file:
        for name, size in zip(("y", "x", "wavelength"), CUBE.shape, strict=True):
            file.createDimension(name, size)
        file.createVariable("value", "d", ("y", "x", "wavelength"))[:] = CUBE
    assert "transpose" in spbss("fit", "a.nc", "--out", "out", status=1).err


def test_a_scene_with_other_bands_is_doubted_or_refused(spbss):
    write_envi("a.img", CUBE[..., :3])
    write_envi("b.img", CUBE)
    spbss("fit", "a.img", "--out", "out")
    assert "2 more" in spbss("transform", "out/model.npz", "b.img", "--out", "x.tif").err
    write_envi("a.img", CUBE[..., :3], wavelength="{400, 500, 600}")
    write_envi("b.img", CUBE[..., :3], wavelength="{400, 550, 600}")
    spbss("fit", "a.img", "--out", "out")
    assert "500" in spbss("transform", "out/model.npz", "b.img", "--out", "x.tif", status=1).err


def test_sources_that_exceed_memory_go_through_a_file(spbss, monkeypatch):
    monkeypatch.setattr("spbss_toolkit.cli.scene.MOST_IN_MEMORY", 100)
    write_envi("a.img", CUBE)
    assert json.loads(spbss("fit", "a.img", "--out", "out", "--json").out)["n_signals"] == 5
    assert_close(read("out/sources.tif"), sb.jd_sbss_grid(CUBE).sources, 1e-6)


def test_a_model_applies_to_another_scene_and_denoises_it(spbss):
    write_envi("a.img", CUBE, bbl="{1, 1, 1, 0, 1}")
    spbss("fit", "a.img", "--n-components", 3, "--out", "out")
    fit, other = sb.load("out/model.npz"), 1.1 * CUBE[::-1, :25]
    other[5, 6, 0] = np.nan
    write_envi("b.img", 100 * other, reflectance_scale_factor=100)
    expected = fit.transform(other[..., [0, 1, 2, 4]])
    spbss("transform", "out/model.npz", "b.img", "--out", "sources.tif")
    assert_close(read("sources.tif"), expected, 1e-6)
    spbss("transform", "out/model.npz", "b.img", "--denoise", "--keep", 2, "--out", "clean.tif")
    assert_close(read("clean.tif"), fit.inverse_transform(expected, keep=2), 1e-6)
    with rasterio.open("clean.tif") as file:
        assert file.descriptions == ("band1", "band2", "band3", "band5")
        assert (file.crs.to_epsg(), file.transform.c) == (32635, 500000)


def test_what_does_not_suit_a_scene_is_refused(spbss):
    sb.jd_sbss_grid(CUBE).save("model.npz")
    write_tiff("a.tif", CUBE)
    write_tiff("b.tif", CUBE[..., :3])
    write_tiff("c.tif", CUBE * [1, 1, np.nan, 1, 1])
    spbss("transform", "model.npz", "a.tif", "--out", "sources.tif")
    for words, message in {
        "b.tif --out x.tif": "has 3 bands",
        "c.tif --out x.tif": "needs every one",
        "a.tif --out x.csv": "GeoTIFF",
        "a.tif --out x.tif --denoise": "--keep",
    }.items():
        assert message in spbss("transform", "model.npz", *words.split(), status=1).err


def write_survey(X, coords):
    frame = pd.DataFrame(X).add_prefix("v").assign(x=1000 * coords[:, 0], y=1000 * coords[:, 1])
    frame.to_csv("in.csv", index=False)
    return ["in.csv", "--coords", "x", "y"]


def test_a_table_is_reduced_denoised_and_predicted(spbss):
    coords, X = waves(400, 6)
    survey = [*write_survey(X, coords), "--pca", 4, "--n-components", 2]
    spbss("fit", *survey, "--out", "out")
    fit = sb.jd_sbss(coords, X, pca=4, n_components=2)
    spbss("transform", "out/model.npz", "in.csv", "--denoise", "--out", "clean.csv")
    assert_close(
        pd.read_csv("clean.csv").filter(like="v").to_numpy(),
        fit.inverse_transform(fit.sources),
        1e-6,
    )
    spbss("predict", *survey, "--at", "in.csv", "--out", "map.csv")
    residuals = X - fit.inverse_transform(fit.sources)
    assert_close(
        pd.read_csv("map.csv").filter(like="_std").to_numpy()[0], residuals.std(axis=0), 1e-6
    )


@pytest.mark.parametrize("signals", [0, 2])
def test_the_best_of_much_noise_is_not_counted_as_signal(spbss, signals):
    coords, X = waves(1500, 2)
    X = np.hstack([X[:, :signals], np.random.default_rng(0).normal(size=(1500, 70))])
    printed = spbss("fit", *write_survey(X, coords), "--n-components", 5, "--out", "out", "--json")
    assert json.loads(printed.out)["n_signals"] == signals


def test_too_few_rows_suggest_the_flag(spbss):
    coords, X = waves(100, 120)
    assert "--pca 10" in spbss("fit", *write_survey(X, coords), "--out", "out", status=1).err
