"""Awkward files through the command: the right result, or a message that says what to do."""

import json
import re
import shlex

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from rasterio.enums import ColorInterp

import spbss_ext as sb
from spbss_toolkit.cli import main
from spbss_toolkit.cli.messages import with_flags
from support import FAULTS, ROOT, assert_close, lattice, scene, waves, write_tiff

PARTS = ["Cu", "Pb", "Zn"]
PPM = pd.read_csv(FAULTS / "ppm.csv")
XY = "--coords x y"


@pytest.fixture
def run(spbss, tmp_path, monkeypatch):
    """Run a command line in a scratch folder, on a file of that folder or of faults/."""
    monkeypatch.chdir(tmp_path)
    for command in ("fit", "predict"):  # the reports have their own tests
        monkeypatch.setattr(f"spbss_toolkit.cli.{command}.report", lambda *_: "")

    def call(line, status=0):
        words = [FAULTS / w if (FAULTS / w).is_file() else w for w in shlex.split(line)]
        return spbss(*words, *(["--out", "."] if words[0] == "fit" else []), status=status)

    return call


def model():
    return sb.load("model.npz")


def test_targets_are_reprojected_or_found_to_be_far(run):
    at = gpd.read_file(FAULTS / "targets_3857.geojson").to_crs(32635).get_coordinates()
    utm = pd.read_csv(FAULTS / "utm.csv")
    expected = sb.fit_field(utm[["x", "y"]], utm[PARTS]).predict(at).mean
    run(f"predict utm.csv {XY} --crs EPSG:32635 --at targets_3857.geojson --out o.gpkg")
    written = gpd.read_file("o.gpkg")
    assert written.crs.to_epsg() == 32635
    assert_close(written[PARTS].values, expected, 1e-6)
    assert_close(written.get_coordinates().values, at.values)
    assert (
        "from the samples" in run(f"predict utm.csv {XY} --at targets_3857.geojson --out o.csv").err
    )
    run(f"fit utm.csv {XY} --crs EPSG:32635")
    assert model().crs == "EPSG:32635"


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
    pd.read_csv(FAULTS / "lat_lon.csv").set_axis(["y", "x", *PARTS], axis=1).to_csv("in.csv")
    assert "look like degrees" in run(f"fit in.csv {XY}").err


def test_a_constant_z_is_dropped(run):
    run("predict point_z.geojson --grid 100 --out o.tif")
    with rasterio.open("o.tif") as file:
        assert (file.crs.to_epsg(), file.count, file.shape) == (32635, 6, (11, 11))


def test_years_dates_and_repeated_coordinates_are_no_variables(run):
    run("fit coordinate_columns.geojson")
    assert model().columns == tuple(PARTS)
    assert list(pd.read_csv("sources.csv"))[:3] == ["Year", "x", "y"]
    dates = pd.date_range("2020", periods=120)[np.random.default_rng(0).permutation(120)]
    table = PPM.assign(Collected=dates, X_km=PPM.x / 1000, Y_ppm=PPM.Cu[::-1].values)
    table.to_excel("in.xlsx", index=False)
    run(f"fit in.xlsx {XY}")
    assert model().columns == (*PARTS, "Y_ppm")
    assert list(pd.to_datetime(pd.read_csv("sources.csv").Collected)) == list(dates)


def test_id_and_exclude_are_honoured(run):
    assert "--exclude" in run(f"fit mixed_label.csv {XY}", status=1).err
    run(f"fit mixed_label.csv {XY} --id Year")
    assert set(pd.read_csv("sources.csv").Year) == {"2019", "PHASE2"}
    run(f"fit mixed_label.csv {XY} --exclude year pb")
    assert (model().columns, pd.read_csv("sources.csv").columns[0]) == (("Cu", "Zn"), "x")


@pytest.mark.parametrize(("heading", "option"), [("Sample", ""), ("Probe", "--id Probe")])
@pytest.mark.parametrize("odd", ["1.10", "22E299", "0049", "NA"])
def test_identifiers_come_out_letter_for_letter(run, heading, option, odd):
    coords, X = waves(300)
    ids = [*map(str, range(1000, 1250)), odd, *map(str, range(2000, 2049))]
    table = pd.DataFrame(np.c_[coords, X], columns=["x", "y", *PARTS])
    table.assign(**{heading: ids}).to_csv("in.csv", index=False)
    run(f"fit in.csv {XY} {option}")
    run(f"transform model.npz in.csv {option} --out new.csv")
    for name in ("sources.csv", "new.csv"):
        assert list(pd.read_csv(name, dtype=str, keep_default_na=False)[heading]) == ids


def test_dropped_rows_are_counted_with_the_columns_that_cost_most(run):
    printed = run(f"fit partly_assayed.csv {XY} --nan-policy omit").err
    assert "so 59 are used: column 'Cu' lacks 61 of 120" in printed
    printed = run(f"fit no_complete_row.csv {XY} --nan-policy omit", status=1).err
    assert "column 'Pb' lacks" in printed
    run(f"fit no_complete_row.csv {XY} " + re.search(r"complete with (.*)", printed)[1])
    assert len(model().columns) == 2


def test_negative_limits_and_codes(run):
    raw = pd.read_csv(FAULTS / "negative_limits.csv")[PARTS]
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


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--grid 50 --out maps.nc", "NetCDF"),
        ("--grid 50 --out maps.shp", "Shapefile"),
        ("--grid 50 --out none/maps.tif", "folder"),
        ("--grid 0.5 --out maps.xlsx", "worksheet holds"),
        ("--at in.csv --out maps.tif", "needs --grid"),
        ("--grid 50 --out o.csv --n-neighbors 1100", "--n-neighbors 1100 is too many"),
        ("--grid 50 --out o.csv --keep 4", "--keep"),
    ],
)
def test_what_cannot_be_done_is_refused_before_the_fit(run, line, message, monkeypatch):
    monkeypatch.setattr("spbss_toolkit.cli.predict.estimate", lambda *_: pytest.fail())
    coords, X = waves(1200)
    pd.DataFrame(np.c_[coords * 30, X], columns=["x", "y", *PARTS]).to_csv("in.csv")
    assert message in run(f"predict in.csv {XY} {line}", status=1).err


def test_copied_rows_are_pointed_out_and_do_not_flatter_cross_validation(run):
    twice, once = (
        run(f"predict {name} {XY} --kernels ring:0:150 --grid 200 --cross-validate --out o.csv")
        for name in ("rows_twice.csv", "ppm.csv")
    )
    assert twice.out == once.out
    assert "120 rows are exact copies" in twice.err
    assert "120 rows are exact copies" in run(f"fit rows_twice.csv {XY}").err


def test_data_without_spatial_structure_is_called_so(run):
    noise = np.random.default_rng(0).normal(size=(120, 3))
    PPM.assign(**dict(zip(PARTS, noise.T, strict=True))).to_csv("in.csv", index=False)
    write_tiff("in.tif", noise.reshape(10, 12, 3))
    for line in (f"fit in.csv {XY}", f"predict in.csv {XY} --grid 200 --out o.csv", "fit in.tif"):
        assert "no spatial structure" in run(line).err
    assert "warning" not in run(f"fit ppm.csv {XY}").err


CUBE = scene(30, 40, p=5)
WANTED = np.ones((30, 40), bool)
WANTED[:7, :9] = False


def assert_fitted(cube, mask=None):
    expected = sb.jd_sbss_grid(cube, spacing=(20, 30), mask=mask)
    assert model().n_samples == expected.n_samples
    assert_close(model().unmixing, expected.unmixing, 1e-8)


def test_an_alpha_band_masks(run):
    roles = [ColorInterp.gray, *[ColorInterp.undefined] * 4, ColorInterp.alpha]
    write_tiff("in.tif", np.dstack([CUBE * WANTED[..., None], WANTED * 255]), colorinterp=roles)
    assert "63 transparent pixels" in run("fit in.tif").err
    assert_fitted(CUBE, WANTED)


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
    cube[~WANTED, 1] = code
    write_tiff("in.tif", cube)
    remedy = re.search(r"in band 'band2'.* with (--na-values \S+)", run("fit in.tif").err)
    for words in (remedy[1], f"--na-values {option}"):
        assert "warning" not in run(f"fit in.tif {words}").err
        assert_fitted(cube, WANTED)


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


def test_an_error_can_show_its_traceback(monkeypatch, tmp_path):
    monkeypatch.setenv("SPBSS_TRACEBACK", "1")
    with pytest.raises(FileNotFoundError):
        main(["fit", str(tmp_path / "none.csv"), "--out", str(tmp_path)])


def test_keywords_become_flags_and_the_library_knows_none():
    text = "column 'sep=a': use na_values={'Cu ppm': [-9, 'x']}, refine=True or decimal=."
    expected = "column 'sep=a': use --na-values 'Cu ppm=-9' 'Cu ppm=x', --refine or --decimal."
    assert with_flags(text) == expected
    for path in (ROOT / "python").rglob("*.py"):
        if "cli" not in path.parts:
            assert not re.findall(r"[ (\"]--[a-z]", path.read_text(encoding="utf-8")), path
