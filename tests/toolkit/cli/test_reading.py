"""Awkward tables and rasters give the right result, or a message that says what to do."""

import json
import re

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
from rasterio.enums import ColorInterp

import spbss_ext as sb
from support import (
    FAULTS,
    assert_close,
    lattice,
    waves,
    write_tiff,
)
from toolkit.cli.helpers import (
    CUBE,
    METALS,
    XY,
    model,
    read_bands,
    write_envi,
)

HAS_DATA = np.ones((30, 40), bool)
HAS_DATA[:7, :9] = False


def assert_fitted(cube, mask=None):
    expected = sb.jd_sbss_grid(cube, spacing=(20, 30), mask=mask)
    assert model().n_samples == expected.n_samples
    assert_close(model().unmixing, expected.unmixing, 1e-8)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("coordinate_columns.geojson --crs EPSG:4326", "the file says .*UTM zone 35N"),
        ("coordinate_columns.geojson --coords Easting Northing --crs EPSG:4326", "the file says"),
        (f"utm.csv {XY} --crs EPSG:4326", "is in degrees"),
        (f"utm.csv {XY} --crs UTM35", "not a known CRS"),
        ("lat_lon.csv --coords Longitude Latitude --metric haversine --crs EPSG:3067", "projected"),
    ],
)
def test_a_crs_that_contradicts_the_file_is_refused(run, line, message):
    assert re.search(message, run(f"predict {line} --grid 100 --out o.tif", status=1).err)


def test_latitude_and_longitude_go_by_their_headings(run):
    line = "predict lat_lon.csv --grid 0.02 --out o.tif --coords"
    assert "longitude comes first" in run(f"{line} Latitude Longitude --metric haversine").err
    with rasterio.open("o.tif") as file:
        assert (round(file.bounds.left), round(file.bounds.top)) == (25, 62)
    assert "--metric haversine" in run(f"{line} Longitude Latitude").err
    assert "first to run east" in run("predict utm.csv --coords y x --grid 99 --out o.tif").err
    pd.read_csv(FAULTS / "lat_lon.csv").set_axis(["y", "x", *METALS], axis=1).to_csv("in.csv")
    assert "look like degrees" in run(f"fit in.csv {XY}").err


def test_a_constant_z_is_dropped(run):
    run("predict point_z.geojson --grid 100 --out o.tif")
    with rasterio.open("o.tif") as file:
        assert (file.crs.to_epsg(), file.count, file.shape) == (32635, 6, (11, 11))


def test_negative_limits_and_codes(run):
    raw = pd.read_csv(FAULTS / "negative_limits.csv")[METALS]
    assert "--negative-limits --censored half" in run(f"fit negative_limits.csv {XY}").err
    printed = run(f"fit negative_limits.csv {XY} --negative-limits --censored half").err
    assert "replaced 98 censored" in printed
    assert_close(model().mean, raw.mask(raw < 0, raw / -2).mean().values)
    assert "--na-values -9 -1" in run(f"fit code_minus9.dat {XY}").err
    assert (
        "looks like" not in run(f"fit code_minus9.dat {XY} --na-values -9 -1 --nan-policy omit").err
    )


def test_gslib_grids_and_the_sheet_that_was_read(run):
    run("fit grid.gslib")
    values = np.loadtxt(FAULTS / "grid.gslib", skiprows=4)
    assert_close(model().sources, sb.jd_sbss(lattice(8, 10)[:, ::-1], values).sources)
    assert "reading 'soil'" in run(f"fit old_excel.xls {XY}").err
    assert "Unit, m, m" in run(f"fit limit_row.csv {XY}").err


def test_an_alpha_band_masks(run):
    roles = [ColorInterp.gray, *[ColorInterp.undefined] * 4, ColorInterp.alpha]
    write_tiff("in.tif", np.dstack([CUBE * HAS_DATA[..., None], HAS_DATA * 255]), colorinterp=roles)
    assert "63 transparent pixels" in run("fit in.tif").err
    assert_fitted(CUBE, HAS_DATA)


def test_a_fourth_band_that_passes_for_alpha_is_named_and_can_be_taken(run):
    cube = ((CUBE[..., :4] - 100) * 12 + 100).astype("u1")
    cube[0, 0, 3] = 0
    write_tiff("in.tif", cube)
    remedy = re.search(r"band4 is marked as alpha.*use (--columns.*)", run("fit in.tif").err)
    run(f"fit in.tif {remedy[1]}")
    assert_fitted(cube)


@pytest.mark.parametrize(
    ("code", "option"),
    [(-9999, "band2=-9999"), (-9999, "2=-9999"), (-999.9, "-999.9"), (-1e32, "-1e32")],
)
def test_codes_in_a_raster(run, code, option):
    cube = CUBE.astype("f4")
    cube[~HAS_DATA, 1] = code
    write_tiff("in.tif", cube)
    remedy = re.search(r"in band 'band2'.* with (--na-values \S+)", run("fit in.tif").err)
    for words in (remedy[1], f"--na-values {option}"):
        assert "warning" not in run(f"fit in.tif {words}").err
        assert_fitted(cube, HAS_DATA)


def test_the_codes_of_the_sample_raster_are_pointed_out(run):
    assert "looks like a code" in run("fit band_codes.tif").err


def test_scale_offset_exclusion_and_an_empty_band_in_a_raster(run):
    stored, scales, offsets = (CUBE * 50).astype("i2"), np.arange(1, 6) / 100, np.arange(5.0)
    stored[..., 3] = -1
    write_tiff("in.tif", stored, nodata=-1, scales=scales, offsets=offsets)
    assert "'band4' of cube holds no data" in run("fit in.tif", status=1).err
    assert json.loads(run("fit in.tif --nan-policy omit --json").out)["n_components"] == 4
    run("fit in.tif --exclude band4")
    assert_fitted(np.delete(stored * scales + offsets, 3, axis=2))
    write_tiff("in.tif", CUBE, crs="EPSG:4326")
    assert "degrees" in run("fit in.tif --kernels ball:60", status=1).err


@pytest.mark.usefixtures("small_windows")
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
    assert_close(read_bands("out/sources.tif"), expected.sources, 1e-6)
    assert sb.load("out/model.npz").crs == "EPSG:32635"


@pytest.mark.usefixtures("small_windows")
def test_a_table_beside_a_header_is_still_a_table(spbss):
    write_envi("a.img", CUBE)
    coords, X = waves()
    pd.DataFrame(np.c_[1000 * coords, X], columns=list("xyabc")).to_csv("a.csv", index=False)
    assert "sources.csv" in spbss("fit", "a.csv", "--coords", "x", "y", "--out", "out").err


@pytest.mark.usefixtures("small_windows")
def test_a_truncated_envi_file(spbss):
    write_envi("a.img", CUBE)
    CUBE[:-2].tofile("a.img")
    assert "header describes 48,000" in spbss("fit", "a.img", "--out", "out", status=1).err


@pytest.mark.usefixtures("small_windows")
def test_a_bad_band_list_of_the_wrong_length(spbss):
    write_envi("a.img", CUBE, bbl="{1, 0}")
    assert "2 entries for 5 bands" in spbss("fit", "a.img", "--out", "out", status=1).err


def test_multipoints_of_one_point_and_esris_empty_point(run):
    run("fit repeated_heading.csv --coords x y --columns Cu Ni Pb Zn --no-stability")
    table = pd.read_csv(FAULTS / "repeated_heading.csv")
    xy, X = table[["x", "y"]], table[["Cu", "Ni", "Pb", "Zn"]]
    assert_close(model().unmixing, sb.jd_sbss(xy, X).unmixing)
    points = geopandas.read_file(FAULTS / "multipoint.geojson")
    run("fit multipoint.geojson --no-stability")
    expected = sb.jd_sbss(points.centroid, points[list(X)])
    assert_close(model().unmixing, expected.unmixing)
    assert_close(sb.jd_sbss(points.geometry, points[list(X)]).unmixing, expected.unmixing)
    points.loc[0, "geometry"] = points.geometry[:2].union_all()
    with pytest.raises(ValueError, match="MultiPoint"):
        sb.jd_sbss(points.geometry, points[list(X)])
    run("fit null_point.geojson --no-stability", status=1)
    run("fit null_point.geojson --nan-policy omit --no-stability")
    assert model().n_samples == len(geopandas.read_file(FAULTS / "null_point.geojson")) - 1


def test_a_repeated_heading_is_refused_only_where_it_is_used(run):
    line = "fit repeated_heading.csv --coords x y --no-stability"
    run(f"{line} --columns Cu Ni Pb Zn")
    assert model().columns == ("Cu", "Ni", "Pb", "Zn")
    for words in ("", "--columns Cu Lab", "--columns Cu L*", "--columns Cu Ni --id lab"):
        assert "several columns are named 'Lab'" in run(f"{line} {words}", status=1).err


def test_a_code_that_a_real_coordinate_may_hold(run):
    line = f"fit code_as_coordinate.csv {XY} --nan-policy omit --no-stability --na-values"
    printed, table = run(f"{line} -99").err, pd.read_csv(FAULTS / "code_as_coordinate.csv")
    assert "within the range of the coordinate 'x'" in printed and "Cu=-99" in printed
    assert "within the range" not in run(f"{line} Cu=-99").err
    assert model().n_samples == (table["Cu"] != -99).sum()
    table["x"] = table["x"].where(table["x"] == -99, table["x"] + 5e5)
    table.to_csv("far.csv", index=False)
    assert "within the" not in run(f"{line} -99".replace("code_as_coordinate", "far")).err


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--columns *_PPM", ("Cu_ppm", "Ni_ppm", "Zn_ppm")),
        ("--columns Zn_ppm *[%] Cu*", ("Zn_ppm", "Fe [%]", "Cu_ppm")),
        ("--columns * --exclude ??_ppm", ("Fe [%]", "Eu*")),
        ("--exclude *%* e*", ("Cu_ppm", "Ni_ppm", "Zn_ppm")),
        ("--columns Eu* Ni_ppm", ("Eu*", "Ni_ppm")),
    ],
)
def test_patterns_choose_columns_and_bands(run, words, expected):
    names = ("Cu_ppm", "Ni_ppm", "Zn_ppm", "Fe [%]", "Eu*")
    pd.DataFrame(np.hstack(waves(200, 5)), columns=["x", "y", *names]).to_csv("a.csv", index=False)
    write_tiff("a.tif", CUBE, descriptions=names)
    for source in (f"a.csv {XY}", "a.tif"):
        run(f"fit {source} --no-stability {words}")
        assert model().columns == expected
        assert "'*_ppb'" in run(f"fit {source} --exclude *_ppb", status=1).err


def test_spaces_at_the_ends_of_a_headers_lines_are_no_part_of_the_bands_names(run):
    write_envi("a.img", CUBE, wavelength="{1, 2, 3, 4, 5}", wavelength_units="Micrometers  ")
    run("fit a.img --no-stability")
    assert model().columns[0] == "1 Micrometers"


def test_a_models_band_is_no_pattern(run):
    for name, last in (("a.tif", "Eu*"), ("b.tif", "Eu")):
        write_tiff(name, CUBE[..., :3], descriptions=("Cu", "Ni", last))
    run("fit a.tif --no-stability")
    assert "'Eu*'" in run("transform model.npz b.tif --out o.tif", status=1).err
