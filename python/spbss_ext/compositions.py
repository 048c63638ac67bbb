"""Log-ratios for parts of a whole, such as concentrations. Rows are samples, columns parts."""

from collections.abc import Iterable, Mapping

import numpy as np

from ._base.checks import number
from ._base.types import Array, Data
from ._input.arrays import as_numbers
from ._input.tables import Table, check_aligned, row_labels
from ._input.variables import as_variables, headings

__all__ = ["clr", "ilr", "ilr_basis", "ilr_inverse", "replace_zeros"]

ZERO_FRACTION = 0.65


def _parts(X: Data) -> tuple[Table, tuple[int, ...]]:
    """Return the parts as a table, and the shape that they had."""
    table, shape = as_variables("X", X)
    if shape[-1] < 2:
        raise ValueError(f"X has shape {shape}, but a composition needs at least two parts")
    return table, shape


def zeros_as_gaps(table: Table, columns: Iterable[int]) -> str:
    """Give the remedy for zeros that are no low values, which replacing would turn into a field."""
    remedy = "set it to NaN"
    if table.columns:
        remedy = f"read the file with na_values={ {table.columns[j]: [0] for j in columns} }"
    return f'If 0 stands for "not assayed", {remedy} instead'


def _refuse(table: Table, bad: Data, remedy: str) -> None:
    if bad.any():
        i, j = np.argwhere(bad)[0]
        raise ValueError(
            f"X has {table.values[i, j]:g} at {table.cell(i, j)}, but log-ratios need positive "
            f"parts; {remedy}"
        )


def clr(X: Data) -> Array:
    """Take centred log-ratios: the logarithms, less their mean in each row.

    Args:
        X: positive parts, along the last axis. For zeros, see `replace_zeros`.

    Returns:
        An array in the shape of X. A row with a missing part is NaN.
    """
    table, shape = _parts(X)
    finite = np.isfinite(table.values)
    _refuse(table, finite & (table.values < 0), "is it a code for no data or a detection limit?")
    if (zeros := table.values == 0).any():
        as_gaps = zeros_as_gaps(table, np.argwhere(zeros)[0, 1:])
        _refuse(table, zeros, f"use compositions.replace_zeros. {as_gaps}")
    logs = np.log(np.where(finite, table.values, np.nan))
    logs -= logs.mean(axis=1, keepdims=True)
    return logs.reshape(shape)


def ilr_basis(n_parts: int) -> Array:
    """Make the Helmert contrasts V, for which ``ilr(X) == clr(X) @ V.T``.

    Args:
        n_parts: the number of columns of X.

    Returns:
        An (n_parts - 1, n_parts) array with orthonormal rows.
    """
    k = np.arange(1, n_parts)[:, None]
    return (np.tri(n_parts - 1, n_parts) - k * np.eye(n_parts)[1:]) / np.sqrt(k * (k + 1))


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


def closed_exponentials(logs: Array, total: float) -> Array:
    """Return the parts that have these logarithms, scaled so that each row sums to `total`."""
    parts = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return parts * (total / parts.sum(axis=-1, keepdims=True))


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
    table, shape = _parts(X)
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
