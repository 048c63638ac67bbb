import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import assert_close, assert_same_sources, moss, real_data, run_python, waves

COORDS, X = waves(200)
TABLE = pd.DataFrame(np.c_[COORDS, np.exp(X / 3)], columns=["x", "y", "Cu", "Ni", "Zn"])
TABLE.insert(0, "Sample No", np.random.default_rng(0).permutation(200) + 1000)
TABLE["rock"] = "gneiss"
PARTS, ICS = ["Cu", "Ni", "Zn"], ["IC1", "IC2", "IC3"]


@pytest.fixture
def fit(spbss, tmp_path):
    def call(table, *options, status=0):
        table.to_csv(tmp_path / "in.csv", index=False)
        words = ["fit", tmp_path / "in.csv", "--coords", "X", "y", "--out", tmp_path, *options]
        return spbss(*words, status=status)

    return call


@pytest.mark.slow
def test_the_demo_recovers_its_fields(spbss, tmp_path):
    lines = spbss("demo", "--out", tmp_path).out.splitlines()
    assert min(float(line.split()[-1]) for line in lines[3:7]) > 0.99
    assert {"demo.png", "report.html", "survey.csv"} < {path.name for path in tmp_path.iterdir()}


def test_fit_keeps_identifiers_and_leaves_them_out_of_the_variables(fit, tmp_path):
    printed = fit(TABLE, "--json")
    outcome, sources = json.loads(printed.out), pd.read_csv(tmp_path / "sources.csv")
    expected = sb.jd_sbss(COORDS, TABLE[PARTS])
    assert (outcome["n_samples"], outcome["columns"]) == (200, PARTS)
    assert "used: Cu, Ni, Zn" in printed.err
    assert_close(outcome["pseudo_eigenvalues"], expected.pseudo_eigenvalues, 1e-8)
    assert list(sources) == ["Sample No", "rock", "x", "y", *ICS]
    assert list(sources["Sample No"]) == list(TABLE["Sample No"])
    assert_close(sources[ICS].values, expected.sources, 1e-8)


def test_the_moss_file_gives_the_components_of_table_1(spbss, tmp_path):
    options = ["--coords", "XCOO", "YCOO", "--transform", "ilr", "--kernels", "ball:50000", "--out"]
    spbss("fit", real_data("kola_moss.csv"), *options, tmp_path)
    found = pd.read_csv(tmp_path / "sources.csv").filter(like="IC").values
    assert_same_sources(found, sb.jd_sbss(*moss(), "ball:50").sources)
    assert list(pd.read_csv(tmp_path / "unmixing.csv"))[1:4] == ["Ag", "Al", "As"]


def test_zeros_are_refused_or_replaced_alike_in_fit_and_transform(fit, spbss, tmp_path):
    table = TABLE.copy()
    table.loc[4, "Ni"] = 0
    error = fit(table, "--transform", "ilr", status=1).err.splitlines()[-1]
    assert "data row 5, column 'Ni'" in error
    assert "--replace-zeros" in error
    assert "replaced 1 zeros" in fit(table, "--transform", "ilr", "--replace-zeros").err
    assert "replaced 1 zeros" in (tmp_path / "report.html").read_text()
    table.iloc[3:9, ::-1].rename(columns=str.upper).to_csv(tmp_path / "new.csv", index=False)
    spbss("transform", tmp_path / "model.npz", tmp_path / "new.csv", "--out", tmp_path / "new.xlsx")
    expected = pd.read_csv(tmp_path / "sources.csv")[ICS[:2]][3:9]
    assert_close(pd.read_excel(tmp_path / "new.xlsx")[ICS[:2]].values, expected.values)


def test_declared_codes_become_missing_rows(fit, tmp_path):
    table = TABLE.copy()
    table.loc[4, "Ni"], table.loc[6, "Cu"] = -999, -9999
    codes = ["--na-values", "-999", "Cu=-9999"]
    assert "--nan-policy omit" in fit(table, *codes, status=1).err
    fit(table, *codes, "--nan-policy", "omit")
    assert list(np.flatnonzero(pd.read_csv(tmp_path / "sources.csv")["IC1"].isna())) == [4, 6]


def test_hostile_names_stay_text(fit, spbss, tmp_path):
    fit(TABLE.rename(columns={"Cu": "=cmd()", "Ni": "<script>", "Zn": r"$\x$"}).assign(rock="@a"))
    assert "<script>" not in (tmp_path / "report.html").read_text()
    assert list(pd.read_csv(tmp_path / "unmixing.csv"))[1] == "'=cmd()"
    assert pd.read_csv(tmp_path / "mixing.csv").iloc[0, 0] == "'=cmd()"
    spbss("transform", tmp_path / "model.npz", tmp_path / "in.csv", "--out", tmp_path / "o.xlsx")
    assert pd.read_excel(tmp_path / "o.xlsx")["rock"][0] == "'@a"


def test_a_failed_write_leaves_all_earlier_files_whole(fit, tmp_path, monkeypatch):
    fit(TABLE)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def half(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", half)
    assert "No space" in fit(TABLE, "--kernels", "ball:2", status=1).err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_points_from_a_geopackage(spbss, tmp_path):
    points = gpd.GeoDataFrame(TABLE[PARTS], geometry=gpd.points_from_xy(*COORDS.T), crs=4326)
    points.to_file(tmp_path / "in.gpkg")
    words = ["fit", tmp_path / "in.gpkg", "--out", tmp_path]
    assert "--metric haversine" in spbss(*words, status=1).err
    spbss(*words, "--metric", "haversine")
    expected = sb.jd_sbss(COORDS, TABLE[PARTS], metric="haversine").sources
    assert_close(pd.read_csv(tmp_path / "sources.csv").values, np.c_[COORDS, expected], 1e-8)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("", 2, "COMMAND"),
        ("fit in.csv", 2, "--out"),
        ("fit none.csv --out o", 1, "none.csv: No such file"),
        ("fit in.csv --out o", 1, "--coords"),
        ("fit in.csv --coords x z --out o", 1, "'z' is not among"),
        ("transform in.csv in.csv --out o.csv", 1, "not a spbss_ext model"),
    ],
)
def test_errors_take_one_line(spbss, tmp_path, monkeypatch, words, status, message):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("in.csv", index=False)
    (line,) = spbss(*words.split(), status=status).err.splitlines()
    assert message in line


def test_without_extras_fitting_works_and_each_extra_is_named():
    code = """
        import re, sys
        for name in "pandas matplotlib sklearn geopandas pyarrow dask rasterio xarray".split():
            sys.modules[name] = None
        import spbss_ext as sb
        from support import waves
        fit = sb.jd_sbss(*waves(), refine=True)
        read, draw = lambda: sb.io.read_table("a"), lambda: sb.plot.loadings(fit)
        for call in (draw, lambda: sb.sklearn, read, lambda: sb.distributed):
            try:
                call()
            except ImportError as error:
                print(*re.findall(r"spbss-ext.(\\w+)", str(error)))
    """
    assert run_python(code).split() == ["plot", "sklearn", "cli", "dask"]
