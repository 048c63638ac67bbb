"""The top of a table: titles, the headings, and rows of methods, units and limits."""

import itertools
import re
from collections.abc import Callable

from spbss_ext._base.checks import listing
from spbss_ext._base.warnings import DataWarning, warn

from . import cells as cells

SAMPLE_ROWS = 200
_UNIT = re.compile(
    r"[(\[].*[)\]]|\w*\w ?/ ?\w\w*|(wt\.?\s?|vol\.?\s?)?%|pp[mbt]|pct|[kcm]?m|[mk]?g|°\s?\w?|"
    r"deg\w*|met(er|re)s|units?|-",
    re.I,
)
_METHOD = re.compile(
    r".*\b(icp|xrf|xrd|aas?|inaa|naa|leco|fa|me|gps|fire assay|aqua regia)(\b|\d).*", re.I
)
_LABEL = re.compile(
    r"(analy\w+ |lab\w* )?(methods?|technique|scheme|digest\w*|instrument)( code)?|"
    r"((lower|upper|method|min\.?|max\.?) )?(det(ection|\.)?|reporting|quantification)( limits?)?|"
    r"((lower|upper) )?limits?( of \w+)?|[lum]?(lod|loq|dl|ld|lor)|l?lq",
    re.I,
)
# What a laboratory writes in place of a result: no sample, too little of it, not received.
_NO_RESULT = re.compile(
    r"n\.?s\.?s?\.?|i\.?n?\.?s\.?|i/s|n/s|l\.?n\.?r\.?|s?nr|x|lost|missing|insuf.*", re.I
)

Row = list[str]


def headings_of(header: Row | None, width: int) -> list[str]:
    names = [*(header or []), *[""] * width][:width]
    return [name or f"unnamed {j + 1}" for j, name in enumerate(names)]


def _mostly(row: Row, pattern: re.Pattern[str]) -> bool:
    words = [cell for cell in row if cells.is_word(cell)]
    return sum(bool(pattern.fullmatch(word)) for word in words) > len(words) / 2


class _Shape:
    """What the rows of data look like, judged by the later half of some rows."""

    def __init__(self, rows: list[Row]) -> None:
        tail = rows[len(rows) // 2 :]
        columns = itertools.zip_longest(*tail, fillvalue="")
        self.numeric = [
            j
            for j, column in enumerate(columns)
            if sum(map(cells.is_measurement, column)) > sum(map(cells.is_word, column))
        ]
        if not self.numeric:
            raise ValueError("it has no rows of numbers; if it should, give sep=")
        self.filled = max(sum(map(bool, row)) for row in tail)

    def pick(self, row: Row, test: Callable[[str], bool]) -> Row:
        """Return those cells that pass a test, of the columns that hold numbers."""
        return [row[j] for j in self.numeric if j < len(row) and test(row[j])]

    def is_wide(self, row: Row) -> bool:
        return sum(map(bool, row)) >= max(0.7 * self.filled, min(2, self.filled))

    def _is_whole(self, header: Row) -> bool:
        """Say whether a header gives each column of numbers a name of its own."""
        return len(set(self.pick(header, bool))) == len(self.numeric)

    def kind(self, row: Row, header: Row) -> str:
        """Say what a row below a header is: data, units, a note, or a better header."""
        words = self.pick(row, cells.is_word)
        numbers = self.pick(row, cells.is_measurement)
        label = next(cell for cell in row if cell).rstrip(":")
        labelled = _LABEL.fullmatch(label) and not _LABEL.fullmatch(header[0])
        if labelled and (self._is_whole(header) or not _looks_like_headings(words)):
            return "note"
        if not words or _mostly(words, _NO_RESULT):
            return "data"
        if numbers:
            named = self.is_wide(row) and len(set(words)) == len(words) > len(numbers)
            return "header" if named and not self._is_whole(header) else "data"
        if _mostly(words, _UNIT) or label.lower() in ("unit", "units"):
            return "units"
        return "header" if self.is_wide(row) and _looks_like_headings(words) else "note"


def _looks_like_headings(words: Row) -> bool:
    methods = sum(bool(_METHOD.fullmatch(word)) for word in words)
    return (
        len(set(words)) > len(words) / 2 and methods < len(words) / 2 and not _mostly(words, _UNIT)
    )


def find_header(rows: list[Row]) -> tuple[Row | None, int, list[str]]:
    """Return the headings if there are any, where the data starts, and the rows passed over.

    Titles and units are passed over in silence. Any other row might have been meant as the
    headings or as data, and is named in a warning.
    """
    shape = _Shape(rows)
    header = None
    skipped: list[str] = []
    doubtful: list[str] = []
    for i, row in enumerate(rows):
        if header is None:
            if shape.is_wide(row):  # headings may be numbers, such as wavelengths
                if not shape.pick(row, cells.is_word):
                    return None, i, skipped
                header = row
            else:
                skipped.append(_quoted(row))
            continue
        kind = shape.kind(row, header)
        if kind == "data":
            if doubtful:
                warn(f"skipped {listing(doubtful, 4)} at the top of the table", DataWarning)
            return header, i, skipped
        if kind == "header":
            header, row = row, header
        skipped.append(_quoted(row))
        if kind == "note" or (kind == "header" and sum(map(bool, row)) >= shape.filled):
            doubtful.append(_quoted(row))
    raise ValueError("it has headings but no rows of numbers")


def _quoted(row: Row) -> str:
    text = ", ".join(filter(None, row))
    return repr(text if len(text) <= 50 else f"{text[:47]}...")
