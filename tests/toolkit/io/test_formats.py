"""Tables that are easy to misread, and output that must stay text."""

import csv
import gzip

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import spbss_ext as sb
from spbss_ext.io import read_table
from spbss_toolkit.io.write import write_table
from support import FAULTS, assert_close

PPM = pd.read_csv(FAULTS / "ppm.csv")
HEAD = "Sample,x,y,Cu,Pb,Zn\n"
BODY = "".join(f"T{i},{','.join(map(str, row))}\n" for i, row in enumerate(PPM.values))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(path)
    return book


ROWS = [list(PPM), *PPM.values.tolist()]


def test_points_that_group_thousands(read):
    frame = read_table(FAULTS / "thousands_points.xlsx")
    assert (list(frame.Mn[:2]), frame.Cu[0], frame.Pb[0]) == ([1504, 882], 24.1, 30.9)
    assert list(read('x,y,Mn\n1,2,"1.200"\n3,4,"2.500"\n', decimal=",").Mn) == [1200, 2500]
    assert list(read('x,y,Mn\n"1,5",2,"1.200"\n3,4,"2.500"\n').Mn) == [1200, 2500]
    late = "x;y;Mn\n" + "1;2;1.200\n" * 300 + "1,5;2;1.300\n"
    assert list(read(late).Mn[-2:]) == [1200, 1300]
    for text in ("x;y;Mn\n1;2;1.504\n3;4;882\n", "x;y;Mn\n1,5;2.5;1.504\n3,5;4.5;1.300\n"):
        with pytest.raises(ValueError, match="'1.504' in data row 1.*decimal="):
            read(text)
        assert [read(text, decimal=mark).Mn[0] for mark in ",."] == [1504, 1.504]
    assert list(read("x,y,Mn\n1.5,2,1.504\n3,4,882\n").Mn) == [1.504, 882]


def test_identifiers_stay_as_written_in_every_format(tmp_path):
    ids = ["1.10", "22E299", "0049", *map(str, range(117))]
    table = PPM.assign(SampleID=ids, Probe=ids)
    table.to_csv(tmp_path / "t.csv", index=False)
    table.to_excel(tmp_path / "t.xlsx", index=False)
    table.to_parquet(tmp_path / "t.parquet")
    table.to_feather(tmp_path / "t.feather")
    gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(PPM.x, PPM.y), crs=3067).to_file(
        tmp_path / "t.gpkg"
    )
    for path in tmp_path.iterdir():
        frame = read_table(path, text=["probe"])
        assert list(frame.SampleID) == list(frame.Probe) == ids, path
        assert_close(frame[list(PPM)].values, PPM.values)


def test_a_workbook_shows_identifiers_with_their_zeros_and_keeps_dates(tmp_path):
    rows = [["ID", "Taken", *ROWS[0]], *([49, pd.Timestamp("2020-02-01"), *r] for r in ROWS[1:])]
    book = workbook(tmp_path / "t.xlsx", data=rows)
    book["data"]["A2"].number_format = "0000"
    book["data"]["E2"].number_format = "0"
    book.save(tmp_path / "t.xlsx")
    frame = read_table(tmp_path / "t.xlsx")
    assert (list(frame.ID[:2]), frame.Taken.dtype.kind, frame.Cu[0]) == (["0049", "49"], "M", 24.1)
    book["data"]["E3"] = pd.Timestamp("2020-05-01")  # what Excel makes of 1.5 in some countries
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match="'Cu' has '2020-05-01 00:00:00' in data row 2"):
        read_table(tmp_path / "t.xlsx")


def test_a_heading_like_an_identifier_may_hold_measurements(read):
    assert list(read("x,y,Mg number\n1,2,0.45\n3,4,0.5\n")["Mg number"]) == [0.45, 0.5]


@pytest.mark.parametrize(
    ("top", "named"),
    [
        ((FAULTS / "method_row.csv").read_text().split("T0")[0], "Method, GPS east"),
        ((FAULTS / "limit_row.csv").read_text().split("T0")[0], "Detection limit, 0.2"),
        (HEAD + ",,,ICP-MS,XRF,AAS\n", "ICP-MS"),
        (HEAD + "LOD,,,<0.2,<0.5,<2\nUpper limit,,,1000,1000,1000\n", "LOD.*Upper limit"),
        (",,,ME-MS41,ME-MS41,ME-MS41\n" + HEAD + "Lab,,,ALS,ALS,ALS\n", "Lab, ALS"),
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_method_unit_and_limit_rows_are_skipped_and_named(tmp_path, top, named, suffix):
    path = tmp_path / f"t.{suffix}"
    if suffix == "csv":
        path.write_text(top + BODY)
    else:
        workbook(path, data=csv.reader((top + BODY).splitlines()))
    with pytest.warns(sb.DataWarning, match=named):
        frame = read_table(path)
    assert_close(frame[list(PPM)].values, PPM.values)


@pytest.mark.parametrize("first", ["S,1,2,NSS,NSS,NSS", "S,,,NSS,NSS,NSS", "S,1,2,lost,wet,void"])
def test_a_first_row_without_assays_is_data(read, first):
    words = first.split(",")[3:]
    with pytest.raises(ValueError, match=f"'{words[0]}' in data row 1.*{words[-1]}"):
        read(f"{HEAD}{first}\n{BODY}")
    frame = read(f"{HEAD}{first}\n{BODY}", na_values=words)
    assert (len(frame), frame.Sample[0], frame.Cu.count()) == (121, "S", 120)


def test_hidden_sheets_are_passed_over_and_far_cells_cost_nothing(tmp_path):
    path = tmp_path / "t.xlsx"
    book = workbook(path, old=ROWS[:50], data=ROWS, scratch=[[1]])
    book["old"].sheet_state = "hidden"
    book["scratch"]["XFD1048576"] = 1
    book.save(path)
    frame = read_table(path)
    assert (frame.attrs["sheet"], len(frame)) == ("data", 120)
    assert len(read_table(path, sheet="old")) == 49
    book["data"]["XFD1048576"] = "stray"
    book.save(path)
    assert_close(read_table(path)[list(PPM)].dropna().values, PPM.values)


def test_old_excel_geoparquet_and_text_under_another_name(read, tmp_path):
    assert_close(read_table(FAULTS / "old_excel.xls").values, PPM.values)
    assert_close(read(PPM.to_csv(sep="\t", index=False), "t.xls").values, PPM.values)
    assert_close(read(PPM.to_parquet(), "t.dat").values, PPM.values)
    points = gpd.GeoDataFrame(PPM, geometry=gpd.points_from_xy(PPM.x, PPM.y), crs=3067)
    points.to_parquet(tmp_path / "t.parquet")
    found = read_table(tmp_path / "t.parquet")
    assert (found.crs, list(found.geometry.x)) == (points.crs, list(PPM.x))


def test_gslib_grids(read):
    rows = "A\nB\n" + "".join(f"{i} {i / 2}\n" for i in range(12))
    assert read(f"t\n2 3 4 1\n{rows}").iloc[4].tolist() == [1, 1, 4, 2]
    assert read(f"t\n2 3 2 2 10 20 5 2 4 1\n{rows}").iloc[10].tolist() == [12, 24, 6, 10, 5]
    assert list(read(f"t\n2\n{rows}")) == ["A", "B"]
    frame = read(f"t\n2\n{rows}", grid_shape=(4, 3))
    assert (frame.attrs["coords"], frame.iloc[6].tolist()) == (["x", "y"], [2, 1, 6, 3])
    assert list(read(f"t\n2 3 4 1\n{rows}".replace("A\nB", "East\nNorth"))) == ["East", "North"]
    with pytest.raises(ValueError, match="6 cells, but there are 12 rows; keep one realisation"):
        read(f"t\n2 3 2 1\n{rows}")


@pytest.mark.parametrize(
    ("start", "name", "message"),
    [
        (b"", "t.nc", "NetCDF"),
        (b"CDF\x01", "t.csv", "NetCDF"),
        (b"\x89HDF\r\n", "t", "HDF"),
        (b"\x93NUMPY", "t.txt", "NumPy"),
        (b"PK\x03\x04", "t.csv", "zip.*unpack"),
        (b"%PDF-1.7", "t.csv", "PDF"),
        (b"\x1f\x8b\x08", "t.csv", "compressed"),
        (b"", "t.parquet.gz", "compressed Parquet"),
        (b"", "t.ods", "OpenDocument"),
        (b"II*\0", "t.tif", "GeoTIFF"),
        (b"\x01\x02\x81\x8d", "t.bin", "not a text table"),
    ],
)
def test_other_binary_formats_are_refused_by_name(read, start, name, message):
    with pytest.raises(ValueError, match=message):
        read(start + b"\x81\x00\x9d" * 20, name)


def test_codes_are_compared_in_the_stored_type(tmp_path):
    table = PPM.astype("f4")
    table.loc[:2, "Cu"], table.loc[3, "Pb"] = np.float32(-999.9), np.float32(-1e32)
    for frame in (table, table.astype("Float32"), table.astype(pd.ArrowDtype(pa.float32()))):
        frame.to_parquet(tmp_path / "t.parquet")
        with pytest.warns(sb.DataWarning, match=r"na_values=\[-999.9, -1e\+32\]"):
            read_table(tmp_path / "t.parquet")
        found = read_table(tmp_path / "t.parquet", na_values=[-999.9, "-1e32"])
        assert list(found.isna().sum()) == [0, 0, 3, 1, 0]


def test_negative_limits_leave_places_and_signed_variables_alone(read):
    table = pd.read_csv(FAULTS / "negative_limits.csv")
    table = table.assign(x=np.arange(120) % 9 - 2, Latitude=-3.0, d13C=-PPM.Zn)
    options = {"coords": ["x", "y"], "negative_limits": True}
    with pytest.warns(sb.DataWarning), pytest.raises(ValueError, match="-20 in data row 3"):
        read(table.to_csv(index=False), **options)
    with pytest.warns(sb.DataWarning) as caught:
        found = read(table.to_csv(index=False), censored="limit", **options)
    assert ["d13C" in str(each.message) for each in caught] == [True, False]
    assert_close(found.values, table.assign(Cu=table.Cu.abs(), Pb=table.Pb.abs()).values)


def test_a_whole_number_too_long_for_any_type(read):
    assert read(f"x,y\n1,2\n3,{'9' * 400}\n").y[1] == np.inf


def test_flags_in_columns_of_their_own_are_pointed_out(read):
    with pytest.warns(sb.DataWarning, match="'Cu_flag' holds flags"):
        read(PPM.assign(Cu_flag=np.where(PPM.Cu < 9, "<", "")).to_csv(index=False))


@pytest.mark.parametrize("line", [b"\n", b"1,2,3\n"])
def test_a_file_that_inflates_without_end_is_refused(read, line):
    packed = gzip.compress(line * (2**24 // len(line))) * 20
    with pytest.raises(ValueError, match="200 times its size"):
        read(packed, "t.csv.gz")


RISKY = ["=1+1", " =1+1", "a\r=1+1", "#REF!", "bell\x07", "_x0041_", "plain"]
TYPES = [object, "string", "category", pd.ArrowDtype(pa.large_string())]


@pytest.mark.parametrize("dtype", TYPES, ids=str)
def test_text_stays_text(tmp_path, dtype):
    frame = pd.DataFrame({"=name\x01": pd.Series(RISKY, dtype=dtype), "v": -np.arange(7.0)})
    expected = ["'=name\x01", "'=1+1", "' =1+1", *RISKY[2:]]
    write_table(frame, tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(newline="") as file:
        assert [row[0] for row in csv.reader(file)] == expected
    write_table(frame, tmp_path / "t.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert {cell.data_type for cell in sheet["A"]} == {"s"}
    unescape = openpyxl.utils.escape.unescape
    found = [unescape(cell.value) for cell in sheet["A"]]
    assert found[:6] + found[7:] == expected[:6] + expected[7:]
    assert [cell.value for cell in sheet["B"][1:]] == list(frame.v)
    write_table(frame, tmp_path / "t.parquet")
    assert list(pd.read_parquet(tmp_path / "t.parquet").iloc[:, 0]) == RISKY


@pytest.mark.parametrize(
    "suffix", ["csv.gz", "tsv.xz", "xlsx", "parquet", "geoparquet", "gpkg", "geojson"]
)
def test_what_is_written_is_read_back(tmp_path, suffix):
    table = PPM.assign(fid=["0049", "a"] * 60)
    write_table(table, tmp_path / f"t.{suffix}", coords=["x", "y"], crs="EPSG:3067")
    found = read_table(tmp_path / f"t.{suffix}")
    assert_close(found[list(PPM)].values, PPM.values, 1e-15)
    assert list(found.fid) == list(table.fid)
    if suffix.startswith(("geo", "gpkg")):
        assert (found.crs.to_epsg(), list(found.geometry.y)) == (3067, list(PPM.y))
