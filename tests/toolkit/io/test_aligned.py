"""A table that is lined up with spaces or tabs is read right, or refused with the line named."""

import itertools

import numpy as np
import pandas as pd
import pytest

from spbss_ext.io import read_table
from support import FAULTS
from toolkit.io.helpers import assert_same

VALUES = np.random.default_rng(0).lognormal(2, 1.5, (12, 5)).round(2)
PLAIN = pd.DataFrame(VALUES, columns=["x", "y", "Cu", "Ni", "Zn"])


def blank(*cells):
    table = PLAIN.copy()
    for cell in cells:
        table.iloc[cell] = np.nan
    return table


TABLES = {
    "plain": PLAIN,
    "a heading of two words": PLAIN.rename(columns={"Cu": "Cu ppm"}),
    "units in all headings": PLAIN.add_suffix(" (ppm)"),
    "a blank in the middle": blank((4, 3)),
    "a blank in the first row": blank((0, 2)),
    "a blank at the end": blank((4, 4)),
    "a blank at the start": blank((4, 0)),
    "a blank in the last row": blank((11, 2)),
    "a blank in every row": blank(*((i, 2 + i % 3) for i in range(12))),
    "blanks and two words": blank((3, 3), (7, 2)).rename(columns={"Cu": "Cu ppm"}),
    "text of two words": PLAIN.assign(rock=["gneiss", "mica schist"] * 6),
    "both with two words": PLAIN.rename(columns={"Cu": "Cu ppm"}).assign(rock="mica schist"),
}


def typed(table, line):
    cells = table.astype(object).where(table.notna(), "").astype(str).values
    return "".join(line(row).rstrip() + "\n" for row in [table.columns, *cells])


def padded(align):
    return lambda row: "".join(f"{cell:{align}14}" for cell in row)


def tab_stops(row):
    return "".join(cell + "\t" * (2 - len(cell) // 8) for cell in row)


LAYOUTS = {"left": padded("<"), "right": padded(">"), "centred": padded("^"), "tabs": tab_stops}


@pytest.mark.parametrize(("kind", "layout"), list(itertools.product(TABLES, LAYOUTS)))
def test_lined_up_columns_are_read_by_position(read, kind, layout):
    assert_same(read(typed(TABLES[kind], LAYOUTS[layout]), "a.txt"), TABLES[kind])


@pytest.mark.parametrize("kind", list(TABLES)[1:])
def test_single_spaces_that_leave_doubt_are_refused(read, kind):
    with pytest.raises(ValueError, match=r"line \d+ (does not have the \d+ fields|may have one)"):
        read(typed(TABLES[kind], " ".join), "a.txt")


@pytest.mark.parametrize("stop", [4, 8])
@pytest.mark.parametrize("kind", TABLES)
def test_tabs_that_only_the_short_headings_repeat(read, kind, stop):
    table = TABLES[kind].copy()
    table.iloc[:, :2] += 7e6

    def line(row):
        widths = [16 if j < 2 or j == 5 else 8 for j in range(len(row))]
        return "".join(
            c + "\t" * max(1, (w - len(c) - 1) // stop + 1)
            for c, w in zip(row, widths, strict=True)
        )

    try:
        found = read(typed(table.round(2), line), "a.txt")
    except ValueError as error:
        assert kind != "plain" and "line" in str(error)
    else:
        assert_same(found, table)


def test_a_spreadsheets_empty_column_and_short_rows_are_not_taken_for_typed_tabs(read):
    table = blank((4, 4), (5, 2))
    table.insert(2, "", np.nan)
    assert_same(read(typed(table, "\t".join), "a.txt")[list(PLAIN)], table[list(PLAIN)])


def test_no_break_spaces_may_pad_the_headings(read):
    table = TABLES["a heading of two words"]
    header, rows = typed(table, LAYOUTS["right"]).split("\n", 1)
    assert_same(read(header.replace(" ", "\xa0") + "\n" + rows, "a.txt"), table)


def test_what_pandas_prints_keeps_its_row_labels_apart(read):
    table = TABLES["a heading of two words"]
    assert_same(read(table.to_string(), "a.txt").iloc[:, 1:], table)


def test_the_files_of_a_survey():
    named, gappy = (read_table(FAULTS / f"{n}.txt") for n in ("two_word_heading", "blank_cell"))
    for name, table in (("two_word_heading", named), ("blank_cell", gappy)):
        assert_same(table, pd.read_fwf(FAULTS / f"{name}.txt", widths=[12] * 6))
    assert "Cu ppm" in named and gappy["Ni"].isna().sum() == 1
