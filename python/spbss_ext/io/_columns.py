"""From cells to numbers: detection limits, codes for no data, and rows that are only notes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.checks import listing
from .._base.warnings import DataWarning, warn
from . import _cells as cells

CENSORED = ("error", "half", "limit", "missing")
SUMMARIES = ("total", "grand total", "sum", "mean", "average", "median", "min", "max", "stdev")
SUSPECT_CODES = (-99, -999, -9999, -99999, -999999, -999.25, -999.9, -999.99, -9999.9, -32768)

Codes = Sequence[float | str] | Mapping[str, Any] | float | str | None


def _texts(column: Any) -> Any:
    return column.dropna().astype(str).map(cells.tidy)


def _is_text(column: Any) -> bool:
    return column.dtype.kind == "O" and column.dtype.name not in ("category", "geometry")


def drop_non_data(frame: Any) -> Any:
    """Drop blank rows and columns, repeated headings, comments, and notes or totals at the end."""
    if frame.dtypes.iloc[0].kind == "i" and not frame.columns.str.startswith("unnamed ").any():
        return frame  # a first column of whole numbers leaves no room for any of those
    known = frame.notna().to_numpy()
    counts = known.sum(axis=1)
    notes = np.zeros(len(frame), bool)
    first = frame.iloc[:, 0]
    if _is_text(first) and frame.shape[1] > 2:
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
    columns = known.any(axis=0) | ~frame.columns.str.startswith("unnamed ")
    return (
        frame if rows.all() and columns.all() else frame.loc[rows, columns].reset_index(drop=True)
    )


@dataclass(frozen=True)
class Converter:
    decimal: str | None
    censored: str
    codes: Codes

    def convert(self, frame: Any, wanted: Sequence[str] | None) -> Any:
        """Make numbers of the `wanted` columns, or of all that mostly hold numbers."""
        codes: Any = self.codes
        if isinstance(codes, Mapping):
            codes = {n if n == "*" else cells.find_column(n, frame): c for n, c in codes.items()}
        else:
            codes = {"*": codes}
        for name in frame.columns if wanted is None else wanted:
            declared = [*_as_list(codes.get("*")), *_as_list(codes.get(name))]
            column = frame[name]
            if _is_text(column) and (wanted or not cells.names_identifier(name)):
                frame[name] = column = self._from_text(name, column, declared)
            if column.dtype.kind in "iuf":
                texts = [cells.tidy(str(code)) for code in declared]
                numbers = [cells.to_number(text, ".") for text in texts if cells.is_number(text)]
                if numbers:
                    frame[name] = column = column.mask(column.isin(numbers))
                _warn_of_codes(name, column)
        return frame

    def _from_text(self, name: str, column: Any, declared: list[Any]) -> Any:
        missing = {*cells.MISSING, *map(str, declared)}
        filled = column.dropna() if column.hasnans else column
        sample = _texts(filled.iloc[:: max(1, len(filled) // 500)])
        sample = sample[~sample.isin(missing)]
        # A tenth is enough: dropping a variable silently is worse than asking about a label.
        if len(sample) and sample.map(cells.is_measurement).mean() < 0.1:
            return column
        texts = _texts(column)
        texts = texts[~texts.isin(missing)]
        distinct = texts.unique().tolist()
        limits = {text: found for text in distinct if (found := cells.censoring(text))}

        def refuse(text: str, remedy: str) -> ValueError:
            row = (texts == text).idxmax() + 1
            return ValueError(f"column {name!r} has {text!r} in data row {row}; {remedy}")

        numbers = [text for text in distinct if text not in limits]
        if word := next((text for text in numbers if not cells.is_number(text)), None):
            raise refuse(
                word,
                "that is no number. Correct it, declare it with na_values= (--na-values), or "
                "name the columns to use with columns= (--columns)",
            )
        if limits and self.censored == "error":
            raise refuse(
                next(iter(limits)),
                "say what such censored values become with censored= (--censored): half, limit "
                "or missing",
            )
        numbers += [limit for _, limit in limits.values() if limit]
        marks = set(map(cells.decimal_mark, numbers)) - {None}
        decimal = self.decimal if not marks else marks.pop() if len(marks) == 1 else None
        unclear = (t for t in distinct if cells.reads_two_ways(t) and ("," in t or marks))
        if decimal is None and (text := next(unclear, None)):
            raise refuse(text, "its mark could group thousands or start decimals; give --decimal")
        values = {text: cells.to_number(text, decimal or ".") for text in numbers}
        # Where no limit is written, the least value that was reported stands in for it.
        least = min((value for value in values.values() if value > 0), default=np.nan)
        for text, (side, limit) in limits.items():
            factor = {"half": 0.5 if side == "<" else 1, "limit": 1, "missing": np.nan}
            values[text] = (values[limit] if limit else least) * factor[self.censored]
        if limits:
            warn(
                f"replaced {texts.isin(list(limits)).sum()} censored values in column {name!r} "
                f"({listing(limits, 3)}) by the rule '{self.censored}'",
                DataWarning,
            )
        return texts.map(values).astype(float).reindex(column.index)


def _as_list(codes: Any) -> list[Any]:
    return [] if codes is None else list(codes) if np.ndim(codes) else [codes]


def _warn_of_codes(name: str, column: Any) -> None:
    values = (
        column.to_numpy(float, na_value=np.nan)
        if not isinstance(column.dtype, np.dtype)
        else column.to_numpy()
    )
    if len(values) == 0:
        return
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    code = high if 1e20 < high < np.inf else low if -np.inf < low < -1e20 else None
    if low in SUSPECT_CODES and ((column == low).sum() > 1 or column[column > low].min() > low / 2):
        code = low
    if code is not None:
        warn(
            f"column {name!r} has {code:g} in {(column == code).sum()} rows, which looks like a "
            f"code for no data; if so, declare it with na_values= (--na-values={code:g})",
            DataWarning,
        )
