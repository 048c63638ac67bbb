"""Whatever the dialect, a text table reads back the same, or the error names the cause."""

import gzip

import numpy as np
import pandas as pd
import pytest

from dialects import random_table
from spbss_ext.io import read_table
from toolkit.io.helpers import BODY, CLEAN, HEAD, TABLE, assert_same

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


@pytest.mark.parametrize("saving", SAVINGS)
def test_ordinary_savings(read, saving):
    assert_same(read(SAVINGS[saving]))


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("Проба", "cp1251"),
        ("样品", "gbk"),
        ("サンプル", "cp932"),
        ("地点名", "cp932"),
        ("시료", "cp949"),
    ],
)
def test_an_assumed_code_page_is_named_and_another_can_be_given(read, word, encoding):
    raw = f"x,y,rock\n1,2,{word}\n3,4,{word}\n".encode(encoding)
    assert read(raw).attrs["encoding"] == "Windows-1252"
    assert list(read(raw, encoding=encoding)["rock"]) == [word] * 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("word", ["päämäärä", "µg/m³", "A–B–C", "«Été»", "šašlik", "a————"])
def test_western_words_pass_without_a_warning(read, word):
    assert list(read(f"x,y,rock\n1,2,{word}\n3,4,b\n".encode("cp1252"))["rock"]) == [word, "b"]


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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("n", [2, 30, 3000])
def test_unicode_headings_stay_as_they_are(read, encoding, n):
    names = ["x", "δ18O", "δ13C", "δ2H", "€5", "Проба"]
    frame = read((";".join(names) + "\n1,5;2,25;-3;4;5;6" * n).encode(encoding))
    assert (list(frame), frame.attrs) == (names, {})


def test_a_late_label_in_another_encoding(read):
    rows = [f"{i / 4:.2f},{i % 9},{'grès' if i == 7000 else 'gneiss'}\n" for i in range(9000)]
    frame = read("".join(["x,count,rock\n", *rows]).encode("cp1252"))
    assert frame["rock"][6999:7002].tolist() == ["gneiss", "grès", "gneiss"]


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


@pytest.mark.parametrize("line", [b"\n", b"1,2,3\n"])
def test_a_file_that_inflates_without_end_is_refused(read, line):
    packed = gzip.compress(line * (2**24 // len(line))) * 20
    with pytest.raises(ValueError, match="200 times its size"):
        read(packed, "t.csv.gz")


@pytest.mark.filterwarnings("ignore::spbss_ext.DataWarning")
@pytest.mark.parametrize("seed", range(4))
def test_random_tables_in_random_dialects(seed, tmp_path):
    rng, path, refused = np.random.default_rng(seed), tmp_path / "t.csv", 0
    for _ in range(60):
        table = random_table(rng)
        path.write_bytes(table.content)
        try:
            frame = read_table(path)
        except ValueError as error:
            assert "could group thousands or start decimals" in str(error), table.content[:400]
            refused += 1
            continue
        assert list(frame.columns[1:]) == table.names, table.content[:400]
        assert list(map(str, frame.iloc[:, 0])) == table.ids, table.content[:400]
        values = frame[table.names].to_numpy(float)
        np.testing.assert_allclose(values, table.values, 1e-14, err_msg=repr(table.content[:400]))
    assert refused < 6
