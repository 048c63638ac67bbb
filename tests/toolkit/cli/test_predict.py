"""spbss predict cross-validates, and refuses early what it cannot do."""

import numpy as np
import pandas as pd
import pytest

import spbss_ext as sb
from support import FAULTS, waves
from toolkit.cli.helpers import METALS, XY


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
    pd.DataFrame(np.c_[coords * 30, X], columns=["x", "y", *METALS]).to_csv("in.csv")
    assert message in run(f"predict in.csv {XY} {line}", status=1).err


def test_folds_by_a_column(predict):
    table = pd.read_csv(FAULTS / "drillholes.csv")
    printed = predict(
        "drillholes", "--grid 20 --out o.csv --fold-column hole --search nearest --anisotropy none"
    )
    field = sb.fit_field(table[list("xyz")], table[["Fe", "Al"]], anisotropy=None)
    assert printed.out.strip() == repr(field.cross_validate(groups=table.hole, search="nearest"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "With --nan-policy partial"),
        ("--quantiles 95", "between 0 and 1"),
        ("--exceed Cu", "NAME=VALUE"),
        ("--exceed Au=3", "'Au' is not among"),
        ("--realizations 0", "--realizations"),
        ("--realizations 2 --keep 1", "leave out --keep"),
        ("--realizations 30000 --out o.tif", "65535 bands"),
        ("--realizations 900 --out o.gpkg", "1998 columns"),
        ("--realizations 600 --grid 5 --out o.geojson", "written from memory"),
        ("--idw --quantiles 0.5", "leave out --idw"),
        ("--method robust", "needs complete rows"),
        ("--transform ilr", "--transform log"),
        ("--max-distance 1e-9", "no location lies within"),
        ("--fold-column Cu", "no label in data row 2"),
    ],
)
def test_refusals_write_nothing(predict, words, message, tmp_path):
    policy = "--nan-policy partial" if words else ""
    assert message in predict("partly_assayed", f"--grid 100 --out o.csv {policy} {words}", 1).err
    assert not list(tmp_path.iterdir())
