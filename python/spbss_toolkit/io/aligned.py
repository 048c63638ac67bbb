"""Tables whose fields are parted by spaces, where a blank cell or a space in a heading is a trap.

Splitting such a table at every space would move values under their neighbours' headings. So that is
done only if every line has the same number of fields. Otherwise the columns must be lined up.
"""

import itertools
import re

import numpy as np

from spbss_ext._input.nodata import SAMPLE_ROWS

from . import cells

_QUOTED = re.compile(r'"[^"]*"')
_UNIT = re.compile(r"\S+ ([(\[]\S+|pp[mbt]|pct|(wt)?%|[mµu]?g/(kg|g|t|l))(?!\S)", re.IGNORECASE)


def _count(text: str) -> int:
    return len(_QUOTED.sub("q", text).split())


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _has_phrase(line: str) -> bool:
    """Say whether two words follow each other, which may then be one cell."""
    return any(all(map(cells.is_word, pair)) for pair in itertools.pairwise(line.split()))


def _is_note(line: str) -> bool:
    words = line.split()
    return not words or words[0].startswith("#") or (len(words) == 1 and cells.is_word(words[0]))


def _by_position(lines: list[str]) -> list[list[str]] | None:
    """Cut a header and its rows where all have two spaces, or return None if that is not safe."""
    lines = [line.expandtabs() for line in lines]
    width = max(map(len, lines))
    filled = np.zeros(width, bool)
    for line in lines:
        filled |= np.array(line.ljust(width))[None].view("U1") != " "
    spans = [m.span() for m in re.finditer(r"x+( x+)*", "".join(np.where(filled, "x", " ")))]
    header, *rows = ([line[a:b].strip() for a, b in spans] for line in lines)
    joined = (cell for row in rows for cell in row if " " in cell)
    has_numbers = any(cells.is_measurement(word) for cell in joined for word in cell.split())
    # Only the first column may lack a heading, as the row labels that R and pandas print do.
    return None if has_numbers or not all(header[1:]) or len(spans) < 2 else [header, *rows]


def has_typed_tabs(rows: list[list[str]]) -> bool:
    """Say whether runs of tabs were typed to line the columns up, and not for blank cells."""
    data = [row for row in rows if sum(map(cells.is_measurement, row)) > 1]
    top = max(rows, key=_filled, default=[""])  # which is the header, if every column has a heading
    is_ragged = len({len(row) for row in (top, *data)}) > 1  # a program writes rows of one length
    used = [any(column) for column in itertools.zip_longest(*data)]
    columns = list(zip(top, used, strict=False))
    if top not in data and top[0] and any(is_used and not name for name, is_used in columns):
        return is_ragged or any(name and not is_used for name, is_used in columns)
    padded = any(row[-1] and not all(row) for row in data)
    return is_ragged and padded and len({_filled(row) for row in (top, *data)}) == 1


def with_tabs(lines: list[str], skip: int, width: int, header_line: int | None) -> str | None:
    """Return a lined-up table with tabs between its fields, or None if its spaces will do.

    The data start after `skip` lines, and the header has `width` words. A table that is neither
    even nor lined up is refused.
    """
    body = [(i, line) for i, line in enumerate(lines[skip:], skip + 1) if not _is_note(line)]
    counts = ((i, _count(line)) for i, line in body)
    uneven = next(((i, count) for i, count in counts if count != width), None)
    if header_line is not None and body:
        table = [lines[header_line], *(line for _, line in body)]
        # The counts may agree by chance, as with a heading "Cu ppm" and a cell "mica schist".
        top = _by_position(table[:SAMPLE_ROWS]) or []
        shifts = len({tuple(map(_count, row)) for row in top}) > 1
        if (uneven or shifts) and (rows := _by_position(table)):
            return "\n".join(map("\t".join, rows))
        unit = _UNIT.search(_QUOTED.sub("q", table[0]))
        if unit and not uneven and _has_phrase(table[1]):
            raise ValueError(
                f"line {header_line + 1} may have one heading or two in {unit[0]!r}; put _ for the "
                "spaces in names and cells, or save the table as CSV"
            )
    if uneven:
        raise ValueError(
            f"line {uneven[0]} does not have the {width} fields of the header, but {uneven[1]}, "
            "and the columns are not lined up; put NA in blank cells and _ for the spaces in a "
            "name, or save the table as CSV"
        )
    return None
