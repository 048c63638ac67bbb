"""Which columns of a table are variables when --columns does not say."""

import re
import shlex
from typing import TYPE_CHECKING

import numpy as np

from spbss_ext._base.types import Array
from spbss_ext._input.coords import EAST, NORTH, direction, names_place
from spbss_ext._input.tables import Table
from spbss_ext._whitening import MIN_ROWS_PER_VARIABLE

from ..io.cells import names_identifier

if TYPE_CHECKING:
    from pandas import Series

_NUMBERED = re.compile(r"(?![MZS]NO$)[A-Z]+(NO|NR|ID)")  # MNO, ZNO and SNO are oxides
_DATE = re.compile(r"(.*[\s_.-])?(year|yr|month|day|date|timestamp)|(year|date)[\s_.-].*", re.I)


def is_label(name: str, column: "Series") -> bool:
    """Text and dates are labels. Whole numbers are if their heading says so, or they count rows."""
    if column.dtype.kind not in "iuf":
        return True
    values = column.dropna().to_numpy(float)
    if names_identifier(name) or (_DATE.fullmatch(name) and not re.search(r"per.\w+$", name, re.I)):
        return name.lower() == "id" or bool((values == np.round(values)).all())
    if _NUMBERED.fullmatch(name) and len(np.unique(values)) == len(values):
        return bool((values == np.round(values)).all())
    steps = np.diff(values)
    return len(values) > 10 and bool((steps >= 1).all() and np.median(steps) == 1)


def is_location(name: str, column: "Series", coords: Array) -> bool:
    """Say whether numbers give the place again. A bare Y may be yttrium, so its values decide."""
    if direction(name) not in (EAST, NORTH):
        return False
    rows = np.column_stack([coords, column.to_numpy(float, na_value=np.nan)])
    rows = rows[np.isfinite(rows).all(axis=1)]
    if names_place(name) or len(rows) < 10:
        return names_place(name)
    rows -= rows.mean(axis=0)
    rest = rows[:, -1] - rows[:, :-1] @ np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0]
    return bool(rest.var() < 0.01 * rows[:, -1].var())


def fuller_choice(table: Table) -> str | None:
    """Suggest the columns whose complete rows hold the most cells, if those are not all of them."""
    known = np.isfinite(table.values)
    order = np.argsort(-known.sum(axis=0), kind="stable")
    rows = np.logical_and.accumulate(known[:, order], axis=1).sum(axis=0)
    counts = np.arange(1, len(order) + 1)
    cells = rows * counts * (rows >= MIN_ROWS_PER_VARIABLE * counts) * (counts > 1)
    best = int(cells.argmax()) + 1
    if best == len(order) or not cells.any() or table.columns is None:
        return None
    kept = [table.columns[j] for j in sorted(order[:best])]
    dropped = [table.columns[j] for j in sorted(order[best:])]
    words = ["--exclude", *dropped] if len(dropped) < len(kept) else ["--columns", *kept]
    return f"{rows[best - 1]} rows are complete with {shlex.join(words)}"
