"""Later locations must lie in the space of a fit: they are reprojected, and matched by name."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spbss_ext._base.checks import listing
from spbss_ext._base.types import Data
from spbss_ext._input.arrays import as_numbers, check_array_like, is_lazy_frame
from spbss_ext._input.checked import CheckedInput
from spbss_ext._input.coords import (
    POINT_AXES,
    Space,
    checked_for_metric,
    direction,
    from_points,
    has_points,
    names_degrees,
    north_first,
)
from spbss_ext._input.tables import Table, as_table, column_names, is_mapping, is_vector, row_labels
from spbss_ext._result import SBSSResult, space_of


def as_targets(name: str, at: Data, space: Space) -> Table:
    """Convert locations that must lie in a known space: reprojected, and matched by name."""
    d = space.dimensions
    if is_lazy_frame(at):
        at = at.compute()
    if not (isinstance(at, Table) or is_mapping(at)):
        check_array_like(name, at)
    if has_points(at):
        points = at.geometry
        if space.crs and points.crs:
            points = points.to_crs(space.crs)
        table = from_points(name, points, space.metric, d)
        if north_first(space.names):
            table = table.pick([1, 0, *range(2, table.values.shape[1])])
        return _checked_in_space(replace(table, columns=None), space)
    if isinstance(at, Table) or d == 1 or not is_vector(at) or len(at) != d:
        names = column_names(at)
        table = as_table(name, at, matching_headings(name, names, space))
    else:  # one location
        labels = row_labels(at)
        names = None if labels is None else tuple(map(str, labels))
        one = Table(name, as_numbers(name, at)[None], columns=names)
        table = as_table(name, one, matching_headings(name, names, space))
    flat = table.values.shape[1] == 3 and np.ptp(table.values[:, 2]) == 0
    if flat and space.names == POINT_AXES[:2]:  # the samples' constant Z was dropped too
        table = table.pick([0, 1])
    return _checked_in_space(table, space)


def _checked_in_space(table: Table, space: Space) -> Table:
    if table.values.shape[1] != space.dimensions:
        raise ValueError(
            f"{table.name} has shape {table.values.shape}, but needs a row for each location and "
            f"{space.dimensions} columns, like the coords of the fit"
        )
    # A fit that took degrees for lengths has warned of that already.
    was_warned = space.metric != "haversine" and any(map(names_degrees, space.names or ()))
    return table if was_warned else checked_for_metric(table, space.metric)


def matching_headings(name: str, names: tuple[str, ...] | None, space: Space) -> list[str] | None:
    """Return the headings that stand for the space's axes, or None to go by position."""
    if names is None or space.names is None:
        return None
    if names == space.names:
        return list(names)
    for key in (str, str.casefold, direction):
        matches = [[n for n in names if key(n) == key(axis) is not None] for axis in space.names]
        chosen = [each[0] for each in matches if len(each) == 1]
        if len(set(chosen)) == len(space.names):
            return chosen
    for position, label in enumerate(names):
        if label in space.names and space.names.index(label) != position:
            raise ValueError(
                f"{name} has the columns {listing(names)}, but the fit's coordinates are "
                f"{listing(space.names)}; rename them, or pass an array in that order"
            )
    return None


def input_like(fit: SBSSResult, coords: Data, X: Data, **keywords: Any) -> CheckedInput:
    """Convert rows whose coordinates must be of the kind that a fit was made with."""
    space = space_of(fit)
    locate = partial(as_targets, "coords", space=space) if space else None
    return CheckedInput.of(coords, X, metric=fit.metric, locate=locate, **keywords)
