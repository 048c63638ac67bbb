"""Workbooks and other binary tables are read without loss."""

import geopandas as gpd
import pandas as pd
import pytest

from spbss_ext.io import read_table
from support import FAULTS, assert_close
from toolkit.io.helpers import PPM, workbook

PPM_ROWS = [list(PPM), *PPM.values.tolist()]


def test_a_workbook_shows_identifiers_with_their_zeros_and_keeps_dates(tmp_path):
    rows = [
        ["ID", "Taken", *PPM_ROWS[0]],
        *([49, pd.Timestamp("2020-02-01"), *r] for r in PPM_ROWS[1:]),
    ]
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


def test_hidden_sheets_are_passed_over_and_far_cells_cost_nothing(tmp_path):
    path = tmp_path / "t.xlsx"
    book = workbook(path, old=PPM_ROWS[:50], data=PPM_ROWS, scratch=[[1]])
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
    frame_read = read_table(tmp_path / "t.parquet")
    assert (frame_read.crs, list(frame_read.geometry.x)) == (points.crs, list(PPM.x))
