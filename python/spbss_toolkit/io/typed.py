"""The quick way through a large text file: with the types that its first rows show.

Told every type, pandas parses in pieces, and recent versions in several threads. Identifiers that
look like whole numbers come as bytes, which are checked without making a string of each. If any
later row does not fit, the caller reads the file again in the usual way.
"""

import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from spbss_ext._base.checks import require
from spbss_ext._base.types import Integers

from . import cells

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_DIGITS = 18
CHUNK_ROWS = 2**14
_BYTES = f"S{MAX_DIGITS + 1}"
_WHOLE = re.compile(r"[+-]?[0-9]+")
_COUNTING = re.compile(r"0|[1-9][0-9]*")
_NOT_TEXT = re.compile(r"true|false|[+-]?inf(inity)?", re.I)  # to pandas


def read_as_sampled(
    read: Callable[[dict[int, Any]], "DataFrame"],
    sample: Sequence[Sequence[str]],
    verbatim: list[int],
    identifiers: list[int],
) -> "DataFrame | None":
    """Return the table, or None if the `sample` of its columns does not foretell their types."""
    types: dict[int, Any] = {}
    usual_text, text = _text_types()
    for j, column in enumerate(sample):
        others = set(cells.unusual(column)).difference(cells.MISSING)
        if j in verbatim:
            types[j] = (
                _BYTES if j in identifiers and all(map(_COUNTING.fullmatch, column)) else text
            )
        elif not others and not set(column).issubset(cells.MISSING):
            types[j] = np.float64
        elif any(cells.is_word(cell) and not _NOT_TEXT.fullmatch(cell) for cell in others):
            types[j] = text
        else:
            return None
    try:
        frame = read(types)
    except ValueError:
        return None
    for j, kind in types.items():
        if kind is _BYTES:
            if (numbers := _counting_numbers(np.asarray(frame.iloc[:, j], _BYTES))) is None:
                return None
            frame.isetitem(j, numbers)
        elif kind is np.float64 and all(map(_WHOLE.fullmatch, sample[j])):
            values = frame.iloc[:, j].to_numpy()
            if (np.abs(values) >= 2**53).any():  # digits may have been lost
                return None
            if (values == np.floor(values)).all():
                frame.isetitem(j, values.astype(np.int64))
        elif kind is text:
            frame.isetitem(j, frame.iloc[:, j].astype(usual_text))
    return frame


def _text_types() -> tuple[Any, Any]:
    """Return the type that pandas gives text, and the one to ask its parser for.

    Asked for `str`, the parser makes a Python string of each cell, which holds up its threads.
    """
    pd = require("pandas", "cli")
    usual = pd.Series([""]).dtype
    if getattr(usual, "storage", None) != "pyarrow":
        return usual, str
    return usual, pd.ArrowDtype(require("pyarrow", "cli").large_string())


def _counting_numbers(texts: NDArray[np.bytes_]) -> Integers | None:
    """Return the numbers, if every text is only digits, and has no zero in front."""
    characters = np.ascontiguousarray(texts).view(np.uint8).reshape(len(texts), -1)
    numbers = np.zeros(len(texts), np.int64)
    for first in range(0, len(texts), CHUNK_ROWS):
        own = numbers[first : first + CHUNK_ROWS]
        for place, column in enumerate(map(np.copy, characters[first : first + CHUNK_ROWS].T)):
            present, digits = column > 0, column - np.uint8(ord("0"))
            if place and not present.any():
                break
            misplaced = ~present if place == 0 else present & (own == 0)
            if place == MAX_DIGITS or (misplaced | (present & (digits > 9))).any():
                return None
            own[:] = (
                own * 10 + digits if present.all() else np.where(present, own * 10 + digits, own)
            )
    return numbers
