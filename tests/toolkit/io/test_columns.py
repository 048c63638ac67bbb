"""Cells become numbers: decimal marks, censored values and codes for no data."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import spbss_ext as sb
from spbss_ext.io import read_table
from support import FAULTS, assert_close
from toolkit.io.helpers import CLEAN, PPM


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


def test_a_heading_like_an_identifier_may_hold_measurements(read):
    assert list(read("x,y,Mg number\n1,2,0.45\n3,4,0.5\n")["Mg number"]) == [0.45, 0.5]


def test_codes_are_compared_in_the_stored_type(tmp_path):
    table = PPM.astype("f4")
    table.loc[:2, "Cu"], table.loc[3, "Pb"] = np.float32(-999.9), np.float32(-1e32)
    for frame in (table, table.astype("Float32"), table.astype(pd.ArrowDtype(pa.float32()))):
        frame.to_parquet(tmp_path / "t.parquet")
        with pytest.warns(sb.DataWarning, match=r"na_values=\[-999.9, -1e\+32\]"):
            read_table(tmp_path / "t.parquet")
        frame_read = read_table(tmp_path / "t.parquet", na_values=[-999.9, "-1e32"])
        assert list(frame_read.isna().sum()) == [0, 0, 3, 1, 0]


def test_negative_limits_leave_places_and_signed_variables_alone(read):
    table = pd.read_csv(FAULTS / "negative_limits.csv")
    table = table.assign(x=np.arange(120) % 9 - 2, Latitude=-3.0, d13C=-PPM.Zn)
    options = {"coords": ["x", "y"], "negative_limits": True}
    with pytest.warns(sb.DataWarning), pytest.raises(ValueError, match="-20 in data row 3"):
        read(table.to_csv(index=False), **options)
    with pytest.warns(sb.DataWarning) as caught:
        frame_read = read(table.to_csv(index=False), censored="limit", **options)
    assert ["d13C" in str(warning.message) for warning in caught] == [True, False]
    assert_close(frame_read.values, table.assign(Cu=table.Cu.abs(), Pb=table.Pb.abs()).values)


def test_a_whole_number_too_long_for_any_type(read):
    assert read(f"x,y\n1,2\n3,{'9' * 400}\n").y[1] == np.inf


def test_flags_in_columns_of_their_own_are_pointed_out(read):
    with pytest.warns(sb.DataWarning, match="'Cu_flag' holds flags"):
        read(PPM.assign(Cu_flag=np.where(PPM.Cu < 9, "<", "")).to_csv(index=False))


@pytest.mark.parametrize("sign", ["<", "-"])
@pytest.mark.parametrize(("lowest", "warned"), [("1", True), ("5", False)])
def test_non_detects_that_rank_above_measured_values_are_pointed_out(read, sign, lowest, warned):
    text = f"x,y,As\n1,1,{sign}5\n2,1,{lowest}\n3,2,7.5\n"
    with pytest.warns(sb.DataWarning, match="replaced 1") as caught:
        read(text, censored="limit", negative_limits=True)
    assert ("use censored='half'" in str(caught[0].message)) == warned


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *((word, 0.125) for word in ("<PQL", "< m.d.l.", "<NWG", "BQL", "non-detect", "LLOQ")),
        ("below detection limit", 0.125),
        (">UDL", 7.5),
    ],
)
def test_limits_that_are_only_named(read, cell, value):
    with pytest.warns(sb.DataWarning, match="replaced 1 censored"):
        assert read(f"x,As\n1,0.25\n2,{cell}\n3,7.5\n", censored="half").As[1] == value
