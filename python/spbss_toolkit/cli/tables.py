"""From the command's options to coordinates and variables."""

from argparse import Namespace
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from spbss_ext._base.checks import require
from spbss_ext._base.warnings import DataWarning, warn
from spbss_ext._input.observations import PARTIAL, GapPolicy, Observations, describe_gaps
from spbss_ext._input.tables import Table, as_table
from spbss_ext.compositions import ZERO_FRACTION, least_positive

from ..io.cells import find_column
from .columns import fuller_choice, is_label, is_location
from .messages import say
from .output import coordinate_frame
from .reading import fields, locations, read_samples, with_crs

if TYPE_CHECKING:
    from pandas import DataFrame, Series


@dataclass(frozen=True)
class Input:
    coords: Table
    X: Table
    labels: "DataFrame"  # the columns that the output keeps
    time: "Series | None" = None
    groups: "Series | None" = None
    blocks: "Series | None" = None
    folds: "Series | None" = None
    zeros: tuple[float, ...] | None = None  # what has replaced them, by column

    @classmethod
    def of(cls, args: Namespace) -> "Input":
        if args.replace_zeros and args.transform not in ("ilr", "log"):
            raise ValueError("--replace-zeros is for logarithms; add --transform ilr or log")
        given = {"time": args.time, "groups": args.groups, "blocks": args.block_column}
        given["folds"] = args.fold_column
        text = [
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
            columns=args.columns,
            coords=args.coords,
            text=[name for name in text if name.casefold() not in numbers],
        )
        coords = with_crs(locations(frame, args.coords, args.metric), args)
        axes = list(coords.columns or ()) if args.coords or "coords" in frame.attrs else []
        roles = {key: find_column(name, frame) for key, name in given.items() if name}
        ids = [find_column(name, frame) for name in args.id or []]
        excluded = [find_column(name, frame) for name in args.exclude or []]
        rest = [name for name in fields(frame) if name not in (*axes, *roles.values(), *ids)]
        if args.columns:
            columns = [find_column(name, frame) for name in args.columns]
        else:
            filled = (name for name in rest if frame[name].notna().any())
            numeric = (name for name in filled if not is_label(name, frame[name]))
            columns = [
                name for name in numeric if not is_location(name, frame[name], coords.values)
            ]
        if not (columns := [name for name in columns if name not in excluded]):
            raise ValueError(f"{args.file} has no variables; name them with --columns")
        unused = [name for name in rest if name not in columns]
        say(f"{len(frame)} rows; coordinates: {', '.join(coords.columns or ())}")
        say(f"{len(columns)} columns used: {', '.join(columns)}")
        if unused:
            say(f"not used: {', '.join(unused)}")

        ids = ids or [
            name for name in unused if name not in excluded and _identifies(name, frame[name])
        ]
        kept = [name for name in dict.fromkeys([*ids, *roles.values()]) if name not in axes]
        places = frame[axes] if axes else coordinate_frame(coords, list(frame))
        found = cls(
            coords=coords,
            X=replace(as_table("X", frame[columns]), screened=True),
            labels=frame[kept].join(places),
            time=_times(frame[roles["time"]]) if args.time else None,
            groups=frame[roles["groups"]] if args.groups else None,
            blocks=frame[roles["blocks"]] if args.block_column else None,
            folds=frame[roles["folds"]] if args.fold_column else None,
        )
        found._count_gaps(args)
        return found._without_zeros() if args.replace_zeros else found

    def _count_gaps(self, args: Namespace) -> None:
        """Say how many rows are incomplete, which columns cost most, and what would keep more."""
        rows = Observations.of(
            self.coords,
            self.X,
            space=args.metric,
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
        offer = f". {PARTIAL}" * (cokriged and self.X.complete_rows(None) is not None)
        better = fuller_choice(self.X)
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

    def _without_zeros(self) -> "Input":
        small = ZERO_FRACTION * least_positive(self.X)
        zeros = self.X.values == 0
        if count := np.count_nonzero(zeros):
            warn(
                f"replaced {count} zeros by {ZERO_FRACTION} of their column's least value",
                DataWarning,
            )
        X = replace(self.X, values=np.where(zeros, small, self.X.values))
        return replace(self, X=X, zeros=tuple(small.tolist()))


def _identifies(name: str, column: "Series") -> bool:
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
