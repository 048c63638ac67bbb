"""Titles, units, notes and totals are told from the data."""

import csv

import pytest

import spbss_ext as sb
from spbss_ext.io import read_table
from support import FAULTS, assert_close
from toolkit.io.helpers import CLEAN, HEAD, PPM, TABLE, workbook

PPM_HEAD = "Sample,x,y,Cu,Pb,Zn\n"
PPM_BODY = "".join(f"T{i},{','.join(map(str, row))}\n" for i, row in enumerate(PPM.values))


def test_numeric_headings_and_padded_identifiers(read):
    frame = read("ID,x,y,400,410,420\n007,1,2,3,4,5\n008,6,7,8,9,10\n")
    assert (list(frame.columns[3:]), list(frame["ID"])) == (["400", "410", "420"], ["007", "008"])


@pytest.mark.parametrize("last", ["Total,33.625,6300,-1.25,", "Analysed in May", HEAD])
def test_rows_that_are_not_data_are_counted(read, last):
    with pytest.warns(sb.DataWarning, match="skipped 1"):
        assert list(read(CLEAN + last)["x"]) == list(TABLE["x"])


@pytest.mark.parametrize(
    ("top", "named"),
    [
        ((FAULTS / "method_row.csv").read_text().split("T0")[0], "Method, GPS east"),
        ((FAULTS / "limit_row.csv").read_text().split("T0")[0], "Detection limit, 0.2"),
        (PPM_HEAD + ",,,ICP-MS,XRF,AAS\n", "ICP-MS"),
        (PPM_HEAD + "LOD,,,<0.2,<0.5,<2\nUpper limit,,,1000,1000,1000\n", "LOD.*Upper limit"),
        (",,,ME-MS41,ME-MS41,ME-MS41\n" + PPM_HEAD + "Lab,,,ALS,ALS,ALS\n", "Lab, ALS"),
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_method_unit_and_limit_rows_are_skipped_and_named(tmp_path, top, named, suffix):
    path = tmp_path / f"t.{suffix}"
    if suffix == "csv":
        path.write_text(top + PPM_BODY)
    else:
        workbook(path, data=csv.reader((top + PPM_BODY).splitlines()))
    with pytest.warns(sb.DataWarning, match=named):
        frame = read_table(path)
    assert_close(frame[list(PPM)].values, PPM.values)


@pytest.mark.parametrize("first", ["S,1,2,NSS,NSS,NSS", "S,,,NSS,NSS,NSS", "S,1,2,lost,wet,void"])
def test_a_first_row_without_assays_is_data(read, first):
    words = first.split(",")[3:]
    with pytest.raises(ValueError, match=f"'{words[0]}' in data row 1.*{words[-1]}"):
        read(f"{PPM_HEAD}{first}\n{PPM_BODY}")
    frame = read(f"{PPM_HEAD}{first}\n{PPM_BODY}", na_values=words)
    assert (len(frame), frame.Sample[0], frame.Cu.count()) == (121, "S", 120)


@pytest.mark.parametrize("more", [0, 12])
def test_a_laboratorys_two_rows_of_headings_are_joined(read, more):
    lines = (FAULTS / "two_heading_rows.csv").read_text().splitlines()
    extra = [",MA2", ",E{}", ",PPM", ",1", ","] + [",{}.5"] * len(lines)
    wide = (
        line + "".join(map(cell.format, range(more)))
        for line, cell in zip(lines, extra, strict=False)
    )
    frame = read("\n".join(wide))
    assert list(frame)[:6] == ["Sample", "East", "North", "Au", "Cu", "Zn"]
    assert (len(frame), frame.Cu[0]) == (len(lines) - 5, 16.681)
