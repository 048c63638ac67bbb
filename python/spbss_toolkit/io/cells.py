"""These functions interpret the text of one cell or heading: as a number, a limit or a name.

The hard case is a number such as 1.504, whose mark may start the decimals or group the thousands.
It is called ambiguous here, and other numbers in its column or file must settle it.
"""

import fnmatch
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from spbss_ext._base.checks import listing

if TYPE_CHECKING:
    from pandas import Series

MISSING = (
    *("", "NA", "N/A", "n/a", "n.a.", "NaN", "nan", "NAN", "NULL", "null", "None", "#N/A"),
    *("-", "--", "–", "—", ".", "<NA>"),
)
_UNDETECTED = re.compile(
    r"n\.?\s?d\.?|b\.?d\.?l?\.?|b?l?lo[dqr]|b?(dl|ql|mdl|mql|mrl|pql|rl)|no[tn][ -]?detect(ed)?"
    r"|(below|under|less than) (the )?([a-z]+ )*(detection|limit|dl|lo[dqr])",
    re.I,
)
_NAMED_LIMIT = re.compile(r"[^\W\d_]([^\W\d_]|[. ])*")  # as in <PQL
_LIMIT = re.compile(r"([<>≤≥])=?\s*(.+)")
_PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DECIMAL_POINT = re.compile(r"[+-]?(\d+\.(\d{1,2}|\d{4,})|0\.\d{3})")  # which proves its mark
_UNTIDY = re.compile(r"[\s\u2212\u200b]")
_SAMPLE = r"(sample|samp|site|station|hole|drillhole|point|lab|bh)"
_DATE = re.compile(r"(.*[\s_.-])?(year|yr|month|day|date|timestamp)|(year|date)[\s_.-].*", re.I)
_INTERVAL = re.compile(
    r"(depth|samp|sample|m)?[\s_.-]*(from|to)[\s_.-]*(depth|\(?(m|ft)\)?)?", re.I
)
_SURE_IDENTIFIER = re.compile(
    rf"(?i:(.*[\s_.-])?id|no\.?|nr\.?|code|[fogu]id|objectid(_\w)?|.*{_SAMPLE}id|"
    rf"{_SAMPLE}[\s_.-]?(no\.?|nr\.?|num|number|code|name)?)|.*[a-z](ID|Id)"
)
# Such a heading may also stand over a measurement, as "Mg number" does.
_LIKELY_IDENTIFIER = re.compile(
    r"(.*[\s_.-])?(no\.?|nr\.?|num|number|code)|index|row|#|unnamed.*", re.I
)


def tidy(text: str) -> str:
    """Return text with single spaces, an ASCII minus sign and no zero-width spaces."""
    return " ".join(text.replace("\u2212", "-").replace("\u200b", "").split())


def tidy_row(row: list[str]) -> list[str]:
    return list(map(tidy, row)) if _UNTIDY.search("".join(row)) else row


def is_number(text: str) -> bool:
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def censoring(text: str) -> tuple[str, str | None] | None:
    """Return "<" or ">" and the limit, if one is given, for a cell such as <0.5 or n.d."""
    if (match := _LIMIT.fullmatch(text)) and (
        is_number(match[2]) or _NAMED_LIMIT.fullmatch(match[2])
    ):
        return ("<" if match[1] in "<≤" else ">"), match[2] if is_number(match[2]) else None
    return ("<", None) if _UNDETECTED.fullmatch(text) else None


def is_measurement(text: str) -> bool:
    """Say whether a cell holds a number or a censored value, such as <0.5."""
    return is_number(text) or censoring(text) is not None


def is_word(text: str) -> bool:
    """Say whether a cell holds text that is neither a measurement nor a sign for no data."""
    return text not in MISSING and not is_measurement(text)


def unusual(column: Iterable[str]) -> list[str]:
    """Return the cells that are not plain numbers. It is quick, and they are usually few."""
    return list(itertools.filterfalse(_PLAIN.fullmatch, column))


def is_ambiguous(text: str) -> bool:
    """Say whether the one mark in a number could be a decimal mark or group thousands."""
    return bool(_AMBIGUOUS.fullmatch(text))


def decimal_mark(text: str) -> str | None:
    """Return the decimal mark that a number proves to be in use, if it proves one."""
    if is_ambiguous(text):
        return None
    if match := _GROUPED.fullmatch(text):
        return match[3][0] if match[3] else {".": ",", ",": "."}.get(match[1])
    return next((mark for mark in ".," if mark in text), None) if is_number(text) else None


def to_number(text: str, decimal: str) -> float:
    """Read a number. `decimal` decides only where the text does not."""
    mark = decimal_mark(text) or decimal
    digits = re.sub(r"[ '’" + ("," if mark == "." else ".") + "]", "", text)
    return float(digits.replace(",", ".").lower().replace("d", "e"))


def is_text(column: "Series") -> bool:
    """Say whether a column holds strings or mixed objects, and not categories or shapes."""
    return column.dtype.kind in "OU" and column.dtype.name not in ("category", "geometry")


def distinct_texts(column: "Series") -> list[str]:
    """Return the tidied cells of a column that are text, each once."""
    return list({tidy(cell) for cell in column.dropna().unique() if isinstance(cell, str)})


def decimal_marks(columns: Iterable[Sequence[str]]) -> Counter[str]:
    """Count the marks that the cells prove to be decimal ones, in columns that hold numbers."""
    marks: Counter[str] = Counter()
    for column in columns:
        others = Counter(itertools.filterfalse(_DECIMAL_POINT.fullmatch, column))  # usually few
        points = len(column) - others.total()
        if sum(n * (is_word(text) - is_measurement(text)) for text, n in others.items()) <= points:
            marks += Counter({".": points})
            for text, n in others.items():
                if mark := decimal_mark((censoring(text) or ("", text))[1] or ""):
                    marks[mark] += n
    return marks


def prevailing_mark(marks: Counter[str]) -> str | None:
    """Return the decimal mark that has at least nine tenths of the evidence, or None."""
    return next((mark for mark, count in marks.items() if count >= 0.9 * marks.total()), None)


def may_group_thousands(column: Sequence[str]) -> bool:
    """Say whether a column mixes numbers such as 1.504 with numbers such as 882."""
    return any(map(is_ambiguous, column)) and any(re.fullmatch(r"[1-9]\d\d", t) for t in column)


def names_identifier(name: str, *, surely: bool = False) -> bool:
    """Say whether a heading is that of an identifier, such as "Sample No".

    With `surely`, headings that could also stand over a measurement do not count.
    """
    likely = not surely and _LIKELY_IDENTIFIER.fullmatch(name)
    return name != "NO" and bool(_SURE_IDENTIFIER.fullmatch(name) or likely)  # NO is nitric oxide


def names_date(name: str) -> bool:
    """Say whether a heading is that of a year or a date, and not of a rate such as mm per year."""
    return bool(_DATE.fullmatch(name)) and not re.search(r"per.\w+$", name, re.I)


def names_interval(name: str) -> bool:
    """Say whether a heading is that of the start or the end of an interval down a drillhole."""
    return bool(_INTERVAL.fullmatch(name))


def same_heading(a: str, b: str) -> bool:
    return tidy(a).casefold() == tidy(b).casefold()


def find_column(name: str, columns: Iterable[Any]) -> str:
    """Return the heading that `name` means, whatever its case and padding."""
    headings = list(columns)
    if name in headings:
        return name
    candidates = [h for h in headings if same_heading(str(h), name)]
    if len(candidates) != 1:
        problem = "could be any of" if candidates else "is not among"
        raise ValueError(
            f"the column {name!r} {problem} {listing(map(repr, candidates or headings), 40)}"
        )
    return candidates[0]


def matches(heading: str, pattern: str) -> bool:
    """Compare in any case, with * and ? as wildcards. Brackets, as in "Cu [ppm]", are plain."""
    literal_brackets = tidy(pattern).casefold().replace("[", "[[]")
    return fnmatch.fnmatchcase(tidy(heading).casefold(), literal_brackets)


def is_pattern(name: str, headings: Iterable[Any]) -> bool:
    return bool({"*", "?"} & set(name)) and not any(same_heading(str(h), name) for h in headings)


def find_columns_like(
    names: Iterable[str], columns: Iterable[Any], unless: Sequence[str] = ()
) -> list[str]:
    """Return the headings that names or patterns mean. A pattern passes over those in `unless`."""
    headings, found = list(columns), []
    for name in names:
        matched = [h for h in headings if matches(h, name)] if is_pattern(name, headings) else []
        found += (
            [h for h in matched if h not in unless] if matched else [find_column(name, headings)]
        )
    return list(dict.fromkeys(found))
