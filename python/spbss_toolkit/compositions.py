"""The tools for compositions that the option ``transform="ilr"`` itself does not need."""

from collections.abc import Mapping

import numpy as np

from spbss_ext._base.checks import number
from spbss_ext._base.pickling import public
from spbss_ext._base.types import Array, Data
from spbss_ext._input.arrays import as_numbers
from spbss_ext._input.log_ratios import as_parts, closed_exponentials, clr, ilr_basis
from spbss_ext._input.tables import Table, check_aligned, row_labels
from spbss_ext._input.variables import as_variables, headings

ZERO_FRACTION = 0.65


@public("spbss_ext.compositions")
def ilr(X: Data) -> Array:
    """Take isometric log-ratios, which are centred ones without their redundant column.

    Args:
        X: positive parts, along the last axis. For zeros, see `replace_zeros`.

    Returns:
        An array with one column fewer than there are parts.

    Example:
        >>> Z = sb.compositions.ilr([[20, 30, 50]])
        >>> sb.compositions.ilr_inverse(Z, total=100).round(9).tolist()
        [[20.0, 30.0, 50.0]]
    """
    centred = clr(X)
    return centred @ ilr_basis(centred.shape[-1]).T


@public("spbss_ext.compositions")
def ilr_inverse(Z: Data, *, total: float = 1.0) -> Array:
    """Turn isometric log-ratios back into parts.

    Args:
        Z: the log-ratios, along the last axis.
        total: what the parts of each row sum to.

    Returns:
        An array with one column more than Z.
    """
    table, shape = as_variables("Z", Z)
    values = table.values.reshape(shape)
    return closed_exponentials(
        values @ ilr_basis(values.shape[-1] + 1), number("total", total, positive=True)
    )


@public("spbss_ext.compositions")
def replace_zeros(X: Data, *, limits: Data = None, fraction: float = ZERO_FRACTION) -> Array:
    """Set each zero to a share of its detection limit. The other parts do not change.

    Args:
        X: the parts, along the last axis.
        limits: one number, one for each column or one for each cell; by default each column's
            least positive value. Labelled ones are matched by name.
        fraction: the share.

    Returns:
        A new array.
    """
    table, shape = as_parts(X)
    limits = least_positive(table) if limits is None else _limits_for(table, limits)
    if limits.shape not in ((1,), (), shape[-1:], shape) or not (limits > 0).all():
        raise ValueError(f"limits must be positive: one, {shape[-1]}, or one for each cell of X")
    values = table.values.reshape(shape)
    return np.where(values == 0, number("fraction", fraction, positive=True) * limits, values)


def _limits_for(table: Table, limits: Data) -> Array:
    """Convert detection limits. Labelled ones are matched to the columns by name."""
    if isinstance(limits, Mapping):
        names = tuple(map(str, limits))
        limits = Table("limits", as_numbers("limits", [list(limits.values())]), columns=names)
    if table.columns is None or set(table.columns).isdisjoint(headings(limits)):
        if isinstance(limits, Table):
            raise ValueError("the keys of limits are not the names of the columns of X")
        return as_numbers("limits", limits)
    matched = as_variables("limits", limits, table.columns)[0].values
    if len(matched) == 1:
        return matched[0]
    check_aligned("limits", row_labels(limits), "X", table.index)
    return matched


def least_positive(table: Table) -> Array:
    """Return the least positive value of each column, as a guess at its detection limit."""
    least = np.where(table.values > 0, table.values, np.inf).min(axis=0)
    if np.isinf(least).any():
        raise ValueError(f"column {table.column(least.argmax())} has no positive value; drop it")
    return least
