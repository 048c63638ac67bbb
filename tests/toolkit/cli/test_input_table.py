"""Columns get their roles, and incomplete rows are counted."""

import re

import numpy as np
import pandas as pd
import pytest

from support import FAULTS, waves
from toolkit.cli.helpers import (
    METALS,
    PPM,
    TABLE,
    XY,
    model,
)


def test_declared_codes_become_missing_rows(fit, tmp_path):
    table = TABLE.copy()
    table.loc[4, "Ni"], table.loc[6, "Cu"] = -999, -9999
    codes = ["--na-values", "-999", "Cu=-9999"]
    assert "--nan-policy omit" in fit(table, *codes, status=1).err
    fit(table, *codes, "--nan-policy", "omit")
    assert list(np.flatnonzero(pd.read_csv(tmp_path / "sources.csv")["IC1"].isna())) == [4, 6]


def test_years_dates_and_repeated_coordinates_are_no_variables(run):
    run("fit coordinate_columns.geojson")
    assert model().columns == tuple(METALS)
    assert list(pd.read_csv("sources.csv"))[:3] == ["Year", "x", "y"]
    dates = pd.date_range("2020", periods=120)[np.random.default_rng(0).permutation(120)]
    table = PPM.assign(Collected=dates, X_km=PPM.x / 1000, Y_ppm=PPM.Cu[::-1].values)
    table.to_excel("in.xlsx", index=False)
    run(f"fit in.xlsx {XY}")
    assert model().columns == (*METALS, "Y_ppm")
    assert list(pd.to_datetime(pd.read_csv("sources.csv").Collected)) == list(dates)


def test_id_and_exclude_are_honoured(run):
    assert "not used: Year" in run(f"fit mixed_label.csv {XY}").err
    run(f"fit mixed_label.csv {XY} --id Year")
    assert set(pd.read_csv("sources.csv").Year) == {"2019", "PHASE2"}
    run(f"fit mixed_label.csv {XY} --exclude year pb")
    assert (model().columns, pd.read_csv("sources.csv").columns[0]) == (("Cu", "Zn"), "x")


@pytest.mark.parametrize(("heading", "option"), [("Sample", ""), ("Probe", "--id Probe")])
@pytest.mark.parametrize("odd", ["1.10", "22E299", "0049", "NA"])
def test_identifiers_come_out_letter_for_letter(run, heading, option, odd):
    coords, X = waves(300)
    ids = [*map(str, range(1000, 1250)), odd, *map(str, range(2000, 2049))]
    table = pd.DataFrame(np.c_[coords, X], columns=["x", "y", *METALS])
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


def test_text_in_a_column_that_is_no_variable_is_passed_over(run):
    years = np.where(np.arange(120) == 5, "unknown", "1998")
    pd.read_csv(FAULTS / "ppm.csv").assign(YEAR=years, TO=years).to_csv("a.csv", index=False)
    assert "not used: YEAR, TO" in run("fit a.csv --coords x y --no-stability").err


def test_an_assumed_encoding_is_named(run):
    printed = run("fit cp1251.csv --coords x y --no-stability").err
    assert "Windows-1252 is assumed" in printed
    assert "if not, give --encoding" in printed
    assert "1252" not in run("fit cp1251.csv --coords x y --no-stability --encoding cp1251").err
