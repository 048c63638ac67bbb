"""Parts of a whole are checked here, and become log-ratios. Rows are samples, columns parts."""

from collections.abc import Iterable

import numpy as np

from .._base.pickling import public
from .._base.types import Array, Data
from .tables import Table
from .variables import as_variables


def as_parts(X: Data) -> tuple[Table, tuple[int, ...]]:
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


@public("spbss_ext.compositions")
def clr(X: Data) -> Array:
    """Take centred log-ratios: the logarithms, less their mean in each row.

    Args:
        X: positive parts, along the last axis. For zeros, see `replace_zeros`.

    Returns:
        An array in the shape of X. A row with a missing part is NaN.
    """
    table, shape = as_parts(X)
    finite = np.isfinite(table.values)
    _refuse(table, finite & (table.values < 0), "is it a code for no data or a detection limit?")
    if (zeros := table.values == 0).any():
        as_gaps = zeros_as_gaps(table, np.argwhere(zeros)[0, 1:])
        _refuse(table, zeros, f"use compositions.replace_zeros. {as_gaps}")
    logs = np.log(np.where(finite, table.values, np.nan))
    logs -= logs.mean(axis=1, keepdims=True)
    return logs.reshape(shape)


@public("spbss_ext.compositions")
def ilr_basis(n_parts: int) -> Array:
    """Make the Helmert contrasts V, for which ``ilr(X) == clr(X) @ V.T``.

    Args:
        n_parts: the number of columns of X.

    Returns:
        An (n_parts - 1, n_parts) array with orthonormal rows.
    """
    k = np.arange(1, n_parts)[:, None]
    return (np.tri(n_parts - 1, n_parts) - k * np.eye(n_parts)[1:]) / np.sqrt(k * (k + 1))


def closed_exponentials(logs: Array, total: float) -> Array:
    """Return the parts that have these logarithms, scaled so that each row sums to `total`."""
    parts = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return parts * (total / parts.sum(axis=-1, keepdims=True))
