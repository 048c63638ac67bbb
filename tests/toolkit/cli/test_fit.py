"""spbss fit writes the library's results, safely."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd

import spbss_ext as sb
from support import (
    assert_close,
    assert_same_sources,
    moss,
    real_data,
)
from toolkit.cli.helpers import (
    COORDS,
    ELEMENTS,
    ICS,
    TABLE,
)


def test_fit_keeps_identifiers_and_leaves_them_out_of_the_variables(fit, tmp_path):
    printed = fit(TABLE, "--json")
    outcome, sources = json.loads(printed.out), pd.read_csv(tmp_path / "sources.csv")
    expected = sb.jd_sbss(COORDS, TABLE[ELEMENTS])
    assert (outcome["n_samples"], outcome["columns"]) == (200, ELEMENTS)
    assert "used: Cu, Ni, Zn" in printed.err
    assert_close(outcome["pseudo_eigenvalues"], expected.pseudo_eigenvalues, 1e-8)
    assert list(sources) == ["Sample No", "rock", "x", "y", *ICS]
    assert list(sources["Sample No"]) == list(TABLE["Sample No"])
    assert_close(sources[ICS].values, expected.sources, 1e-8)


def test_the_moss_file_gives_the_components_of_table_1(spbss, tmp_path):
    options = ["--coords", "XCOO", "YCOO", "--transform", "ilr", "--kernels", "ball:50000", "--out"]
    spbss("fit", real_data("kola_moss.csv"), *options, tmp_path)
    sources = pd.read_csv(tmp_path / "sources.csv").filter(like="IC").values
    assert_same_sources(sources, sb.jd_sbss(*moss(), "ball:50").sources)
    assert list(pd.read_csv(tmp_path / "unmixing.csv"))[1:4] == ["Ag", "Al", "As"]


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
    points = gpd.GeoDataFrame(TABLE[ELEMENTS], geometry=gpd.points_from_xy(*COORDS.T), crs=4326)
    points.to_file(tmp_path / "in.gpkg")
    words = ["fit", tmp_path / "in.gpkg", "--out", tmp_path]
    assert "--metric haversine" in spbss(*words, status=1).err
    spbss(*words, "--metric", "haversine")
    expected = sb.jd_sbss(COORDS, TABLE[ELEMENTS], metric="haversine").sources
    assert_close(pd.read_csv(tmp_path / "sources.csv").values, np.c_[COORDS, expected], 1e-8)
