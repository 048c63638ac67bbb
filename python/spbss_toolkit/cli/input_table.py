"""This module splits a table of samples into coordinates, variables and labels.

Where --columns does not name the variables, they are the columns of numbers that neither label the
rows nor repeat the coordinates.
"""

import re
from argparse import Namespace
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from spbss_ext._base.checks import require
from spbss_ext._base.runtime import sorted_unique
from spbss_ext._base.types import Array
from spbss_ext._base.warnings import DataWarning, silenced, warn
from spbss_ext._input.checked import PARTIAL, CheckedInput, GapPolicy, describe_gaps
from spbss_ext._input.coords import EAST, NORTH, direction, names_place
from spbss_ext._input.log_ratios import zeros_as_gaps
from spbss_ext._input.tables import Table, as_table
from spbss_ext._steps.whitening import MIN_ROWS_PER_VARIABLE

from ..compositions import ZERO_FRACTION, least_positive
from ..io.cells import (
    distinct_texts,
    find_column,
    find_columns_like,
    is_text,
    is_word,
    names_date,
    names_identifier,
    names_interval,
)
from .messages import command_line, say
from .reading import (
    coordinate_frame,
    fields,
    locations,
    read_file,
    read_samples,
    with_crs,
    without_codes,
)

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_NUMBERED = re.compile(r"(?![MZS]NO$)[A-Z]+(NO|NR|ID)")  # MNO, ZNO and SNO are oxides


def is_label(name: str, column: "Series") -> bool:
    """Say whether a column labels the rows, and so is no variable by default.

    Text and dates do. Whole numbers do if their heading says so, or if they count the rows.
    """
    if column.dtype.kind not in "iuf":
        return True
    values = column.dropna().to_numpy(float)
    if names_identifier(name) or names_date(name):
        return name.lower() == "id" or bool((values == np.round(values)).all())
    if _NUMBERED.fullmatch(name) and len(sorted_unique(values)) == len(values):
        return bool((values == np.round(values)).all())
    steps = np.diff(values)
    return len(values) > 10 and bool((steps >= 1).all() and np.median(steps) == 1)


def is_location(name: str, column: "Series", coords: Array) -> bool:
    """Say whether a column gives the location again, perhaps in other units.

    The FROM and TO of a drillhole's intervals do. A bare Y may be yttrium, so its values decide: it
    is a location if a linear regression on the coordinates explains more than 99% of its variance.
    """
    if names_interval(name):
        return True
    if direction(name) not in (EAST, NORTH):
        return False
    rows = np.column_stack([coords, column.to_numpy(float, na_value=np.nan)])
    rows = rows[np.isfinite(rows).all(axis=1)]
    if names_place(name) or len(rows) < 10:
        return names_place(name)
    rows -= rows.mean(axis=0)
    residuals = (
        rows[:, -1] - rows[:, :-1] @ np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0]
    )
    return bool(residuals.var() < 0.01 * rows[:, -1].var())


def suggest_columns(table: Table) -> str | None:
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
    return f"{rows[best - 1]} rows are complete with {command_line(words)}"


@dataclass(frozen=True)
class InputTable:
    """The table of samples is split into coordinates, variables and columns with other roles."""

    coords: Table
    X: Table
    labels: "DataFrame"  # the columns that the output keeps
    others: "DataFrame"  # those that are no variables, coordinates or times
    time: "Series | None" = None
    groups: "Series | None" = None
    blocks: "Series | None" = None
    folds: "Series | None" = None
    covariates: "DataFrame | None" = None
    zeros: tuple[float, ...] | None = None  # what has replaced them, by column

    @classmethod
    def of(cls, args: Namespace) -> "InputTable":
        """Read FILE, give each column its role, and say which columns are used."""
        if args.replace_zeros and args.transform not in ("ilr", "log"):
            raise ValueError("--replace-zeros is for logarithms; add --transform ilr or log")
        # Read the file, keeping labels as they are written.
        given = {"time": args.time, "groups": args.groups, "blocks": args.block_column}
        given["folds"] = args.fold_column
        factors, numeric = _kinds_of_covariate(args)
        text = [
            *factors,
            *(args.id or []),
            *(args.exclude or []),
            *filter(None, (args.groups, args.block_column, args.fold_column)),
        ]
        numbers = {
            name.casefold()
            for name in (*(args.coords or []), *(args.columns or []), args.time or "")
        }
        frame = read_samples(
            args,
            columns=args.columns and [*args.columns, *numeric],
            coords=args.coords,
            text=[name for name in text if name.casefold() not in numbers],
        )
        coords = with_crs(locations(frame, args.coords, args.metric), args)
        axes = list(coords.columns or ()) if args.coords or "coords" in frame.attrs else []

        # Choose the variables among the columns that have no other role.
        roles = {key: find_column(name, frame) for key, name in given.items() if name}
        ids = [find_column(name, frame) for name in args.id or []]
        excluded = find_columns_like(args.exclude or [], fields(frame))
        covariates = [find_column(name, frame) for name in args.covariates or []]
        taken = (*axes, *roles.values(), *ids, *covariates)
        rest = [name for name in fields(frame) if name not in taken]
        if args.columns:
            columns = find_columns_like(args.columns, fields(frame), unless=taken)
        else:
            filled = (name for name in rest if frame[name].notna().any())
            measured = (name for name in filled if not is_label(name, frame[name]))
            columns = [
                name for name in measured if not is_location(name, frame[name], coords.values)
            ]
        if not (columns := [name for name in columns if name not in excluded]):
            raise ValueError(f"{args.file} has no variables; name them with --columns")
        unused = [name for name in rest if name not in columns]
        say(f"{len(frame)} rows; coordinates: {', '.join(coords.columns or ())}")
        say(f"{len(columns)} columns used: {', '.join(columns)}")
        if covariates:
            kinds = (
                name + " (a factor)" * (frame[name].dtype.kind not in "biuf") for name in covariates
            )
            say(f"covariates: {', '.join(kinds)}")
        if unused:
            say(f"not used: {', '.join(unused)}")

        # Choose the columns that are copied to the output.
        ids = ids or [
            name for name in unused if name not in excluded and _identifies(name, frame[name])
        ]
        kept = [name for name in dict.fromkeys([*ids, *roles.values()]) if name not in axes]
        places = frame[axes] if axes else coordinate_frame(coords, list(frame))
        others = [
            name
            for name in fields(frame)
            if name not in (*axes, *columns, roles.get("time"))
            and not (
                frame[name].dtype.kind in "iuf" and is_location(name, frame[name], coords.values)
            )
        ]
        samples = cls(
            coords=coords,
            X=replace(as_table("X", frame[columns]), screened=True),
            labels=frame[kept].join(places),
            others=frame[others],
            time=_times(frame[roles["time"]]) if args.time else None,
            groups=frame[roles["groups"]] if args.groups else None,
            blocks=frame[roles["blocks"]] if args.block_column else None,
            folds=frame[roles["folds"]] if args.fold_column else None,
            covariates=without_codes(args, frame[covariates]) if covariates else None,
        )
        samples._count_gaps(args)
        return samples._without_zeros() if args.replace_zeros else samples

    @property
    def factors(self) -> list[str]:
        if self.covariates is None:
            return []
        return list(self.covariates.select_dtypes(exclude=["number", "bool"]))

    def identify(self, row: int) -> str:
        """Return the first identifiers of a data row, to follow its number in a message."""
        names = [name for name in self.labels if name in self.others][:2]
        cells = ", ".join(f"{name} {self.labels.at[row, name]}" for name in names)
        return f" ({cells})" if cells else ""

    def _count_gaps(self, args: Namespace) -> None:
        """Say how many rows are incomplete, which columns cost most, and what would keep more."""
        rows = CheckedInput.of(
            self.coords,
            self.X,
            metric=args.metric,
            gaps=GapPolicy("omit"),
            time=self.time,
            groups=self.groups,
        )
        if rows.kept is None:
            return
        n, complete = len(rows.kept), int(rows.kept.sum())
        if args.nan_policy == "partial":
            say(
                f"{n - complete} of the {n} rows are incomplete: {describe_gaps(rows.missing(), n)}"
            )
            return
        cokriged = args.command == "predict" and args.transform != "ilr"
        offer = f". {PARTIAL}" if cokriged and self.X.complete_rows(None) is not None else ""
        better = suggest_columns(self.X)
        if complete <= self.X.values.shape[1] and better:
            gaps = describe_gaps(rows.missing(), n)
            raise ValueError(
                f"{complete} of the {n} rows are complete: {gaps}. {better} --nan-policy omit"
                + offer
            )
        if args.nan_policy == "omit" and complete:
            warn(
                f"{n - complete} of the {n} rows are incomplete and left out, so {complete} are "
                f"used: {describe_gaps(rows.missing(), n)}"
                + (f". {better}" if better else "")
                + offer,
                DataWarning,
            )
        elif offer:
            rows.refuse_gaps(GapPolicy("raise", suggests_partial=True))

    def _without_zeros(self) -> "InputTable":
        """Return the samples with each zero replaced by a fraction of its column's least value."""
        small = ZERO_FRACTION * least_positive(self.X)
        zeros = self.X.values == 0
        if count := np.count_nonzero(zeros):
            warn(
                f"replaced {count} zeros by {ZERO_FRACTION} of their column's least value. "
                + zeros_as_gaps(self.X, np.flatnonzero(zeros.any(axis=0))),
                DataWarning,
            )
        X = replace(self.X, cells=np.where(zeros, small, self.X.values))
        return replace(self, X=X, zeros=tuple(small.tolist()))


def _kinds_of_covariate(args: Namespace) -> tuple[list[str], list[str]]:
    """Return the factors, which are identifiers or hold a word, and the other covariates."""
    if not args.covariates:
        return [], []
    options = {"sheet": args.sheet, "grid_shape": args.grid_shape}
    with silenced():  # the file is read again
        frame = read_file(args, args.file, columns=[], text=args.covariates, **options)
    names = [find_column(name, frame) for name in args.covariates]
    ids, frame = (
        [find_column(name, frame) for name in args.id or []],
        without_codes(args, frame[names]),
    )
    factors = [
        name
        for name in names
        if is_text(frame[name]) and (name in ids or any(map(is_word, distinct_texts(frame[name]))))
    ]
    return factors, [
        name for name in names if name not in factors and frame[name].dtype.kind in "iufO"
    ]


def _identifies(name: str, column: "Series") -> bool:
    """Say whether an unused column is a label that is worth copying to the output."""
    return is_label(name, column) and bool(column.notna().any())


def _times(column: "Series") -> "Series":
    """Read text as numbers or ISO dates."""
    if column.dtype.kind != "O":
        return column
    pd = require("pandas", "cli")
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    if numbers.count() == column.count():
        return numbers
    dates = pd.to_datetime(column, format="ISO8601", utc=True, errors="coerce")
    if (bad := dates.isna() & column.notna()).any():
        raise ValueError(
            f"column {column.name!r} has {column[bad].iloc[0]!r} in data row {bad.idxmax()}; "
            "write times as numbers or like 2024-02-01"
        )
    return dates
