"""Rows and columns of a table that are not data."""

from typing import TYPE_CHECKING

import numpy as np

from spbss_ext._base.warnings import DataWarning, warn

from . import cells as cells

if TYPE_CHECKING:
    from pandas import DataFrame

SUMMARIES = ("total", "grand total", "sum", "mean", "average", "median", "min", "max", "stdev")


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
