import gzip

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from spbss_ext.io import read_table

CLEAN = (
    "ID,x,y,Cu µg,rock\n1,10.5,2000,0.25,gneiss\n2,11.125,2100,1.5,schist\n3,12,2200,-3,gneiss\n"
)
TABLE = pd.DataFrame(
    {
        "ID": [1, 2, 3],
        "x": [10.5, 11.125, 12],
        "y": [2000, 2100, 2200],
        "Cu µg": [0.25, 1.5, -3],
        "rock": ["gneiss", "schist", "gneiss"],
    }
)
HEAD, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVINGS = {
    "clean": CLEAN,
    "semicolons and decimal commas": EUROPEAN,
    "grouped thousands": EUROPEAN.replace(";2000", ";2.000").replace(";2100", ";2 100"),
    "quoted decimal commas": "\n".join(
        '"' + r.replace(";", '","') + '"' for r in EUROPEAN.splitlines()
    ),
    "tabs": CLEAN.replace(",", "\t"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "titles": "Soil survey, 2021\nBatch,17,,,\n\n" + CLEAN,
    "units": f"{HEAD}\n,m,m,mg/kg,\n{BODY}",
    "blank rows": f"\n{HEAD}\n\n" + BODY.replace("\n", "\n,,,,\n", 1) + "\n\n",
    "padding": CLEAN.replace(HEAD, " ID , x,y ,Cu µg , rock").replace(",0.25", ", 0.25 "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
}


def assert_same(frame, expected=TABLE):
    pd.testing.assert_frame_equal(frame, expected, check_dtype=False, check_column_type=False)


@pytest.mark.parametrize("saving", SAVINGS)
def test_ordinary_savings(read, saving):
    assert_same(read(SAVINGS[saving]))


def test_other_formats(read, tmp_path):
    assert_same(read(gzip.compress(CLEAN.encode()), "t.csv.gz"))
    TABLE.to_parquet(tmp_path / "t.parquet")
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": ["Soil survey"]}).to_excel(book, sheet_name="notes", index=False)
        TABLE.to_excel(book, sheet_name="data", index=False, startrow=2)
    for name in ("t.parquet", "t.xlsx"):
        assert_same(read_table(tmp_path / name))
    gslib = read("Soil survey\n3\nx\ny\nCu ppm\n1 2 0.5\n 3  4\t1.5D2\n", "t.dat")
    assert_same(gslib, pd.DataFrame({"x": [1, 3], "y": [2, 4], "Cu ppm": [0.5, 150]}))
    points = gpd.GeoDataFrame(TABLE, geometry=gpd.points_from_xy(TABLE.x, TABLE.y), crs=3067)
    for name in ("t.gpkg", "t.geojson"):
        points.to_file(tmp_path / name)
        found = read_table(tmp_path / name)
        assert (found.crs, list(found.geometry.x)) == (points.crs, list(TABLE.x))


def test_numeric_headings_and_padded_identifiers(read):
    frame = read("ID,x,y,400,410,420\n007,1,2,3,4,5\n008,6,7,8,9,10\n")
    assert (list(frame.columns[3:]), list(frame["ID"])) == (["400", "410", "420"], ["007", "008"])


@pytest.mark.parametrize("last", ["Total,33.625,6300,-1.25,", "Analysed in May", HEAD])
def test_rows_that_are_not_data_are_counted(read, last):
    with pytest.warns(sb.DataWarning, match="skipped 1"):
        assert list(read(CLEAN + last)["x"]) == list(TABLE["x"])


def test_a_mark_that_reads_two_ways_needs_the_option(read):
    text = "x;y\n1,234;5\n2,500;6\n"
    with pytest.raises(ValueError, match="'1,234' in data row 1.*decimal="):
        read(text)
    assert [read(text, decimal=mark)["x"][0] for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize(
    ("cell", "half", "limit"), [("<0.5", 0.25, 0.5), ("n.d.", 0.125, 0.25), (">10000", 1e4, 1e4)]
)
def test_censored_cells(read, cell, half, limit):
    text = CLEAN.replace(",1.5,", f",{cell},")
    with pytest.raises(ValueError, match=f"'Cu µg' has '{cell}' in data row 2.*censored="):
        read(text)
    for rule, value in {"half": half, "limit": limit, "missing": np.nan}.items():
        with pytest.warns(sb.DataWarning, match="replaced 1 censored"):
            np.testing.assert_equal(read(text, censored=rule)["Cu µg"].values, [0.25, value, -3])
    assert read(text, columns=["X", "y"])["Cu µg"][1] == cell


def test_codes_for_no_data(read):
    text = CLEAN.replace(",1.5,", ",-999,").replace("2200", "-9999")
    with pytest.warns(sb.DataWarning, match="'y' has -9999"):
        assert read(text, na_values=[-999])["Cu µg"].isna().sum() == 1
    assert list(read(text, na_values={"cu µg": -999, "y": [-9999]}).isna().sum()) == [0, 0, 1, 1, 0]


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "t.csv", "empty"),
        (HEAD, "t.csv", "no rows of numbers"),
        (CLEAN.replace("10.5", "1O.5"), "t.csv", "'1O.5' in data row 1"),
        (CLEAN + "4,1,5,2300,7,gneiss\n", "t.csv", "line 5"),
        (CLEAN.replace("y,", "x,"), "t.csv", "several columns are named 'x'"),
        (b"\x00\x01\x02abcdefghijklmnop", "t.csv", "not a text table"),
        (CLEAN, "t.xlsx", "cannot be read as .xlsx"),
        (CLEAN, "t.parquet", "cannot be read as .parquet"),
        (CLEAN, "t.csv.gz", "decompressed"),
    ],
)
def test_broken_files_name_the_cause(read, content, name, message):
    with pytest.raises(ValueError, match=message):
        read(content, name)


@pytest.mark.parametrize("saving", ["clean", "windows line ends", "windows-1252", "bom", "units"])
@pytest.mark.parametrize("title", ["", "Soil survey\n\n", 'The "A\nB" survey\n'])
def test_files_larger_than_the_sample(read, saving, title, monkeypatch):
    monkeypatch.setattr("spbss_toolkit.io.text.SAMPLE_BYTES", 150)
    text = SAVINGS[saving]
    raw = (text if isinstance(text, bytes) else text.encode()) + BODY.encode() * 9
    assert_same(
        read(raw if saving == "bom" else title.encode() + raw),
        pd.concat([TABLE] * 10, ignore_index=True),
    )
