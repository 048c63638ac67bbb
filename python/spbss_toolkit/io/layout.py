"""This module finds which rows of a table are data.

Above the data there may be titles, the headings, and rows of methods, units and detection limits.
Among and below them there may be blank rows, comments, repeated headings and totals.
"""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spbss_ext._base.checks import listing
from spbss_ext._base.warnings import DataWarning, warn

from . import cells as cells

if TYPE_CHECKING:
    from pandas import DataFrame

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

SUMMARIES = ("total", "grand total", "sum", "mean", "average", "median", "min", "max", "stdev")


def headings_of(header: Row | None, width: int) -> list[str]:
    """Return `width` headings, with a numbered one wherever the header has none."""
    names = [*(header or []), *[""] * width][:width]
    return [name or f"unnamed {j + 1}" for j, name in enumerate(names)]


def _mostly(row: Row, pattern: re.Pattern[str]) -> bool:
    """Say whether more than half of the words in a row match a pattern."""
    words = [cell for cell in row if cells.is_word(cell)]
    return sum(bool(pattern.fullmatch(word)) for word in words) > len(words) / 2


def _is_numeric(column: Sequence[str]) -> bool:
    """Say whether a column holds more measurements than words."""
    others = Counter(cells.unusual(column))
    balance = sum(
        n * (cells.is_measurement(text) - cells.is_word(text)) for text, n in others.items()
    )
    return len(column) - others.total() + balance > 0


class _DataLayout:
    """This class describes the rows of data, so that the rows above them can be told apart.

    It judges by the later half of the given rows, which lies below any titles. `numeric` lists the
    columns that hold numbers, and `filled` is the most cells that a row fills.
    """

    def __init__(self, rows: list[Row]) -> None:
        tail = rows[len(rows) // 2 :]
        columns = itertools.zip_longest(*tail, fillvalue="")
        self.numeric = [j for j, column in enumerate(columns) if _is_numeric(column)]
        if not self.numeric:
            raise ValueError("it has no rows of numbers; if it should, give sep=")
        self.filled = max(sum(map(bool, row)) for row in tail)

    def pick(self, row: Row, test: Callable[[str], bool]) -> Row:
        """Return those cells that pass a test, of the columns that hold numbers."""
        return [row[j] for j in self.numeric if j < len(row) and test(row[j])]

    def is_wide(self, row: Row) -> bool:
        """Say whether a row fills nearly as many cells as the data do, which a title does not."""
        return sum(map(bool, row)) >= max(0.7 * self.filled, min(2, self.filled))

    def is_whole(self, header: Row) -> bool:
        """Say whether a header gives each column of numbers a name of its own."""
        return len(set(self.pick(header, bool))) == len(self.numeric)

    def kind(self, row: Row, header: Row) -> str:
        """Say what a row below a header is: data, units, a note, or a better header."""
        words = self.pick(row, cells.is_word)
        numbers = self.pick(row, cells.is_measurement)
        label = next(cell for cell in row if cell).rstrip(":")
        labelled = _LABEL.fullmatch(label) and not _LABEL.fullmatch(header[0])
        if labelled and (self.is_whole(header) or not _looks_like_headings(words)):
            return "note"
        if not words or _mostly(words, _NO_RESULT):
            return "data"
        if numbers:
            named = self.is_wide(row) and len(set(words)) == len(words) > len(numbers)
            return "header" if named and not self.is_whole(header) else "data"
        if _mostly(words, _UNIT) or label.lower() in ("unit", "units"):
            return "units"
        return "header" if self.is_wide(row) and _looks_like_headings(words) else "note"


def _looks_like_headings(words: Row) -> bool:
    """Say whether words are mostly distinct, and mostly neither units nor analytical methods."""
    methods = sum(bool(_METHOD.fullmatch(word)) for word in words)
    return (
        len(set(words)) > len(words) / 2 and methods < len(words) / 2 and not _mostly(words, _UNIT)
    )


@dataclass(frozen=True)
class Header:
    """This is what stands above the data of a table."""

    headings: Row | None  # None if the table has none
    first_data_row: int
    skipped: list[str]  # the other rows above the data, quoted for a message


def find_header(rows: list[Row]) -> Header:
    """Return the headings, the row at which the data start, and the rows passed over.

    Titles and units are passed over in silence. Any other row might have been meant as the headings
    or as data, and is named in a warning.
    """
    layout = _DataLayout(rows)
    header = None
    skipped: list[str] = []
    suspect: list[str] = []
    for i, row in enumerate(rows):
        if header is None:
            if layout.is_wide(row):  # headings may be numbers, such as wavelengths
                if not layout.pick(row, cells.is_word):
                    return _joined(layout, rows[:i]) or Header(None, i, skipped)
                header = row
            else:
                skipped.append(_quoted(row))
            continue
        kind = layout.kind(row, header)
        if kind == "data":
            if not layout.is_whole(header) and (joined := _joined(layout, rows[:i])):
                return joined
            if suspect:
                warn(f"skipped {listing(suspect, 4)} at the top of the table", DataWarning)
            return Header(header, i, skipped)
        if kind == "header":
            header, row = row, header
        skipped.append(_quoted(row))
        if kind == "note" or (kind == "header" and sum(map(bool, row)) >= layout.filled):
            suspect.append(_quoted(row))
    raise ValueError("it has headings but no rows of numbers")


def _joined(layout: _DataLayout, above: list[Row]) -> Header | None:
    """Return the headings of a laboratory's layout, which has them in two rows, or else None.

    The last row above the data names only the first columns, and an earlier row the analytes.
    """
    start = max((j + 1 for j, cell in enumerate(above[-1]) if cell), default=0) if above else 0
    if not start or start > layout.numeric[-1] or not all(map(cells.is_word, above[-1][:start])):
        return None
    named = [row for row in above[:-1] if layout.is_whole([*above[-1][:start], *row[start:]])]
    named = [
        row for row in named if _looks_like_headings([c for c in row[start:] if cells.is_word(c)])
    ]
    named = [row for row in named if not any(_LABEL.fullmatch(c.rstrip(":")) for c in row[:start])]
    if len(named) != 1:
        return None
    skipped = [_quoted(row) for row in above[:-1] if row is not named[0]]
    return Header([*above[-1][:start], *named[0][start:]], len(above), skipped)


def _quoted(row: Row) -> str:
    """Return the start of a row in quotes, for a message."""
    text = ", ".join(filter(None, row))
    return repr(text if len(text) <= 50 else f"{text[:47]}...")


def drop_non_data(frame: "DataFrame") -> "DataFrame":
    """Drop blank rows and columns, repeated headings, comments, and notes or totals at the end."""
    if frame.empty:
        raise ValueError("it has no rows")
    if frame.dtypes.iloc[0].kind == "i" and not frame.columns.str.startswith("unnamed ").any():
        return frame  # a first column of whole numbers leaves no room for any of those
    known = frame.notna().to_numpy()
    counts = known.sum(axis=1)
    notes = np.zeros(len(frame), bool)
    first = frame.iloc[:, 0]
    if cells.is_text(first) and frame.shape[1] > 2:
        last_data = np.flatnonzero(counts > 1).max(initial=-1)
        for i in np.flatnonzero((counts == 1) & known[:, 0]):
            text = cells.tidy(str(first.iloc[i]))
            notes[i] = text.startswith("#") or (i > last_data and cells.is_word(text))
        for i in np.arange(max(0, last_data - 8), last_data + 1):
            notes[i] |= cells.tidy(str(first.iloc[i])).lower().rstrip(":") in SUMMARIES
        for i in np.flatnonzero((first == frame.columns[0]).to_numpy(bool, na_value=False)):
            notes[i] = [cells.tidy(str(cell)) for cell in frame.iloc[i]] == list(frame.columns)
    if notes.any():
        warn(f"skipped {notes.sum()} rows of notes, such as {first[notes].iloc[0]!r}", DataWarning)
    rows = (counts > 0) & ~notes
    columns = known[rows].any(axis=0) | ~frame.columns.str.startswith("unnamed ")
    return (
        frame if rows.all() and columns.all() else frame.loc[rows, columns].reset_index(drop=True)
    )
