"""This module converts the columns of a table to numbers.

It deals with decimal marks, censored values such as <0.5, and codes for no data, in the same way
for every file format.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from spbss_ext._base.checks import listing, require
from spbss_ext._base.runtime import sorted_unique
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.coords import names_place
from spbss_ext._input.nodata import MAX_LIMITS, SuspectedCodes, find_codes, matches

from . import cells as cells
from .request import RawTable

if TYPE_CHECKING:
    from pandas import DataFrame, Series


CENSORED = ("error", "half", "limit", "missing")
_SHARE_OF_LIMIT = {"half": 0.5, "limit": 1, "missing": np.nan}

Codes = Sequence[float | str] | Mapping[str, Any] | float | str | None


@dataclass
class ColumnProblems:
    """The problems met in the columns of a table are gathered here.

    The user then gets one error or warning of each kind, and not one for each column.
    """

    censored: str
    words: dict[str, str] = field(default_factory=dict)  # each stray word, and where it first is
    limits: dict[str, str] = field(default_factory=dict)  # by column, where the first stands
    replaced: dict[str, int] = field(default_factory=dict)  # by column
    guessed: dict[str, float] = field(default_factory=dict)  # where no limit is written
    overstated: list[str] = field(default_factory=list)  # columns with values below a limit
    coded: dict[str, float] = field(default_factory=dict)  # a declared code that a variable holds
    coded_places: dict[str, float] = field(default_factory=dict)  # one amid a coordinate's values
    suspects: dict[str, SuspectedCodes] = field(default_factory=dict)  # by column

    def report(self, frame: "DataFrame") -> None:
        """Raise for stray words or unhandled censored values, and warn of the other problems."""
        remedy_for_limits = (
            "say what censored values become with censored='half' (or limit, or missing)"
        )
        if self.words:
            words = list(self.words)
            raise ValueError(
                f"{self.words[words[0]]}; that is no number. Correct it, declare it with "
                f"na_values={words[:12]}, or leave the column out with text= or columns="
                + (
                    f". Also, {next(iter(self.limits.values()))}; {remedy_for_limits}"
                    if self.limits
                    else ""
                )
            )
        if self.limits:
            raise ValueError(f"{next(iter(self.limits.values()))}; {remedy_for_limits}")
        if self.replaced:
            columns = listing(f"{name!r} ({count})" for name, count in self.replaced.items())
            message = (
                f"replaced {sum(self.replaced.values())} censored values by the rule "
                f"'{self.censored}', in column {columns}"
            )
            if self.guessed:
                values = listing(f"{value:.7g} in {name!r}" for name, value in self.guessed.items())
                message += f". Those without a limit went by the range's end, and became {values}"
            if self.overstated:
                message += (
                    f". Column {listing(map(repr, self.overstated), 6)} has values below one of "
                    "its limits, so its non-detects now rank above those, and a map will show them "
                    "as high; use censored='half', or raise all its low values to one limit"
                )
            warn(message, DataWarning)
        for name, code in self.coded_places.items():
            pairs = self.coded.items() or [("NAME", code)]
            by_column = {key: [f"{each:.12g}"] for key, each in pairs}
            warn(
                f"the code {code:.7g} lies within the range of the coordinate {name!r}, so real "
                f"sites may be lost; declare it only for the variables, with na_values={by_column}",
                DataWarning,
            )
        self._warn_of_suspects()
        flags = [name for name in frame if cells.is_text(frame[name]) and _only_flags(frame[name])]
        if flags:
            warn(
                f"column {listing(map(repr, flags), 6)} holds flags such as '<', which are not "
                "applied: the values that they qualify are used as written",
                DataWarning,
            )

    def check_order(self, name: str, values: Any, undetected: Any) -> None:
        """Note a column in which the rule 'limit' puts non-detects above other values."""
        highest = np.nanmax(values[undetected], initial=-np.inf)
        if self.censored == "limit" and (values[values >= 0] < highest).any():
            self.overstated.append(name)

    def _warn_of_suspects(self) -> None:
        """Warn once of suspected codes for no data, and once of suspected detection limits."""
        for limits in (False, True):
            suspects_of_kind = {
                name: s.values for name, s in self.suspects.items() if s.limits == limits
            }
            if not suspects_of_kind:
                continue
            shown = {
                name: [f"{v:.7g}" for v in values] for name, values in suspects_of_kind.items()
            }
            codes = ", ".join(dict.fromkeys(code for texts in shown.values() for code in texts))
            places = listing((f"{name!r} has {listing(texts)}" for name, texts in shown.items()), 5)
            remedy = (
                f"which looks like a code for no data; if so, declare it with na_values=[{codes}]"
            )
            if limits:
                remedy = (
                    "which looks like a detection limit or a code for no data; read -x as below x "
                    f"with negative_limits=True censored='half', or declare na_values=[{codes}]"
                )
            warn(f"column {places}, {remedy}", DataWarning)


def _only_flags(column: "Series") -> bool:
    """Say whether a column holds only one-letter qualifiers, with < or > among them."""
    if not column.iloc[:1000].dropna().astype(str).str.len().le(1).all():
        return False
    texts = set(cells.distinct_texts(column))
    return bool(texts & {"<", ">"}) and all(len(text) <= 1 for text in texts)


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


class ColumnConverter:
    """This class converts a table's columns to numbers, and gathers their problems for one report.

    `codes` are the declared codes for no data, and `censored` is the rule for cells such as <0.5,
    both as `read_table` takes them.
    """

    def __init__(
        self,
        raw: RawTable,
        *,
        censored: str,
        codes: Codes,
        negative_limits: bool,
        decimal_is_given: bool,
    ) -> None:
        self.decimal_is_given = decimal_is_given
        self.raw = raw
        self.censored = censored
        self.negative_limits = negative_limits
        given = codes if isinstance(codes, Mapping) else {"*": codes}
        self.codes = {
            name if name == "*" else cells.find_column(name, raw.frame): _as_list(column_codes)
            for name, column_codes in given.items()
        }
        self.problems = ColumnProblems(censored)

    def convert(
        self,
        frame: "DataFrame",
        *,
        variables: Sequence[str] | None,
        coords: Sequence[str],
        text: Sequence[str],
    ) -> "DataFrame":
        """Convert `coords` and the `variables` in place, report any problems, and return the frame.

        If `variables` is None, every column that seems to hold measurements is converted.
        Identifiers and the columns in `text` are left as they were written.
        """
        has_measurements = sum(dtype.kind == "f" for dtype in frame.dtypes) > 2
        for name in frame.columns:
            column = given = frame[name]
            named = name in coords or name in (variables or ())
            if name in text and not named:
                continue
            if not named and cells.names_identifier(name):
                frame[name] = column = column if self.raw.typed else as_identifiers(column)
                if not self._is_measurement_after_all(name, column):
                    continue
            if not named and variables is not None:
                if cells.is_text(column) and not self.raw.typed:
                    frame[name] = self._if_plain(name, column)
                continue
            if cells.is_text(column):
                stored_as_text = self.raw.typed and has_measurements and _all_digits(column)
                if named or not stored_as_text:
                    column = self._from_text(name, column, named)
            if column.dtype.kind in "iuf":
                column = self._without_codes(
                    name, column, is_place=name in coords or names_place(name)
                )
            if column is not given:
                frame[name] = column
        self.problems.report(frame)
        return frame

    def _is_measurement_after_all(self, name: str, column: "Series") -> bool:
        """Under a heading such as "Mg number", fractions are measurements."""
        if cells.names_identifier(name, surely=True) or not cells.is_text(column):
            return False
        texts = [text for text in cells.distinct_texts(column) if text not in cells.MISSING]
        return any(re.search(r"[.,]", t) for t in texts) and all(map(cells.is_measurement, texts))

    def _if_plain(self, name: str, column: "Series") -> "Series":
        """Convert a column that nobody asked for, if each cell is an unambiguous number."""
        texts = [text for text in cells.distinct_texts(column) if text not in cells.MISSING]
        if not all(map(cells.is_number, texts)) or (
            self._decimal(texts) is None and any(map(cells.is_ambiguous, texts))
        ):
            return column
        return self._from_text(name, column, True)

    def _declared(self, name: str) -> list[str]:
        """Return the codes for no data that were declared for a column, as text."""
        return [cells.tidy(str(c)) for c in (*self.codes.get("*", ()), *self.codes.get(name, ()))]

    def _decimal(self, numbers: list[str]) -> str | None:
        """Return a column's decimal mark, or None if a number in it could be read in two ways."""
        marks = set(map(cells.decimal_mark, numbers)) - {None}
        if len(marks) == 1:
            return marks.pop()
        if self.raw.decimal and (not marks or self.decimal_is_given):
            return self.raw.decimal
        point_is_suspect = marks or self.raw.ambiguous_points or cells.may_group_thousands(numbers)
        unclear = any(cells.is_ambiguous(t) and ("," in t or point_is_suspect) for t in numbers)
        return None if unclear else "."

    def _from_text(self, name: str, column: "Series", named: bool) -> "Series":
        """Return a column of text as numbers, parsing each distinct cell only once.

        The column comes back unchanged if it holds labels and was not `named` by the user. It also
        does if it has stray words or unhandled censored values, which are recorded for the report.
        """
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
        no_variable = cells.names_date(name) or cells.names_interval(name) or names_place(name)
        if not named and no_variable and (words or any(map(cells.censoring, texts.values()))):
            return column

        def where(i: int) -> str:
            row = int(np.argmax(codes == i)) + 1
            return f"column {name!r} has {texts[i]!r} in data row {row}"

        for i in words[:20]:
            self.problems.words.setdefault(texts[i], where(i))
        limits = {i: bound for i, text in texts.items() if (bound := cells.censoring(text))}
        if limits and self.censored == "error":
            self.problems.limits[name] = where(next(iter(limits)))
        if words or name in self.problems.limits:
            return column
        numbers = {i: limits[i][1] if i in limits else text for i, text in texts.items()}
        if (decimal := self._decimal(list(filter(None, numbers.values())))) is None:
            unclear = next(i for i, text in numbers.items() if text and cells.is_ambiguous(text))
            raise ValueError(
                f"{where(unclear)}; its mark could group thousands or start decimals, so give the "
                "decimal mark with decimal="
            )
        values = np.array([*(np.nan if v is None else v for v in stored), np.nan])
        for i, number in numbers.items():
            values[i] = cells.to_number(number, decimal) if number else np.nan
        # Where no limit is written, the least or the greatest value reported stands in for it.
        reported = values[(values > 0) & ~matches(values, self._numeric_codes(name))]
        for i, (side, limit) in limits.items():
            share = _SHARE_OF_LIMIT[self.censored]
            end = (reported.min() if side == "<" else reported.max()) if len(reported) else np.nan
            if side == ">" and share < 1:  # an upper limit is never halved
                share = 1
            values[i] = (values[i] if limit else end) * share
            if not limit and not np.isnan(values[i]):
                self.problems.guessed[name] = values[i]
        if limits:
            self.problems.replaced[name] = int(counts[list(limits)].sum())
            below = [i for i, (side, _) in limits.items() if side == "<"]
            self.problems.check_order(name, values, below)
        return pd.Series(values[codes], column.index)

    def _numeric_codes(self, name: str) -> list[float]:
        numbers = filter(cells.is_number, self._declared(name))
        return [cells.to_number(text, "," if "," in text else ".") for text in numbers]

    def _without_codes(self, name: str, column: "Series", *, is_place: bool) -> "Series":
        """Return a column with NaN for its declared codes, and record codes that it may still hold.

        With `negative_limits`, negative values are read as detection limits, unless the column
        `is_place`, that is, a coordinate.
        """
        codes = self._numeric_codes(name)
        if codes and (coded := matches(_numbers_of(column), codes)).any():
            code, column = float(column[coded].iloc[0]), column.mask(coded)
            if not is_place:
                self.problems.coded[name] = code
            elif name not in self.codes and _is_amid(code, _numbers_of(column.dropna())):
                self.problems.coded_places[name] = code
        values = _numbers_of(column)
        suspected = find_codes(values)
        if suspected and not (suspected.limits and (is_place or self.negative_limits)):
            self.problems.suspects[name] = suspected
        elif self.negative_limits and not is_place and (negative := values < 0).any():
            column = self._from_negative(name, column, negative)
        return column

    def _from_negative(self, name: str, column: "Series", negative: Any) -> "Series":
        """Return a column with each -x treated as <x, unless it seems to be a signed variable."""
        values = _numbers_of(column)
        distinct = len(sorted_unique(values[negative]))
        if distinct > max(MAX_LIMITS, negative.sum() / 3):
            warn(
                f"column {name!r} has {distinct} different negative values, too many for detection "
                "limits, so they are kept as they are",
                DataWarning,
            )
            return column
        if self.censored == "error":
            row = int(negative.argmax())
            self.problems.limits[name] = (
                f"column {name!r} has {values[row]:g} in data row {row + 1}"
            )
            return column
        self.problems.replaced[name] = self.problems.replaced.get(name, 0) + int(negative.sum())
        self.problems.check_order(name, np.abs(values * 1.0), negative)
        return column.astype(float).mask(negative, -values * _SHARE_OF_LIMIT[self.censored])


def _is_amid(code: float, values: Any) -> bool:
    """Say whether a code lies within the range of a coordinate, or just beyond its ends."""
    if not len(values):
        return False
    margin = np.ptp(values) / 10
    return bool(values.min() - margin <= code <= values.max() + margin)


def _is_stored_number(cell: object) -> bool:
    """Say whether the file stores a cell as a number, so that it needs no parsing."""
    if isinstance(cell, int) and cell.bit_length() > 64:  # then it is read from its digits
        return False
    return hasattr(cell, "__float__") and not isinstance(cell, bool | np.bool_ | str | complex)


def _all_digits(column: "Series") -> bool:
    """Say whether all cells are strings of digits, as codes that are stored as text are."""
    distinct = column.dropna().unique()
    return all(isinstance(cell, str) and cell.isdecimal() for cell in distinct)
