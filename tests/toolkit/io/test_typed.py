"""A large file is read by the types of its first rows, and gives what a small one would."""

import warnings

import pandas as pd
import pytest

import spbss_ext as sb
from spbss_toolkit.io import text

HEADINGS = ["ID", "x", "count", "Cu", "rock"]


def outcome(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = sb.io.read_table(path, censored="half")
        except ValueError as error:
            result = str(error)
    return result, [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        *(
            ("ID", cell)
            for cell in [
                "77",
                "007",
                "+7",
                "-7",
                "7.0",
                "7a",
                "",
                "NA",
                "9" * 18,
                "9" * 19,
                "1" * 30,
            ]
        ),
        *(("count", cell) for cell in ["", "2.5", "9007199254740993", "many", "-9999"]),
        *(("Cu", cell) for cell in ["", "n.a.", "<0.5", '"1,5"', "True", "inf", "1.5,extra"]),
        *(
            ("rock", cell)
            for cell in [
                "",
                "NA",
                "12",
                '"two\nlines"',
                " gneiss",
                "gneiss, banded",
                '"gneiss, rich in garnet"',
                "é" * 15,
                "é" * 16,
                "x" + "é" * 16,
            ]
        ),
    ],
)
def test_a_late_cell_of_another_kind(column, cell, tmp_path, monkeypatch):
    rows = [
        [str(i), f"{i / 4:.2f}", str(i % 9), f"{1 + i % 13 / 8:.4f}", "gneiss"] for i in range(200)
    ]
    rows[170][HEADINGS.index(column)] = cell
    (path := tmp_path / "large.csv").write_text(
        "\n".join(map(",".join, [HEADINGS, *rows])) + "\n", "utf-8"
    )
    monkeypatch.setattr(text, "SAMPLE_BYTES", 1000)
    frames, quick = [], text.read_as_sampled
    monkeypatch.setattr(
        text, "read_as_sampled", lambda *given: frames.append(quick(*given)) or frames[-1]
    )
    found, messages = outcome(path)
    assert frames[0] is not None or cell not in ("77", "n.a.", "2.5", "12")
    monkeypatch.setattr(text, "read_as_sampled", lambda *given: None)
    expected, expected_messages = outcome(path)
    assert messages == expected_messages
    if isinstance(expected, str):
        assert found == expected
    else:
        pd.testing.assert_frame_equal(found, expected)


def test_a_late_label_in_another_encoding(tmp_path, monkeypatch):
    rows = [f"{i / 4:.2f},{i % 9},{'grès' if i == 170 else 'gneiss'}\n" for i in range(200)]
    (path := tmp_path / "large.csv").write_text("".join(["x,count,rock\n", *rows]), "cp1252")
    monkeypatch.setattr(text, "SAMPLE_BYTES", 1000)
    assert sb.io.read_table(path)["rock"][169:172].tolist() == ["gneiss", "grès", "gneiss"]
