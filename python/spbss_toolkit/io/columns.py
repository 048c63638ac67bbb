"""From cells to numbers: decimal marks, detection limits and codes for no data."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from spbss_ext._base.checks import require
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.coords import names_place
from spbss_ext._input.nodata import MAX_LIMITS, find_codes, matches

from . import cells as cells
from .findings import Findings
from .request import Found

if TYPE_CHECKING:
    from pandas import DataFrame, Series

CENSORED = ("error", "half", "limit", "missing")
_SHARE_OF_LIMIT = {"half": 0.5, "limit": 1, "missing": np.nan}

Codes = Sequence[float | str] | Mapping[str, Any] | float | str | None


def _as_list(codes: Any) -> list[Any]:
    return [] if codes is None else list(codes) if np.ndim(codes) else [codes]


def _numbers_of(column: "Series") -> Any:
    """Return the values in their stored type, with NaN for missing ones."""
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    stored = getattr(column.dtype, "numpy_dtype", np.dtype(float))
    return column.to_numpy(stored if stored.kind == "f" else float, na_value=np.nan)


def as_identifiers(column: "Series") -> "Series":
    """Return whole numbers if that loses nothing, and else the text."""
    if not cells.is_text(column) or column.empty:
        return column
    texts = column.dropna().astype(str)
    if len(texts) == len(column) and texts.str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all():
        in_arrow = getattr(texts.dtype, "storage", None) == "pyarrow"  # which converts far quicker
        return (texts.astype("int64[pyarrow]") if in_arrow else texts).astype(np.int64)
    return column


class Converter:
    """Makes numbers of columns, and gathers what must be said of them."""

    def __init__(
        self,
        found: Found,
        *,
        censored: str,
        codes: Codes,
        negative_limits: bool,
        decimal_is_given: bool,
    ) -> None:
        self.decimal_is_given = decimal_is_given
        self.found = found
        self.censored = censored
        self.negative_limits = negative_limits
        given = codes if isinstance(codes, Mapping) else {"*": codes}
        self.codes = {
            name if name == "*" else cells.find_column(name, found.frame): _as_list(own)
            for name, own in given.items()
        }
        self.findings = Findings(censored)

    def convert(
        self,
        frame: "DataFrame",
        *,
        wanted: Sequence[str] | None,
        coords: Sequence[str],
        text: Sequence[str],
    ) -> "DataFrame":
        """Make numbers of `coords` and of the `wanted` columns, or of all that mostly hold them."""
        has_measurements = sum(dtype.kind == "f" for dtype in frame.dtypes) > 2
        for name in frame.columns:
            column = frame[name]
            named = name in coords or name in (wanted or ())
            if name in text and not named:
                continue
            if not named and cells.names_identifier(name):
                frame[name] = column = column if self.found.typed else as_identifiers(column)
                if not self._is_measurement_after_all(name, column):
                    continue
            if not named and wanted is not None:
                if cells.is_text(column) and not self.found.typed:
                    frame[name] = self._if_plain(name, column)
                continue
            if cells.is_text(column):
                stored_as_text = self.found.typed and has_measurements and _all_digits(column)
                if named or not stored_as_text:
                    column = self._from_text(name, column, named)
            if column.dtype.kind in "iuf":
                column = self._without_codes(
                    name, column, is_place=name in coords or names_place(name)
                )
            frame[name] = column
        self.findings.report(frame)
        return frame

    def _is_measurement_after_all(self, name: str, column: "Series") -> bool:
        """Under a heading such as "Mg number", fractions are measurements."""
        if cells.names_identifier(name, surely=True) or not cells.is_text(column):
            return False
        texts = [text for text in cells.distinct_texts(column) if text not in cells.MISSING]
        return any(re.search(r"[.,]", t) for t in texts) and all(map(cells.is_measurement, texts))

    def _if_plain(self, name: str, column: "Series") -> "Series":
        """Convert a column that nobody asked for, if there is no doubt about any cell."""
        texts = [text for text in cells.distinct_texts(column) if text not in cells.MISSING]
        if not all(map(cells.is_number, texts)) or (
            self._decimal(texts) is None and any(map(cells.reads_two_ways, texts))
        ):
            return column
        return self._from_text(name, column, True)

    def _declared(self, name: str) -> list[str]:
        return [cells.tidy(str(c)) for c in (*self.codes.get("*", ()), *self.codes.get(name, ()))]

    def _decimal(self, numbers: list[str]) -> str | None:
        """Return a column's decimal mark, or None if a number in it could be read in two ways."""
        marks = set(map(cells.decimal_mark, numbers)) - {None}
        if len(marks) == 1:
            return marks.pop()
        if self.found.decimal and (not marks or self.decimal_is_given):
            return self.found.decimal
        doubtful = marks or self.found.doubtful_points or cells.may_group(numbers)
        unclear = any(cells.reads_two_ways(t) and ("," in t or doubtful) for t in numbers)
        return None if unclear else "."

    def _from_text(self, name: str, column: "Series", named: bool) -> "Series":
        pd = require("pandas", "cli")
        codes, distinct = pd.factorize(column)
        distinct = distinct.astype(object)
        # A cell that the file stores as a number needs no reading.
        stored = [float(c) if _is_stored_number(c) else None for c in distinct]
        missing = {*cells.MISSING, *self._declared(name)}
        texts = {i: cells.tidy(str(c)) for i, c in enumerate(distinct) if stored[i] is None}
        texts = {i: text for i, text in texts.items() if text not in missing}
        counts = np.bincount(codes + 1, minlength=len(distinct) + 1)[1:]
        words = [i for i, text in texts.items() if not cells.is_measurement(text)]
        filled = counts[list(texts)].sum() + counts[[v is not None for v in stored]].sum()
        # A tenth is enough: dropping a variable silently is worse than asking about a label.
        if not named and counts[words].sum() > 0.9 * filled:
            return column

        def where(i: int) -> str:
            row = int(np.argmax(codes == i)) + 1
            return f"column {name!r} has {texts[i]!r} in data row {row}"

        for i in words[:20]:
            self.findings.words.setdefault(texts[i], where(i))
        limits = {i: found for i, text in texts.items() if (found := cells.censoring(text))}
        if limits and self.censored == "error":
            self.findings.limits[name] = where(next(iter(limits)))
        if words or name in self.findings.limits:
            return column
        numbers = {i: limits[i][1] if i in limits else text for i, text in texts.items()}
        if (decimal := self._decimal(list(filter(None, numbers.values())))) is None:
            unclear = next(i for i, text in numbers.items() if text and cells.reads_two_ways(text))
            raise ValueError(
                f"{where(unclear)}; its mark could group thousands or start decimals, so give the "
                "decimal mark with decimal="
            )
        values = np.array([*(np.nan if v is None else v for v in stored), np.nan])
        for i, number in numbers.items():
            values[i] = cells.to_number(number, decimal) if number else np.nan
        # Where no limit is written, the least value that was reported stands in for it.
        reported = values[(values > 0) & ~matches(values, self._numeric_codes(name))]
        for i, (side, limit) in limits.items():
            share = _SHARE_OF_LIMIT[self.censored]
            least = reported.min() if len(reported) else np.nan
            values[i] = (values[i] if limit else least) * (
                1 if side == ">" and share < 1 else share
            )
        if limits:
            self.findings.replaced[name] = int(counts[list(limits)].sum())
        return pd.Series(values[codes], column.index)

    def _numeric_codes(self, name: str) -> list[float]:
        numbers = filter(cells.is_number, self._declared(name))
        return [cells.to_number(text, "," if "," in text else ".") for text in numbers]

    def _without_codes(self, name: str, column: "Series", *, is_place: bool) -> "Series":
        if (coded := matches(_numbers_of(column), self._numeric_codes(name))).any():
            column = column.mask(coded)
        values = _numbers_of(column)
        doubt = find_codes(values)
        if doubt and not (doubt.limits and (is_place or self.negative_limits)):
            self.findings.suspects[name] = doubt
        elif self.negative_limits and not is_place and (negative := values < 0).any():
            column = self._from_negative(name, column, negative)
        return column

    def _from_negative(self, name: str, column: "Series", negative: Any) -> "Series":
        values = _numbers_of(column)
        distinct = len(np.unique(values[negative]))
        if distinct > max(MAX_LIMITS, negative.sum() / 3):
            warn(
                f"column {name!r} has {distinct} different negative values, too many for detection "
                "limits, so they are kept as they are",
                DataWarning,
            )
            return column
        if self.censored == "error":
            row = int(negative.argmax())
            self.findings.limits[name] = (
                f"column {name!r} has {values[row]:g} in data row {row + 1}"
            )
            return column
        self.findings.replaced[name] = self.findings.replaced.get(name, 0) + int(negative.sum())
        return column.astype(float).mask(negative, -values * _SHARE_OF_LIMIT[self.censored])


def _is_stored_number(cell: object) -> bool:
    if isinstance(cell, int) and cell.bit_length() > 64:  # then it is read from its digits
        return False
    return hasattr(cell, "__float__") and not isinstance(cell, bool | np.bool_ | str | complex)


def _all_digits(column: "Series") -> bool:
    distinct = column.dropna().unique()
    return all(isinstance(cell, str) and cell.isdecimal() for cell in distinct)
