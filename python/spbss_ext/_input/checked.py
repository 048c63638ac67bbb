"""The door for point data: coordinates, values, groups and times, converted and aligned."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.checks import check_size, listing, one_of
from .._base.types import NAN_POLICIES, Data, Integers, Mask, RowLabels
from .coords import Space, as_coords
from .labels import Times, as_labels, as_times
from .nodata import warn_of_codes
from .sparse import SparseTable, is_sparse
from .tables import Table, as_table, check_aligned, row_labels, row_name

OMIT = "fill it in, or pass nan_policy='omit' to leave such rows out"
PARTIAL = "With nan_policy='partial', every measured cell is used"
TO_NAN = "set those cells to NaN, or to the value that they stand for"


@dataclass(frozen=True, repr=False, eq=False)
class GapPolicy:
    """The option `nan_policy`, which says what becomes of a row that has a missing cell.

    Under "raise" the row is refused, and under "omit" it is left out. Under "partial" it is kept,
    with NaN in its gaps, as long as it has a location and one measured value.
    """

    name: str
    suggests_partial: bool = False  # whether a refusal may name "partial" as a remedy

    @classmethod
    def of(cls, nan_policy: str) -> "GapPolicy":
        """Check the option for a caller that needs complete rows."""
        if isinstance(nan_policy, str) and nan_policy == "partial":
            raise ValueError(
                "nan_policy='partial' needs a model of the fields, so only fit_field and spbss "
                "predict take it; here use nan_policy='omit'"
            )
        one_of("nan_policy", nan_policy, NAN_POLICIES)
        return cls(nan_policy)

    @property
    def omits(self) -> bool:
        """Whether rows that cannot be used are left out, and not refused."""
        return self.name != "raise"

    @property
    def keeps_gaps(self) -> bool:
        return self.name == "partial"


@dataclass(frozen=True, repr=False, eq=False)
class CheckedInput:
    """The rows of the input, and which of them can be used."""

    places: Table
    table: Table | SparseTable
    space: Space
    groups: Integers | None = None
    times: Times | None = None
    kept: Mask | None = None  # which of the input's rows can be used; None for all
    index: RowLabels = None  # the labels of all the input's rows

    @classmethod
    def of(
        cls,
        coords: Data,
        X: Data,
        *,
        metric: str,
        gaps: GapPolicy,
        time: Data = None,
        groups: Data = None,
        name: str = "X",
        columns: Sequence[str] | None = None,
        wide: bool = False,
        locate: Callable[[Data], Table] | None = None,
    ) -> "CheckedInput":
        """Convert and check all rows. Those that `gaps` leaves out are only marked, in `kept`.

        `name` stands for X in messages, and `columns` are picked from it by name. A `wide` X is
        about to be reduced to its principal components, so it may be sparse and of any width.
        `locate` converts the coordinates instead, if they must match those of an earlier fit.
        """
        # Convert each argument.
        if any(hasattr(type(data), "to_delayed") for data in (coords, X, time, groups)):
            from spbss_toolkit.pairing import compute_together

            coords, X, time, groups = compute_together(coords, X, time, groups)
        places = locate(coords) if locate else as_coords("coords", coords, metric)
        table = SparseTable.of(name, X) if wide and is_sparse(X) else as_table(name, X, columns)
        n, p = table.shape

        # Check that their rows correspond.
        _check_lengths(places.shape, name, table.shape)
        if not wide:
            check_size(p)
        labels = {name: table.index, "coords": places.index}
        labels |= {"time": row_labels(time), "groups": row_labels(groups)}
        first = next((key for key, index in labels.items() if index is not None), name)
        for key, index in labels.items():
            check_aligned(key, index, first, labels[first])

        # Find the rows that have all they need.
        known = {"coords": places.complete_rows(None), name: table.complete_rows(None)}
        if gaps.keeps_gaps and known[name] is not None and isinstance(table, Table):
            measured = np.isfinite(table.values)
            table = replace(table, cells=np.where(measured, table.values, np.nan))
            known[name] = np.asarray(measured.any(axis=1))
        codes = times = None
        if groups is not None:
            codes, _ = as_labels("groups", groups, n)
            known["groups"] = codes >= 0
        if time is not None:
            times, known["time"] = as_times(time, n)
        masks = [mask for mask in known.values() if mask is not None and not mask.all()]
        kept = np.logical_and.reduce(masks) if masks else None

        rows = cls(places, table, Space.of(places, metric), codes, times, kept, labels[first])
        if not gaps.omits:
            rows.refuse_gaps(gaps)
        return rows

    @property
    def dense(self) -> Table:
        """The table, for input that was not taken as `wide` and so cannot be sparse."""
        assert isinstance(self.table, Table)
        return self.table

    def refuse_gaps(self, gaps: GapPolicy) -> None:
        """Raise an error that names the first missing cell, if there is one."""
        if (kept := self.kept) is None:
            return
        remedy = OMIT if kept.any() else no_complete_row(self.missing(), len(kept))
        self.places.complete_rows(remedy)
        self.table.complete_rows(f"{remedy}. {PARTIAL}" if gaps.suggests_partial else remedy)
        if self.groups is not None and (self.groups < 0).any():
            key, row = "groups", np.argmax(self.groups < 0)
        else:
            key, row = "time", kept.argmin()
        raise ValueError(f"{key} has a missing value at {row_name(self.index, row)}; {remedy}")

    def missing(self) -> dict[str, int]:
        """Count the missing cells of each column, under the name that a message gives it."""
        counts: dict[str, int] = {}
        for table in (self.places, self.table):
            owner = "" if table.columns else f" of {table.name}"
            for j, count in enumerate(table.missing_counts()):
                counts[f"column {table.column(j)}{owner}"] = int(count)
        if self.groups is not None:
            counts["groups"] = int(np.count_nonzero(self.groups < 0))
        if self.times is not None:
            counts["time"] = int(np.count_nonzero(~np.isfinite(self.times.values)))
        return counts

    def complete(self) -> "CheckedInput":
        """Drop the rows that are not kept. `kept` and `index` still describe the whole input."""
        if self.kept is None:
            return self
        return replace(
            self,
            places=self.places.take(self.kept),
            table=self.table.take(self.kept),
            groups=None if self.groups is None else self.groups[self.kept],
            times=None if self.times is None else self.times[self.kept],
        )

    def usable(self) -> "CheckedInput":
        """Return the kept rows, if there are any, after warning of codes for no data in them."""
        if self.kept is not None and not self.kept.any():
            raise ValueError(no_complete_row(self.missing(), len(self.kept)))
        rows = self.complete()
        if not rows.places.screened:
            warn_of_codes(rows.places, TO_NAN, limits=False)
        if isinstance(rows.table, SparseTable):
            rows.table.warn_of_codes(TO_NAN)
        elif not rows.table.screened:
            for part in _measured_cells(rows.table):
                warn_of_codes(part, TO_NAN)
        return rows


def _measured_cells(table: Table) -> Iterator[Table]:
    """Yield the table or, if it has gaps, the measured cells of each column."""
    if table.complete_rows(None) is None:
        yield table
        return
    named = replace(table, columns=table.columns or tuple(map(str, range(table.shape[1]))))
    for j, column in enumerate(table.values.T):
        yield named.pick([j]).take(np.isfinite(column))


def describe_gaps(missing: dict[str, int], n: int) -> str:
    """Name the columns that lack the most cells."""
    worst = sorted((key for key in missing if missing[key]), key=missing.__getitem__, reverse=True)
    return listing((f"{key} lacks {missing[key]} of {n}" for key in worst), 5)


def no_complete_row(missing: dict[str, int], n: int) -> str:
    return f"none of the {n} rows is complete: {describe_gaps(missing, n)}; leave out such columns"


def _check_lengths(coords: tuple[int, ...], name: str, values: tuple[int, ...]) -> None:
    """Refuse shapes that differ in their number of rows, and guess at the cause."""
    if coords[0] == values[0]:
        return
    remedy = "select the same rows from both"
    if coords[1] == values[0]:
        remedy = "to transpose, pass coords.T"
    elif values[1] == coords[0]:
        remedy = f"to transpose, pass {name}.T"
    raise ValueError(
        f"coords has shape {coords} and {name} has shape {values}, but both need one row for each "
        f"location; {remedy}"
    )
