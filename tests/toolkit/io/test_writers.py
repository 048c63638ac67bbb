"""Text that is written never becomes a formula."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from spbss_toolkit.io.table_files import write_table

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
    texts = [unescape(cell.value) for cell in sheet["A"]]
    assert texts[:6] + texts[7:] == expected[:6] + expected[7:]
    assert [cell.value for cell in sheet["B"][1:]] == list(frame.v)
    write_table(frame, tmp_path / "t.parquet")
    assert list(pd.read_parquet(tmp_path / "t.parquet").iloc[:, 0]) == RISKY
