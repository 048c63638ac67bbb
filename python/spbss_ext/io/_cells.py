"""What the text of one cell or heading means."""

import re
from collections.abc import Iterable
from typing import Any

from .._base.checks import listing

MISSING = (
    *("", "NA", "N/A", "n/a", "n.a.", "NaN", "nan", "NAN", "NULL", "null", "None", "#N/A"),
    *("-", "--", "–", "—", ".", "<NA>"),
)
_UNDETECTED = re.compile(r"n\.?\s?d\.?|b\.?d\.?l?\.?|<?\s*(lod|loq|dl|mdl)|not detected", re.I)
_LIMIT = re.compile(r"([<>≤≥])=?\s*(.+)")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_TWO_WAYS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_IDENTIFIER = re.compile(
    r"(?i:(.*[\s_.-])?(id|no\.?|nr\.?|num|number|code)|[fogu]id|objectid|index|row|#|"
    r"(sample|site|station|hole|point|lab|bh)(id|no|nr|name)?|unnamed.*)|.*[a-z](ID|Id)"
)


def tidy(text: str) -> str:
    return " ".join(text.replace("\u2212", "-").replace("\u200b", "").split())


def is_number(text: str) -> bool:
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def censoring(text: str) -> tuple[str, str | None] | None:
    """Return "<" or ">" and the limit, if one is given, for a cell such as <0.5 or n.d."""
    if (match := _LIMIT.fullmatch(text)) and is_number(match[2]):
        return ("<" if match[1] in "<≤" else ">"), match[2]
    return ("<", None) if _UNDETECTED.fullmatch(text) else None


def is_measurement(text: str) -> bool:
    return is_number(text) or censoring(text) is not None


def is_word(text: str) -> bool:
    return text not in MISSING and not is_measurement(text)


def reads_two_ways(text: str) -> bool:
    """Say whether the one mark in a number could be a decimal mark or group thousands."""
    return bool(_TWO_WAYS.fullmatch(text))


def decimal_mark(text: str) -> str | None:
    """Return the decimal mark that a number proves to be in use, if it proves one."""
    if reads_two_ways(text):
        return None
    if match := _GROUPED.fullmatch(text):
        return match[3][0] if match[3] else {".": ",", ",": "."}.get(match[1])
    return next((mark for mark in ".," if mark in text), None) if is_number(text) else None


def to_number(text: str, decimal: str) -> float:
    """Read a number. `decimal` decides only where the text does not."""
    mark = decimal_mark(text) or decimal
    digits = re.sub(r"[ '’" + ("," if mark == "." else ".") + "]", "", text)
    return float(digits.replace(",", ".").lower().replace("d", "e"))


def names_identifier(name: str) -> bool:
    return name != "NO" and bool(_IDENTIFIER.fullmatch(name))  # NO is nitric oxide


def find_column(name: str, columns: Iterable[Any]) -> str:
    """Return the heading that `name` means, whatever its case and padding."""
    headings = list(columns)
    if name in headings:
        return name
    found = [h for h in headings if tidy(str(h)).casefold() == tidy(name).casefold()]
    if len(found) != 1:
        problem = "could be any of" if found else "is not among"
        raise ValueError(
            f"the column {name!r} {problem} {listing(map(repr, found or headings), 40)}"
        )
    return found[0]
