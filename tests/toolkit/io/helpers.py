"""Data and helpers that several test files of this folder share."""

import openpyxl
import pandas as pd

from support import FAULTS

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
PPM = pd.read_csv(FAULTS / "ppm.csv")


def assert_same(frame, expected=TABLE):
    pd.testing.assert_frame_equal(frame, expected, check_dtype=False, check_column_type=False)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(path)
    return book
